"""Opens a result that any release saved."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .categories import CATEGORIES
from .dimensions import without_padding
from .labels import labels
from .meanings import with_meanings

NEWEST_FORMAT = 2
# Bytes. So much is read in about a second, so up to this a file is loaded, and a store's checksums are all tested.
_READ_AT_ONCE = 1_000_000_000


def as_given(scanned: xr.Dataset) -> xr.Dataset:
    """What the engine holds of a scan, as its user gets it."""
    return labels(with_meanings(without_padding(scanned)))


def open(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a NetCDF file or a store that any release of jaxstage wrote. The model is not needed.

    A store is read on demand and is never changed. It need not be finished: a parameter set whose chunk is yet to be
    computed, or is lost or damaged, has the status `pending` and no values.

    Args:
        path: The file, from `-o` or `to_netcdf`, or the folder, from `store=` or `to_zarr`.

    Returns:
        The Dataset as its function gave it, with the model's own names, and words for categories.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     js.equilibrium(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2])).to_netcdf(f"{folder}/steady.nc")
        ...     js.open(f"{folder}/steady.nc").status.values.tolist()
        ['not_found', 'ok']
    """
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        given = repr(path) if isinstance(path, str) else type(path).__name__
        raise ValueError(f"js.open needs a path on a disk, such as 'scan.nc' or 'scan.zarr', not {given}.")
    place = Path(path).expanduser().resolve()
    if not place.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and the folder you are in.")
    if place.is_dir():
        from .lazy import is_scan  # Zarr is an extra

        if is_scan(place):
            return _from_store(place)
    return _from_file(place)


def _check_format(path: Path, attrs: dict[str, int]) -> None:
    if "jaxstage_version" in attrs and attrs.get("format_version", 1) > NEWEST_FORMAT:
        raise ValueError(f"{str(path)!r} is of jaxstage {attrs['jaxstage_version']}. Upgrade jaxstage to open it.")


def _with_present_names(saved: xr.Dataset) -> xr.Dataset:
    """Release 0.1.0 called the number of equilibria `count`, and at last gave it both names."""
    writer = saved.attrs.get("jaxstage_version"), saved.attrs.get("verb")
    if writer != ("0.1.0", "equilibria") or "count" not in saved:
        return saved
    if "equilibrium_count" not in saved.variables:
        return saved.rename(count="equilibrium_count")
    return saved.drop_vars("count") if saved["count"].dtype == saved["equilibrium_count"].dtype else saved


def _from_store(path: Path) -> xr.Dataset:
    from .lazy import Contents, described

    _check_format(path, described(path)[0])
    contents = Contents(path)
    for name in contents.unsound_coords():
        raise OSError(
            f"The values of {contents.renamed.get(name, name)} in the store {str(path)!r} are lost or damaged. "
            "The call that made the store writes them again."
        )
    size = sum(8 * math.prod(array.shape) for array in contents.arrays.values())
    finished = {index for index, _ in contents.finished(thorough=size <= _READ_AT_ONCE)}
    return as_given(_with_present_names(contents.dataset(finished)))


def _from_file(path: Path) -> xr.Dataset:
    """What xarray wrote, as NetCDF or as Zarr."""
    try:
        saved = xr.open_dataset(path, engine="zarr" if path.is_dir() else None)
        if saved.nbytes <= _READ_AT_ONCE:
            saved.load().close()  # so that the file may be replaced
            saved = saved.drop_encoding()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as cause:
        raise ValueError(
            f"{str(path)!r} is not a NetCDF file or a store, or it is damaged. For a table, use js.read."
        ) from cause
    _check_format(path, saved.attrs)
    # A file cannot mark a table's labels as a coordinate if their header has a space.
    texts = [name for name, array in saved.items() if array.dtype.kind in "OUT"]
    words = {name: _shared(saved[name].variable) for name in texts if name in CATEGORIES}
    saved = saved.assign(words).set_coords([name for name in texts if name not in words])
    renamed = json.loads(saved.attrs.pop("renamed", "{}"))
    return labels(_with_present_names(saved.rename({name: renamed[name] for name in renamed if name in saved})))


def _shared(words: xr.Variable) -> xr.Variable:
    """A category that was written as text, with one string for each word. A masked one was written as empty text."""
    places, distinct = pd.factorize(words.values.astype(object).ravel(), use_na_sentinel=False)
    shared = np.array([word or np.nan for word in distinct], object)[places]
    return xr.Variable(words.dims, shared.reshape(words.shape), words.attrs, fastpath=True)
