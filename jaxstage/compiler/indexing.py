"""JAX's indexing primitives.

An index that differs between members becomes a chain of selections or, to read along a long axis, a load from memory.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .graph import Node, Unsupported
from .node_arrays import boxed, each, flatten
from .scalars import Complex, select

Start = Node | int
# Loading each lane from a place of its own costs about as much as this many comparisons and selections.
_FEWEST_PLACES_TO_LOAD = 8


def _placements(
    starts: Sequence[Start], shape: Sequence[int], window: Sequence[int], clip: bool
) -> Iterator[tuple[Node | None, tuple[int, ...]]]:
    """Each corner at which the window may lie, with the condition that it does (None when it is certain)."""
    options: list[list[tuple[Node | None, int]]] = []
    for start, size, width in zip(starts, shape, window):
        last = size - width
        if isinstance(start, Node) and start.op != "constant":
            place = start.apply("max", 0).apply("min", last) if clip else start
            options.append([(place.apply("eq", i), i) for i in range(last + 1)])
        else:
            known = int(start.detail) if isinstance(start, Node) else start
            options.append([(None, min(max(known, 0), last))] if clip or 0 <= known <= last else [])
    for choice in itertools.product(*options):
        condition = None
        for test, _ in choice:
            if test is not None:
                condition = test if condition is None else condition & test
        yield condition, tuple(i for _, i in choice)


class _Reader:
    """Reads windows of an array. One that sticks out is filled with `filler` or, with none, is moved inside."""

    def __init__(self, x: np.ndarray, window: Sequence[int], filler: Any = None) -> None:
        self._x, self._window, self._filler = x, window, filler

    def __call__(self, starts: Sequence[Start]) -> np.ndarray:
        varying = [axis for axis, start in enumerate(starts) if _varies(start)]
        places = math.prod(self._x.shape[axis] - self._window[axis] + 1 for axis in varying)
        is_mask = getattr(self._x.flat[0], "kind", "") == "bool"  # whose lanes are packed, and cannot be loaded apart
        return self._selected(starts) if places < _FEWEST_PLACES_TO_LOAD or is_mask else self._loaded(starts, varying)

    def _selected(self, starts: Sequence[Start]) -> np.ndarray:
        result = None if self._filler is None else np.full(self._window, self._filler, object)
        for condition, corner in _placements(starts, self._x.shape, self._window, clip=self._filler is None):
            index: Any = (*(slice(i, i + width) for i, width in zip(corner, self._window)), ...)
            piece = self._x[index]
            if result is not None and condition is not None:
                piece = boxed(map(partial(select, condition), piece.flat, result.flat), self._window)
            result = piece
        assert result is not None
        return result

    @cached_property
    def _memory(self) -> Node:
        nodes = flatten([self._x])
        return nodes[0].graph.table(nodes)

    def _loaded(self, starts: Sequence[Start], varying: Sequence[int]) -> np.ndarray:
        x, graph = self._x, flatten([self._x.flat[:1]])[0].graph
        parts = 1 + isinstance(x.flat[0], Complex)
        strides = [parts * math.prod(x.shape[axis + 1 :]) for axis in range(x.ndim)]
        nodes = [start if isinstance(start, Node) else graph.constant(start, "int") for start in starts]
        corner = [n.apply("max", 0).apply("min", size - width) for n, size, width in zip(nodes, x.shape, self._window)]
        position = reduce(operator.add, (place * stride for place, stride in zip(corner, strides)))

        def entry(offsets: tuple[int, ...]) -> Any:
            line: Any = tuple(slice(None) if a in varying else corner[a].detail + i for a, i in enumerate(offsets))
            candidates = x[line]
            if all(other == candidates.flat[0] for other in candidates.flat):  # as are the zeros in a Jacobian's column
                return candidates.flat[0]
            offset = sum(i * stride for i, stride in zip(offsets, strides))
            if listing := graph.listings.get(id(x)):
                return graph.node("lookup", (position + offset,), x.flat[0].kind, listing)
            if parts == 2:
                return Complex(*(graph.fetch_at(self._memory, "float", position, offset + part) for part in (0, 1)))
            return graph.fetch_at(self._memory, x.flat[0].kind, position, offset)

        result = boxed(map(entry, np.ndindex(*self._window)), self._window)
        if self._filler is None:
            return result
        inside = reduce(operator.and_, (place.apply("eq", start) for place, start in zip(corner, nodes)))
        return each(lambda value: select(inside, value, self._filler), result)


def _varies(start: Start) -> bool:
    return isinstance(start, Node) and start.op != "constant"


def _write(x: np.ndarray, starts: Sequence[Start], update: np.ndarray, combine: Callable[..., Any], clip: bool) -> None:
    for condition, corner in _placements(starts, x.shape, update.shape, clip):
        for offset in np.ndindex(update.shape):
            place = tuple(i + j for i, j in zip(corner, offset))
            new = combine(x[place], update[offset])
            x[place] = new if condition is None else select(condition, new, x[place])


def _replace(_: Any, new: Any) -> Any:
    return new


def _starts(rank: int, indices: np.ndarray, at: tuple[int, ...], axes: Any, batch: Any, own_batch: Any) -> list[Start]:
    starts = {**dict(zip(axes, indices[at])), **{axis: at[own] for axis, own in zip(batch, own_batch)}}
    return [starts.get(axis, 0) for axis in range(rank)]


def _check(mode: GatherScatterMode) -> None:
    if mode not in (GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS):
        raise Unsupported(f"it indexes an array in the mode {mode.name}")


def _gather(
    x: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: Any,
    slice_sizes: Sequence[int],
    mode: GatherScatterMode,
    fill_value: Any,
) -> np.ndarray:
    _check(mode)
    d, filler = dimension_numbers, None
    if mode == GatherScatterMode.FILL_OR_DROP:
        sample = x.flat[0]
        if isinstance(sample, Complex):
            filler = Complex(sample.real.like(fill_value.real), sample.real.like(fill_value.imag))
        else:
            filler = sample.like(fill_value)
    dropped = (*d.collapsed_slice_dims, *d.operand_batching_dims)
    window = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    result = np.empty((*indices.shape[:-1], *window), object)
    read = _Reader(x, slice_sizes, filler)
    for at in np.ndindex(indices.shape[:-1]):
        starts = _starts(x.ndim, indices, at, d.start_index_map, d.operand_batching_dims, d.start_indices_batching_dims)
        result[(*at, ...)] = read(starts).reshape(window)
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), d.offset_dims)


def scatter(
    x: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
    combine: Callable[[Any, Any], Any] | None,
    dimension_numbers: Any,
    mode: GatherScatterMode,
) -> np.ndarray:
    """Each entry that is indexed becomes `combine(entry, update)`, or with no such function the update itself."""
    _check(mode)
    d, result, clip = dimension_numbers, x.copy(), mode == GatherScatterMode.CLIP
    updates = np.moveaxis(updates, d.update_window_dims, range(indices.ndim - 1, updates.ndim))
    axes = (d.scatter_dims_to_operand_dims, d.operand_batching_dims, d.scatter_indices_batching_dims)
    for at in np.ndindex(indices.shape[:-1]):
        update = np.expand_dims(updates[(*at, ...)], (*d.inserted_window_dims, *d.operand_batching_dims))
        _write(result, _starts(x.ndim, indices, at, *axes), update, combine or _replace, clip)
    return result


def _update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = x.copy()
    _write(result, [start.item() for start in starts], update, _replace, clip=True)
    return result


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": lambda x, *starts, slice_sizes: _Reader(x, slice_sizes)([start.item() for start in starts]),
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
}
