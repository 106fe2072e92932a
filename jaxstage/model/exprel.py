"""The relative exponential (eˣ − 1)/x, with derivatives of any order that keep their digits beside x = 0.

It is M₀ of the moments Mₙ(x) = ∫₀¹ sⁿ eˢˣ ds, and each of those is the derivative of the one before.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxprs import called

# For |x| < 1 the rest of the series after this many terms is under 1/18!, which is less than an ulp.
_TERMS = 18
# Past this eˣ is infinite in any case. A greater x is put here, so that an infinite one does not give ∞/∞.
_OVERFLOWED = 1000.0


def _series(n: int, x: jax.Array) -> jax.Array:
    """Mₙ = Σ xᵏ / (k! (n + k + 1)), by Horner's rule."""
    total = jnp.zeros_like(x)
    for k in reversed(range(_TERMS)):
        total = total * x + 1 / (math.factorial(k) * (n + k + 1))
    return total


def _by_parts(n: int, x: jax.Array) -> jax.Array:
    """Mₙ = (eˣ − n Mₙ₋₁)/x = P eˣ + Q. The two terms cancel for |x| < 1."""
    inverse = 1 / x
    P, Q = inverse, -inverse
    for k in range(1, n + 1):
        P, Q = (1 - k * P) * inverse, -k * Q * inverse
    return P * jnp.exp(x) + Q


@cache
def _moment(n: int) -> Any:
    def moment(x: jax.Array) -> jax.Array:
        is_near = x * x < 1 if n else x == 0
        far = jnp.where(is_near, 1, jnp.where(x > _OVERFLOWED, _OVERFLOWED, x))
        if n == 0:
            return jnp.where(is_near, 1, jnp.expm1(far) / far)
        return jnp.where(is_near, _series(n, x), _by_parts(n, far))

    moment.__name__ = moment.__qualname__ = f"exprel_derivative_{n}" if n else "exprel"
    function = jax.custom_jvp(moment)
    function.defjvp(lambda primals, tangents: (function(*primals), _moment(n + 1)(*primals) * tangents[0]))
    return function


def is_exprel(equation: JaxprEqn) -> bool:
    """Whether it is a call of `exprel`, which is smooth, positive and increasing, whatever its body compares."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    source = str(called(equation).jaxpr.debug_info.func_src_info)
    return source.startswith(f"exprel at {__file__}:")


def exprel(x: Any) -> Any:
    """Compute (exp(x) − 1) / x, which is 1 at x = 0.

    The value and all its derivatives are right at zero and beside it, where the quotient as written loses its digits.
    Use it in a model for a rate such as `(1 - z**x) / x`, which is `-log(z) * exprel(x * log(z))`.

    Args:
        x: A real number or an array, of NumPy or of JAX.

    Returns:
        An array of the same shape and library. It is infinite where exp(x) is.

    Example:
        >>> js.exprel([-1, 0, 1e-12, 1])
        array([0.63212056, 1.        , 1.        , 1.71828183])
    """
    is_of_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x))
    array = jnp.asarray(x) if is_of_jax else np.asarray(x)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"js.exprel takes real numbers, not {array.dtype}. Give a number or an array of them.")
    if is_of_jax:
        return _moment(0)(array if array.dtype.kind == "f" else array.astype(float))
    far = np.minimum(np.where(array == 0, 1, array.astype(float)), _OVERFLOWED)
    with np.errstate(over="ignore"):
        return np.where(array == 0, 1, np.expm1(far) / far)[()]
