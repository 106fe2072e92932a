"""LU factorisation and triangular solves, real or complex, with the results of LAPACK's getrf and BLAS's trsm."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from ..graph import Node
from ..routine import Array, Index, Routine
from ..scalars import integer_power, select
from .pivoting import chosen_rows, exchange, magnitude, row_of_largest

# The pivot rows that are subtracted together, and the right-hand sides that are solved together. A large matrix does
# not fit in the fastest cache, and this way each entry that is brought there serves four products.
GROUP = 4
# Up to this order the loops of a single solve are so short that they cost more than its arithmetic, and are unrolled.
LARGEST_UNROLLED_SOLVE = 16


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

    def panel(ks: Sequence[Node]) -> None:
        """Eliminate within a few columns, and only then bring the columns to their right up to date."""
        first, end = ks[0], ks[-1] + 1
        for k in routine.range(first, first + len(ks)):
            pivots[k] = pivot_row = row_of_largest(routine, matrix, k, k, rows)
            for row, lanes in chosen_rows(routine, pivot_row, k):
                exchange(order, k, row, lanes)
                for j in routine.range(0, columns):
                    exchange(matrix, (k, j), (row, j), lanes)
            _eliminate(routine, matrix, k, end)
        for done in range(1, len(ks)):
            _subtract_rows(routine, matrix, ks[done], ks[:done], end)
        for i in routine.range(end, rows):
            _subtract_rows(routine, matrix, i, ks, end)

    _in_groups(routine, steps, panel)
    return routine


def _in_groups(routine: Routine, count: int, work: Callable[[Sequence[Node]], None]) -> None:
    """Do some work on the indices below `count`, a group at a time."""
    groups = count // GROUP
    if groups:
        for group in routine.range(0, groups):
            work([group * GROUP + i for i in range(GROUP)])
    if count % GROUP:
        work([routine.graph.index(i) for i in range(groups * GROUP, count)])


def _eliminate(routine: Routine, matrix: Array, k: Node, end: Node) -> None:
    """Clear column k below its pivot, and leave the multipliers there. Columns from `end` on are left for later."""
    pivot = matrix[k, k]
    # Below a zero pivot there are only zeros, which stay.
    reciprocal = select(magnitude(pivot).apply("eq", 0), pivot, integer_power(pivot, -1))
    for i in routine.range(k + 1, matrix.shape[0]):
        matrix[i, k] *= reciprocal
    for j in routine.range(k + 1, end):
        above = matrix[k, j]
        for i in routine.range(k + 1, matrix.shape[0]):
            matrix[i, j] -= matrix[i, k] * above


def _subtract_rows(routine: Routine, matrix: Array, i: Node, ks: Sequence[Node], start: Node) -> None:
    """Subtract multiples of the pivot rows `ks` from row i, from column `start` on. Sparsity makes most zero."""
    multipliers = [matrix[i, k] for k in ks]
    needed = functools.reduce(operator.or_, (magnitude(multiplier).apply("ne", 0) for multiplier in multipliers))
    with routine.when(needed):
        for j in routine.range(start, matrix.shape[1]):
            entry = reduced = matrix[i, j]
            for k, multiplier in zip(ks, multipliers):
                reduced -= multiplier * matrix[k, j]
            matrix[i, j] = select(needed, reduced, entry)


@functools.cache
def substitution(
    size: int, columns: int, is_complex: bool, forward: bool, transposed: bool, unit_diagonal: bool
) -> Routine:
    """Forward or back substitution, with a triangle of the matrix or of its transpose, for each column on the right."""
    routine = Routine("substitution")
    matrix = routine.takes((size, size), is_complex)
    right = routine.takes((size, columns), is_complex)
    solution = routine.returns((size, columns), is_complex=is_complex)

    span: Any = range if columns == 1 and size <= LARGEST_UNROLLED_SOLVE else routine.range

    def unknown(step: Index) -> Index:
        return step if forward else size - 1 - step

    def solve(group: Sequence[Index]) -> None:
        for step in span(0, size):
            i = unknown(step)
            sums = [routine.variable(right[i, column]) for column in group]
            for earlier in span(0, step):
                j = unknown(earlier)
                entry = matrix[j, i] if transposed else matrix[i, j]
                for column, total in zip(group, sums):
                    total.value -= entry * solution[j, column]
            if not unit_diagonal:
                # Unlike a division of the sum, this need not wait for the unknowns before it.
                reciprocal = integer_power(matrix[i, i], -1)
                for total in sums:
                    total.value *= reciprocal
            for column, total in zip(group, sums):
                solution[i, column] = total.value

    _in_groups(routine, columns, solve)
    return routine
