"""Turns a function's kinks into switches, which the integrator locates.

A state's rate is continuous at a kink, but a tangent's jumps there. Error control alone misses such a jump now and
then: when it falls between the last stage of a step and the step's end, or when the orbit crosses and returns between
two stages.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from ...jaxprs import CALLS, applied, called, interpreted, primitives
from ...model.switch_forms import KINKS

Result = TypeVar("Result")

_AS_COMPARISONS: dict[str, Callable[..., jax.Array]] = {
    "max": lambda a, b: jnp.where(a > b, a, b),
    "min": lambda a, b: jnp.where(b > a, a, b),
    "abs": lambda x: jnp.where(x > 0, x, -x),
    "clamp": lambda low, x, high: jnp.where(x > high, high, jnp.where(x > low, x, low)),
}


def with_kinks_as_switches(function: Callable[[], Result]) -> Result:
    """`function()`, traced with a comparison in the place of each maximum, minimum and absolute value."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    result: Result = jax.tree.unflatten(jax.tree.structure(shapes), interpreted(closed, (), _rewritten))
    return result


def _rewritten(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in KINKS and jnp.result_type(*operands).kind == "f":
        return [_AS_COMPARISONS[name](*operands)]
    if name in CALLS:
        inside = set(primitives(called(equation).jaxpr))
        # A function with a derivative of its own may be smooth in spite of the kinks in it, as `logaddexp` is.
        if inside & KINKS and (name != "custom_jvp_call" or inside <= KINKS | CALLS):
            return interpreted(called(equation), operands, _rewritten)
    return applied(equation, operands)
