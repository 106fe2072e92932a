"""Adds the branches of cycles to each member's diagram.

The kernels of `numerics.cycles` follow segments and take Newton steps. Every segment of every cycle is a lane of its
own, so one diagram fills the registers as well as many do. What lies between those calls is here, on tables.

    orbits      a table of cycles, and the units in which a branch's length is measured
    shooting    runs the kernels: Newton's method, and a cycle's extremes and means
    floquet     the multipliers, and the test functions that they give
    mesh        moves a flow's nodes to where they are needed
    identity    whether two cycles are the same
    following   pseudo-arclength steps
    endings     where and why a branch ends
    locating    finds and names the points at which a test function changes
    seeds       where branches are taken up: at bifurcation points, and at the cycles that `attractor` finds
    search      follows seeds until none is left, and drops those that lie on a known branch
    report      numbers and thins what was found, for a result
    refinement  does all that again, with more segments, for members that need them
"""

from .refinement import find_cycles
from .report import CycleReport

__all__ = ["CycleReport", "find_cycles"]
