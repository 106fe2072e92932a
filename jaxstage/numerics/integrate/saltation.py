"""Carries derivatives of any order through an event or a switch.

A change in the values delays the event. The perturbed solution flows on under the old rates for that delay, is reset,
and flows back under the new rates, so that it is compared with the unperturbed one at the same time. The delay itself
is zero, and only its derivatives are not. To first order this is the saltation matrix of Aizerman and Gantmakher,
for the trigger g, the reset R, and the rates f⁻ before and f⁺ after:

    S = R_y + (f⁺ − R_y f⁻ − R_t) g_y / ġ,    where ġ = g_t + g_y f⁻.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ...model.tracing import Parts, Values
from ..arrays import Array, Flag, Scalar
from ..derivatives import lifted
from .dynamics import Dynamics
from .fields import Rates


class Jump(NamedTuple):
    """One event or switching, at the time `t`."""

    t: Scalar
    before: Rates
    after: Rates
    reset: Rates  # from the states before it to those after
    trigger: Callable[[Scalar, Parts, Values], Scalar]  # g(t, y, p), which is constant at the time of the jump
    g_dot: Scalar  # dg/dt along the solution
    is_consequence: Flag  # whether the jump before set it off, and so gives it its delay


class Carried(NamedTuple):
    """Each is a list: the quantity, and then each set of its derivatives."""

    y: list[Parts]  # after the jump, with derivatives at a fixed time
    delay: list[Array]
    # The states on either side, with derivatives that follow the jump as it moves.
    before: list[Parts]
    after: list[Parts]


def carried_through(jump: Jump, dynamics: Dynamics, y: list[Parts], last_delay: list[Array]) -> Carried:
    """y⁺ = φ⁺(−δt) ∘ R ∘ φ⁻(δt) y⁻ and its derivatives, where the delay δt keeps the trigger g constant."""
    order = len(dynamics.wrt)
    # A trigger at rest gives no finite delay. It marks a solution that only starts on a threshold.
    inverse_g_dot = jnp.where(jump.g_dot == 0, 0, 1 / jump.g_dot)

    def through(start: tuple[Parts, Scalar], values: Values) -> tuple[Parts, Scalar, Parts, Parts]:
        states, inherited = start
        t, delay, before = jump.t, jnp.zeros_like(jump.t), states
        flow_before = _taylor_flow(jump.before, t, states, values, order)
        for _ in range(order):  # each of these chord steps gains one order
            g = jump.trigger(t + delay, before, values)
            delay = jnp.where(jump.is_consequence, inherited, delay - (g - stop_gradient(g)) * inverse_g_dot)
            before = flow_before(delay)
        after = jump.reset(t + delay, before, values)
        return _taylor_flow(jump.after, t + delay, after, values, order)(-delay), delay, before, after

    results = lifted(through, dynamics.wrt, list(zip(y, last_delay)), dynamics.values)
    return Carried(*map(list, zip(*results)))


def _taylor_flow(rates: Rates, t: Scalar, y: Parts, values: Values, order: int) -> Callable[[Scalar], Parts]:
    """Taylor's polynomial of the solution from `y`, in the time since `t`."""

    def rate_of(quantity: Callable[[Array, Parts], Parts], t: Scalar, y: Parts) -> Parts:
        return jax.jvp(quantity, (t, y), (jnp.ones_like(t), rates(t, y, values)))[1]

    derivative: Callable[[Scalar, Parts], Parts] = lambda t, y: rates(t, y, values)  # noqa: E731
    terms = []
    for power in range(1, order + 1):
        # The derivatives of the last term would only be multiplied by zero.
        terms.append(stop_gradient(derivative(t, y)) if power == order else derivative(t, y))
        derivative = partial(rate_of, derivative)

    def at(elapsed: Scalar) -> Parts:
        moved = y
        for power, term in enumerate(terms, 1):
            moved = tuple(x + elapsed**power / math.factorial(power) * k for x, k in zip(moved, term))
        return moved

    return at
