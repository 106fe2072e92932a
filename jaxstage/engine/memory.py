"""Collects a scan's results in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..space import Region
from . import chunks
from .job import Batch, Job


class InMemory:
    def __init__(self, job: Job, box: tuple[int, ...]) -> None:
        self._job, self._box, self.attrs = job, box, dict(job.attrs)
        self._arrays = {k: np.empty(job.space.shape + v.shape, v.dtype) for k, v in job.work.variables.items()}

    def missing(self, counts: np.ndarray) -> Iterator[Region]:
        return chunks.regions(self._job.space.shape, self._box)

    def write(self, region: Region, arrays: Batch) -> None:
        for name, array in arrays.items():
            self._arrays[name][region] = array

    def note(self, attrs: dict[str, Any]) -> None:
        self.attrs.update(attrs)

    def dataset(self) -> xr.Dataset:
        job = self._job
        variables = {
            name: xr.Variable((*job.dims, *variable.dims), self._arrays[name], variable.attrs, fastpath=True)
            for name, variable in job.work.variables.items()
        }
        return xr.Dataset(variables, _coordinates(job.coords), self.attrs)


def _coordinates(given: dict[str, Any]) -> xr.Coordinates:
    """What xarray makes of `name=values` and `name=(dims, values)`, without the checks that make it import Dask."""
    variables: dict[Any, xr.Variable] = {}
    indexes: dict[Any, xr.Index] = {}
    for name, entry in given.items():
        dims, values = entry if isinstance(entry, tuple) else ((name,), np.asarray(entry))
        if dims == (name,):
            indexes[name] = xr.indexes.PandasIndex(pd.Index(values), name, coord_dtype=values.dtype)
            variables.update(indexes[name].create_variables())
        else:
            variables[name] = xr.Variable(dims, values, fastpath=True)
    return xr.Coordinates(variables, indexes)
