"""Jacobians, linear systems and eigenvalues of one member."""

from .factors import Factors, inverse, solve
from .inverse_iteration import eigenvectors
from .jacobians import jacobian
from .matrices import EPS, diagonal_matrix, magnitude, norm, restricted
from .qr_algorithm import eigenvalues

__all__ = [
    "EPS",
    "Factors",
    "diagonal_matrix",
    "eigenvalues",
    "eigenvectors",
    "inverse",
    "jacobian",
    "magnitude",
    "norm",
    "restricted",
    "solve",
]
