"""Collects a scan's results in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..space import Region
from . import chunks
from .job import Batch, Job
from .resources import free_memory, readable_size

_ALWAYS_FITS = 50_000_000


class ResultTooLarge(MemoryError, ValueError):
    """Raised before any work is done."""


class InMemory:
    def __init__(self, job: Job, box: tuple[int, ...]) -> None:
        size = job.space.size * job.work.member_bytes
        if size > _ALWAYS_FITS and size > (free := free_memory()):
            raise ResultTooLarge(
                f"The result would take {readable_size(size)} for {job.space.size:,} members, but only "
                f"{readable_size(free)} of memory is free. Write it to disk with store='scan.zarr' (--store), "
                "or ask for fewer members or times."
            )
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
        variables = {k: ((*job.dims, *v.dims), self._arrays[k], v.attrs) for k, v in job.work.variables.items()}
        return xr.Dataset(variables, job.coords, self.attrs)
