"""Prepares a matrix for its eigenvalues, by changes that leave them exactly as they are."""

from ..graph import Node
from ..routine import Array, Index, Routine

WORD_BITS = 64
MANTISSA_BITS = 52
EXPONENT_BIAS = 1023
# A row and its column are rescaled only if that shrinks their norms to this share, as in LAPACK. So the sweeps end.
WORTHWHILE_SHRINKING = 0.95
# Most matrices need two or three sweeps, and a long cycle of very unequal entries some hundreds. Stopping sooner
# would cost only accuracy.
MOST_SWEEPS = 1000


def exponent(x: Node) -> Node:
    """The whole part of log₂ x, for a positive x."""
    return (x.cast("bitcast", "int") >> MANTISSA_BITS) - EXPONENT_BIAS


def power_of_two(power: Node) -> Node:
    """2 to an integer power, which is first limited so that the result and its reciprocal are normal numbers."""
    limited = power.apply("max", 1 - EXPONENT_BIAS).apply("min", EXPONENT_BIAS - 1)
    return ((limited + EXPONENT_BIAS) << MANTISSA_BITS).cast("bitcast", "float")


def drop_one_way_links(routine: Routine, matrix: Array, size: int) -> None:
    """Zero the entries that lie on no cycle of the matrix's graph, found by Warshall's transitive closure.

    They are the blocks above the diagonal of the matrix's block triangular form, and change no eigenvalue. But they
    make a repeated one, as in a chain of equal stages, sensitive to rounding. This does the work of LAPACK's
    permutation, for blocks of every size.
    """
    words = -(-size // WORD_BITS)
    reached = routine.workspace((size, words), "int")  # a bit for each column

    def word(column: Node) -> Node:
        return column.apply("quotient", WORD_BITS)

    def bit(column: Node) -> Node:
        return routine.graph.constant(1, "int") << routine.in_lanes(column & (WORD_BITS - 1))

    def reaches(row: Index, column: Node) -> Node:
        return (reached[row, word(column)] & bit(column)).apply("ne", 0)

    for i in routine.range(0, size):
        for w in range(words):
            reached[i, w] = 0
        for j in routine.range(0, size):
            reached[i, word(j)] |= matrix[i, j].apply("ne", 0).select(bit(j), 0)
    for via in routine.range(0, size):
        for i in routine.range(0, size):
            passes = reaches(i, via)
            for w in range(words):
                reached[i, w] |= passes.select(reached[via, w], 0)
    for i in routine.range(0, size):
        for j in routine.range(0, size):
            matrix[i, j] = reaches(j, i).select(matrix[i, j], 0)


def balance(routine: Routine, matrix: Array, size: int) -> None:
    """Parlett and Reinsch's balancing: a diagonal similarity, in powers of two, gives each row its column's norm.

    Rounding errors are in proportion to the matrix's norm, which this may shrink by many orders of magnitude.
    """
    sweeps = routine.variable(0, "int")
    changed = routine.variable(True, "bool")
    with routine.repeat_while(changed):
        changed.value = changed.value.like(False)
        for i in routine.range(0, size):
            changed.value |= _balance_one(routine, matrix, size, i)
        sweeps.value += 1
        changed.value &= sweeps.value < MOST_SWEEPS


def _balance_one(routine: Routine, matrix: Array, size: int, i: Node) -> Node:
    """Rescale row and column i, and return the lanes in which that was worthwhile.

    The norms include the diagonal entry, so that entries which are already small beside it are left alone.
    """
    row, column = routine.variable(0.0), routine.variable(0.0)
    for j in routine.range(0, size):
        row.value += abs(matrix[i, j])
        column.value += abs(matrix[j, i])
    power = (exponent(row.value) - exponent(column.value)).apply("quotient", 2)
    up, down = power_of_two(power), power_of_two(-power)
    shrinks = column.value * up + row.value * down < WORTHWHILE_SHRINKING * (column.value + row.value)
    with routine.when(shrinks):
        diagonal = matrix[i, i]
        for j in routine.range(0, size):
            matrix[i, j] *= shrinks.select(down, 1)
            matrix[j, i] *= shrinks.select(up, 1)
        matrix[i, i] = diagonal
    return shrinks
