"""The eigenvalues of a real matrix, by Francis's double-shift QR algorithm.

The stages, the test for deflation and the exceptional shifts are those of LAPACK's geev and lahqr. Each lane works on
a window of its own matrix at its own pace; a sweep runs over the union of the windows, under masks.
"""

import functools
import math
from typing import NamedTuple

from ..graph import Node
from ..routine import Array, Index, Routine
from ..scalars import Complex, select
from .balancing import balance, drop_one_way_links, exponent, power_of_two
from .hessenberg import SMALLEST_NORMAL, Reflection, reduce_to_hessenberg

EPS = 2.0**-52
# In a matrix of unit norm, an entry this small is negligible whatever its neighbours, and near to underflow.
NEGLIGIBLE = SMALLEST_NORMAL / EPS
# An eigenvalue takes about two sweeps. It is given up after this many for each row of a matrix of at least ten.
MOST_SWEEPS_A_ROW = 30
# The usual shifts make no progress on a cyclic matrix, such as Leslie's. After this many sweeps that split nothing
# off, one takes the shifts d + s (0.75 ± 0.66i), from a diagonal entry d and the size s of two subdiagonal ones.
EXCEPTIONAL_PERIOD = 10
EXCEPTIONAL_REAL, EXCEPTIONAL_IMAG = 0.75, math.sqrt(0.4375)


class ActiveBlock(NamedTuple):
    """In each lane, the last block of three or more rows with no zero on its subdiagonal, if one `exists`."""

    first: Node
    last: Node
    exists: Node


@functools.cache
def eigenvalues(size: int) -> Routine:
    """Returns them in no set order, or all NaN if the matrix is not finite or the iteration does not converge."""
    routine = Routine("eigenvalues")
    given = routine.takes((size, size))
    values = routine.returns((size,), is_complex=True)
    # A border of zeros lets a sweep's last step read a third row and column. An odd width spreads a column over
    # all the sets of the processor's cache.
    matrix = routine.workspace((size + 1, (size + 1) | 1))

    finite = _norm(routine, given, size) < math.inf
    for i in routine.range(0, size):
        for j in routine.range(0, size):
            matrix[i, j] = finite.select(given[i, j], 0)
    for i in routine.range(0, size + 1):
        matrix[i, size] = matrix[size, i] = 0

    drop_one_way_links(routine, matrix, size)
    balance(routine, matrix, size)
    power = exponent(_norm(routine, matrix, size))
    for i in routine.range(0, size):
        for j in routine.range(0, size):
            matrix[i, j] *= power_of_two(-power)
    reduce_to_hessenberg(routine, matrix, size)
    found = finite & _iterate(routine, matrix, size) if size > 2 else finite
    _read_blocks(routine, matrix, values, found.select(power_of_two(power), math.nan))
    return routine


def _norm(routine: Routine, matrix: Array, size: int) -> Node:
    total = routine.variable(0.0)
    for i in routine.range(0, size):
        for j in routine.range(0, size):
            total.value += abs(matrix[i, j])
    return total.value


def _iterate(routine: Routine, matrix: Array, size: int) -> Node:
    """Sweep until the diagonal has only blocks of one or two rows. Returns the lanes in which that was reached."""
    last = routine.variable(size - 1, "int")
    fruitless = routine.variable(0, "int")  # the sweeps since the window's last row changed
    converged = routine.variable(False, "bool")
    unfinished = routine.variable(True, "bool")
    with routine.repeat_while(unfinished):
        window = _deflate(routine, matrix, last.value, unfinished.value)
        converged.value |= unfinished.value & ~window.exists
        fruitless.value = window.last.apply("eq", last.value).select(fruitless.value + 1, 1)
        last.value = window.last
        unfinished.value = window.exists & (fruitless.value <= MOST_SWEEPS_A_ROW * max(size, 10))
        with routine.when(unfinished.value):
            start = _first_column(matrix, window, _shift(routine, matrix, window, fruitless.value))
            _sweep(routine, matrix, size, window._replace(exists=unfinished.value), start)
    return converged.value


