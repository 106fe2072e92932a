"""Derivatives at zero density of products such as N·(N/K)^θ, from the positive side.

With θ < 1 the power has an infinite slope at zero, and the product rule gives 0·∞. But where one factor is zero and has
a finite slope, the product's slope is that slope times the other factor, however steep the other may be.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

# These keep the entries of an array apart, so a result is steep only in the entries where an operand is.
_ELEMENTWISE = frozenset(
    ("add", "sub", "mul", "div", "neg", "exp", "expm1", "log", "log1p", "tanh", "pow", "sqrt", "integer_pow")
)

Steepness = Any  # the mask of a value's entries whose slopes may be infinite, or None if it has no power in it


def steepness(primitive: str, operands: list[Any], of_operands: list[Steepness]) -> Steepness:
    """Of a primitive's result."""
    masks = [mask for mask in of_operands if mask is not None and primitive in _ELEMENTWISE]
    if primitive in ("pow", "sqrt"):
        masks.append(operands[0] == 0)
    return reduce(jnp.logical_or, masks) if masks else None


@jax.custom_jvp
def one_sided_product(factor: jax.Array, steep: jax.Array, is_steep: jax.Array) -> jax.Array:
    return factor * steep


@one_sided_product.defjvp
def _product_rule(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    factor, steep, is_steep = primals
    second_term = jnp.where(is_steep & (factor == 0), 0, factor * tangents[1])
    return one_sided_product(*primals), tangents[0] * steep + second_term


@jax.custom_jvp
def one_sided_quotient(numerator: jax.Array, steep: jax.Array, is_steep: jax.Array) -> jax.Array:
    """As in N / (1 + N^θ)."""
    return numerator / steep


@one_sided_quotient.defjvp
def _quotient_rule(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    numerator, steep, is_steep = primals
    quotient = one_sided_quotient(*primals)
    second_term = jnp.where(is_steep & (numerator == 0), 0, quotient * tangents[1])
    return quotient, (tangents[0] - second_term) / steep
