"""Takes a job from its first chunk to a Dataset."""

import contextlib
import functools
import itertools
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..space import part
from ..status import REMEDIES, Status
from . import chunks, cluster, cuda, room, threads
from .devices import accelerators
from .job import Chunk, Job
from .memory import InMemory
from .progress import counting
from .provenance import Provenance
from .runner import Runner

# A scan of more members than this is compiled for speed from the start.
_LARGEST_SMALL_SPACE = 32


def _warn_of_failures(counts: np.ndarray) -> None:
    failed = {status: counts[status] for status in REMEDIES if counts[status]}
    if failed:
        causes = " ".join(f"{count:,} {status.name}: {REMEDIES[status]}." for status, count in failed.items())
        errors.warn(f"{sum(failed.values()):,} of {counts.sum():,} members failed, and their values are NaN. {causes}")


def _capacity(job: Job, backend: str, remote: cluster.Cluster | None) -> cluster.Capacity:
    """Of the devices that will do the work."""
    if remote is None:
        return cluster.Capacity(threads.worker_count(backend), accelerators(backend, chunks.largest_batch(job)))
    return remote.capacity()


def scan(job: Job, backend: str, store: Any, client: Any, progress: bool | None) -> xr.Dataset:
    room.check_result(job.space.size, job.work.variables, store)
    if backend == "cuda" and client is None:
        cuda.required_gpus()  # before a store is begun
    counts = np.zeros(len(Status), np.int64)
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(counting(job.attrs["verb"], job.space.size, progress))
        remote = None if client is None else stack.enter_context(cluster.joined(client, job, backend, bar.show))
        capacity = functools.cache(lambda: _capacity(job, backend, remote))  # a cluster may keep this waiting
        results: Any
        if store is None:
            results = InMemory(job, chunks.working_box(job, capacity().threads))
        else:
            from .store import opened

            results = stack.enter_context(opened(store, job, bar.show))

        def keep(batch: chunks.Joined, chunk: Chunk) -> tuple[np.ndarray, Provenance]:
            for region in batch.chunks:
                results.write(region, {name: x[batch.within(region)] for name, x in chunk.arrays.items()})
            return np.bincount(chunk.arrays["status"].ravel(), minlength=len(counts)), chunk.used

        def compute(run: Runner, batch: chunks.Joined) -> tuple[np.ndarray, Provenance]:
            run.is_long = job.space.size > _LARGEST_SMALL_SPACE
            return keep(batch, job.work(run, part(job.space, batch.whole)))

        missing, used, used_now = results.missing(counts), Provenance.of(results.attrs), Provenance()
        first = list(itertools.islice(missing, 1))
        devices = capacity().accelerators if first else None  # a finished store needs no device and no worker
        if first and backend == "auto" and remote is None and chunks.largest_batch(job) >= cuda.FEWEST_MEMBERS:
            used_now.reasons |= {cuda.fault_reason(cuda.local_gpus().faults)} - {""}
        batches = chunks.joined(job, itertools.chain(first, missing), devices)
        if remote is None:
            finished = stack.enter_context(contextlib.closing(threads.in_threads(compute, batches, backend, devices)))
        else:
            finished = (arrival and keep(*arrival) for arrival in remote.chunks(batches, is_wide=bool(devices)))
        bar.done = counts.sum()
        for summary in finished:
            if summary is not None:
                counts += summary[0]
                used_now.include(summary[1])
                used.include(used_now)
                results.note(used.attributes())
                bar.done = counts.sum()
            if summary is not None or remote is None:  # a cluster says for itself what it waits for
                bar.show()
        # A Client has its workers read Dask's arrays, which they cannot do from a disk that only the caller has.
        is_callers_alone = store is not None and remote is not None and remote.is_blind_to(room.store_path(store))
        dataset = results.dataset(with_dask=False) if is_callers_alone else results.dataset()
    used_now.warn_of_faults(job.attrs["model"])
    _warn_of_failures(counts)
    return dataset
