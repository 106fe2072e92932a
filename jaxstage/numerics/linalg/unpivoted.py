"""Gaussian elimination without pivoting, for a small matrix whose diagonal is known to be safe.

It keeps the zeros of a sparse matrix, gives the same digits in any units, and needs no comparisons. The matrix of a
Rosenbrock step suits it: a poor pivot spoils the step's error estimate, and the shorter step that follows brings the
matrix nearer to the identity.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Inexact

from ..arrays import Array
from ..trees import computed_once


class UnpivotedFactors:
    """Doolittle's LU factors, entry by entry. The diagonal holds the reciprocals of the pivots."""

    def __init__(self, matrix: Inexact[Array, "n n"]) -> None:
        self._anchor = matrix[0, 0]
        lu = self._lu = [list(row) for row in matrix]

        def eliminated(i: int, j: int) -> Inexact[Array, ""]:
            entry = lu[i][j]
            for k in range(min(i, j)):
                entry = entry - lu[i][k] * lu[k][j]
            return entry

        for i in range(len(lu)):
            lu[i][i] = 1 / eliminated(i, i)
            for j in range(i + 1, len(lu)):
                lu[i][j] = computed_once(eliminated(i, j), self._anchor)
                lu[j][i] = computed_once(eliminated(j, i) * lu[i][i], self._anchor)
        self._traced_solve = jax.jit(self._solve)  # so that it is traced once, however often it is used

    def solve(self, b: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
        """The x with `matrix @ x == b`, for a vector or for each column of a matrix."""
        return self._traced_solve(b)

    def _solve(self, b: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
        lu, x = self._lu, list(b)
        for i in range(len(x)):
            for j in range(i):
                x[i] = x[i] - lu[i][j] * x[j]
            x[i] = computed_once(x[i], self._anchor)
        for i in reversed(range(len(x))):
            for j in range(i + 1, len(x)):
                x[i] = x[i] - lu[i][j] * x[j]
            x[i] = computed_once(x[i] * lu[i][i], self._anchor)
        return jnp.stack(x)
