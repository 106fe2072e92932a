"""One attempt at a root: pseudo-transient continuation or damped Newton, as its strategy says.

Each iteration solves (damping·I − J) dx = F, in units of each entry's own size. With no damping that is
Newton's step, and otherwise an implicit Euler step of length 1/damping. Since a root is judged in these relative
terms, no density can slide to zero and pass for converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...model.tracing import Values
from ..arrays import Array, Flag, Mask, Matrix, Number, Scalar, Vector
from ..linalg import EPS, Factors, diagonal_matrix, norm
from ..trees import choose, clamped, computed_once, larger, loop, smaller
from .deflation import deflation_factor
from .residual import Residual
from .strategies import starting_state, strategy_of, tolerated_nonlinearity

# An attempt's budget, of which a Newton step uses two: Newton converges soon or not at all.
BUDGET, _NEWTON_COST = 160, 2
# Newton converges quadratically, so after a relative step this small the root is good to rounding.
_CONVERGED = 1e-8
# A step that was damped to less than this share of Newton's own is no evidence of convergence.
_FULL_ENOUGH = 0.5
# After a step this small the flow has arrived, and Newton finishes.
_ARRIVED = 1e-4
# No entry moves by more than this at once: a factor of about 16, over which a linearisation still gives a direction.
_LARGEST_STEP = 3.0
# Moving linearly, a density keeps at least a fifth of itself, and grows about as much as it may in its logarithm.
_LARGEST_FALL, _LARGEST_RISE = -0.8, 20
# A density this many times its start, or that small a part of it, is on its way to infinity or to zero.
_FARTHEST = 1e60
# The first pseudo-time step is about three turnover times of the whole state.
_FIRST_DAMPING = 0.3
# After a good step the next is up to ten times as long, or two thirds as long; after a refused one, a quarter.
_LEAST_DAMPING_FACTOR, _MOST_DAMPING_FACTOR, _REFUSED_DAMPING_FACTOR = 0.1, 1.5, 4
# The next step aims at this share of the nonlinearity that is tolerated.
_AIM = 0.5
# Added to the diagonal, so that an exactly singular Jacobian gives a finite step: some ulp of its row, and for a row
# of zeros a number whose reciprocal is finite.
_RIDGE, _LEAST_RIDGE = 1e-15, 1e-290
# A step smaller than this is rounding error, and says nothing about nonlinearity.
_NO_STEP = 1e-14
# The second-order correction is applied only where it is small, beside the step and beside the state.
_CORRECTABLE_NONLINEARITY, _LARGEST_CORRECTION = 0.5, 0.1


class Iterate(NamedTuple):
    y: Vector
    last_step: Number  # the size of the last step before it was limited, or 1 if it was refused
    damping: Number  # one over the pseudo-time step
    spent: Number  # of the budget
    converged: Flag
    is_saddle: Flag  # whether an odd number of the Jacobian's eigenvalues are real and positive


class _Linearised(NamedTuple):
    """The equations at an iterate, in units of `scale`."""

    F: Vector
    J: Matrix
    scale: Vector
    per_capita: Mask  # the entries whose equations are divided by their densities
    row_sums: Vector  # of absolute values: the gross flows, against which a net rate may be rounding error


def _nearly_exp(dx: Vector) -> Vector:
    """Taylor's series to the fourth power, and its reciprocal below zero: always positive, and cheaper than exp."""
    x = jnp.abs(dx)
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    return jnp.where(dx < 0, 1 / series, series)


