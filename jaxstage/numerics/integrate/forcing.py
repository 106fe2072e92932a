"""Finds how far a step may go before a time-dependent model can change abruptly.

An adaptive solver would step over a short season unawares. So the model's own jaxpr is searched for functions that
change abruptly, and whose arguments depend on the time but not on the state. Extrapolating each such argument
linearly in time says when its function may next change.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ...model.equations import Equations, Values
from ..trees import TINY

# As a share of the time: 8 ulp. A step stops this far short of a switch, and the next one hops over it.
_LANDING = 8 * 2.0**-52

# From how far an argument is from zero, in the direction in which it moves, to how far it may move in one step.
Room = Callable[[jax.Array], jax.Array]


def _until_zero(ahead: jax.Array) -> jax.Array:
    """For a comparison or a kink, which switches where its argument passes zero."""
    return jnp.where(ahead >= 0, ahead, jnp.inf)


def _until_integer(ahead: jax.Array) -> jax.Array:
    """For rounding and remainders, which jump at each whole number."""
    return _until_zero(ahead - jnp.floor(ahead))


def _one_radian(ahead: jax.Array) -> jax.Array:
    """For a wave, which some six steps a period cannot miss."""
    return jnp.ones_like(ahead)


def _just_past_zero(ahead: jax.Array) -> jax.Array:
    """For a ramp or a bell, which is flat far from zero and changes on a scale of 1 near it."""
    return jnp.abs(ahead) + 1


class _Known(NamedTuple):
    """A variable of the jaxpr."""

    value: Any  # None if it depends on the state
    depends_on_time: bool


def _abrupt_arguments(eqn: JaxprEqn, xs: list[Any]) -> Iterator[tuple[Room, jax.Array]]:
    """The argument to watch, if this equation is one that changes abruptly."""
    name = eqn.primitive.name
    if name in ("lt", "le", "gt", "ge", "max", "min"):
        yield _until_zero, xs[0] - xs[1]
    elif name in ("abs", "sign"):
        yield _until_zero, xs[0]
    elif name == "jit" and "searchsorted" in eqn.params["name"]:  # the knots of jnp.interp
        yield _until_zero, jnp.ravel(xs[1])[:, None] - xs[0]
    elif name in ("floor", "ceil") or (name == "convert_element_type" and eqn.params["new_dtype"].kind == "i"):
        yield _until_integer, xs[0]
    elif name == "round":
        yield _until_integer, xs[0] + 0.5
    elif name == "rem":
        yield _until_integer, xs[0] / xs[1]
    elif name in ("sin", "cos", "tan"):
        yield _one_radian, xs[0]
    elif name in ("exp", "tanh", "logistic", "erf"):
        yield _just_past_zero, xs[0]


def _collect(closed: ClosedJaxpr, args: list[_Known], found: dict[Room, list[jax.Array]]) -> list[_Known]:
    """Evaluate what does not depend on the state, and add the arguments to watch to `found`."""
    jaxpr = closed.jaxpr
    known = {variable: _Known(constant, False) for variable, constant in zip(jaxpr.constvars, closed.consts)}
    known.update(zip(jaxpr.invars, args))

    def read(variable: Any) -> _Known:
        return _Known(variable.val, False) if isinstance(variable, Literal) else known[variable]

    for eqn in jaxpr.eqns:
        inputs = [read(variable) for variable in eqn.invars]
        xs = [x.value for x in inputs]
        is_stateless = all(x is not None for x in xs)
        depends_on_time = any(x.depends_on_time for x in inputs)
        if is_stateless and depends_on_time and jnp.result_type(xs[0]).kind == "f":
            for room, argument in _abrupt_arguments(eqn, xs):
                found[room].append(jnp.ravel(argument))

        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            outputs = _collect(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs, found)
        elif is_stateless and eqn.primitive.name != "pure_callback":
            value = eqn.primitive.bind(*xs, **eqn.params)
            outputs = [_Known(x, depends_on_time) for x in (value if eqn.primitive.multiple_results else [value])]
        else:
            outputs = [_Known(None, False)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, outputs))
    return [read(variable) for variable in jaxpr.outvars]


def safe_step(equations: Equations, values: Values, t: jax.Array) -> jax.Array:
    """The longest step from `t`: to just short of the next switch, or over it if it is that close."""
    states = [_Known(None, False)] * len(equations.states)
    parameters = [_Known(x, False) for x in jax.tree.leaves(equations.parameters(values))]
    found: dict[Room, list[jax.Array]] = defaultdict(list)

    def arguments(time: jax.Array) -> list[jax.Array]:
        _collect(equations.traced_rates.closed, [_Known(time, True), *states, *parameters], found)
        return [jnp.concatenate(parts).astype(float) for parts in found.values()]

    levels, speeds = jax.jvp(arguments, (t,), (jnp.ones_like(t),))
    longest = jnp.asarray(jnp.inf)
    for room, level, speed in zip(found, levels, speeds):
        wait = room(-level * jnp.sign(speed)) / jnp.abs(speed)
        longest = jnp.minimum(longest, jnp.min(jnp.where(jnp.isnan(wait), jnp.inf, wait)))

    margin = _LANDING * jnp.abs(t) + TINY
    is_at_switch = longest <= 2 * margin
    return jnp.where(is_at_switch, 4 * margin, longest * (1 - _LANDING) - margin)
