"""One attempt at a root: pseudo-transient continuation or damped Newton, as its strategy says.

Each iteration solves (damping·I − J)·move = residual, in units of each entry's own size. With no damping that is
Newton's step, and otherwise an implicit Euler step of length 1/damping. Since a root is judged in these relative
terms, no density can slide to zero and pass for converged.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...model.tracing import Values
from ..arrays import Array, Flag, Number
from ..linalg import EPS, Factors, diagonal_matrix, norm
from ..trees import choose, clamped, computed_once, larger, loop, smaller
from .deflation import deflation_factor
from .residual import Residual
from .strategies import starting_state, strategy_of, tolerated_nonlinearity

# An attempt's budget, of which a Newton step uses two: Newton converges soon or not at all.
BUDGET, _NEWTON_COST = 160, 2
# Newton converges quadratically, so after a relative move this small the root is good to rounding.
_CONVERGED = 1e-8
# A move that was damped to less than this share of Newton's own is no evidence of convergence.
_FULL_ENOUGH = 0.5
# After a move this small the flow has arrived, and Newton finishes.
_ARRIVED = 1e-4
# No entry moves by more than this at once: a factor of about 16, over which a linearisation still gives a direction.
_LARGEST_MOVE = 3.0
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
# Added to the diagonal, so that an exactly singular Jacobian gives a finite move: some ulp of its row, and for a row
# of zeros a number whose reciprocal is finite.
_RIDGE, _LEAST_RIDGE = 1e-15, 1e-290
# A move smaller than this is rounding error, and says nothing about nonlinearity.
_NO_MOVE = 1e-14
# The second-order correction is applied only where it is small, beside the move and beside the state.
_CORRECTABLE_NONLINEARITY, _LARGEST_CORRECTION = 0.5, 0.1


class Iterate(NamedTuple):
    y: Array
    last_move: Number  # the size of the last undamped move, or 1 if it was refused
    damping: Number  # one over the pseudo-time step
    spent: Number  # of the budget
    converged: Flag
    is_saddle: Flag  # whether an odd number of the Jacobian's eigenvalues are real and positive


class _Linearised(NamedTuple):
    """The equations at an iterate, in units of `scale`."""

    rates: Array
    matrix: Array
    scale: Array
    per_capita: Array  # the entries whose equations are divided by their densities
    row_sums: Array  # of absolute values: the gross flows, against which a net rate may be rounding error


def _nearly_exp(move: Array) -> Array:
    """Taylor's series to the fourth power, and its reciprocal below zero: always positive, and cheaper than exp."""
    x = jnp.abs(move)
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    return jnp.where(move < 0, 1 / series, series)


