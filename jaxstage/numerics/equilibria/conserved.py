"""Linear totals that a model conserves, such as a nutrient in a closed system.

With such a total, equilibria come in a family, one for each value of the total, and the Jacobian is singular. The one
wanted has the initial state's total.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arrays import Array, Number, Scalar, Vector
from ..trees import TINY

# Each entry of a probe is scattered by up to e¹ on its own. Some are scattered together by up to e⁵ besides, which
# reaches both sides of most thresholds in a model while keeping plausible ratios between stages.
_OWN_SCATTER, _JOINT_SCATTER, _SHARE_SCATTERED_JOINTLY = 1, 5, 0.6
# Twice the entries and this many more, so that the probes' changes span all they can even if some are not finite.
_SPARE_PROBES = 8
# In the geometric mean of rates, none counts as less than this share of the largest, or one zero would decide it. The
# second keeps the mean positive, with a square that is still a normal float's reciprocal, if all are zero.
_LEAST_RATE_SHARE, _LEAST_RATE = 1e-6, 1e-200


class Totals(NamedTuple):
    weights: Float[Array, "k n"]  # a row for each total; they may depend on the parameters
    rate: Scalar  # a typical rate of the model


class Projection(NamedTuple):
    """S R projects a change of state onto the part of it that changes the totals. R S = I."""

    R: Float[Array, "k n"]  # from a state to its totals, in an orthonormal basis
    S: Float[Array, "n k"]  # from a change in those back to the entries, shared among them by size
    rate: Scalar


def probes(size: int) -> Float[np.ndarray, "probes n"]:
    """Fixed factors that scatter a state over several orders of magnitude, a row a probe."""
    count = 2 * size + _SPARE_PROBES
    generator = np.random.default_rng(0)
    joint = generator.uniform(-_JOINT_SCATTER, _JOINT_SCATTER, (count, 1))
    joint = joint * (generator.random((count, size)) < _SHARE_SCATTERED_JOINTLY)
    return np.exp(generator.uniform(-_OWN_SCATTER, _OWN_SCATTER, (count, size)) + joint)


def totals(change: Callable[[Vector], Vector], typical: Vector, redundant: tuple[int, ...]) -> Totals:
    """Weights w with w·F(y) = 0 for every y, one row for each `redundant` entry.

    That entry of F is fitted to the others by least squares, over scattered states.
    """
    size = len(typical)
    states = typical * probes(size)
    changes = jax.vmap(change)(states)
    rates = jnp.abs(changes).sum(1) / states.sum(1)
    logarithms = jnp.log(rates + _LEAST_RATE_SHARE * rates.max() + _LEAST_RATE)
    usual_rate = jax.lax.stop_gradient(jnp.exp(logarithms.mean()))
    # A probe that changes unusually slowly counts for less, since rounding error is a larger part of its change.
    changes = changes / ((rates + usual_rate) * states.sum(1) + TINY)[:, None]

    # Each entry's changes are followed by its unit vector, which records what Gram–Schmidt subtracts from it.
    columns = jnp.concatenate([changes, np.eye(size)]).T
    independent = [columns[i] for i in range(size) if i not in redundant]
    basis = _orthonormal(independent, 1.0, carried=size)
    weights = []
    for entry in redundant:
        column = columns[entry]
        for other in basis:
            column = column - (column * other)[:-size].sum() * other
        weights.append(column[-size:])

    return Totals(jnp.stack(weights), usual_rate)


def projection(conserved: Totals, sizes: Vector) -> Projection:
    """S = D² Rᵀ, with D = diag(sizes). It is orthogonal in relative terms, and leaves an entry of size zero alone."""
    shares = sizes**2
    R = jnp.stack(_orthonormal(list(conserved.weights), shares))
    return Projection(R, (R * shares).T, conserved.rate)


def _orthonormal(vectors: Sequence[Float[Array, " m"]], weights: Number, carried: int = 0) -> list[Float[Array, " m"]]:
    """Modified Gram–Schmidt in a weighted inner product, which ignores the last `carried` entries."""
    done: list[Array] = []
    for vector in vectors:
        counted = slice(len(vector) - carried)
        for other in done:
            vector = vector - jnp.sum((vector * other)[counted] * weights) * other
        done.append(vector * jax.lax.rsqrt(jnp.sum(vector[counted] ** 2 * weights) + TINY))
    return done