def _deflate(routine: Routine, matrix: Array, last_row: Node, lanes: Node) -> ActiveBlock:
    """Zero the negligible subdiagonal entries down to `last_row`, and find the window that is left.

    A lane with no window gets the first three rows, so that it can still read its corners.
    """
    first, last = routine.variable(0, "int"), routine.variable(2, "int")
    exists = routine.variable(False, "bool")
    block_start = routine.variable(0, "int")
    for k in routine.range(1, routine.highest(last_row) + 1):
        row = routine.in_lanes(k)
        is_open = lanes & (row <= last_row)
        _zero_if_negligible(routine, matrix, k, is_open)
        block_start.value = matrix[k, k - 1].apply("eq", 0).select(row, block_start.value)
        is_long = is_open & (row - block_start.value >= 2)
        first.value = is_long.select(block_start.value, first.value)
        last.value = is_long.select(row, last.value)
        exists.value |= is_long
    return ActiveBlock(first.value, last.value, exists.value)


def _zero_if_negligible(routine: Routine, matrix: Array, k: Node, lanes: Node) -> None:
    """The subdiagonal entry of row k must be small beside its neighbours, and pass Ahues and Tisseur's test."""
    below = abs(matrix[k, k - 1])
    on_diagonal = abs(matrix[k - 1, k - 1]) + abs(matrix[k, k])
    on_subdiagonal = abs(matrix[k - 1, (k - 2).apply("max", 0)]) + abs(matrix[k + 1, k])
    neighbours = (on_diagonal > 0).select(on_diagonal, on_subdiagonal)
    is_small = lanes & (below > 0) & (below <= EPS * neighbours + NEGLIGIBLE)
    with routine.when(is_small):
        # Zeroing it moves the eigenvalue near the diagonal entry by about below · above / gap.
        entry, diagonal = matrix[k, k - 1], matrix[k, k]
        above, gap = abs(matrix[k - 1, k]), abs(matrix[k - 1, k - 1] - diagonal)
        unit = 1 / (below + above + gap + abs(diagonal) + NEGLIGIBLE)
        is_harmless = below * (above * unit) <= EPS * abs(diagonal) * (gap * unit) + NEGLIGIBLE
        matrix[k, k - 1] = (is_small & is_harmless).select(0, entry)


def _block_eigenvalues(matrix: Array, k: Index) -> tuple[Complex, Complex]:
    """Those of the 2 × 2 block that starts in row k. If they are real, the second is nearer to its last entry."""
    top, above, below, bottom = matrix[k, k], matrix[k, k + 1], matrix[k + 1, k], matrix[k + 1, k + 1]
    half_gap = (top - bottom) * 0.5
    # In this unit, the discriminant of a block far smaller than the matrix does not underflow.
    unit = abs(half_gap) + abs(above) + abs(below) + NEGLIGIBLE
    discriminant = (half_gap / unit) * (half_gap / unit) + (above / unit) * (below / unit)
    root = abs(discriminant).apply("sqrt") * unit
    # The root takes the sign with which the sum does not cancel.
    denominator = half_gap + (half_gap < 0).select(-root, root)
    moved = denominator.apply("eq", 0).select(0, above / denominator * below)
    is_real, middle = discriminant >= 0, bottom + half_gap
    return (
        Complex(is_real.select(top + moved, middle), is_real.select(0, root)),
        Complex(is_real.select(bottom - moved, middle), is_real.select(0, -root)),
    )


def _shift(routine: Routine, matrix: Array, window: ActiveBlock, fruitless: Node) -> Complex:
    """One of a conjugate pair of shifts: Wilkinson's, or an exceptional one from each end of the window in turn."""
    shift = routine.variable(_block_eigenvalues(matrix, window.last - 1)[1])
    with routine.when(window.exists & (fruitless >= EXCEPTIONAL_PERIOD)):
        phase = fruitless.apply("remainder", 2 * EXCEPTIONAL_PERIOD)
        from_top, from_bottom = phase.apply("eq", EXCEPTIONAL_PERIOD), phase.apply("eq", 0)
        corner, row = from_top.select(window.first, window.last), from_top.select(window.first + 2, window.last)
        size = abs(matrix[row, row - 1]) + abs(matrix[row - 1, row - 2])
        exceptional = Complex(matrix[corner, corner] + EXCEPTIONAL_REAL * size, EXCEPTIONAL_IMAG * size)
        shift.value = select(from_top | from_bottom, exceptional, shift.value)
    return shift.value