class _Attempt:
    def __init__(
        self,
        residual: Residual,
        values: Values,
        present: Array,
        number: Array,
        known: Array | None,
        start: Array,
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
        is_exact = jnp.all(jnp.abs(local.rates) <= EPS * local.row_sums) & (local.row_sums.sum() < jnp.inf)
        is_newton = ~follows_flow | (old.last_move < _ARRIVED)
        damping = jnp.where(old.spent == 0, _FIRST_DAMPING * norm(local.rates), old.damping)
        diagonal = jnp.where(is_newton, 0, damping) + _RIDGE * local.row_sums + _LEAST_RIDGE
        factors = Factors(diagonal_matrix(diagonal) - local.matrix)

        full_move = factors.solve(local.rates)
        size = norm(full_move)
        move, share = self._limited(old.y, local.scale, full_move)
        move = computed_once(jnp.where(is_exact, 0, move), old.spent)
        multiplies = self.densities & self.strategy.in_logarithms
        y = jnp.where(multiplies, old.y * _nearly_exp(move), old.y + move * local.scale)

        # What the linearisation missed, as a move. Beside the move itself, that measures the nonlinearity.
        correction = factors.solve(self._rates_at(y, local) - local.rates - local.matrix @ move)
        nonlinearity = norm(correction) / (norm(move) + _NO_MOVE)
        correctable = (nonlinearity < _CORRECTABLE_NONLINEARITY) & (norm(correction) < _LARGEST_CORRECTION)
        y = y + jnp.where(correctable, correction * y * self.densities, 0)

        against_flow = self.strategy.avoids_saddles & ~is_newton & factors.is_negative & ~is_exact
        accepted = jnp.where(follows_flow, (nonlinearity < self.tolerated) & ~against_flow, jnp.isfinite(nonlinearity))
        factor = clamped(nonlinearity * (1 / (_AIM * self.tolerated)), _LEAST_DAMPING_FACTOR, _MOST_DAMPING_FACTOR)
        # After a refusal, the step is also no longer than the time that the flow would take to make this move.
        cautious = larger(_REFUSED_DAMPING_FACTOR * damping, jnp.abs(move @ local.rates) * share / (move @ move))

        # Newton has no shorter step to fall back on, so a refusal ends it.
        lost = ~jnp.isfinite(size) | jnp.where(accepted, self._has_strayed(y), ~follows_flow)
        y, last_move = choose(accepted, (y, size), (old.y, jnp.ones(())))
        return Iterate(
            y=y,
            last_move=last_move,
            damping=jnp.where(accepted, damping * factor, cautious),
            spent=jnp.where(lost, BUDGET, old.spent + jnp.where(follows_flow, 1, _NEWTON_COST)),
            converged=is_exact | (is_newton & (size < _CONVERGED) & (share > _FULL_ENOUGH)),
            is_saddle=factors.is_negative & (is_newton | is_exact),
        )

    def _linearise(self, old: Iterate) -> _Linearised:
        scale = self.residual.scale(old.y, self.values)
        relative = self.residual.relative(old.y, self.values, self.present, scale)
        (rates, matrix), scale = computed_once((relative, scale), old.spent)
        strategy = self.strategy
        divided = jnp.where(rates > 0, strategy.per_capita_if_growing, strategy.per_capita_if_falling)
        per_capita = self.densities & divided
        row_sums = jnp.abs(matrix).sum(1)
        matrix = matrix - diagonal_matrix(jnp.where(per_capita, rates, 0))  # the quotient rule
        return _Linearised(rates, matrix, scale, per_capita, row_sums)

    def _limited(self, y: Array, scale: Array, move: Array) -> tuple[Array, Array]:
        """The move to make, and the share of the full one that it is."""
        share = smaller(_LARGEST_MOVE / jnp.abs(move).max(), 1.0)
        deflation = jnp.ones(())
        if self.known is not None:
            deflation = deflation_factor(y, self.known, scale, move)
            limit = _LARGEST_MOVE / norm(move)
            share = jnp.where(self.strategy.follows_flow, share, jnp.clip(deflation, -limit, limit))
        # Moving linearly, each density is limited by itself, so that a rare one does not hold back the rest.
        on_its_own = self.densities & ~self.strategy.in_logarithms
        return jnp.where(on_its_own, jnp.clip(move * deflation, _LARGEST_FALL, _LARGEST_RISE), move * share), share

    def _rates_at(self, y: Array, local: _Linearised) -> Array:
        """The equations that `local` linearises, at another state."""
        rates = self.residual(y, self.values) / jnp.where(local.per_capita, y, local.scale)
        return jnp.where(self.present, rates, 0)

    def _has_strayed(self, y: Array) -> Array:
        too_far = (y > self.start * _FARTHEST) | (y < self.start / _FARTHEST)
        return jnp.any(self.present & self.densities & too_far)


def descend(
    residual: Residual,
    values: Values,
    present: Array,
    number: Array,
    known: Array | None = None,
    start: Array | None = None,
    budget: Number = BUDGET,
) -> Iterate:
    """The attempt with that number. Newton is steered away from the `known` roots, of which a NaN row is none."""
    start = starting_state(residual, values, present, number) if start is None else start
    attempt = _Attempt(residual, values, present, number, known, start)
    first = Iterate(start, last_move=1.0, damping=0.0, spent=0.0, converged=False, is_saddle=False)
    return loop(lambda iterate: ~iterate.converged & (iterate.spent < budget), attempt.iterate, first)
