"""LU factorisation and triangular solves, real or complex, with the results of LAPACK's getrf and BLAS's trsm."""

import functools
from collections.abc import Sequence

from ..graph import Node
from ..routine import Array, Index, Routine
from ..scalars import integer_power, select
from .pivoting import chosen_rows, exchange, magnitude, row_of_largest

# The right-hand sides that are solved together. Each entry of the triangle is then loaded once for four sums,
# which the processor can overlap.
COLUMNS_TOGETHER = 4


@functools.cache
def lu(rows: int, columns: int, is_complex: bool) -> Routine:
    """Gaussian elimination with partial pivoting.

    Returns both triangles in one matrix, the row that each step took its pivot from, and the final order of the rows.
    """
    routine, steps = Routine("lu"), min(rows, columns)
    given = routine.takes((rows, columns), is_complex)
    matrix = routine.returns((rows, columns), is_complex=is_complex)
    pivots = routine.returns((steps,), "int")
    order = routine.returns((rows,), "int")
    for i in routine.range(0, rows):
        order[i] = routine.in_lanes(i)
        for j in routine.range(0, columns):
            matrix[i, j] = given[i, j]

    for k in routine.range(0, steps):
        pivots[k] = pivot_row = row_of_largest(routine, matrix, k, k, rows)
        for row, lanes in chosen_rows(routine, pivot_row, k):
            exchange(order, k, row, lanes)
            for j in routine.range(0, columns):
                exchange(matrix, (k, j), (row, j), lanes)
        _eliminate(routine, matrix, k)
    return routine


def _eliminate(routine: Routine, matrix: Array, k: Node) -> None:
    """Clear column k below its pivot, and leave the multipliers there. Rows with a zero in it are passed over."""
    rows, columns = matrix.shape
    reciprocal = integer_power(matrix[k, k], -1)
    for i in routine.range(k + 1, rows):
        nonzero = magnitude(matrix[i, k]).apply("ne", 0)
        with routine.when(nonzero):
            entry = matrix[i, k]
            matrix[i, k] = multiplier = select(nonzero, entry * reciprocal, entry)
            for j in routine.range(k + 1, columns):
                entry = matrix[i, j]
                matrix[i, j] = select(nonzero, entry - multiplier * matrix[k, j], entry)


@functools.cache
def substitution(
    size: int, columns: int, is_complex: bool, forward: bool, transposed: bool, unit_diagonal: bool
) -> Routine:
    """Forward or back substitution, with a triangle of the matrix or of its transpose, for each column on the right."""
    routine = Routine("substitution")
    matrix = routine.takes((size, size), is_complex)
    right = routine.takes((size, columns), is_complex)
    solution = routine.returns((size, columns), is_complex=is_complex)

    def unknown(step: Index) -> Index:
        return step if forward else size - 1 - step

    def solve(group: Sequence[Index]) -> None:
        for step in routine.range(0, size):
            i = unknown(step)
            sums = [routine.variable(right[i, column]) for column in group]
            for earlier in routine.range(0, step):
                j = unknown(earlier)
                entry = matrix[j, i] if transposed else matrix[i, j]
                for column, total in zip(group, sums):
                    total.value -= entry * solution[j, column]
            for column, total in zip(group, sums):
                solution[i, column] = total.value if unit_diagonal else total.value / matrix[i, i]

    groups = columns // COLUMNS_TOGETHER
    if groups:
        for group in routine.range(0, groups):
            solve([group * COLUMNS_TOGETHER + column for column in range(COLUMNS_TOGETHER)])
    if left_over := range(groups * COLUMNS_TOGETHER, columns):
        solve(left_over)
    return routine
