"""The test functions of a branch: whole numbers that change where something happens on it.

On a face the Jacobian is block triangular, so the present entries and the absent ones each have eigenvalues of their
own. The test functions are the numbers of unstable ones in the two blocks. Unlike the usual products of eigenvalues,
they do not change at a neutral saddle, and need no formula for each kind of model.

In a symmetric or geometric community one species may gain the ability to invade just where another loses it, and the
count stays as it was. So each absent entry also has a test function of its own, which says whether it could invade.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arrays import Array, Mask, Matrix, Scalar, Vector
from ..equilibria.residual import Residual
from ..equilibria.spectrum import EIGENVALUE_ERROR
from ..linalg import inverse, jacobian, restricted
from .curve import STATE, Curve, Extended

# The test functions, in their order. Those of the entries follow, if two or more are densities.
AMONG_PRESENT, AMONG_ABSENT, OF_FIRST_ENTRY = range(3)

# A growth under this is zero, or is the filler of a block that is zero. It stays so, and foretells no crossing.
_NEUTRAL = 1e-90


class BranchTests(NamedTuple):
    """The test functions at one point."""

    counts: Float[Array, " tests"]  # for each test function, as are the next three
    to_rise: Float[Array, " tests"]  # a distance that falls to zero where the count rises
    to_fall: Float[Array, " tests"]  # and where it falls
    margins: Float[Array, " tests"]  # the less of the two, leaving out what stays at zero
    growth: Scalar  # the greatest of all; NaN if the eigenvalues could not be found


def _has_entry_tests(residual: Residual) -> bool:
    return bool(residual.system.densities.sum() > 1)


def unevaluated(residual: Residual, count: int) -> BranchTests:
    """Zeros in place of the test functions of so many seeds, on the host."""
    blank = np.zeros((count, OF_FIRST_ENTRY + residual.system.size * _has_entry_tests(residual)))
    return BranchTests(blank, blank, blank, blank, growth=np.zeros(count))


def evaluate(curve: Curve, z: Extended) -> BranchTests:
    def growths_among(block: Mask) -> Vector:
        return curve.residual.system.spectrum(curve.residual, z[STATE], curve.values_at(z), block).growths

    blocks = jnp.stack([curve.present, ~curve.present])
    growths = jnp.where(blocks.any(1)[:, None], jax.lax.map(growths_among, blocks), -jnp.inf)
    is_unstable, distances = growths > 0, jnp.abs(growths)
    of_blocks = BranchTests(
        counts=is_unstable.sum(1).astype(float),
        to_rise=jnp.where(is_unstable, jnp.inf, distances).min(1),
        to_fall=jnp.where(is_unstable, distances, jnp.inf).min(1),
        margins=jnp.where(distances > _NEUTRAL, distances, jnp.inf).min(1),
        growth=growths.max(),
    )
    if not _has_entry_tests(curve.residual):
        return of_blocks
    own = 1 / jnp.diagonal(invasion_resolvent(curve, z))
    return of_blocks._replace(
        counts=jnp.append(of_blocks.counts, own > 0),
        to_rise=jnp.append(of_blocks.to_rise, jnp.abs(own)),
        to_fall=jnp.append(of_blocks.to_fall, jnp.abs(own)),
        margins=jnp.append(of_blocks.margins, np.full(len(own), np.inf)),  # the block's own foretells these changes
    )


def invasion_resolvent(curve: Curve, z: Extended) -> Matrix:
    """The inverse of the Jacobian among the absent entries, with states in units of arclength.

    An entry of its diagonal depends only on the stages of one life cycle. It is negative while those would die out, and
    changes sign through a pole at their threshold. Its column there is the mix of stages that invades.
    """
    values, units = curve.values_at(z), curve.frame.units(z)[STATE]
    _, J = jacobian(lambda y: curve.residual.system.change(y, values), z[STATE])
    rounding = EIGENVALUE_ERROR * jnp.abs(jnp.diagonal(J)).max() + _NEUTRAL
    balanced = J * units / units[:, None] - rounding * np.eye(len(J))
    return inverse(restricted(balanced, ~curve.present, -1.0))


def share_to_change(before: BranchTests, after: BranchTests) -> Scalar:
    """How far from one point to the other the first count changes, by linear interpolation. Infinite if none does."""
    rises = after.counts > before.counts
    to_change = jnp.where(rises, before.to_rise, before.to_fall)
    past_change = jnp.where(rises, after.to_fall, after.to_rise)
    return jnp.where(after.counts != before.counts, to_change / (to_change + past_change), jnp.inf).min()


def steps_to_change(old: BranchTests, new: BranchTests) -> Scalar:
    """How many more steps like the last would bring the first margin to zero, by linear extrapolation."""
    is_closing = new.margins < old.margins
    return jnp.where(is_closing, new.margins / (old.margins - new.margins), jnp.inf).min()
