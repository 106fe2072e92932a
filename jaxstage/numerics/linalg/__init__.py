"""Jacobians, linear systems and eigenvalues of one member."""

from .eigen import EPS, eigenvalues, eigenvectors
from .linear import Factors, diagonal_matrix, inverse, jacobian, magnitude, norm, restricted, solve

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
