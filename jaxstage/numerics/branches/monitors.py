"""The test functions of a branch: whole numbers that change where something happens on it.

On a face the Jacobian is block triangular, so the present entries and the absent ones each have eigenvalues of their
own. The test functions are the numbers of unstable ones in the two blocks. Unlike the usual products of eigenvalues,
they do not change at a neutral saddle, and need no formula for each kind of model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..trees import Array
from .curve import STATE, Curve

# The test functions, in their order.
AMONG_PRESENT, AMONG_ABSENT = MONITORS = range(2)

# A growth under this is zero, or is the filler of a block that is zero. It stays so, and foretells no crossing.
_NEUTRAL = 1e-90


class Reading(NamedTuple):
    """The test functions at one point."""

    counts: Array  # for each monitor, as are the next three
    to_rise: Array  # a distance that falls to zero where the count rises
    to_fall: Array  # and where it falls
    margins: Array  # the less of the two, leaving out what stays at zero
    growth: Array  # the greatest of all; NaN if the eigenvalues could not be found


def unread(count: int) -> Reading:
    """For so many seeds, on the host."""
    blank = np.zeros((count, len(MONITORS)))
    return Reading(blank, blank, blank, blank, growth=np.zeros(count))


def read(curve: Curve, z: jax.Array) -> Reading:
    def growths_among(block: jax.Array) -> jax.Array:
        return curve.residual.system.spectrum(curve.residual, z[STATE], curve.values_at(z), block).growths

    blocks = jnp.stack([curve.present, ~curve.present])
    growths = jnp.where(blocks.any(1)[:, None], jax.lax.map(growths_among, blocks), -jnp.inf)
    is_unstable, distances = growths > 0, jnp.abs(growths)
    return Reading(
        counts=is_unstable.sum(1).astype(float),
        to_rise=jnp.where(is_unstable, jnp.inf, distances).min(1),
        to_fall=jnp.where(is_unstable, distances, jnp.inf).min(1),
        margins=jnp.where(distances > _NEUTRAL, distances, jnp.inf).min(1),
        growth=growths.max(),
    )


def share_to_change(before: Reading, after: Reading) -> jax.Array:
    """How far from one reading to the other the first count changes, by linear interpolation. Infinite if none does."""
    rises = after.counts > before.counts
    to_change = jnp.where(rises, before.to_rise, before.to_fall)
    past_change = jnp.where(rises, after.to_fall, after.to_rise)
    return jnp.where(after.counts != before.counts, to_change / (to_change + past_change), jnp.inf).min()


def steps_to_change(old: Reading, new: Reading) -> jax.Array:
    """How many more steps like the last would bring the first margin to zero, by linear extrapolation."""
    is_closing = new.margins < old.margins
    return jnp.where(is_closing, new.margins / (old.margins - new.margins), jnp.inf).min()
