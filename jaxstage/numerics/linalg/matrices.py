"""Norms, and matrices built from parts."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..arrays import Array

# The distance from 1 to the next float64.
EPS = 2.0**-52
# Added to a sum of magnitudes before dividing by it. Its reciprocal is finite, and it changes no sum above 1e-284.
TINY = 1e-300


def magnitude(x: Array) -> Array:
    """|Re x| + |Im x| for each entry: within √2 of the absolute value, without a square root."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def norm(x: Array) -> Array:
    """The sum of the absolute values of all entries."""
    return jnp.abs(x).sum()


def diagonal_matrix(values: Array) -> Array:
    """A matrix with `values` on its diagonal, whose other entries the fused back end knows to be zero."""
    return values * np.eye(len(values))


def restricted(matrix: Array | np.ndarray, kept: Array | np.ndarray, filler: ArrayLike) -> Array:
    """The rows and columns in the mask `kept`; elsewhere `filler` on the diagonal and zero off it.

    This stands for a submatrix, whose size could not differ between members.
    """
    return jnp.where(kept[:, None] & kept[None, :], matrix, np.eye(len(matrix)) * filler)
