"""Linear systems, by Gaussian elimination with partial pivoting."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact, Int

from ..arrays import Array
from .matrices import TINY, magnitude

# Up to this order the elimination is written out entry by entry, which is the fastest way on every back end.
# The code grows as the cube of the order, and beyond it takes too long to compile.
LARGEST_UNROLLED = 7


class Factors:
    """The LU factors of a real or complex square matrix, for solving with any number of right-hand sides.

    Each row is first scaled to unit 1-norm, so that the units of an equation do not decide the pivots.
    A singular matrix gives infinite or NaN solutions.
    """

    def __init__(self, matrix: Inexact[Array, "n n"]) -> None:
        self._row_scales = 1 / (magnitude(matrix).sum(1, keepdims=True) + TINY)
        scaled = matrix * self._row_scales
        self._dtype = scaled.dtype
        self._elimination = _Unrolled(scaled) if len(matrix) <= LARGEST_UNROLLED else _Packed(scaled)

    @property
    def is_negative(self) -> Bool[Array, ""]:
        """Whether the determinant, of a real matrix, is below zero."""
        return self._elimination.is_negative

    def solve(self, b: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
        """The x with `matrix @ x == b`, for a vector or for each column of a matrix."""
        columns = jnp.asarray(b, self._dtype).reshape(len(self._row_scales), -1)
        return self._elimination.solve(columns * self._row_scales).reshape(b.shape)


def solve(matrix: Inexact[Array, "n n"], b: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
    """The x with `matrix @ x == b`."""
    return Factors(matrix).solve(b)


def inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return solve(matrix, np.eye(len(matrix)))


@jax.jit
def jaxstage_elimination_order(is_nonzero: Array) -> Int[Array, " n"]:
    """An order in which to eliminate the unknowns. Any is right, and this is the natural one.

    The fused back end knows which entries are always zero. It recognises this function by its name, and puts in its
    place an order that keeps the factors sparse.
    """
    return jnp.arange(len(is_nonzero))


class _Packed:
    """JAX's own factorisation, with both triangles in one matrix. The fused back end has loops of its own for it."""

    def __init__(self, matrix: Inexact[Array, "n n"]) -> None:
        # Rows and columns are reordered alike, which keeps the determinant.
        self._order = jaxstage_elimination_order(matrix != 0)
        reordered = _rows(_rows(matrix, self._order).T, self._order).T
        self._triangles, pivots, self._pivoted_order = jax.lax.linalg.lu(reordered)
        exchanged = pivots != np.arange(len(matrix))
        negative_pivot = jnp.diagonal(self._triangles).real < 0
        self.is_negative = jnp.sum(exchanged ^ negative_pivot) % 2 == 1

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        substitute = partial(jax.lax.linalg.triangular_solve, self._triangles, left_side=True)
        pivoted = _rows(_rows(columns, self._order), self._pivoted_order)
        unknowns = substitute(substitute(pivoted, lower=True, unit_diagonal=True))
        return jnp.zeros_like(unknowns).at[self._order].set(unknowns, unique_indices=True)


def _rows(matrix: Inexact[Array, "n k"], order: Int[Array, " n"]) -> Inexact[Array, "n k"]:
    return jnp.asarray(matrix).at[order].get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


class _Step(NamedTuple):
    """The row operations that clear one column below its pivot. The keys are the numbers of the rows below."""

    exchanges: dict[int, Bool[Array, ""]]  # whether the row changes places with the pivot row
    reciprocal: Inexact[Array, ""]  # of the pivot
    multiples: dict[int, Inexact[Array, ""]]  # of the pivot row, to subtract


class _Unrolled:
    """Elimination with no indexing by a computed number: each row below is compared with the pivot row in turn.

    The pivot rows are divided by their pivots, so the upper triangle has a unit diagonal.
    """

    def __init__(self, matrix: Inexact[Array, "n n"]) -> None:
        rows = list(matrix)
        self._steps: list[_Step] = []
        self.is_negative = jnp.asarray(False)
        for i in range(len(rows)):
            below = range(i + 1, len(rows))
            exchanges = {}
            for j in below:
                exchanges[j] = magnitude(rows[j][i]) > magnitude(rows[i][i])
                _exchange(rows, i, j, exchanges[j])
                self.is_negative ^= exchanges[j]
            pivot = rows[i][i]
            self.is_negative ^= pivot.real < 0
            step = _Step(exchanges, 1 / pivot, {j: rows[j][i] for j in below})
            _eliminate(rows, i, step)
            self._steps.append(step)
        self._upper = rows

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        rows = list(columns)
        for i, step in enumerate(self._steps):
            for j, wanted in step.exchanges.items():
                _exchange(rows, i, j, wanted)
            _eliminate(rows, i, step)
        for i in reversed(range(len(rows))):
            for j in range(i + 1, len(rows)):
                rows[i] = rows[i] - self._upper[i][j] * rows[j]
        return jnp.stack(rows)


def _exchange(rows: list[Array], i: int, j: int, wanted: Bool[Array, ""]) -> None:
    rows[i], rows[j] = jnp.where(wanted, rows[j], rows[i]), jnp.where(wanted, rows[i], rows[j])


def _eliminate(rows: list[Array], i: int, step: _Step) -> None:
    rows[i] = rows[i] * step.reciprocal
    for j, multiple in step.multiples.items():
        rows[j] = rows[j] - multiple * rows[i]
