"""Eigenvectors, from an eigenvalue that is already known."""

import numpy as np
from jaxtyping import Inexact

from ..arrays import Array
from .factors import inverse
from .matrices import norm

# The shift misses the eigenvalue by this share of the matrix's norm: some 450 rounding errors, so that the shifted
# matrix is not singular, while each iteration still shrinks the other eigenvectors by many orders of magnitude.
RELATIVE_OFFSET = 1e-13
# Stands for the norm of a zero matrix. The reciprocal of the offset that it gives is still finite.
SMALLEST_NORM = 1e-200


def eigenvectors(
    matrix: Inexact[Array, "n n"], value: Inexact[Array, ""]
) -> tuple[Inexact[Array, " n"], Inexact[Array, " n"]]:
    """The left and the right eigenvector of a simple eigenvalue, of no set length, by two inverse iterations.

    With R = δ·(A − (λ + δ)I)⁻¹ for a small offset δ, they are vᵀR² and R²v for a fixed start v.
    """
    size = len(matrix)
    offset = RELATIVE_OFFSET * (norm(matrix) + SMALLEST_NORM)
    # Multiplying by the offset keeps the iterates near unit size.
    resolvent = inverse(matrix - np.eye(size) * (value + offset)) * offset
    # Unequal and mostly irrational entries, so that no symmetry of a model makes the start miss an eigenvector.
    start = np.sqrt(np.arange(2.0, size + 2))
    left = (start @ resolvent) @ resolvent
    right = resolvent @ (resolvent @ start)
    return left, right
