"""How many numbers the states of one xla block hold, for each kind of work.

The more arrays a member's work keeps beside its state, the fewer members fit in the processor's cache. The sizes are
empirical, and matter only to the speed of the xla back end on a CPU.
"""

import numpy as np

from ..numerics.equilibria.residual import Steady

EXPLICIT_TRAJECTORY = 2048
IMPLICIT_TRAJECTORY = 1024  # a Jacobian and its factors for each member
EXPLICIT_ORBIT = 512  # tangents, and a section
IMPLICIT_ORBIT = 128
ONE_ROOT = 1024
ALL_ROOTS = 256  # a block waits for its slowest member, and these differ most
BRANCH = 64

# Fewer members than the first do not fill a vector register's lanes twice. More than the second gain nothing.
_SMALLEST, _LARGEST = 8, 512
# With more numbers than this, one member fills the registers by itself, and spare members would only take up memory.
_MOST_SIDE_BY_SIDE = 256


def of(system: Steady, numbers: int) -> int:
    """The members of a block whose states are to hold about so many numbers, so that it stays in cache."""
    power_of_two = 2 ** np.floor(np.log2(numbers / system.footprint))
    return int(np.clip(power_of_two, _SMALLEST if system.footprint <= _MOST_SIDE_BY_SIDE else 1, _LARGEST))
