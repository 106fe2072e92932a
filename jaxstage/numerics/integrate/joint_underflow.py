"""Densities that underflow together, in a model whose rates depend on their ratios.

`underflow` holds every dying density at one level, and takes it as zero within a step. A ratio of two such would be 1,
and then 0/0. So here one that dies later is held higher, and none is ever quite zero.
"""

import jax.numpy as jnp

from ...model.tracing import Parts
from ..arrays import Array, Flag
from ..trees import any_of, smaller
from .underflow import HELD_AT, UNDERFLOW_FLOOR

# Where a density is held if another is at the bottom already: well under the floor, and far above that other.
_HELD_ABOVE = 1e-285
# A density that sits out a step counts in it as this share of itself, or of the second number if that is less. What it
# then loses is under the error that is always allowed, and it is still a normal float.
_SHARE_IN_STEP, _MOST_COUNTED = 1e-7, 1e-290


def is_any_held(densities: Parts) -> Flag:
    return any_of((x > 0) & (x <= HELD_AT) for x in densities)


def held(old: Array, new: Array, is_any_held: Flag) -> Array:
    """A density after a step, kept above one that reached the bottom before it."""
    level = smaller(old, _HELD_ABOVE)
    return jnp.where(is_any_held & (old > 0) & (new < level) & (new > -UNDERFLOW_FLOOR), level, new)


def least_in_step(x: Array, sits_out: Flag) -> Array:
    """What stands for a density that is left out of a step: 10⁻⁷·min(x, 10⁻²⁹⁰). It is 0 for the others."""
    return jnp.where(sits_out, _SHARE_IN_STEP * smaller(x, _MOST_COUNTED), 0)
