"""Carries derivatives of any order through an event or a switch.

A change in the values delays the event. The perturbed solution flows on under the old rates for that delay, is reset,
and flows back under the new rates, so that it is compared with the unperturbed one at the same time. The delay itself
is zero, and only its derivatives are not. To first order this is the saltation matrix of Aizerman and Gantmakher.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ...model.tracing import Parts, Values
from ..arrays import Array, Flag
from ..derivatives import lifted
from .dynamics import Dynamics
from .fields import Rates


class Jump(NamedTuple):
    """One event or switching, at the time `t`."""

    t: Array
    before: Rates
    after: Rates
    reset: Rates  # from the states before it to those after
    trigger: Callable[[Array, Parts, Values], Array]  # is constant at the time of the jump
    speed: Array  # of the trigger, along the solution
    is_consequence: Flag  # whether the jump before set it off, and so gives it its delay


class Carried(NamedTuple):
    """Each is a list: the quantity, and then each set of its derivatives."""

    y: list[Parts]  # after the jump, with derivatives at a fixed time
    delay: list[Array]
    # The states on either side, with derivatives that follow the jump as it moves.
    before: list[Parts]
    after: list[Parts]


def carried_through(jump: Jump, dynamics: Dynamics, y: list[Parts], last_delay: list[Array]) -> Carried:
    order = len(dynamics.wrt)
    # A trigger at rest gives no finite delay. It marks a solution that only starts on a threshold.
    slowness = jnp.where(jump.speed == 0, 0, 1 / jump.speed)

    def through(start: tuple[Parts, Array], values: Values) -> tuple[Parts, Array, Parts, Parts]:
        states, inherited = start
        t, delay, before = jump.t, jnp.zeros_like(jump.t), states
        onward = _flow(jump.before, t, states, values, order)
        for _ in range(order):  # each of these chord steps gains one order
            miss = jump.trigger(t + delay, before, values)
            delay = jnp.where(jump.is_consequence, inherited, delay - (miss - stop_gradient(miss)) * slowness)
            before = onward(delay)
        after = jump.reset(t + delay, before, values)
        return _flow(jump.after, t + delay, after, values, order)(-delay), delay, before, after

    results = lifted(through, dynamics.wrt, list(zip(y, last_delay)), dynamics.values)
    return Carried(*map(list, zip(*results)))


def _flow(rates: Rates, t: Array, y: Parts, values: Values, order: int) -> Callable[[Array], Parts]:
    """Taylor's polynomial of the solution from `y`, in the time since `t`."""

    def rate_of(quantity: Callable[[Array, Parts], Parts], t: Array, y: Parts) -> Parts:
        return jax.jvp(quantity, (t, y), (jnp.ones_like(t), rates(t, y, values)))[1]

    derivative: Callable[[Array, Parts], Parts] = lambda t, y: rates(t, y, values)  # noqa: E731
    terms = []
    for power in range(1, order + 1):
        # The derivatives of the last term would only be multiplied by zero.
        terms.append(stop_gradient(derivative(t, y)) if power == order else derivative(t, y))
        derivative = partial(rate_of, derivative)

    def at(elapsed: Array) -> Parts:
        moved = y
        for power, term in enumerate(terms, 1):
            moved = tuple(x + elapsed**power / math.factorial(power) * k for x, k in zip(moved, term))
        return moved

    return at
