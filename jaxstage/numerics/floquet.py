"""Floquet multipliers: the eigenvalues of the monodromy matrix M, which carries a disturbance once round an orbit.

M is the product of the derivatives of one or more segments. An autonomous ODE has the multiplier 1 along its orbit.
That direction is projected out after each segment, which makes it 0 and keeps its error from spreading to the others.

A multiplier may be far beyond the range of floats, so it is held as a logarithm. One such would still drown the others
in its rounding error. So M is cut into its irreducible blocks, each with a scale of its own.

Each multiplier comes with bounds. An orbit attracts if every upper bound is under 1, and repels if any lower bound is
over 1. Otherwise it is neutral as far as can be known. Every analysis uses this one rule.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .arrays import Array, ComplexVector, Mask, Matrix, Number, Scalar, Vector, Verdict
from .flow_map import FlowMap
from .linalg import EPS, eigenvalues, norm, restricted
from .trees import TINY, loop

# The rounding error in a product of matrices and in its eigenvalues, as a share of the largest.
_ROUNDING = 64 * EPS
# The exponential of this, times an entry of the matrix, is still finite.
_LARGEST_EXPONENT = 600


class Transition(NamedTuple):
    """The derivative of a segment's end by its start is `columns * exp(log_scales)`, in units of the entries' sizes."""

    columns: Matrix
    log_scales: Vector
    error: Number  # as a share of its norm
    present: Mask  # the mask of the entries at its start
    # The velocities at its two ends, in those units. They are zero if the orbit has no multiplier 1 along itself.
    f0: Vector
    f1: Vector

    @staticmethod
    def of(phi: FlowMap, present: Mask, units: Vector, f0: Vector, f1: Vector) -> "Transition":
        """Of a flow map whose disturbances are one unit along each axis. `units` are those at its end."""
        return Transition(phi.groups[1].T / units[:, None], phi.log_scales, phi.errors.tangents, present, f0, f1)

    @property
    def alone(self) -> "Transition":
        """As the only segment of its orbit."""
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self)


class Monodromy(NamedTuple):
    """M is `columns * exp(log_scales)`."""

    columns: Matrix
    log_scales: Vector
    errors: Vector  # of each column, a bound on the error in the logarithm of its growth
    noise: Number  # the relative error in each entry besides
    stretches: Vector  # of each segment, about the most by which it magnifies a disturbance of what is present

    @property
    def log_weights(self) -> Matrix:
        """`columns * exp(log_weights)` has the same eigenvalues, with the scales shared between rows and columns."""
        return (self.log_scales[:, None] + self.log_scales) / 2

    def shrunk(self, log_factor: Number) -> Matrix:
        """A matrix whose eigenvalues are the multipliers over `exp(log_factor)`."""
        return self.columns * jnp.exp(jnp.minimum(self.log_weights - log_factor, _LARGEST_EXPONENT))


class Multipliers(NamedTuple):
    """Each is `phase * exp(log_modulus)`, and stands in the place of an entry of its block."""

    log_modulus: Vector
    phase: ComplexVector
    lower: Vector  # bounds on `log_modulus`
    upper: Vector

    @property
    def attracts(self) -> Verdict:
        return cast(Verdict, (self.upper < 0).all(-1))

    @property
    def repels(self) -> Verdict:
        return cast(Verdict, (self.lower > 0).any(-1))

    @property
    def is_neutral(self) -> Mask:
        """Of each, whether it may lie on the unit circle."""
        return (self.lower <= 0) & (self.upper >= 0)


def monodromy(segments: Transition) -> Monodromy:
    """Of a ring of segments, which lie along a first axis."""
    count, n = segments.present.shape
    first = jax.tree.map(lambda x: x[0], segments)
    next_velocities = jnp.roll(segments.f0, -1, 0)
    columns, error = _projected(first, next_velocities[0])
    stretch = _stretch(columns, first)
    if count == 1:
        errors = jnp.log1p(error / (jnp.abs(columns).sum(0) + TINY))
        return Monodromy(columns, first.log_scales, errors, first.error, stretch[None])

    def normalised(columns: Matrix, log_scales: Vector, errors: Number, error: Array) -> Monodromy:
        norms = jnp.abs(columns).sum(0) + TINY
        # A segment is right relative to its own stretch, so only rounding is relative to the largest multiplier.
        return Monodromy(
            columns / norms, log_scales + jnp.log(norms), errors + jnp.log1p(error / norms), _ROUNDING, np.zeros(0)
        )

    def carry(old: Monodromy, each: tuple[Transition, Array]) -> tuple[Monodromy, Array]:
        """What is present stays apart from what is absent, so each column of M needs the scales of only one set."""
        segment, (columns, errors) = each[0], _projected(*each)
        of_present, of_absent = (
            jnp.where(x, segment.log_scales, -jnp.inf).max() for x in (segment.present, ~segment.present)
        )
        weights = jnp.exp(segment.log_scales - jnp.where(segment.present, of_present, of_absent))
        log_scales = old.log_scales + jnp.where(first.present, of_present, of_absent)
        error = (errors * weights) @ jnp.abs(old.columns)
        return normalised((columns * weights) @ old.columns, log_scales, old.errors, error), _stretch(columns, segment)

    later = jax.tree.map(lambda x: x[1:], (segments, next_velocities))
    product, stretches = jax.lax.scan(carry, normalised(columns, first.log_scales, np.zeros(n), error), later)
    return product._replace(stretches=jnp.append(stretch, stretches))


def _projected(segment: Transition, next_f0: Vector) -> tuple[Matrix, Vector]:
    """(I − f₁f₁ᵀ / f₁ᵀf₁) A, and the error in each of its columns.

    A should carry f₀ into the next segment's, so what it misses by is a measure of its error too. That is large where a
    node is so near an equilibrium that the orbit's direction is unknown, and where the orbit is not closed.
    """
    A, log_scales, error, present, f0, f1 = segment
    direction, norms = f1 * jax.lax.rsqrt(f1 @ f1 + TINY), jnp.abs(A).sum(0)
    miss = velocity_miss(A, jnp.where(f0 != 0, f0 * jnp.exp(log_scales), 0), next_f0) / (norm(f0) + TINY)
    if_projected = error * jnp.where(present, norms, 0).max() + miss
    return A - jnp.outer(direction, direction @ A), jnp.where(present & jnp.any(f0 != 0), if_projected, error * norms)


def velocity_miss(A: Matrix, f0: Vector, f1: Vector) -> Scalar:
    """‖A f₀ − f₁‖, which is zero for the exact derivative A of an autonomous flow."""
    return norm(A @ f0 - f1)


def _stretch(columns: Matrix, segment: Transition) -> Scalar:
    return jnp.where(segment.present, jnp.abs(columns).max(0) * jnp.exp(segment.log_scales), 0).max()


def floquet(M: Monodromy, among: Mask) -> Multipliers:
    """The multipliers that belong to the entries `among`. The others are zero."""
    n = len(among)
    blocks = irreducible_blocks((M.columns != 0) & among[:, None] & among)

    def next_block(carry: tuple[Mask, Multipliers]) -> tuple[Mask, Multipliers]:
        waiting, found = carry
        block = (blocks & (np.arange(n) == jnp.argmax(waiting))).any(1)
        return waiting & ~block, Multipliers(*(jnp.where(block, *pair) for pair in zip(_of_block(M, block), found)))

    zero = jnp.full(n, -jnp.inf)
    none = Multipliers(zero, jnp.ones(n, complex), zero, zero)
    first: tuple[Mask, Multipliers] = jnp.asarray(among), none
    return loop(lambda carry: jnp.any(carry[0]), next_block, first)[1]


def irreducible_blocks(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Which pairs of entries reach each other, by Warshall's algorithm."""

    def through(entry: Scalar, reaches: Array) -> Array:
        is_it = np.arange(len(linked)) == entry
        return reaches | ((reaches & is_it).any(1)[:, None] & (reaches & is_it[:, None]).any(0))

    reaches = jax.lax.fori_loop(0, len(linked), through, linked | np.eye(len(linked), dtype=bool))
    return reaches & reaches.T


