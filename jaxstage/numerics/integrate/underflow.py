"""Densities at the bottom of the range of floats.

Relative error control follows a dying density down to where floats end. Letting it become zero would be wrong if it
were to grow again, so it is held just above zero instead, reported as zero, and watched. If it does grow again, the
time of its return is wrong, and the member gets the status `underflow`.
"""

import jax.numpy as jnp

from ..arrays import Array, Scalar

# A density under this is reported as zero. It leaves the error of a step 28 decades of normal floats.
UNDERFLOW_FLOOR = 1e-280
# Where a dying density is held: far under the floor, yet times a small rate it is still a normal float.
HELD_AT = 1e-300
# A density that was under the floor has grown again if it is seen in this band, which error control does not let its
# own growth step over. One that lands beyond the band was refilled from another state, and lost nothing by being held.
_RETURN_LOW, _RETURN_HIGH = 1e-270, 1e-240


def is_under_floor(x: Array) -> Array:
    return (x > 0) & (x < UNDERFLOW_FLOOR)


def as_reported(x: Array) -> Array:
    return jnp.where((x < UNDERFLOW_FLOOR) & (x != 0), 0, x)


def sits_out(x: Array, slope: Array, h: Scalar) -> Array:
    """Whether a density is under the floor and falls so fast that it would limit the step for nothing."""
    return is_under_floor(x) & (h * slope < -x)


def held(old: Array, new: Array) -> Array:
    """A density after a step: held up if it is dying, and zero if the step's error took it below zero."""
    dying = (old > 0) & (new < HELD_AT) & (new > -UNDERFLOW_FLOOR)
    return jnp.where(dying, HELD_AT, jnp.where(new < 0, 0, new))


def has_returned(was_under: Array, x: Array) -> Array:
    return was_under & (x > _RETURN_LOW) & (x < _RETURN_HIGH)


def stays_under(was_under: Array, old: Array, new: Array) -> Array:
    """Whether a density is to be watched after this step. One that fills from zero never fell, and is not."""
    just_fell = (old >= UNDERFLOW_FLOOR) & is_under_floor(new)
    return (was_under & (new <= _RETURN_LOW)) | just_fell
