"""Derivatives where a formula has a corner or an infinite slope, as it often has at zero density.

At a tie JAX gives `maximum` the mean of its two slopes. Here it gets the slope on the side to which the tangent points,
so that a derivative is the one for an increase in the variable that is perturbed. And a power of zero has no slope in a
direction that leaves it at zero, where JAX gives ∞·0. A quotient's slope is found without squaring its divisor, which
could underflow, and a sigmoid's without taking its value from 1, which leaves only rounding error where it saturates.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from ..jaxprs import CALLS, applied, called, interpreted, is_float, primitives, type_of
from ..model.switch_forms import KINKS
from .arrays import Array

Result = TypeVar("Result")


@jax.custom_jvp
def _maximum(a: Array, b: Array) -> Array:
    return jax.lax.max(a, b)


@jax.custom_jvp
def _minimum(a: Array, b: Array) -> Array:
    return jax.lax.min(a, b)


@_maximum.defjvp
def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return _maximum(a, b), jnp.where(jnp.where(a == b, da > db, a > b), da, db)


@_minimum.defjvp
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return _minimum(a, b), jnp.where(jnp.where(a == b, da < db, a < b), da, db)


@jax.custom_jvp
def _square_root(x: Array) -> Array:
    return jax.lax.sqrt(x)


@_square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dx,), root = primals, tangents, _square_root(*primals)
    return root, jnp.where((x == 0) & (dx == 0), 0, dx * (0.5 / root))


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    return jax.lax.pow(x, exponent)


def _power_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, exponent), (dx, d_exponent), power = primals, tangents, _power(*primals)
    terms = []
    if not isinstance(dx, SymbolicZero):
        slope = jnp.where(exponent == 0, 0, exponent * _power(x, exponent - 1))
        terms.append(jnp.where((x == 0) & (dx == 0), 0, dx * slope))
    if not isinstance(d_exponent, SymbolicZero):
        terms.append(d_exponent * (power * jnp.log(jnp.where(x == 0, 1, x))))
    return power, sum(terms[1:], terms[0])


_power.defjvp(_power_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return jax.lax.div(a, b)


def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """d(a/b) = (da − (a/b)·db) / b, which has no b²."""
    (_, b), (da, db), quotient = primals, tangents, _quotient(*primals)
    if not isinstance(db, SymbolicZero):
        da = -quotient * db if isinstance(da, SymbolicZero) else da - quotient * db
    return quotient, jnp.broadcast_to(da * _quotient(jnp.ones_like(b), b), quotient.shape)


_quotient.defjvp(_quotient_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _logistic(x: Array) -> Array:
    return jax.lax.logistic(x)


@jax.custom_jvp
def _tanh(x: Array) -> Array:
    return jax.lax.tanh(x)


# σ′(x) = σ(x)·σ(−x), and tanh′(x) = 4σ(2x)·σ(−2x).
_logistic.defjvps(lambda dx, _, x: dx * (_logistic(x) * _logistic(-x)))
_tanh.defjvps(lambda dx, _, x: dx * (4 * _logistic(2 * x) * _logistic(-2 * x)))

_RULES: dict[str, Callable[..., Array]] = {
    "max": _maximum,
    "min": _minimum,
    "abs": lambda x: _maximum(x, -x),
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "sqrt": _square_root,
    "pow": _power,
    "div": _quotient,
    "logistic": _logistic,
    "tanh": _tanh,
}


def _equation(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in _RULES and all(map(is_float, equation.invars)):
        return [_RULES[name](*(jnp.asarray(x, type_of(equation.outvars[0]).dtype) for x in operands))]
    if name in CALLS:
        inside = set(primitives(called(equation).jaxpr))
        keeps_own_rule = name == "custom_jvp_call" and not inside <= KINKS | CALLS  # all but the likes of relu
        if inside & _RULES.keys() and not keeps_own_rule:
            return interpreted(called(equation), operands, _equation)
    return applied(equation, operands)


def one_sided(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, for forward differentiation."""

    def same(*arguments: object) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), interpreted(closed, jax.tree.leaves(arguments), _equation)
        )

    return same
