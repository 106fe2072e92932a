"""Finds an equilibrium with no first guess, and judges whether it can be trusted.

Densities move in their logarithms and rates are per capita, so that none can slide to zero and pass for a root.
Attempts alternate between pseudo-transient continuation (Kelley and Keyes 1998), which follows the dynamics, and
damped Newton, which also finds saddles; the later ones start from scattered states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.stages import Values
from ..status import NOT_FINITE, NOT_FOUND, OK, SINGULAR
from .balance import Balance
from .eigen import EPS
from .linear import diagonal_matrix, equilibrated, inverse, jacobian, restricted, solve
from .trees import choose, computed_once, first_status, larger, loop, smaller

ATTEMPTS, _ITERATIONS, _LARGEST_MOVE = 32, 100, 3.0
_CONVERGED, _CLOSE, _WORST_ERROR = 1e-8, 1e-4, 1e-6
_FARTHEST = 1e60  # a factor from the start, beyond which a density is on its way to zero or infinity


class Iterate(NamedTuple):
    y: jax.Array
    move: jax.Array
    damping: jax.Array  # one over the pseudo-time step
    radius: jax.Array
    count: jax.Array
    converged: jax.Array
    is_saddle: jax.Array


def _per_capita(balance: Balance, values: Values, present: Any, y: jax.Array) -> tuple[jax.Array, ...]:
    scale = balance.scale(y, values)
    residual, matrix = jacobian(lambda x: balance.residual(x, values), y)
    rates = jnp.where(present, residual * (1 / scale), 0)
    matrix = matrix * (1 / scale)[:, None] * scale - diagonal_matrix(jnp.where(balance.densities, rates, 0))
    return rates, restricted(matrix, present, -1.0), scale


def distances(y: jax.Array, others: jax.Array, scale: jax.Array) -> jax.Array:
    """About the logarithm of their ratio, for nearby densities."""
    return 2 * (y - others) / (scale + jnp.abs(others))


def descend(balance: Balance, values: Values, present: Any, start: jax.Array, follow: Any, known: Any = None) -> Iterate:
    """One attempt. `follow` asks for the dynamics; Newton is steered away from `known` roots (NaN rows are none)."""

    def iterate(s: Iterate) -> Iterate:
        rates, matrix, scale = computed_once(_per_capita(balance, values, present, s.y), s.count)
        previous, gross = jnp.abs(s.move).max(), jnp.abs(matrix).sum(1)
        damping = jnp.where(s.count == 0, jnp.abs(rates).max() / s.radius * 2, s.damping)
        newton = ~follow | ((previous < _CLOSE) & (s.count > 0))
        system, rows = equilibrated(diagonal_matrix(jnp.where(newton, 0, damping) + 1e-15 * gross + 1e-290) - matrix)
        move, is_saddle = solve(system, rates * rows)
        size = jnp.abs(move).max()
        exact = jnp.all(jnp.abs(rates) <= EPS * gross)
        if known is not None:  # deflation: Farrell, Birkisson and Funke (2015)
            apart = distances(s.y, known, scale)
            square = (apart**2).sum(1)
            repulsion = jnp.where(square > 0, 2 * (apart @ move) / (square * (1 + square)), 0).sum()
            move = move / jnp.where(follow, 1, 1 + repulsion)
        wanted = jnp.abs(move).max()
        # Moves that swing to and fro without shrinking straddle a kink or a root: close in, as bisection would.
        swings = (move @ s.move < 0) & (wanted > 0.5 * previous)
        radius = jnp.where(swings, 0.5 * previous, smaller(s.radius * 1.3, _LARGEST_MOVE))
        move = computed_once(jnp.where(exact, 0, move * smaller(radius / wanted, 1.0)), s.count)
        y = jnp.where(balance.densities, s.y * jnp.exp(move), s.y + move * scale)
        damping = damping * smaller(larger(2 * wanted / radius, 0.2), 4.0)
        lost = ~jnp.isfinite(size) | jnp.any(present & balance.densities & ((y > start * _FARTHEST) | (y < start / _FARTHEST)))
        converged = exact | (newton & (size < _CONVERGED) & (wanted < 2 * _CONVERGED) & (wanted <= radius))
        count = jnp.where(lost, _ITERATIONS, s.count + 1)
        return Iterate(y, move, damping, larger(radius, 4 * _CONVERGED), count, converged, is_saddle & newton)

    first = Iterate(start, jnp.zeros_like(start), *map(jnp.asarray, (0.0, 1.0, 0.0, False, False)))
    return loop(lambda s: ~s.converged & (s.count < _ITERATIONS), iterate, first)


def attempt(balance: Balance, values: Values, present: Any, number: jax.Array, known: Any = None) -> Iterate:
    """The first two start from the initial state, and the rest on a Kronecker sequence of widening reach."""
    irrational = np.sqrt(np.arange(balance.size + 1) * 4.0 + 2) * np.pi % 1
    offsets = (number * irrational) % 1 * 2 - 1
    reach = jnp.where(number < 2, 0, 1 + number * number / 40)
    typical = balance.typical(values)
    factors = jnp.exp(reach * (offsets[1:] * min(1, 3 / balance.size) + offsets[0]) * 0.7)
    signed = balance.initial(values) + typical * reach * offsets[1:]
    start = jnp.where(present, jnp.where(balance.densities, typical * factors, signed), 0)
    return descend(balance, values, present, start, number % 2 == 0, known)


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
    rates, matrix, scale = _per_capita(balance, values, present, y)
    # Terms that cancel show in the response to the parameters, each nudged by a different share.
    nudges = {k: jnp.where(jnp.isfinite(v), v, 0) * (1 + np.sin(i * i + 1.0) / 2) for i, (k, v) in enumerate(values.items())}
    hidden = jnp.abs(jax.jvp(lambda v: balance.residual(y, v), (dict(values),), (nudges,))[1] / scale)
    noise = EPS * jnp.where(present, jnp.abs(matrix).sum(1) + jnp.where(jnp.isfinite(hidden), hidden, 0), 0)
    system, rows = equilibrated(matrix)
    inverted = inverse(system)
    error = jnp.abs(inverted) @ (noise * rows)
    nudge = 300 * inverted @ (noise * rows * np.cos(np.arange(balance.size) ** 2.0))
    bent = balance.residual(y + nudge * scale, values) / scale - rates - matrix @ nudge
    linear = jnp.abs(inverted @ (jnp.where(present, bent, 0) * rows)).max() < 0.1 * 300 * error.max()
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

    _, y, rank = loop(lambda state: (state[0] < ATTEMPTS) & (state[2] < 2), another, (0.0, initial, 0.0))
    defined = jnp.isfinite(balance.change(balance.typical(values), values).sum())
    invalid = balance.validity(jnp.where(rank > 0, y, 0), values)
    return y, first_status(
        (invalid != OK, invalid),
        (rank == 0, jnp.where(defined, NOT_FOUND, NOT_FINITE)),
        (~is_regular(balance, values, present, y), SINGULAR),
    )
