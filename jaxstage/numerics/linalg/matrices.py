"""Norms, and matrices built from parts."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Inexact

from ..arrays import Array, Mask, Scalar

# The distance from 1 to the next float64.
EPS = 2.0**-52
# Added to a sum of magnitudes before dividing by it. Its reciprocal is finite, and it changes no sum above 1e-284.
TINY = 1e-300


def magnitude(x: Array) -> Array:
    """|Re x| + |Im x| for each entry: within √2 of the absolute value, without a square root."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def norm(x: Array) -> Scalar:
    """The sum of the absolute values of all entries."""
    return jnp.abs(x).sum()


def diagonal_matrix(values: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """A matrix with `values` on its diagonal, whose other entries the fused back end knows to be zero."""
    return values * np.eye(len(values))


def restricted(matrix: Inexact[Array, "n n"], kept: Mask, filler: ArrayLike) -> Inexact[Array, "n n"]:
    """The rows and columns in the mask `kept`; elsewhere `filler` on the diagonal and zero off it.

    This stands for a submatrix, whose size could not differ between members.
    """
    return jnp.where(kept[:, None] & kept[None, :], matrix, np.eye(len(matrix)) * filler)
