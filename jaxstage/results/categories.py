"""The categories that results hold. The codes are part of the stored formats, so new ones go at the end."""

from enum import IntEnum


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