def _first_column(matrix: Array, window: ActiveBlock, shift: Complex) -> list[Node]:
    """The three nonzeros of the window's first column of (H − shift)(H − conjugate shift), up to a common factor."""
    k = window.first
    top, below = matrix[k, k] - shift.real, matrix[k + 1, k]
    unit = 1 / (abs(top) + abs(shift.imag) + abs(below))
    return [
        below * unit * matrix[k, k + 1] + top * (top * unit) + shift.imag * (shift.imag * unit),
        below * unit * (top + (matrix[k + 1, k + 1] - shift.real)),
        below * unit * matrix[k + 2, k + 1],
    ]


def _sweep(routine: Routine, matrix: Array, size: int, window: ActiveBlock, start: list[Node]) -> None:
    """Make a bulge at the window's top from `start`, and chase it off the bottom with reflections of three rows.

    Where the windows differ, a lane's entries above and to the right of its own are changed too. No eigenvalue
    depends on those.
    """
    top = routine.lowest(window.exists.select(window.first, size))
    bottom = routine.highest(window.exists.select(window.last, 0))
    for k in routine.range(top, bottom):
        row, previous = routine.in_lanes(k), (k - 1).apply("max", 0)
        is_first, has_third = row.apply("eq", window.first), row + 2 <= window.last
        bulge = [matrix[k + i, previous] for i in range(3)]
        x, y, z = (is_first.select(new, old) for new, old in zip(start, bulge))
        z = has_third.select(z, 0)

        scale = abs(x) + abs(y) + abs(z)
        power = exponent(scale)
        within = window.exists & (row >= window.first) & (row < window.last)
        x, y, z = (entry * power_of_two(-power) for entry in (x, y, z))
        reflection = Reflection.of(x, (x * x + y * y + z * z).apply("sqrt"))
        active = within & (scale >= SMALLEST_NORMAL)
        chased = within & ~is_first
        matrix[k, previous] = (chased & active).select(reflection.image * power_of_two(power), bulge[0])
        matrix[k + 1, previous] = chased.select(0, bulge[1])
        matrix[k + 2, previous] = (chased & has_third).select(0, bulge[2])

        step = _Step(y * reflection.factor, z * reflection.factor, reflection.weight, active, has_third)
        for j in routine.range(k, bottom + 1):
            step.apply(matrix, (k, j), (k + 1, j), (k + 2, j))
        for i in routine.range(top, (k + 3).apply("min", bottom) + 1):
            step.apply(matrix, (i, k), (i, k + 1), (i, k + 2))


class _Step(NamedTuple):
    """A reflection with the vector (1, second, third), in the `active` lanes. At a window's end it has two rows."""

    second: Node
    third: Node
    weight: Node
    active: Node
    has_third: Node

    def apply(self, matrix: Array, *subscripts: tuple[Node, Node]) -> None:
        x, y, z = (matrix[at] for at in subscripts)
        product = x + self.second * y
        product = self.has_third.select(product + self.third * z, product)
        matrix[subscripts[0]] = self.active.select(x - product * self.weight, x)
        matrix[subscripts[1]] = self.active.select(y - product * (self.weight * self.second), y)
        matrix[subscripts[2]] = (self.active & self.has_third).select(z - product * (self.weight * self.third), z)


def _read_blocks(routine: Routine, matrix: Array, values: Array, factor: Node) -> None:
    """The eigenvalues of the diagonal's blocks of one and two rows, times a factor."""
    (size,) = values.shape

    def scaled(value: Complex) -> Complex:
        return Complex(value.real * factor, value.imag * factor)

    for k in routine.range(0, size):
        values[k] = scaled(Complex(matrix[k, k], factor.like(0)))
    for k in routine.range(0, size - 1):
        is_pair = matrix[k + 1, k].apply("ne", 0)
        with routine.when(is_pair):
            for i, value in enumerate(_block_eigenvalues(matrix, k)):
                values[k + i] = select(is_pair, scaled(value), values[k + i])
