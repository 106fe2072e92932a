"""Categories are words in a result, and in a file small integers with the CF attributes flag_values and flag_meanings.

An array of words has the dtype object. Its elements point to a few shared strings, and so take eight bytes each.
"""

import json
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from .categories import CATEGORIES

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_FLAG_ATTRIBUTES = ("flag_values", "flag_meanings", "comment")


def flag_attributes(flags: type[IntEnum]) -> dict[str, Any]:
    return dict(
        flag_values=[flag.value for flag in flags],
        flag_meanings=" ".join(flag.name for flag in flags),
        comment="these are codes, and js.open or js.labels gives their words",
    )


def _has_codes(variable: xr.Variable) -> bool:
    """Codes become floats once some are masked. A comparison inherits their attributes, but holds no codes."""
    return "flag_meanings" in variable.attrs and variable.dtype.kind in "iuf"


def _has_words(name: object, variable: xr.Variable) -> bool:
    return name in CATEGORIES and variable.dtype.kind in "OUT"


def is_category(array: xr.DataArray) -> bool:
    """In words or in codes."""
    return _has_codes(array.variable) or _has_words(array.name, array.variable)


def _words(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`table` has the word for each code, and lastly the one for a masked code."""
    words = np.full(codes.shape, table[0, ...])  # five times as fast as looking each up, and most statuses are 0
    others = codes != 0
    words[others] = table[np.nan_to_num(codes[others], nan=-1).astype(int)]
    return words


def _codes(words: np.ndarray, flags: type[IntEnum]) -> np.ndarray:
    """−1 for anything that is not one of the words."""
    places, distinct = pd.factorize(np.ravel(words), use_na_sentinel=False)
    return np.array([flags.__members__.get(word, -1) for word in distinct], np.int8)[places].reshape(np.shape(words))


class _WordsOnDemand(xr.backends.BackendArray):
    """Reads only the codes that are asked for, as xarray's own back ends do."""

    def __init__(self, codes: xr.Variable, table: np.ndarray) -> None:
        self.codes, self.table, self.shape, self.dtype = codes, table, codes.shape, table.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        def read(at: tuple[Any, ...]) -> np.ndarray:
            return _words(self.codes[at].values, self.table)

        words: np.ndarray = indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, read)
        return words


def _decoded(codes: xr.Variable) -> xr.Variable:
    """What is still on a disk stays there until it is used."""
    values = np.atleast_1d(codes.attrs["flag_values"])
    table = np.full(values.max() + 2, "", object)
    table[values] = codes.attrs["flag_meanings"].split()
    if codes.chunks is not None:
        data = codes.data.map_blocks(_words, table, meta=table[:0])
    elif codes._in_memory:
        data = _words(codes.values, table)
    else:
        data = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_WordsOnDemand(codes, table)))
    attrs = {name: value for name, value in codes.attrs.items() if name not in _FLAG_ATTRIBUTES}
    return xr.Variable(codes.dims, data, attrs, fastpath=True)


def _encoded(words: xr.Variable, flags: type[IntEnum]) -> xr.Variable:
    """The words stay if some have no code, since they were masked or changed."""
    codes = words.data.map_blocks(_codes, flags, dtype=np.int8) if words.chunks else _codes(words.values, flags)
    if (codes < 0).any():
        return words
    attrs = {**words.attrs, **flag_attributes(flags)}
    attrs["flag_values"] = np.array(attrs["flag_values"], np.int8)  # of the variable's own type: CF, section 3.5
    return xr.Variable(words.dims, codes, attrs, fastpath=True)


def with_storable_coords(result: xr.Dataset) -> xr.Dataset:
    """A file lists its coordinates with spaces between, so one with a space in its name is written as a variable."""
    return result.reset_coords([name for name in result.coords if " " in str(name) and name not in result.dims])


class Dataset(xr.Dataset):
    """xarray's own, except that it writes categories to a file as codes."""

    __slots__ = ()

    def _with_codes(self) -> xr.Dataset:
        words = {name: x.variable for name, x in self.items() if _has_words(name, x.variable)}
        coded = self.assign({name: _encoded(x, CATEGORIES[str(name)]) for name, x in words.items()})
        coded.__class__ = xr.Dataset  # type: ignore[assignment]
        # A table's header may have a slash, which no file allows in a name.
        if renamed := {str(name).replace("/", "\N{DIVISION SLASH}"): name for name in coded.coords if "/" in str(name)}:
            coded = coded.rename({own: new for new, own in renamed.items()}).assign_attrs(renamed=json.dumps(renamed))
        return with_storable_coords(coded)

    def where(self, *args: Any, **keywords: Any) -> Any:
        # xarray cannot broadcast a lone object, such as the status of a single parameter set. As text it can.
        lone = {name: x.astype(str) for name, x in self.items() if not x.ndim and _has_words(name, x.variable)}
        return xr.Dataset.where(self.assign(lone), *args, **keywords)

    where.__doc__ = xr.Dataset.where.__doc__

    def to_netcdf(self, *args: Any, **keywords: Any) -> Any:
        return self._with_codes().to_netcdf(*args, **keywords)

    def to_zarr(self, *args: Any, **keywords: Any) -> Any:
        return self._with_codes().to_zarr(*args, **keywords)

    to_netcdf.__doc__, to_zarr.__doc__ = xr.Dataset.to_netcdf.__doc__, xr.Dataset.to_zarr.__doc__

    @classmethod
    def _construct_direct(cls, variables: Any, *args: Any, **keywords: Any) -> Any:
        """A selection with no category is a plain Dataset, since `xarray.testing` compares types."""
        made = xr.Dataset._construct_direct(variables, *args, **keywords)
        if any(_has_words(*entry) for entry in variables.items()):
            made.__class__ = cls
        return made


def labels(array: Labelled) -> Labelled:
    """Turn codes into words, in a file that plain xarray has opened.

    A result of jaxstage's own, or of `js.open`, has words already, and they are passed through.

    Args:
        array: A whole result, or one of its categories: `status`, `regime`, `kind` or `ending`.

    Returns:
        A copy with words in place of the codes. A masked code gets "".

    Example:
        >>> import xarray as xr
        >>> steady = js.equilibrium(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2]))
        >>> plain = xr.load_dataset(steady.to_netcdf(engine="h5netcdf"))
        >>> plain.status.values.tolist(), js.labels(plain).status.values.tolist()
        ([1, 0], ['not_found', 'ok'])
    """
    if isinstance(array, xr.Dataset):
        worded = array.assign({name: _decoded(x) for name, x in array.variables.items() if _has_codes(x)})
        if any(_has_words(*entry) for entry in worded.variables.items()):
            worded.__class__ = Dataset
        return worded
    if isinstance(array, xr.DataArray) and _has_codes(array.variable):
        return xr.DataArray(_decoded(array.variable), array.coords, name=array.name)
    if isinstance(array, xr.DataArray) and array.dtype.kind in "OUT":
        return array.copy(deep=False)
    raise ValueError(
        "labels needs a result's status, regime, kind or ending, as in js.labels(result.status), or the whole result."
    )
