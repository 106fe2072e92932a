"""Evaluates a user's formula so that a difference from 1 keeps its digits.

Models are full of chances such as 1 − exp(−a·P) and 1 − (1 + a·P/k)^−k. As written, these move in steps of 1e-16, so at
low density they are mere rounding error, which then passes for a population that persists. Here each value that may lie
near 1 also carries its excess over 1, computed with expm1 and log1p, and a subtraction of two such values takes the
difference of their excesses. The result is the same function, and a formula with no such subtraction is left as it is.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..jaxprs import applied, called, interpreted
from .exprel import is_exprel
from .steep_powers import Steepness, one_sided_product, one_sided_quotient, steepness

# Within this of 1 a value is known better by its excess. Further off, the value itself has all the digits there are.
_NEAR_ONE = 0.5
# A divisor this large leaves a quotient no slope worth having, and its own slope may overflow.
VAST = 1e250

Excess = Callable[[], jax.Array]  # a function, so that it is computed only if a subtraction needs it


class Value(NamedTuple):
    """A variable of the jaxpr. If it has an excess, then value = base·(1 + excess), where no base stands for 1."""

    value: Any
    excess: Excess | None = None
    base: Any = None
    is_one: bool = False
    # Whether the excess is that of an exponential, a power or a quotient. A plain sum's would gain no digits.
    is_subtle: bool = False
    addends: tuple[Any, ...] = ()  # if it is a sum
    steep: Steepness = None
    is_mended: bool = False  # whether it is a difference that was taken between excesses
    is_vast: Any = None  # if it has a factor exprel(x): where that is about to overflow

    @property
    def is_near_one(self) -> bool:
        return self.excess is not None and self.base is None

    def over_one(self) -> jax.Array:
        return self.value - 1 if self.excess is None else self.excess()


@jax.custom_jvp
def _expm1(x: jax.Array) -> jax.Array:
    """JAX's own derivative is expm1(x) + 1, which has no digits left where x is far below zero."""
    return jnp.expm1(x)


_expm1.defjvps(lambda tangent, _, x: tangent * jnp.exp(x))


def _known(value: Any, excess: Excess, is_subtle: bool = True) -> Value:
    return Value(value, cache(excess), is_subtle=is_subtle)


def _if_near_one(operands: Sequence[Value], careful: jax.Array, plain: jax.Array) -> jax.Array:
    for operand in operands:
        careful = jnp.where(jnp.abs(operand.over_one()) < _NEAR_ONE, careful, plain)
    return careful


def _exp(value: Any, x: Value) -> Value:
    return _known(value, lambda: _expm1(x.value))


def _log(value: Any, x: Value) -> Value:
    return Value(_logarithm(x, value))


def _logarithm(x: Value, plain: jax.Array) -> jax.Array:
    if not x.is_near_one:
        return plain
    careful = jnp.log1p(x.over_one())
    return _if_near_one([x], careful, plain) if x.is_subtle else careful  # a sum's excess is exact however far off


def _power(value: Any, x: Value, exponent: Value) -> Value:
    """Near 1 either because its base is, or because its exponent is small, as in (1 − p)^N."""

    def excess() -> jax.Array:
        careful = _expm1(exponent.value * _logarithm(x, jnp.log(x.value)))
        return jnp.where((x.value > 0) & (jnp.abs(value - 1) < _NEAR_ONE), careful, value - 1)

    return _known(value, excess)


def _constant_power(value: Any, x: Value, exponent: float) -> Value:
    return _power(value, x, Value(exponent)) if x.is_near_one else Value(value)


def _add(value: Any, a: Value, b: Value) -> Value:
    near, other = (b, a) if b.is_one or not a.is_near_one else (a, b)
    if near.is_one or (near.is_near_one and not other.is_near_one):
        return _known(value, lambda: _plus(near, other.value), near.is_subtle)
    return Value(value, addends=(a.value, b.value))


def _plus(near: Value, x: jax.Array) -> jax.Array:
    return x if near.is_one else near.over_one() + x


