"""JAX's indexing primitives. An index that differs between members becomes a chain of selections."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .arrays import boxed
from .graph import Node
from .scalars import REAL, Complex, select

Start = Node | int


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


def _read(x: np.ndarray, starts: Sequence[Start], window: Sequence[int], filler: Any = None) -> np.ndarray:
    result = None if filler is None else np.full(window, filler, object)
    for condition, corner in _placements(starts, x.shape, window, clip=filler is None):
        index: Any = (*(slice(i, i + width) for i, width in zip(corner, window)), ...)
        piece = x[index]
        if result is not None and condition is not None:
            piece = boxed(map(partial(select, condition), piece.flat, result.flat), window)
        result = piece
    assert result is not None
    return result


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


def _gather(x: np.ndarray, indices: np.ndarray, *, dimension_numbers: Any, slice_sizes: Any, **how: Any) -> np.ndarray:
    d, filler = dimension_numbers, None
    if how["mode"] == GatherScatterMode.FILL_OR_DROP:
        sample, value = x.flat[0], how["fill_value"]
        is_complex = isinstance(sample, Complex)
        filler = Complex(sample.real.like(value.real), sample.real.like(0)) if is_complex else sample.like(value)
    dropped = (*d.collapsed_slice_dims, *d.operand_batching_dims)
    window = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    result = np.empty((*indices.shape[:-1], *window), object)
    for at in np.ndindex(indices.shape[:-1]):
        starts = _starts(x.ndim, indices, at, d.start_index_map, d.operand_batching_dims, d.start_indices_batching_dims)
        result[(*at, ...)] = _read(x, starts, slice_sizes, filler).reshape(window)
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), d.offset_dims)


def _scatter(combine: Any, x: np.ndarray, indices: np.ndarray, updates: np.ndarray, **how: Any) -> np.ndarray:
    d, result = how["dimension_numbers"], x.copy()
    updates = np.moveaxis(updates, d.update_window_dims, range(indices.ndim - 1, updates.ndim))
    axes = (d.scatter_dims_to_operand_dims, d.operand_batching_dims, d.scatter_indices_batching_dims)
    for at in np.ndindex(indices.shape[:-1]):
        update = np.expand_dims(updates[(*at, ...)], (*d.inserted_window_dims, *d.operand_batching_dims))
        _write(result, _starts(x.ndim, indices, at, *axes), update, combine, how["mode"] == GatherScatterMode.CLIP)
    return result


def _update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = x.copy()
    _write(result, [start.item() for start in starts], update, _replace, clip=True)
    return result


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": lambda x, *starts, slice_sizes: _read(x, [start.item() for start in starts], slice_sizes),
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, _replace),
    **{
        f"scatter{mark}{op}": partial(_scatter, REAL[op]) for op in ("add", "sub", "mul", "min", "max") for mark in "-_"
    },
}
