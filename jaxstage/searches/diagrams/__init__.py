"""Puts together the bifurcation diagram of each member of a batch.

Seeds, branches, their rows and their points are each one table for the whole batch, with a column that says whose each
is. So no work in Python grows with the number of members, and no member's diagram depends on another's.

    diagram_problem  what is asked, and the kernels' view of it
    shapes           the types of the tables' columns
    timing           what differs between the cycles of flows and of maps
    seeding          the first seeds: equilibria at several values of the parameter
    initial          or else just one: the equilibrium that the initial state leads to
    branches         follows seeds, and drops those that lie on a branch already followed
    points           classifies the located points, which give further seeds
    junctions        more seeds, where several branches end at once
    search           follows and examines until no seed is left
    criticality      whether the oscillation that begins at a point is supercritical
    sampling         numbers and thins what was found, for a result
    cycles/          the branches of cycles, which set out from those points
"""

from .diagram_problem import DiagramProblem
from .search import Diagrams, find_diagrams

__all__ = ["DiagramProblem", "Diagrams", "find_diagrams"]
