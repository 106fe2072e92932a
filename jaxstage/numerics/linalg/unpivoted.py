"""Gaussian elimination without pivoting, for a small matrix whose diagonal is known to be safe.

It keeps the zeros of a sparse matrix, gives the same digits in any units, and needs no comparisons. The matrix of a
Rosenbrock step suits it: a poor pivot spoils the step's error estimate, and the shorter step that follows brings the
matrix nearer to the identity.
"""

import jax
import jax.numpy as jnp

from ..arrays import Array
from ..trees import computed_once


class UnpivotedFactors:
    """Doolittle's LU factors, entry by entry. The diagonal holds the reciprocals of the pivots."""

    def __init__(self, matrix: Array) -> None:
        self._anchor = matrix[0, 0]
        entries = self._entries = [list(row) for row in matrix]

        def eliminated(i: int, j: int) -> Array:
            entry = entries[i][j]
            for k in range(min(i, j)):
                entry = entry - entries[i][k] * entries[k][j]
            return entry

        for i in range(len(entries)):
            entries[i][i] = 1 / eliminated(i, i)
            for j in range(i + 1, len(entries)):
                entries[i][j] = computed_once(eliminated(i, j), self._anchor)
                entries[j][i] = computed_once(eliminated(j, i) * entries[i][i], self._anchor)
        self._traced_solve = jax.jit(self._solve)  # so that it is traced once, however often it is used

    def solve(self, right: Array) -> Array:
        """The x with `matrix @ x == right`, for a vector or for each column of a matrix."""
        return self._traced_solve(right)

    def _solve(self, right: Array) -> Array:
        entries, x = self._entries, list(right)
        for i in range(len(x)):
            for j in range(i):
                x[i] = x[i] - entries[i][j] * x[j]
            x[i] = computed_once(x[i], self._anchor)
        for i in reversed(range(len(x))):
            for j in range(i + 1, len(x)):
                x[i] = x[i] - entries[i][j] * x[j]
            x[i] = computed_once(x[i] * entries[i][i], self._anchor)
        return jnp.stack(x)