def _of_block(M: Monodromy, block: Mask) -> Multipliers:
    """Outside the block they mean nothing.

    An ill-conditioned multiplier magnifies the noise in M, as a double one does to its square root. That is measured,
    by solving again with each entry moved by its noise.
    """
    order = np.arange(len(block))
    log_entries = jnp.where(block[:, None] & block, jnp.log(jnp.abs(M.columns)) + M.log_weights, -jnp.inf)
    log_largest = log_entries.max()
    matrix = restricted(M.shrunk(jnp.where(log_largest > -jnp.inf, log_largest, 0)), block, 0.0)
    noise, uneven = M.noise + _ROUNDING, np.cos((order[:, None] * len(order) + order + 1.0) ** 2)

    def solved(shift: Scalar) -> ComplexVector:
        """The others are the zeros of the filler, so the largest go to the block's own places."""
        mu = eigenvalues(matrix * (1 + shift * uneven))
        sizes = mu.real**2 + mu.imag**2
        ranks = ((sizes[:, None] < sizes) | ((sizes[:, None] == sizes) & (order[:, None] > order))).sum(1)
        return jnp.where((jnp.cumsum(block) - 1)[:, None] == ranks, mu, 0).sum(1) + 0 * sizes.sum()

    mu, moved = jax.lax.map(solved, jnp.stack([0.0, noise]))
    modulus = jnp.abs(mu)
    spread = noise * modulus.max() + jnp.abs(jnp.abs(moved) - modulus)
    error = M.errors[jnp.argmax(log_entries.max(0))]
    is_real = jnp.abs(mu.imag) <= spread + jnp.abs(jnp.abs(moved.imag) - jnp.abs(mu.imag))
    phase = jnp.where(is_real, jnp.where(mu.real < 0, -1, 1), mu / (modulus + TINY))
    lower, upper = jnp.log(jnp.maximum(modulus - spread, 0)) - error, jnp.log(modulus + spread) + error
    return Multipliers(jnp.log(modulus) + log_largest, phase, lower + log_largest, upper + log_largest)
