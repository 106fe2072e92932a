"""Eigenvectors, from an eigenvalue that is already known."""

import numpy as np

from ..arrays import Array
from .factors import inverse
from .matrices import norm

# The shift misses the eigenvalue by this share of the matrix's norm: some 450 rounding errors, so that the shifted
# matrix is not singular, while each iteration still shrinks the other eigenvectors by many orders of magnitude.
RELATIVE_OFFSET = 1e-13
# Stands for the norm of a zero matrix. The reciprocal of the offset that it gives is still finite.
SMALLEST_NORM = 1e-200


def eigenvectors(matrix: Array, value: Array) -> tuple[Array, Array]:
    """The left and the right eigenvector of a simple eigenvalue, of no set length, by two inverse iterations."""
    size = len(matrix)
    offset = RELATIVE_OFFSET * (norm(matrix) + SMALLEST_NORM)
    # Multiplying by the offset keeps the iterates near unit size.
    resolvent = inverse(matrix - np.eye(size) * (value + offset)) * offset
    # Unequal and mostly irrational entries, so that no symmetry of a model makes the start miss an eigenvector.
    start = np.sqrt(np.arange(2.0, size + 2))
    left = (start @ resolvent) @ resolvent
    right = resolvent @ (resolvent @ start)
    return left, right
