"""Steers Newton's method away from the roots already found (Farrell, Birkisson and Funke 2015).

The residual is multiplied by 1 + 1/d² for the distance d to each known root. Newton's step for that product is the
plain step times a number, so nothing more need be factorised.
"""

import jax.numpy as jnp

from ..arrays import Array


def separations(y: Array, known: Array, scale: Array) -> Array:
    """By known root and entry. For nearby densities it is about the logarithm of their ratio."""
    return 2 * (y - known) / (scale + jnp.abs(known))


def deflation_factor(y: Array, known: Array, scale: Array, move: Array) -> Array:
    """What Newton's relative `move` is multiplied by. A row of NaN in `known` is no root."""
    apart = separations(y, known, scale)
    square = (apart**2).sum(1)
    log_slopes = jnp.where(square > 0, 2 * (apart @ move) / (square * (1 + square)), 0)
    return 1 / (1 + log_slopes.sum())
