"""How many numbers the states of one xla block hold, for each kind of work. See `System.block`.

The more arrays a member's work keeps beside its state, the fewer members fit in the processor's cache. The sizes are
empirical, and matter only to the speed of the xla back end on a CPU.
"""

EXPLICIT_TRAJECTORY = 2048
IMPLICIT_TRAJECTORY = 1024  # a Jacobian and its factors for each member
EXPLICIT_ORBIT = 512  # tangents, and a section
IMPLICIT_ORBIT = 128
ONE_ROOT = 1024
ALL_ROOTS = 256  # a block waits for its slowest member, and these differ most
BRANCH = 64
