"""Finds how far a step may go before a time-dependent model can change abruptly.

An adaptive solver would step over a short season unawares, so the switches are read from the model's own jaxpr.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from ...model.equations import Equations, Values

_CROSSINGS = ("lt", "le", "gt", "ge", "max", "min")
_WAVES = ("sin", "cos", "tan")
_RAMPS = ("exp", "tanh", "logistic", "erf")
_LANDING = 8 * 2.0**-52  # a step stops this fraction of the time short of a switch, and the next hops over it


def _switches(closed: Any, args: list[Any], timed: list[bool], found: dict[str, list[Any]]) -> list[tuple[Any, bool]]:
    """Evaluate what does not depend on the state (None), and collect the timed arguments of abrupt functions."""
    jaxpr = closed.jaxpr
    known = {
        **{v: (c, False) for v, c in zip(jaxpr.constvars, closed.consts)},
        **dict(zip(jaxpr.invars, zip(args, timed))),
    }

    def read(v: Any) -> tuple[Any, bool]:
        return (v.val, False) if isinstance(v, Literal) else known[v]

    for eqn in jaxpr.eqns:
        name, xs, moving = eqn.primitive.name, [read(v)[0] for v in eqn.invars], [read(v)[1] for v in eqn.invars]
        stateless = all(x is not None for x in xs)
        if stateless and any(moving) and jnp.result_type(xs[0]).kind == "f":
            for kind, value in _arguments(eqn, xs):
                found[kind].append(jnp.ravel(value))
        if name in ("jit", "custom_jvp_call"):
            results = _switches(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], xs, moving, found)
        elif stateless and name != "pure_callback":
            value = eqn.primitive.bind(*xs, **eqn.params)
            results = [(x, any(moving)) for x in (value if eqn.primitive.multiple_results else [value])]
        else:
            results = [(None, False)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results))
    return [read(v) for v in jaxpr.outvars]


def _arguments(eqn: Any, xs: list[Any]) -> Iterator[tuple[str, Any]]:
    name = eqn.primitive.name
    if name in _CROSSINGS:
        yield "zero", xs[0] - xs[1]
    elif name in ("abs", "sign"):
        yield "zero", xs[0]
    elif name == "jit" and "searchsorted" in eqn.params["name"]:  # the knots of jnp.interp
        yield "zero", jnp.ravel(xs[1])[:, None] - xs[0]
    elif name in ("floor", "ceil") or (name == "convert_element_type" and eqn.params["new_dtype"].kind == "i"):
        yield "integer", xs[0]
    elif name in ("round", "rem"):
        yield "integer", xs[0] + 0.5 if name == "round" else xs[0] / xs[1]
    elif name in _WAVES or name in _RAMPS:
        yield "wave" if name in _WAVES else "ramp", xs[0]


def safe_step(equations: Equations, values: Values, t: jax.Array) -> jax.Array:
    parameters = jax.tree.leaves(equations.parameters(values))

    def arguments(time: jax.Array) -> dict[str, jax.Array]:
        found: dict[str, list[Any]] = {"zero": [], "integer": [], "wave": [], "ramp": []}
        args = [time, *[None] * len(equations.states), *parameters]
        _switches(equations.traced_rates.closed, args, [x is time for x in args], found)
        return {kind: jnp.concatenate(parts).astype(float) for kind, parts in found.items() if parts}

    longest = jnp.asarray(jnp.inf)
    levels, speeds = jax.jvp(arguments, (t,), (jnp.ones_like(t),))
    for kind, level in levels.items():
        ahead = -level * jnp.sign(speeds[kind])  # how far the argument is from 0, in the direction it moves
        if kind == "integer":
            ahead = ahead - jnp.floor(ahead)
        room: Any = {"wave": 1.0, "ramp": jnp.abs(ahead) + 1}.get(kind, jnp.where(ahead >= 0, ahead, jnp.inf))
        wait = room / jnp.abs(speeds[kind])
        longest = jnp.minimum(longest, jnp.min(jnp.where(jnp.isnan(wait), jnp.inf, wait)))
    margin = _LANDING * jnp.abs(t) + 1e-300
    return jnp.where(longest > 2 * margin, longest * (1 - _LANDING) - margin, 4 * margin)
