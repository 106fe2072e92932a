"""What a result's dimensions are: those of its members, its own, and the padding along those."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from .labels import labels

# Those that verbs add to the space's.
_OWN = re.compile(r"time|age|wrt|mode|equilibrium|point|branch|step|end|\w+_index(_\d+)?")
# Members differ in their numbers of these, and are padded to the longest. Each has the variable that counts it.
_COUNTS = dict(equilibrium="equilibrium_count", point="point_count", branch="branch_count")
# A piece of a result has about this many numbers: 16 MB, which is small beside memory and large beside a read's cost.
_CELLS_AT_ONCE = 2_000_000


@runtime_checkable
class Fitted(Protocol):
    """What `fit` and `fit_equilibrium` return."""

    def predict(self) -> pd.DataFrame: ...


def as_dataset(result: object, caller: str) -> xr.Dataset:
    """With words, though plain xarray may have opened it."""
    if isinstance(result, xr.DataArray):
        is_nameless = result.name is None or result.name in result.coords
        result = result.to_dataset(name="value" if is_nameless else result.name)
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"{caller} needs the result of a function such as js.simulate, not {type(result).__name__}. "
            "Open a saved one with js.open."
        )
    return labels(result)


def member_dims(result: xr.Dataset) -> list[str]:
    """The status tells them even from a parameter that is called `age`. A selection may have left it out."""
    if "status" in result.variables:
        return [str(dim) for dim in result["status"].dims]
    return [dim for dim in dims_in_order(result) if not _OWN.fullmatch(dim)]


def own_dims(result: xr.Dataset) -> list[str]:
    members = member_dims(result)
    return [dim for dim in dims_in_order(result) if dim not in members]


def dims_in_order(result: xr.Dataset) -> list[str]:
    """As the variables have them. A file lists them in an order of its own."""
    fullest_first = sorted(result.data_vars.values(), key=lambda array: -array.ndim)
    return list(dict.fromkeys(str(dim) for array in (*fullest_first, result) for dim in array.dims))


def varied(result: xr.Dataset) -> list[str]:
    """The coordinates that tell members apart, and those that a selection has fixed."""
    members, names = member_dims(result), [str(name) for name in result.coords]
    fixed = [name for name in names if not result[name].dims]
    along = [name for dim in members for name in (dim, *names) if name == dim or dim in result[name].dims]
    return list(dict.fromkeys([*fixed, *along]))


def spread(variable: xr.Variable, sizes: dict[str, int]) -> np.ndarray:
    """Its values over those dimensions, in their order, and repeated along any that it lacks."""
    values = variable.values.transpose([variable.dims.index(dim) for dim in sizes if dim in variable.dims])
    shape = [size if dim in variable.dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(values.reshape(shape), tuple(sizes.values()))


def is_filled(result: xr.Dataset, dims: list[str]) -> np.ndarray:
    """Over `dims`, which begin with the members': false where there is only padding."""
    sizes, members = {dim: result.sizes[dim] for dim in dims}, member_dims(result)
    filled = np.ones(tuple(sizes.values()), bool)
    for dim, count in _COUNTS.items():
        if dim in dims and dim not in members and count in result:
            filled &= spread(result[dim].variable, sizes) < spread(result[count].variable, sizes)
    if "step" in dims and "step" not in members:
        curves = [x.variable for x in result.data_vars.values() if x.dtype.kind == "f" and "step" in x.dims]
        sampled = [~np.isnan(spread(curve, sizes)) for curve in curves if set(curve.dims) <= set(dims)]
        if sampled:
            filled &= np.any(sampled, axis=0)
    return filled


def without_padding(result: xr.Dataset) -> xr.Dataset:
    """Cut each padded dimension to the largest value of its count."""
    padded = [dim for dim, count in _COUNTS.items() if count in result and dim in own_dims(result)]
    longest = {dim: int(result[_COUNTS[dim]].data.max()) for dim in padded}  # xarray's own max would import Dask
    return result.isel({dim: slice(max(1, length)) for dim, length in longest.items()}) if padded else result


def pieces(result: xr.Dataset, rows: Iterable[str] = ()) -> Iterator[xr.Dataset]:
    """Its members in order, a few at a time, since a stored result may be larger than memory.

    `rows` are the dimensions along which every variable is going to be repeated.
    """
    members, rows = member_dims(result), tuple(rows)
    arrays = result.data_vars.values()
    cells = sum(math.prod(result.sizes[dim] for dim in {*members, *rows, *array.dims}) for array in arrays)
    dim = next((dim for dim in members if result.sizes[dim] > 1), None)
    if dim is None or cells <= _CELLS_AT_ONCE:
        yield result
        return
    length = max(1, result.sizes[dim] * _CELLS_AT_ONCE // cells)
    for start in range(0, result.sizes[dim], length):
        yield from pieces(result.isel({dim: slice(start, start + length)}), rows)
