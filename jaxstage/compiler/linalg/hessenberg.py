"""Reduces a real matrix to upper Hessenberg form, by Householder reflections."""

from typing import NamedTuple

from ..graph import Node
from ..routine import Array, Routine
from .pivoting import chosen_rows, exchange, row_of_largest

# Below this a number has lost digits to underflow, and its reciprocal may overflow.
SMALLEST_NORMAL = 2.0**-1022


class Reflection(NamedTuple):
    """I − weight · v vᵀ, which turns a vector x onto the first axis. v is x · `factor`, but with 1 in front."""

    image: Node  # the first entry of the reflected x
    factor: Node
    weight: Node

    @staticmethod
    def of(first: Node, length: Node) -> "Reflection":
        """From x's first entry and its length, which is near 1. The image has the sign with which nothing cancels."""
        image = (first < 0).select(length, -length)
        divisor = first - image
        reciprocal = 1 / (divisor * image)  # one division serves for two
        return Reflection(image, image * reciprocal, -divisor * divisor * reciprocal)


def reduce_to_hessenberg(routine: Routine, matrix: Array, size: int) -> None:
    """Clear each column below its subdiagonal entry, by a similarity.

    The column's largest entry is first exchanged onto the subdiagonal. A reflection then mixes only rows that have a
    nonzero in the column, so parts of the matrix that are not linked stay apart, each with its own scale of error.
    """
    vector = routine.workspace((size,))
    for k in routine.range(0, size - 2):
        for row, lanes in chosen_rows(routine, row_of_largest(routine, matrix, k, k + 1, size), k + 1):
            for j in routine.range(k, size):
                exchange(matrix, (k + 1, j), (row, j), lanes)
            for i in routine.range(0, size):
                exchange(matrix, (i, k + 1), (i, row), lanes)

        # In units of the largest entry, the squares neither overflow nor all vanish.
        largest = matrix[k + 1, k]
        reciprocal = 1 / largest
        squares = routine.variable(0.0)
        for i in routine.range(k + 2, size):
            vector[i] = ratio = matrix[i, k] * reciprocal
            squares.value += ratio * ratio
            matrix[i, k] = 0
        needed = (abs(largest) >= SMALLEST_NORMAL) & (squares.value > 0)
        with routine.when(needed):
            reflection = Reflection.of(largest.like(1), (1 + squares.value).apply("sqrt"))
            matrix[k + 1, k] = needed.select(reflection.image * largest, largest)
            vector[k + 1] = 1
            for i in routine.range(k + 2, size):
                vector[i] *= reflection.factor
            _reflect(routine, matrix, size, k + 1, vector, reflection.weight, needed)


def _reflect(routine: Routine, matrix: Array, size: int, first: Node, vector: Array, weight: Node, lanes: Node) -> None:
    """Multiply by a reflection from both sides. Its vector is zero before the entry `first`."""
    products = routine.workspace((size,))
    for j in routine.range(first, size):
        products[j] = 0
    for i in routine.range(first, size):
        component = vector[i]
        for j in routine.range(first, size):
            products[j] += component * matrix[i, j]

    def from_the_right(i: Node, product: Node) -> None:
        for j in routine.range(first, size):
            entry = matrix[i, j]
            matrix[i, j] = lanes.select(entry - (weight * product) * vector[j], entry)

    # The upper rows are changed from the right alone. A lower one is changed from both sides while it is in the cache.
    for i in routine.range(0, first):
        product = routine.variable(0.0)
        for j in routine.range(first, size):
            product.value += matrix[i, j] * vector[j]
        from_the_right(i, product.value)
    for i in routine.range(first, size):
        multiple, product = weight * vector[i], routine.variable(0.0)
        for j in routine.range(first, size):
            entry = matrix[i, j]
            matrix[i, j] = entry = lanes.select(entry - multiple * products[j], entry)
            product.value += entry * vector[j]
        from_the_right(i, product.value)
