"""Writes a scan's results to a Zarr store as they come, and finds what a store still lacks.

Zarr replaces each file in one step, and a chunk's status is written last. A chunk counts as finished if it has a
status, and each of its files passes its checksum.
"""

import contextlib
import errno
import json
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..results.labels import with_storable_coords
from ..results.lazy import Contents, described, is_scan
from ..space import Region
from . import chunks, folders, room
from .job import Batch, Job
from .threads import POLL_SECONDS

try:
    import filelock
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec
except ImportError:
    raise ImportError("A store needs Zarr. Install jaxstage with its extra [zarr].") from None

_ELSEWHERE = "Nothing was changed. Give store= a new path."
_FORMAT_WITH_RENAMING = 2


def _differences(stored: Any, wanted: Any, path: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in {**stored, **wanted}:
            yield from _differences(stored.get(key), wanted.get(key), f"{path} {key}".strip())
    elif stored != wanted:
        there, here = ("absent" if value is None else str(value) for value in (stored, wanted))
        yield f"{path} differs" if max(len(there), len(here)) >= 64 else f"{path} is {there} there and {here} here"


def _check_is_own(path: Path, job: Job) -> None:
    if not is_scan(path):
        raise ValueError(f"{str(path)!r} exists, but is not a jaxstage store. {_ELSEWHERE}")
    attrs, ours = described(path)[0], job.attrs["jaxstage_version"]
    if (theirs := attrs.get("jaxstage_version")) != ours:
        raise ValueError(
            f"The store {str(path)!r} was begun by jaxstage {theirs}, and this is version {ours}, whose answers may "
            "differ. Nothing was changed. Read it with js.open, finish it with that version, or give store= a new path."
        )
    stored, wanted = json.loads(attrs["fingerprint"]), json.loads(json.dumps(job.identity))
    if found := list(_differences(stored, wanted)):
        if "callback" in wanted["model"] and stored["model"] != wanted["model"]:
            found.append("the model calls back to Python, and nothing can show that it is the same as it was then")
        elif stored["model"] != wanted["model"] and attrs["jax_version"] != job.attrs["jax_version"]:
            found.append(f"it was begun with JAX {attrs['jax_version']}, which may trace the same model differently")
        raise ValueError(f"The store {str(path)!r} holds a different scan: {'; '.join(found)}. {_ELSEWHERE}")


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray reads it, and warns if it is absent
        zarr.consolidate_metadata(str(path))


def _write_empty(path: Path, job: Job) -> None:
    names = [*job.work.variables, *job.coords]
    labels = xr.Dataset(coords=job.coords)
    dims = {*map(str, labels.dims), *(dim for variable in job.work.variables.values() for dim in variable.dims)}
    stored, keys = folders.layout(sorted(names, key="status".__ne__), dims, trial=path)
    attrs = dict(job.attrs, fingerprint=json.dumps(job.identity), arrays=json.dumps([stored[name] for name in names]))
    if renamed := {new: name for name, new in stored.items() if new != name}:
        attrs.update(format_version=_FORMAT_WITH_RENAMING, renamed=json.dumps(renamed))

    compressed = [ZstdCodec(), Crc32cCodec()]
    encoding = {stored[name]: dict(compressors=compressed, chunk_key_encoding=keys[name]) for name in job.coords}
    labels = with_storable_coords(labels.rename({name: stored[name] for name in job.coords})).assign_attrs(attrs)
    labels.to_zarr(path, zarr_format=3, consolidated=False, encoding=encoding, write_empty_chunks=True)
    group, box = zarr.open_group(path, mode="r+"), chunks.stored_box(job)
    for name, variable in job.work.variables.items():
        group.create_array(
            stored[name],
            shape=job.space.shape + variable.shape,
            chunks=box + variable.shape,
            dtype=variable.dtype,
            fill_value=variable.fill,
            compressors=compressed if room.is_compressed(variable) else [Crc32cCodec()],
            attributes=variable.attrs,
            dimension_names=[stored.get(dim, dim) for dim in (*job.dims, *variable.dims)],
            chunk_key_encoding=keys[name],
        )
    _consolidate(path)


def _create(path: Path, job: Job) -> None:
    """Build the empty store beside its place and move it in, so that a store is whole or absent."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        _write_empty(draft, job)
        try:
            if os.name == "nt" and path.is_dir():  # Windows does not move a folder onto an empty one
                path.rmdir()
            draft.rename(path)
        except OSError:
            if room.is_vacant(path):  # and not taken by another process just now
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


class Store:
    def __init__(self, path: Path, job: Job) -> None:
        self._path, self._job, self._contents = path, job, Contents(path)
        self.attrs, self._status = dict(self._contents.attrs), self._contents.arrays["status"]
        self._mend()

    def _own_name(self, stored: str) -> str:
        return self._contents.renamed.get(stored, stored)

    def _mend(self) -> None:
        """Write again whatever is lost or damaged and needs no computing."""
        contents = self._contents
        for name in contents.arrays:
            if not (file := self._path / name / "zarr.json").exists():
                file.parent.mkdir(exist_ok=True)
                file.write_text(json.dumps(contents.metadata[name]), encoding="utf-8")
        for name in contents.unsound_coords():
            for index in np.ndindex(contents.arrays[name].cdata_shape):
                contents.file(name, index).unlink(missing_ok=True)
            contents.arrays[name][...] = xr.Dataset(coords=self._job.coords)[self._own_name(name)].values

    def _index(self, region: Region) -> tuple[int, ...]:
        return tuple(piece.start // step for piece, step in zip(region, self._status.chunks))

    def missing(self, counts: np.ndarray) -> Iterator[Region]:
        """The chunks to compute. The statuses of the others are added to `counts`."""
        finished = set()
        for index, codes in self._contents.finished(thorough=True):
            finished.add(index)
            counts += np.bincount(codes, minlength=len(counts))
        lacking = math.prod(self._status.shape) - int(counts.sum())
        if not lacking:
            return iter(())
        room.check_rest_of_store(self._path, lacking, self._job.work.variables.values())
        for litter in self._path.rglob("*.partial"):  # left by a process that was killed in mid-write
            litter.unlink()
        regions = chunks.regions(self._status.shape, self._status.chunks)
        return (region for region in regions if self._index(region) not in finished)

    def _check_is_in_place(self) -> None:
        self._contents.check_is_in_place("while the scan ran. Run the scan again, with a path of its own.")

    def write(self, region: Region, arrays: Batch) -> None:
        names = sorted(self._contents.variables, key="status".__eq__)
        self._check_is_in_place()
        for name in reversed(names):  # what is left of a damaged chunk
            self._contents.file(name, self._index(region)).unlink(missing_ok=True)
        for name in names:
            self._check_is_in_place()
            self._contents.arrays[name][region] = arrays[self._own_name(name)]

    def note(self, attrs: dict[str, Any]) -> None:
        if any(self.attrs.get(key) != value for key, value in attrs.items()):
            self._check_is_in_place()
            self.attrs.update(attrs)
            zarr.open_group(self._path, mode="r+").attrs.update(attrs)

    def dataset(self, with_dask: bool = True) -> xr.Dataset:
        self._check_is_in_place()
        return self._contents.dataset(with_dask=with_dask)


@contextlib.contextmanager
def opened(where: str | os.PathLike[str], job: Job, waiting: Any) -> Iterator[Store]:
    """The store for this scan, made if need be. While another process writes to it, `waiting` is called."""
    path = room.store_path(where)
    try:
        if room.is_vacant(path):
            _create(path, job)
        _check_is_own(path, job)
        lock, has_waited = filelock.FileLock(path / ".lock"), False
        while not lock.is_locked:
            try:
                lock.acquire(timeout=POLL_SECONDS)
            except filelock.Timeout:
                has_waited = True
                waiting("Waiting for another process to finish with the store")
        try:
            if has_waited:  # and meanwhile another scan may have taken the path
                _check_is_own(path, job)
            yield Store(path, job)
        finally:
            lock.release()
    except OSError as cause:
        if cause.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            cause.errno,
            f"The disk is full, so there is no space to write the store {str(path)!r} ({cause.strerror}). "
            "Finished chunks are safe: make room and run the same scan again to go on.",
        ) from cause