def _subtract(value: Any, a: Value, b: Value) -> Value:
    if a.is_one and b.is_near_one and b.is_subtle:
        return _known(-b.over_one(), lambda: -b.value)
    if b.is_one and a.is_near_one and a.is_subtle:
        return Value(a.over_one())
    if a.is_near_one and b.is_near_one and (a.is_subtle or b.is_subtle):
        return Value(_if_near_one([a, b], a.over_one() - b.over_one(), value))
    if b.base is a.value:  # as in hosts − survivors
        return Value(-a.value * b.over_one())
    if a.base is b.value:
        return Value(b.value * a.over_one())
    if a.is_near_one and not b.is_near_one:
        return _known(value, lambda: _plus(a, -b.value), a.is_subtle)
    return Value(value)


def _multiply(value: Any, a: Value, b: Value) -> Value:
    def excess() -> jax.Array:
        first, second = a.over_one(), b.over_one()
        return _if_near_one([a, b], first + second + first * second, value - 1)

    if a.is_near_one and b.is_near_one:
        return _known(value, excess)
    for near, other in ((a, b), (b, a)):
        if near.is_near_one and near.is_subtle:
            return near._replace(value=value, base=other.value)
    return Value(value)


def _divide(value: Any, a: Value, b: Value) -> Value:
    if a.is_near_one and b.is_near_one:
        return _known(value, lambda: _if_near_one([a, b], (a.over_one() - b.over_one()) / b.value, value - 1))
    if b.is_near_one:
        return _known(value, lambda: _if_near_one([b], -b.over_one(), 1 - b.value) / b.value)._replace(base=a.value)
    for same, other in zip(b.addends, b.addends[::-1]):
        if same is a.value:  # as in K / (K + x)
            return _known(value, partial(jnp.divide, -other, b.value))
    return Value(value)


_RULES: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "log": _log,
    "pow": _power,
    "sqrt": lambda value, x: _constant_power(value, x, 0.5),
    "add": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
}


def without_slope(is_vast: jax.Array, quotient: jax.Array) -> jax.Array:
    """The quotient rule gives ∞/∞ where a divisor overflows, as that of a maturation rate does when growth stops."""
    return jnp.where(is_vast, jax.lax.stop_gradient(quotient), quotient)


def stably_applied(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if name == "jit":
        return interpreted(called(equation), operands, stably_applied, constant)
    results = applied(equation, [x.value for x in operands])
    aval = equation.outvars[0].aval if equation.outvars else None
    if is_exprel(equation):
        return [Value(results[0], is_vast=results[0] > VAST)]
    if equation.primitive.multiple_results or getattr(aval, "dtype", None) != np.float64:
        return list(map(Value, results))

    (value,) = results
    steep = steepness(name, [x.value for x in operands], [x.steep for x in operands])
    if name == "mul" and sum(x.steep is not None for x in operands) == 1:
        factor, other = sorted(operands, key=lambda x: x.steep is not None)
        value = one_sided_product(factor.value, other.value, steep)
    if name == "div" and operands[1].steep is not None:
        value = one_sided_quotient(operands[0].value, operands[1].value, operands[1].steep)
    if name == "div" and operands[1].is_vast is not None:
        value = without_slope(operands[1].is_vast, value)
    if name == "integer_pow":
        result = _constant_power(value, operands[0], equation.params["y"])
    else:
        result = _RULES[name](value, *operands) if name in _RULES else Value(value)

    # An excess may lack the shape that its value got from the other operand.
    has_shape = jnp.shape(result.value) == jnp.shape(value)
    return [
        result._replace(
            value=result.value if has_shape else jnp.broadcast_to(result.value, jnp.shape(value)),
            steep=steep,
            is_mended=result.value is not value,
            is_vast=next((x.is_vast for x in operands if x.is_vast is not None and name in ("mul", "neg")), None),
        )
    ]


def constant(value: Any) -> Value:
    if np.ndim(value) == 0 and not isinstance(value, jax.Array) and value == 1:
        return Value(value, lambda: jnp.zeros(()), is_one=True)
    return Value(value)


def stably_evaluated(closed: ClosedJaxpr) -> Callable[..., list[Any]]:
    """The function of a jaxpr's arguments."""

    def function(*arguments: Any) -> list[Any]:
        return [x.value for x in interpreted(closed, list(map(Value, arguments)), stably_applied, constant)]

    return function
