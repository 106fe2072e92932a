"""JAX's primitives that rearrange or reduce an array. An array is a NumPy array of scalar nodes."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax.dtypes import float0

from .graph import Graph, Listing, Node, Unsupported
from .scalars import REAL, Complex, elementwise, kind_of, select

# A shorter constant array costs little to copy into each member's own memory.
_SHORTEST_LISTING = 32


def boxed(values: Any, shape: Sequence[int]) -> np.ndarray:
    array = np.empty(math.prod(shape), object)
    array[:] = list(values)
    return array.reshape(shape)


def each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    together = np.broadcast(*arrays)
    return boxed(itertools.starmap(function, together), together.shape)


def flatten(values: Iterable[np.ndarray]) -> list[Node]:
    return [n for x in values for z in x.flat for n in ((z.real, z.imag) if isinstance(z, Complex) else (z,))]


def unflatten(nodes: Iterable[Node], like: Iterable[np.ndarray]) -> list[np.ndarray]:
    rest = iter(nodes)
    return [
        boxed([Complex(next(rest), next(rest)) if isinstance(z, Complex) else next(rest) for z in x.flat], x.shape)
        for x in like
    ]


def constants(graph: Graph, value: Any, dtype: Any) -> np.ndarray:
    if dtype == float0:
        value, dtype = np.zeros(np.shape(value), bool), np.dtype(bool)
    kind = kind_of(dtype)
    array = np.asarray(value, dtype)

    def real(x: Any) -> Node:
        return graph.gap if kind == "float" and array.ndim > 1 and x == 0 else graph.constant(x, kind)

    scalars = (Complex(real(x.real), real(x.imag)) if dtype.kind == "c" else real(x) for x in array.flat)
    if array.size < _SHORTEST_LISTING or dtype.kind in "bc":
        return boxed(scalars, array.shape)
    # A kernel meets a model's table once for each evaluation of the model, which may be hundreds of times.
    key = dtype, array.shape, array.tobytes()
    if key not in graph.arrays:
        nodes = graph.arrays[key] = boxed(scalars, array.shape)
        nodes.flags.writeable = False
        graph.listings[id(nodes)] = Listing(node.detail for node in nodes.flat)
    return graph.arrays[key]


def _broadcast(x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _pad(x: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        padded = np.full((low + high + len(x) + interior * max(len(x) - 1, 0), *x.shape[1:]), filler.item(), object)
        places = low + (interior + 1) * np.arange(len(x))
        kept = (places >= 0) & (places < len(padded))
        padded[places[kept]] = x[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _along(x: np.ndarray, axes: Sequence[int], function: Callable[[list[Any]], Any]) -> np.ndarray:
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(kept), -1)
    return boxed((function(list(row)) for row in rows), kept)


def _combiner(op: str, x: np.ndarray) -> Callable[..., Any]:
    return elementwise(op, isinstance(x.flat[0], Complex))


def _reduce(op: str, x: np.ndarray, *, axes: Sequence[int]) -> np.ndarray:
    return _along(x, axes, partial(reduce, _combiner(op, x)))


def _arg_extreme(op: str, x: np.ndarray, *, axes: Sequence[int]) -> np.ndarray:
    def position(row: list[Node]) -> Node:
        best, where = row[0], row[0].graph.constant(0, "int")
        for i, node in enumerate(row[1:], 1):
            better = node.apply(op, best) | (node.apply("ne", node) & best.apply("eq", best))
            best, where = better.select(node, best), better.select(i, where)
        return where

    return _along(x, axes, position)


def _cumulative(op: str, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    result = x.copy()
    rows = np.moveaxis(result, axis, 0)[:: -1 if reverse else 1]
    for i in range(1, len(rows)):
        rows[i : i + 1] = each(_combiner(op, x), rows[i - 1 : i], rows[i : i + 1])
    return result


def _sort(*xs: np.ndarray, dimension: int, num_keys: int) -> list[np.ndarray]:
    """By exchanges between neighbours, which is stable."""
    if num_keys != 1:
        raise Unsupported("it uses the operation 'sort' with several keys")
    results = [x.copy() for x in xs]
    if not xs[0].size:
        return results
    views = [np.moveaxis(x, dimension, 0) for x in results]
    for turn in range(len(views[0])):
        first, second = slice(turn % 2, -1, 2), slice(turn % 2 + 1, None, 2)
        swap = each(_combiner("lt_to", xs[0]), views[0][second], views[0][first])
        for x in views:
            x[first], x[second] = each(select, swap, x[second], x[first]), each(select, swap, x[first], x[second])
    return results


def _dot(x: np.ndarray, y: np.ndarray, *, dimension_numbers: Any) -> np.ndarray:
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    x_free = [axis for axis in range(x.ndim) if axis not in (*x_summed, *x_batch)]
    y_free = [axis for axis in range(y.ndim) if axis not in (*y_summed, *y_batch)]
    shape = [x.shape[axis] for axis in (*x_batch, *x_free)] + [y.shape[axis] for axis in y_free]
    batch, summed = (math.prod(x.shape[axis] for axis in axes) for axes in (x_batch, x_summed))
    x = x.transpose(*x_batch, *x_free, *x_summed).reshape(batch, -1, 1, summed)
    y = y.transpose(*y_batch, *y_free, *y_summed).reshape(batch, 1, -1, summed)
    # Terms with a gap are passed over, or a matrix times a Jacobian's directions would take n³ steps to compile.
    sample = flatten([x[0, 0, 0, :1]])[0]
    gap = sample.graph.gap
    times, plus = (REAL["and"], REAL["or"]) if sample.kind == "bool" else (REAL["mul"], REAL["add"])
    counted = (x != gap) & (y != gap)
    x, y = np.broadcast_arrays(x, y)
    products = np.full(counted.shape, None)
    products[counted] = each(times, x[counted], y[counted])
    rows = zip(products.reshape(-1, summed), counted.reshape(-1, summed))
    return boxed((reduce(plus, terms[kept]) if kept.any() else gap for terms, kept in rows), shape)


def _reshape(x: np.ndarray, *, new_sizes: Sequence[int], dimensions: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def empty_reduction(name: str) -> int:
    identities = {"reduce_sum": 0, "dot_general": 0, "reduce_prod": 1, "reduce_or": 0, "reduce_and": -1}
    if name not in identities:
        raise Unsupported(f"it uses the operation '{name}' on an empty array")
    return identities[name]


_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient", "name"), lambda x: x),
    **{f"reduce_{name}": partial(_reduce, op) for name, op in {**_COMBINERS, "and": "and", "or": "or"}.items()},
    **{f"cum{name}": partial(_cumulative, op) for name, op in _COMBINERS.items()},
    "optimization_barrier": lambda *xs: list(xs),
    "argmax": partial(_arg_extreme, "gt"),
    "argmin": partial(_arg_extreme, "lt"),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "dot_general": _dot,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "sort": _sort,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}