class _Attempt:
    def __init__(
        self,
        residual: Residual,
        values: Values,
        present: Mask,
        number: Number,
        known: Float[Array, "roots n"] | None,
        start: Vector,
    ) -> None:
        self.residual = residual
        self.values = values
        self.present = present
        self.known = known
        self.densities = residual.system.densities
        self.strategy = strategy_of(number)
        self.tolerated = tolerated_nonlinearity(number)
        self.start = start

    def iterate(self, old: Iterate) -> Iterate:
        follows_flow = self.strategy.follows_flow
        local = self._linearise(old)
        # An infinite rate is within rounding error of an infinite flow, and is no root for that.
        is_exact = jnp.all(jnp.abs(local.F) <= EPS * local.row_sums) & (local.row_sums.sum() < jnp.inf)
        is_newton = ~follows_flow | (old.last_step < _ARRIVED)
        damping = jnp.where(old.spent == 0, _FIRST_DAMPING * norm(local.F), old.damping)
        diagonal = jnp.where(is_newton, 0, damping) + _RIDGE * local.row_sums + _LEAST_RIDGE
        factors = Factors(diagonal_matrix(diagonal) - local.J)

        full_dx = factors.solve(local.F)
        size = norm(full_dx)
        dx, share = self._limited(old.y, local.scale, full_dx)
        dx = computed_once(jnp.where(is_exact, 0, dx), old.spent)
        multiplies = self.densities & self.strategy.in_logarithms
        y = jnp.where(multiplies, old.y * _nearly_exp(dx), old.y + dx * local.scale)

        # The step for the remainder F(y + dx) − F − J dx. Its size relative to dx measures the nonlinearity.
        correction = factors.solve(self._residual_at(y, local) - local.F - local.J @ dx)
        nonlinearity = norm(correction) / (norm(dx) + _NO_STEP)
        correctable = (nonlinearity < _CORRECTABLE_NONLINEARITY) & (norm(correction) < _LARGEST_CORRECTION)
        y = y + jnp.where(correctable, correction * y * self.densities, 0)

        against_flow = self.strategy.avoids_saddles & ~is_newton & factors.is_negative & ~is_exact
        accepted = jnp.where(follows_flow, (nonlinearity < self.tolerated) & ~against_flow, jnp.isfinite(nonlinearity))
        factor = clamped(nonlinearity * (1 / (_AIM * self.tolerated)), _LEAST_DAMPING_FACTOR, _MOST_DAMPING_FACTOR)
        # After a refusal, the step is also no longer than the time that the flow would take to move by dx.
        damping_if_refused = larger(_REFUSED_DAMPING_FACTOR * damping, jnp.abs(dx @ local.F) * share / (dx @ dx))

        # Newton has no shorter step to fall back on, so a refusal ends it.
        lost = ~jnp.isfinite(size) | jnp.where(accepted, self._has_strayed(y), ~follows_flow)
        kept, last_step = choose(accepted, (y, size), (old.y, jnp.ones(())))
        return Iterate(
            y=kept,
            last_step=last_step,
            damping=jnp.where(accepted, damping * factor, damping_if_refused),
            spent=jnp.where(lost, BUDGET, old.spent + jnp.where(follows_flow, 1, _NEWTON_COST)),
            converged=is_exact | (is_newton & (size < _CONVERGED) & (share > _FULL_ENOUGH)),
            is_saddle=factors.is_negative & (is_newton | is_exact),
        )

    def _linearise(self, old: Iterate) -> _Linearised:
        scale = self.residual.scale(old.y, self.values)
        relative = self.residual.relative(old.y, self.values, self.present, scale)
        (F, J), scale = computed_once((relative, scale), old.spent)
        strategy = self.strategy
        divided = jnp.where(F > 0, strategy.per_capita_if_growing, strategy.per_capita_if_falling)
        per_capita = self.densities & divided
        row_sums = jnp.abs(J).sum(1)
        J = J - diagonal_matrix(jnp.where(per_capita, F, 0))  # the quotient rule
        return _Linearised(F, J, scale, per_capita, row_sums)

    def _limited(self, y: Vector, scale: Vector, dx: Vector) -> tuple[Vector, Scalar]:
        """The step to take, and its share of the full step dx."""
        share = smaller(_LARGEST_STEP / jnp.abs(dx).max(), 1.0)
        deflation: Scalar = jnp.ones(())
        if self.known is not None:
            deflation = deflation_factor(y, self.known, scale, dx)
            limit = _LARGEST_STEP / norm(dx)
            share = jnp.where(self.strategy.follows_flow, share, jnp.clip(deflation, -limit, limit))
        # Moving linearly, each density is limited by itself, so that a rare one does not hold back the rest.
        on_its_own = self.densities & ~self.strategy.in_logarithms
        return jnp.where(on_its_own, jnp.clip(dx * deflation, _LARGEST_FALL, _LARGEST_RISE), dx * share), share

    def _residual_at(self, y: Vector, local: _Linearised) -> Vector:
        """F at another state, scaled as it is in `local`."""
        F = self.residual(y, self.values) / jnp.where(local.per_capita, y, local.scale)
        return jnp.where(self.present, F, 0)

    def _has_strayed(self, y: Vector) -> Bool[Array, ""]:
        too_far = (y > self.start * _FARTHEST) | (y < self.start / _FARTHEST)
        return jnp.any(self.present & self.densities & too_far)


def descend(
    residual: Residual,
    values: Values,
    present: Mask,
    number: Number,
    known: Float[Array, "roots n"] | None = None,
    start: Vector | None = None,
    budget: Number = BUDGET,
) -> Iterate:
    """The attempt with that number. Newton is steered away from the `known` roots, of which a NaN row is none."""
    start = starting_state(residual, values, present, number) if start is None else start
    attempt = _Attempt(residual, values, present, number, known, start)
    first = Iterate(start, last_step=1.0, damping=0.0, spent=0.0, converged=False, is_saddle=False)
    return loop(lambda iterate: ~iterate.converged & (iterate.spent < budget), attempt.iterate, first)
