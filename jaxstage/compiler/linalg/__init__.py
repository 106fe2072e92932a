"""JAX's matrix primitives, as routines inside the kernel with a member in each lane."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..graph import Unsupported
from ..node_arrays import each
from ..scalars import COMPLEX, Complex
from .eigenvalues import eigenvalues
from .elimination import lu, substitution
from .ordering import ELIMINATION_ORDER, minimum_degree_order

__all__ = ["ELIMINATION_ORDER", "RULES", "minimum_degree_order"]


def _is_complex(array: np.ndarray) -> bool:
    return isinstance(array.flat[0], Complex)


def _over_batch(rule: Callable[..., list[np.ndarray]], *arrays: np.ndarray) -> list[np.ndarray]:
    """Apply a rule for matrices to each of a stack of them."""
    if not all(array.size for array in arrays):
        raise Unsupported("it factorises an empty matrix")
    if arrays[0].ndim == 2:
        return rule(*arrays)
    results = [_over_batch(rule, *matrices) for matrices in zip(*arrays)]
    return [np.stack(parts) for parts in zip(*results)]


def _lu(matrix: np.ndarray) -> list[np.ndarray]:
    return lu(*matrix.shape, _is_complex(matrix))(matrix)


def _triangular_solve(
    matrices: np.ndarray,
    rights: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    # x A = b is solved as Aᵀ xᵀ = bᵀ.
    transposed = transpose_a == left_side

    def solve(matrix: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        if conjugate_a and _is_complex(matrix):
            matrix = each(COMPLEX["conj"], matrix)
        columns = right if left_side else right.T
        routine = substitution(*columns.shape, _is_complex(matrix), lower != transposed, transposed, unit_diagonal)
        (solution,) = routine(matrix, columns)
        return [solution if left_side else solution.T]

    return _over_batch(solve, matrices, rights)[0]


def _eigenvalues(matrix: np.ndarray) -> list[np.ndarray]:
    if _is_complex(matrix):
        raise Unsupported("it uses the operation 'eig' on complex numbers")
    return eigenvalues(len(matrix))(matrix)


def _eig(
    matrices: np.ndarray, *, compute_left_eigenvectors: bool, compute_right_eigenvectors: bool
) -> list[np.ndarray]:
    if compute_left_eigenvectors or compute_right_eigenvectors:
        raise Unsupported("it uses the operation 'eig' for eigenvectors")
    return _over_batch(_eigenvalues, matrices)


RULES: dict[str, Callable[..., Any]] = {
    "lu": partial(_over_batch, _lu),
    "triangular_solve": _triangular_solve,
    "eig": _eig,
}
