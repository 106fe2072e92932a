"""The categories that results hold. The codes are part of the stored formats, so new ones go at the end."""

from enum import IntEnum

from ..status import Status


class Regime(IntEnum):
    """What a member does in the long run."""

    equilibrium = 0
    cycle = 1
    quasiperiodic = 2
    chaos = 3
    unbounded = 4
    unresolved = 5


class Kind(IntEnum):
    """Of a bifurcation point."""

    none = 0
    branch = 1
    fold = 2
    hopf = 3
    flip = 4
    torus = 5
    cycle_fold = 6
    cycle_branch = 7
    homoclinic = 8
    kink = 9


class Ending(IntEnum):
    """Of a branch of cycles."""

    none = 0
    span = 1  # at an end of the span
    merged = 2  # the cycle shrinks onto an equilibrium, or onto a cycle of half its period
    boundary = 3  # some densities vanish
    branch = 4  # it meets a more symmetric cycle, at a pitchfork
    homoclinic = 5  # the period grows without bound
    closed = 6  # the branch is a loop
    unbounded = 7
    # After these the branch may go on.
    underflow = 8
    max_steps = 9
    lost = 10


# By the name of the variable that holds each.
CATEGORIES: dict[str, type[IntEnum]] = dict(status=Status, regime=Regime, kind=Kind, ending=Ending)
