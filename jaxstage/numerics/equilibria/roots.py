"""Finds an equilibrium with no first guess, and judges whether it can be trusted.

Densities move in their logarithms and a root is judged in relative terms, so that none can slide to zero and
pass for a root.
Attempts alternate between pseudo-transient continuation (Kelley and Keyes 1998), which follows the dynamics, and
damped Newton, which also finds saddles; the later ones start from scattered states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ...status import NOT_FINITE, NOT_FOUND, OK, SINGULAR
from ..linalg import EPS, Factors, diagonal_matrix, inverse, jacobian, norm, restricted
from ..trees import choose, computed_once, first_status, larger, largest, loop, smaller
from .balance import Balance

_ITERATIONS, _LARGEST_MOVE = 160, 3.0
_CONVERGED, _CLOSE, _WORST_ERROR = 1e-8, 1e-4, 1e-6
_FARTHEST = 1e60  # a factor from the start, beyond which a density is on its way to zero or infinity


class Iterate(NamedTuple):
    y: jax.Array
    size: jax.Array  # of the last move
    damping: jax.Array  # one over the pseudo-time step
    tries: jax.Array
    converged: jax.Array
    is_saddle: jax.Array


def relative(balance: Balance, values: Values, present: Any, y: jax.Array, scale: jax.Array) -> tuple[jax.Array, ...]:
    """The residual and its Jacobian, in units of each entry's scale."""
    residual, matrix = jacobian(lambda x: balance.residual(x, values), y)
    weight = 1 / scale
    return jnp.where(present, residual * weight, 0), restricted(matrix * weight[:, None] * scale, present, -1.0), scale


def distances(y: jax.Array, others: jax.Array, scale: jax.Array) -> jax.Array:
    """About the logarithm of their ratio, for nearby densities."""
    return 2 * (y - others) / (scale + jnp.abs(others))


def _growth(move: jax.Array) -> jax.Array:
    """Close to exp(move), always positive, and cheaper."""
    series = 1 + jnp.abs(move) * (1 + jnp.abs(move) * (1 / 2 + jnp.abs(move) * (1 / 6 + jnp.abs(move) * (1 / 24))))
    return jnp.where(move < 0, 1 / series, series)


def descend(
    balance: Balance, values: Values, present: Any, start: jax.Array, number: Any, known: Any = None
) -> Iterate:
    """One attempt, styled by its number. Newton is steered away from `known` roots, of which a NaN row is none.

    0 follows the dynamics, with growing densities per capita so that they cannot be drawn to zero.
    2 follows them with none per capita, which is best beside a kink. 1 and 3 are Newton with all per capita,
    in the logarithms and in the densities themselves.
    """
    # The first attempt keeps to the start's own basin. Bolder ones get past kinks in fewer steps.
    style, worst_bend = number % 4, jnp.where(number == 0, 2, 5 * 8 ** (number % 3))
    follows, floor, ceiling = style % 2 == 0, start / _FARTHEST, start * _FARTHEST

    def iterate(s: Iterate) -> Iterate:
        rates, matrix, scale = computed_once(
            relative(balance, values, present, s.y, balance.scale(s.y, values)), s.tries
        )
        per_capita = balance.densities & (~follows | ((style == 0) & (rates > 0)))
        matrix, gross = matrix - diagonal_matrix(jnp.where(per_capita, rates, 0)), jnp.abs(matrix).sum(1)
        damping = jnp.where(s.tries == 0, 0.3 * norm(rates), s.damping)
        newton = ~follows | (s.size < _CLOSE)
        factors = Factors(diagonal_matrix(jnp.where(newton, 0, damping) + 1e-15 * gross + 1e-290) - matrix)
        move = factors.solve(rates)
        size, exact = norm(move), jnp.all(jnp.abs(rates) <= EPS * gross)
        share, repelled = smaller(_LARGEST_MOVE / largest(jnp.abs(move)), 1.0), jnp.ones(())
        if known is not None:  # deflation: Farrell, Birkisson and Funke (2015)
            apart = distances(s.y, known, scale)
            square = (apart**2).sum(1)
            repelled = 1 / (1 + jnp.where(square > 0, 2 * (apart @ move) / (square * (1 + square)), 0).sum())
            share = jnp.where(follows, share, jnp.clip(repelled, -_LARGEST_MOVE / size, _LARGEST_MOVE / size))
        # In style 3 each density is limited by itself, so that a rare one does not hold back the rest.
        apiece = jnp.where(balance.densities, jnp.clip(move * repelled, -0.8, 20), move * share)
        move = computed_once(jnp.where(exact, 0, jnp.where(style == 3, apiece, move * share)), s.tries)
        y = jnp.where(balance.densities & (style != 3), s.y * _growth(move), s.y + move * scale)

        # How far the rates bend over the move sets the next time step. A move that bends too far is not made.
        after = balance.residual(y, values) / jnp.where(per_capita, y, scale)
        correction = factors.solve(jnp.where(present, after, 0) - rates - matrix @ move)
        bend = norm(correction) / (norm(move) + 1e-14)
        # Such a step runs against the flow, to a saddle.
        upstream = (style == 0) & ~newton & factors.is_negative & ~exact
        accepted = ((bend < worst_bend) & ~upstream) | (~follows & jnp.isfinite(bend))
        y = y + jnp.where((bend < 0.5) & (norm(correction) < 0.1), correction * y * balance.densities, 0)
        cautious = larger(4 * damping, jnp.abs(move @ rates) * share / (move @ move))
        damping = jnp.where(accepted, damping * smaller(larger(bend * (2 / worst_bend), 0.1), 1.5), cautious)
        strayed = jnp.any(present & balance.densities & ((y > ceiling) | (y < floor)))
        lost = ~jnp.isfinite(size) | jnp.where(accepted, strayed, ~follows)
        converged = exact | (newton & (size < _CONVERGED) & (share > 0.5))
        count = jnp.where(lost, _ITERATIONS, s.tries + jnp.where(follows, 1, 2))
        y, size = choose(accepted, (y, size), (s.y, 1.0))
        return Iterate(y, size, damping, count, converged, factors.is_negative & (newton | exact))

    first = Iterate(start, *map(jnp.asarray, (1.0, 0.0, 0.0, False, False)))
    return loop(lambda s: ~s.converged & (s.tries < _ITERATIONS), iterate, first)


