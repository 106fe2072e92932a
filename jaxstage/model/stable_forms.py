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
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .steep_powers import Steepness, one_sided_product, one_sided_quotient, steepness

# Within this of 1 a value is known better by its excess. Further off, the value itself has all the digits there are.
_NEAR_ONE = 0.5

Excess = Callable[[], jax.Array]  # a function, so that it is computed only if a subtraction needs it


class _Value(NamedTuple):
    """A variable of the jaxpr. If it has an excess, then value = base·(1 + excess), where no base stands for 1."""

    value: Any
    excess: Excess | None = None
    base: Any = None
    is_one: bool = False
    # Whether the excess is that of an exponential, a power or a quotient. A plain sum's would gain no digits.
    is_subtle: bool = False
    addends: tuple[Any, ...] = ()  # if it is a sum
    steep: Steepness = None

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


def _known(value: Any, excess: Excess, is_subtle: bool = True) -> _Value:
    return _Value(value, cache(excess), is_subtle=is_subtle)


def _if_near_one(operands: Sequence[_Value], careful: jax.Array, plain: jax.Array) -> jax.Array:
    for operand in operands:
        careful = jnp.where(jnp.abs(operand.over_one()) < _NEAR_ONE, careful, plain)
    return careful


def _exp(value: Any, x: _Value) -> _Value:
    return _known(value, lambda: _expm1(x.value))


def _log(value: Any, x: _Value) -> _Value:
    return _Value(_logarithm(x, value))


def _logarithm(x: _Value, plain: jax.Array) -> jax.Array:
    if not x.is_near_one:
        return plain
    careful = jnp.log1p(x.over_one())
    return _if_near_one([x], careful, plain) if x.is_subtle else careful  # a sum's excess is exact however far off


def _power(value: Any, x: _Value, exponent: _Value) -> _Value:
    """Near 1 either because its base is, or because its exponent is small, as in (1 − p)^N."""

    def excess() -> jax.Array:
        careful = _expm1(exponent.value * _logarithm(x, jnp.log(x.value)))
        return jnp.where((x.value > 0) & (jnp.abs(value - 1) < _NEAR_ONE), careful, value - 1)

    return _known(value, excess)


def _constant_power(value: Any, x: _Value, exponent: float) -> _Value:
    return _power(value, x, _Value(exponent)) if x.is_near_one else _Value(value)


def _add(value: Any, a: _Value, b: _Value) -> _Value:
    near, other = (b, a) if b.is_one or not a.is_near_one else (a, b)
    if near.is_one or (near.is_near_one and not other.is_near_one):
        return _known(value, lambda: _plus(near, other.value), near.is_subtle)
    return _Value(value, addends=(a.value, b.value))


def _plus(near: _Value, x: jax.Array) -> jax.Array:
    return x if near.is_one else near.over_one() + x


def _subtract(value: Any, a: _Value, b: _Value) -> _Value:
    if a.is_one and b.is_near_one and b.is_subtle:
        return _known(-b.over_one(), lambda: -b.value)
    if b.is_one and a.is_near_one and a.is_subtle:
        return _Value(a.over_one())
    if a.is_near_one and b.is_near_one and (a.is_subtle or b.is_subtle):
        return _Value(_if_near_one([a, b], a.over_one() - b.over_one(), value))
    if b.base is a.value:  # as in hosts − survivors
        return _Value(-a.value * b.over_one())
    if a.base is b.value:
        return _Value(b.value * a.over_one())
    if a.is_near_one and not b.is_near_one:
        return _known(value, lambda: _plus(a, -b.value), a.is_subtle)
    return _Value(value)


def _multiply(value: Any, a: _Value, b: _Value) -> _Value:
    def excess() -> jax.Array:
        first, second = a.over_one(), b.over_one()
        return _if_near_one([a, b], first + second + first * second, value - 1)

    if a.is_near_one and b.is_near_one:
        return _known(value, excess)
    for near, other in ((a, b), (b, a)):
        if near.is_near_one and near.is_subtle:
            return near._replace(value=value, base=other.value)
    return _Value(value)


def _divide(value: Any, a: _Value, b: _Value) -> _Value:
    if a.is_near_one and b.is_near_one:
        return _known(value, lambda: _if_near_one([a, b], (a.over_one() - b.over_one()) / b.value, value - 1))
    if b.is_near_one:
        return _known(value, lambda: _if_near_one([b], -b.over_one(), 1 - b.value) / b.value)._replace(base=a.value)
    for same, other in zip(b.addends, b.addends[::-1]):
        if same is a.value:  # as in K / (K + x)
            return _known(value, partial(jnp.divide, -other, b.value))
    return _Value(value)


_RULES: dict[str, Callable[..., _Value]] = {
    "exp": _exp,
    "log": _log,
    "pow": _power,
    "sqrt": lambda value, x: _constant_power(value, x, 0.5),
    "add": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
}


def _applied(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name == "jit":
        return _evaluated(parameters["jaxpr"], operands)
    value = primitive.bind(*(x.value for x in operands), **primitive.get_bind_params(parameters))
    if primitive.multiple_results:
        return [_Value(x) for x in value]
    if getattr(equation.outvars[0].aval, "dtype", None) != np.float64:
        return [_Value(value)]
    steep = steepness(primitive.name, [x.value for x in operands], [x.steep for x in operands])
    if primitive.name == "mul" and sum(x.steep is not None for x in operands) == 1:
        factor, other = sorted(operands, key=lambda x: x.steep is not None)
        value = one_sided_product(factor.value, other.value, steep)
    if primitive.name == "div" and operands[1].steep is not None:
        value = one_sided_quotient(operands[0].value, operands[1].value, operands[1].steep)
    if primitive.name == "integer_pow":
        result = _constant_power(value, operands[0], parameters["y"])
    else:
        result = _RULES[primitive.name](value, *operands) if primitive.name in _RULES else _Value(value)
    return [result._replace(steep=steep)]


def _constant(value: Any) -> _Value:
    if np.ndim(value) == 0 and value == 1:
        return _Value(value, lambda: jnp.zeros(()), is_one=True)
    return _Value(value)


def _evaluated(closed: ClosedJaxpr, arguments: list[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = {**dict(zip(jaxpr.constvars, map(_Value, closed.consts))), **dict(zip(jaxpr.invars, arguments))}

    def read(variable: Any) -> _Value:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        for variable, result in zip(equation.outvars, _applied(equation, list(map(read, equation.invars)))):
            # An excess may lack the shape that its value got from the other operand.
            shape = getattr(variable.aval, "shape", ())
            has_shape = not shape or jnp.shape(result.value) == shape
            known[variable] = result if has_shape else result._replace(value=jnp.broadcast_to(result.value, shape))
    return list(map(read, jaxpr.outvars))


def stably_evaluated(closed: ClosedJaxpr) -> Callable[..., list[Any]]:
    """The function of a jaxpr's arguments."""
    return lambda *arguments: [x.value for x in _evaluated(closed, list(map(_Value, arguments)))]
