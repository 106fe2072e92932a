"""The choice of a pivot, and the exchange that brings it into place, when each lane has its own."""

from collections.abc import Iterator
from typing import Any

from ..graph import Node
from ..routine import Array, Index, Routine
from ..scalars import Complex, select


def magnitude(x: Node | Complex) -> Node:
    """|Re x| + |Im x|, by which LAPACK too compares pivots."""
    return abs(x.real) + abs(x.imag) if isinstance(x, Complex) else abs(x)


def row_of_largest(routine: Routine, matrix: Array, column: Index, start: Index, stop: Index) -> Node:
    """In each lane, the first of the rows from `start` to `stop` whose entry in the column is largest."""
    row = routine.variable(routine.in_lanes(start))
    largest = routine.variable(magnitude(matrix[start, column]))
    for i in routine.range(start + 1, stop):
        size = magnitude(matrix[i, column])
        is_larger = size > largest.value
        row.value = is_larger.select(routine.in_lanes(i), row.value)
        largest.value = is_larger.select(size, largest.value)
    return row.value


def chosen_rows(routine: Routine, choice: Node, start: Index) -> Iterator[tuple[Node, Node]]:
    """A loop over the rows after `start` that some lane chose, each with the mask of those lanes.

    Neighbouring members mostly choose alike, so there is seldom more than one.
    """
    remaining = routine.variable(choice)
    unfinished = routine.variable(choice > routine.in_lanes(start))
    with routine.repeat_while(unfinished):
        row = routine.highest(remaining.value)
        lanes = choice.apply("eq", routine.in_lanes(row))
        yield row, lanes
        remaining.value = lanes.select(routine.in_lanes(start), remaining.value)
        unfinished.value = remaining.value > routine.in_lanes(start)


def exchange(array: Array, first: Any, second: Any, lanes: Node) -> None:
    """Exchange the entries at two subscripts, in some lanes."""
    one, other = array[first], array[second]
    array[first] = select(lanes, other, one)
    array[second] = select(lanes, one, other)