def attempt(balance: Balance, values: Values, present: Any, number: jax.Array, known: Any = None) -> Iterate:
    """The first three start from the initial state, and the rest on a Kronecker sequence of widening reach."""
    irrational = np.sqrt(np.arange(balance.size + 1) * 4.0 + 2) * np.pi % 1
    offsets = (number * irrational) % 1 * 2 - 1
    reach = jnp.where(number < 3, 0, 1 + number * number / 40)
    typical = balance.typical(values)
    factors = jnp.exp(reach * (offsets[1:] * min(1, 3 / balance.size) + offsets[0]) * 0.7)
    signed = balance.initial(values) + typical * reach * offsets[1:]
    start = jnp.where(present, jnp.where(balance.densities, typical * factors, signed), 0)
    return descend(balance, values, present, start, number, known)


def holds(balance: Balance, values: Values, present: Any, y: jax.Array) -> jax.Array:
    """Whether nothing flows into the absent entries, and the conserved totals are the initial ones."""
    change = balance.change(y, values)
    still = jnp.all(present | (change == 0))
    if not balance.redundant:
        return still
    weights, initial = balance.conserved(values)[0], balance.initial(values)
    gross = jnp.abs(jacobian(lambda x: balance.change(x, values), y)[1]) @ balance.scale(y, values)
    kept = jnp.abs(weights @ (y - initial)) <= 1e-9 * (jnp.abs(weights) @ (jnp.abs(y) + jnp.abs(initial)))
    return still & kept.all() & jnp.all(jnp.abs(change) <= 1e-9 * gross)


def is_regular(balance: Balance, values: Values, present: Any, y: jax.Array) -> jax.Array:
    """Whether rounding error in the rates leaves the root in place, which it does not at a threshold or a fold."""
    rates, matrix, scale = relative(balance, values, present, y, balance.scale(y, values))
    # Terms that cancel show in the response to the parameters, each nudged by a different share.
    nudges = {
        k: jnp.where(jnp.isfinite(v), v, 0) * (1 + np.sin(i * i + 1.0) / 2) for i, (k, v) in enumerate(values.items())
    }
    hidden = jnp.abs(jax.jvp(lambda v: balance.residual(y, v), (dict(values),), (nudges,))[1] / scale)
    noise = EPS * jnp.where(present, jnp.abs(matrix).sum(1) + jnp.where(jnp.isfinite(hidden), hidden, 0), 0)
    inverted = inverse(matrix)
    error = jnp.abs(inverted) @ noise
    nudge = 300 * inverted @ (noise * np.cos(np.arange(balance.size) ** 2.0))
    bent = balance.residual(y + nudge * scale, values) / scale - rates - matrix @ nudge
    linear = jnp.abs(inverted @ jnp.where(present, bent, 0)).max() < 0.1 * 300 * error.max()
    return (error.max() < _WORST_ERROR) & (linear | (error.max() < 1e-10))


def find(balance: Balance, values: Values, present: Any) -> tuple[jax.Array, jax.Array]:
    """An equilibrium and its status. A saddle is returned only if there is no other, or the start is on it."""
    initial = balance.initial(values)

    def another(state: Any) -> Any:
        number, best, rank = state
        end = attempt(balance, values, present, number)
        at_start = jnp.all(~present | (jnp.abs(end.y - initial) <= 1e-3 * balance.scale(end.y, values)))
        found = end.converged & holds(balance, values, present, end.y)
        own = jnp.where(found, jnp.where(end.is_saddle & ~at_start, 1.0, 2.0), 0.0)
        return number + 1, *choose(own > rank, (end.y, own), (best, rank))

    _, y, rank = loop(lambda state: (state[0] < balance.attempts) & (state[2] < 2), another, (0.0, initial, 0.0))
    invalid = balance.validity(jnp.where(rank > 0, y, 0), values)
    return y, first_status(
        (invalid != OK, invalid),
        (rank == 0, jnp.where(balance.is_defined(values), NOT_FOUND, NOT_FINITE)),
        (~is_regular(balance, values, present, y), SINGULAR),
    )
