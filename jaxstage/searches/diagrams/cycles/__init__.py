"""Adds the branches of cycles to each member's diagram.

The kernels of `numerics.cycles` follow segments and take Newton steps. Every segment of every cycle is a lane of its
own, so one diagram fills the registers as well as many do. What lies between those calls is here, on tables.

    rings         a table of cycles as rings of segments, and the units in which arclength is measured
    corrector     Newton's method for multiple shooting, and a cycle's extremes and means
    cycle_tests   the test functions, from the Floquet multipliers
    remeshing     moves a flow's nodes to where they are needed
    identity      whether two cycles are the same
    following     pseudo-arclength steps
    endings       where and why a branch ends
    locating      finds and classifies the points at which a test function changes
    seeds         where branches start: at bifurcation points, and at the cycles that `attractor` finds
    cycle_search  follows seeds until none is left, and drops those that lie on a known branch
    report        numbers and thins what was found, for a result
    refinement    does all that again, with more segments, for members that need them
"""

from .refinement import find_cycles
from .report import CycleReport

__all__ = ["CycleReport", "find_cycles"]
