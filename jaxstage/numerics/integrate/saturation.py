"""Evaluates a function in arithmetic that saturates where floats would underflow.

A map can take a density from 1 to exp(−1000) in one step, and the zero that results looks like a true one, such as a
total harvest leaves. Only the operations on the way can tell them apart. So the function's jaxpr is run again with a
floor under the result of each operation that cannot give a true zero from the operands that it has.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ...jaxprs import CALLS, LOOPS, Interpreter, applied, called, rebuilt
from ..arrays import Array
from .underflow import HELD_AT

Result = TypeVar("Result")


def _sign_if_finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), jnp.sign(x), 0)


def _positive_if_finite(x: Array) -> Array:
    return jnp.isfinite(x).astype(float)


# From an operation's operands to the sign that its exact result has. An infinite operand may give a true zero.
_EXACT_SIGNS: dict[str, Callable[..., Array]] = {
    "exp": _positive_if_finite,
    "exp2": _positive_if_finite,
    "logistic": _positive_if_finite,
    "erfc": _positive_if_finite,
    "square": lambda x: jnp.abs(jnp.sign(x)),
    "mul": lambda a, b: jnp.sign(a) * jnp.sign(b),
    "div": lambda a, b: jnp.sign(a) * _sign_if_finite(b),
    "pow": lambda x, power: (_sign_if_finite(x) > 0) * _positive_if_finite(power),
}


def _exact_sign(equation: JaxprEqn, operands: Sequence[Any]) -> Array | None:
    """Zero where the exact result may be zero; None if the operation cannot underflow, or is not known."""
    name = equation.primitive.name
    if name == "integer_pow":
        return _sign_if_finite(operands[0]) ** abs(equation.params["y"])
    if name == "dot_general":  # a sum whose terms all have one sign
        signs = [jnp.sign(x) for x in operands]
        net, terms = (equation.primitive.bind(*xs, **equation.params) for xs in (signs, map(jnp.abs, signs)))
        return jnp.where(jnp.abs(net) == terms, jnp.sign(net), 0)
    return _EXACT_SIGNS[name](*operands) if name in _EXACT_SIGNS else None


class _Saturating(Interpreter):
    def rule(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in CALLS:
            return self.call(called(equation), operands)
        if name in LOOPS:
            return self.loop(equation, operands)
        if name == "cond":
            ways = [partial(self.call, way) for way in equation.params["branches"]]
            return jax.lax.switch(operands[0], ways, operands[1:])
        results = applied(equation, operands)
        is_float = len(results) == 1 and getattr(equation.outvars[0].aval, "dtype", None) == np.float64
        sign = _exact_sign(equation, operands) if is_float else None
        if sign is None:
            return results
        return [jnp.where((jnp.abs(results[0]) < HELD_AT) & (sign != 0), sign * HELD_AT, results[0])]


def saturated(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, with whatever would underflow held at `HELD_AT`. It has no derivative."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    closed = rebuilt(closed, jax.lax.stop_gradient(list(closed.consts)))
    results = _Saturating().call(closed, jax.lax.stop_gradient(jax.tree.leaves(arguments)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
