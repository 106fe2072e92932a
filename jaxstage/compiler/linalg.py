"""Matrix factorisations, which are too large to unroll: the kernel hands them to LAPACK, a lane at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .arrays import boxed, each, flatten
from .graph import Node, Unsupported
from .scalars import Complex, convert

Layout = tuple[tuple[int, ...], bool]  # a shape, and whether it is complex


def _width(layout: Layout) -> int:
    return math.prod(layout[0]) * (1 + layout[1])


@dataclass(frozen=True)
class HostCall:
    """A NumPy function of one member's arrays, which the machine code calls with addresses."""

    function: Callable[..., tuple[np.ndarray, ...]]
    options: tuple[Any, ...]
    inputs: tuple[Layout, ...]
    outputs: tuple[Layout, ...]

    @property
    def input_widths(self) -> list[int]:
        return [_width(layout) for layout in self.inputs]

    @property
    def width(self) -> int:
        return sum(map(_width, self.outputs))

    def __call__(self, result: np.ndarray, *memories: np.ndarray) -> None:
        """Fill `result` from `memories`, all with a column a lane. A lane that LAPACK refuses gets NaN."""
        members = [
            np.ascontiguousarray(memory.T).view(complex if is_complex else float).reshape(-1, *shape)
            for memory, (shape, is_complex) in zip(memories, self.inputs)
        ]
        for lane, arrays in enumerate(zip(*members)):
            if lane and all(np.array_equal(memory[:, lane], memory[:, lane - 1]) for memory in memories):
                result[:, lane] = result[:, lane - 1]  # spare lanes repeat the last member
                continue
            try:
                parts = self.function(*arrays, *self.options)
                result[:, lane] = np.concatenate([np.ravel(part).view(float) for part in parts])
            except np.linalg.LinAlgError:
                result[:, lane] = np.nan


def _call(function: Any, options: tuple[Any, ...], arrays: list[np.ndarray], outputs: list[Layout]) -> list[np.ndarray]:
    if arrays[0].ndim > 2:
        members = [_call(function, options, list(member), outputs) for member in zip(*arrays)]
        return [np.stack(parts) for parts in zip(*members)]
    layouts = tuple((x.shape, isinstance(x.flat[0], Complex)) for x in arrays)
    flat = [flatten([x]) for x in arrays]
    graph, call = flat[0][0].graph, HostCall(function, options, layouts, tuple(outputs))
    memory = graph.node("host", tuple(map(graph.table, flat)), "float", call)
    nodes = (graph.fetch(memory, i) for i in range(call.width))

    def scalar(is_complex: bool) -> Node | Complex:
        return Complex(next(nodes), next(nodes)) if is_complex else next(nodes)

    return [boxed([scalar(is_complex) for _ in range(math.prod(shape))], shape) for shape, is_complex in outputs]


def _factorise(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    factors, pivots, _ = get_lapack_funcs("getrf", (matrix,))(matrix)
    order = list(range(len(matrix)))
    for row, pivot in enumerate(pivots.tolist()):
        order[row], order[pivot] = order[pivot], order[row]
    return factors, pivots.astype(float), np.array(order, float)


def _substitute(matrix: np.ndarray, right: np.ndarray, *flags: int) -> tuple[np.ndarray, ...]:
    named = dict(zip(("side", "lower", "trans_a", "diag"), flags))
    return (get_blas_funcs("trsm", (matrix, right))(1.0, matrix, right, **named),)


def _eigenvalues(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    return (np.linalg.eigvals(matrix).astype(complex),)


def _lu(x: np.ndarray) -> list[np.ndarray]:
    shape = x.shape[-2:]
    outputs: list[Layout] = [(shape, isinstance(x.flat[0], Complex)), ((min(shape),), False), (shape[:1], False)]
    factors, *orders = _call(_factorise, (), [x], outputs)
    return [factors, *(each(lambda node: convert(node, np.dtype(np.int32)), order) for order in orders)]


def _triangular_solve(x: np.ndarray, right: np.ndarray, **how: bool) -> np.ndarray:
    if how["conjugate_a"] and not how["transpose_a"]:
        raise Unsupported("it uses the operation 'triangular_solve' on a conjugate")
    flags = (not how["left_side"], how["lower"], how["transpose_a"] + how["conjugate_a"], how["unit_diagonal"])
    return _call(_substitute, flags, [x, right], [(right.shape[-2:], isinstance(x.flat[0], Complex))])[0]


def _eig(x: np.ndarray, **how: Any) -> list[np.ndarray]:
    if how["compute_left_eigenvectors"] or how["compute_right_eigenvectors"]:
        raise Unsupported("it uses the operation 'eig' for eigenvectors")
    return _call(_eigenvalues, (), [x], [(x.shape[-1:], True)])


RULES: dict[str, Callable[..., Any]] = {"lu": _lu, "triangular_solve": _triangular_solve, "eig": _eig}
