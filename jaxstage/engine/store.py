"""Writes a scan's results to a Zarr store as they come, and finds what a store still lacks.

Zarr replaces each file in one step, and a chunk's status is written last, so a status vouches for its chunk.
"""

import contextlib
import errno
import json
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..space import Region
from ..status import PENDING
from . import chunks
from .job import Batch, Job
from .threads import POLL_SECONDS

try:
    import filelock
    import zarr
except ImportError:
    raise ImportError("A store needs Zarr. Install jaxstage with its extra [zarr].") from None

_ELSEWHERE = "Nothing was changed. Give store= a new path."
_UNNAMED_SCHEME = 1  # the first scheme of fingerprints, whose stores do not name it


def _differences(stored: Any, wanted: Any, path: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in {**stored, **wanted}:
            yield from _differences(stored.get(key), wanted.get(key), f"{path} {key}".strip())
    elif stored != wanted:
        there, here = ("absent" if value is None else str(value) for value in (stored, wanted))
        yield f"{path} differs" if max(len(there), len(here)) >= 64 else f"{path} is {there} there and {here} here"


def _check_is_own(path: Path, job: Job) -> None:
    try:
        attrs = json.loads((path / "zarr.json").read_text())["attributes"]
        version, stored = attrs["format_version"], json.loads(attrs["fingerprint"])
        scheme = stored["model"].get("scheme", _UNNAMED_SCHEME)
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{str(path)!r} exists, but is not a jaxstage store. {_ELSEWHERE}") from None
    if version > job.attrs["format_version"]:
        raise ValueError(f"The store {str(path)!r} has format version {version}. Upgrade jaxstage to go on with it.")
    wanted = {**job.identity, "model": job.model_identity(scheme)}
    if found := list(_differences(stored, json.loads(json.dumps(wanted)))):
        if "callback" in wanted["model"] and stored["model"] != wanted["model"]:
            found.append("the model calls back to Python, and nothing can show that it is the same as it was then")
        elif stored["model"] != wanted["model"] and attrs["jax_version"] != job.attrs["jax_version"]:
            found.append(f"it was begun with JAX {attrs['jax_version']}, which may trace the same model differently")
        raise ValueError(f"The store {str(path)!r} holds a different scan: {'; '.join(found)}. {_ELSEWHERE}")


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray reads it, and warns if it is absent
        zarr.consolidate_metadata(str(path))


def _create(path: Path, job: Job) -> None:
    """Build the empty store beside its place and move it in, so that a store is whole or absent."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, box = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial"), chunks.stored_box(job)
    try:
        attrs = {**job.attrs, "fingerprint": json.dumps(job.identity)}
        xr.Dataset(coords=job.coords, attrs=attrs).to_zarr(draft, zarr_format=3, consolidated=False)
        group = zarr.open_group(draft, mode="r+")
        for name, variable in job.work.variables.items():
            group.create_array(
                name,
                shape=job.space.shape + variable.shape,
                chunks=box + variable.shape,
                dtype=variable.dtype,
                fill_value=variable.fill,
                compressors=None if variable.dtype == np.float64 else "auto",  # floats hardly shrink
                attributes=variable.attrs,
                dimension_names=(*job.dims, *variable.dims),
            )
        _consolidate(draft)
        try:
            draft.rename(path)
        except OSError:
            if _is_vacant(path):  # and not taken by another process just now
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _listed_arrays(path: Path) -> set[str]:
    """Those that the store was made with. One whose folder has been lost since is still listed, and so is missed."""
    consolidated = json.loads((path / "zarr.json").read_text()).get("consolidated_metadata") or {}
    return set(consolidated.get("metadata", ()))


class Store:
    def __init__(self, path: Path, job: Job) -> None:
        self._path, self._job = path, job
        group = zarr.open_group(path, mode="r+")
        self.attrs = dict(group.attrs)
        # A store is finished with the variables that it was begun with, though the verb may have gained some since.
        listed = _listed_arrays(path)
        held = [name for name in job.work.variables if name in listed or (path / name).exists()]
        # Zarr would otherwise compare each chunk with the fill value before writing it.
        self._arrays: dict[str, Any] = {
            name: zarr.open_array(path / name, mode="r+").with_config({"write_empty_chunks": True}) for name in held
        }

    def missing(self, counts: np.ndarray) -> list[Region]:
        """The chunks to compute. The statuses of the others are added to `counts`."""
        status, missing = self._arrays["status"], []
        is_new = not (self._path / "status" / "c").exists()
        for region in chunks.regions(status.shape, status.chunks):
            codes = np.ravel(PENDING if is_new else status[region])
            if (codes == PENDING).any():
                missing.append(region)
            else:
                counts += np.bincount(codes, minlength=len(counts))
        if missing:
            for litter in self._path.rglob("*.partial"):  # left by a process that was killed in mid-write
                litter.unlink()
        return missing

    def write(self, region: Region, arrays: Batch) -> None:
        for name in sorted(self._arrays, key="status".__eq__):
            self._arrays[name][region] = arrays[name]

    def note(self, attrs: dict[str, Any]) -> None:
        if any(self.attrs.get(key) != value for key, value in attrs.items()):
            self.attrs.update(attrs)
            zarr.open_group(self._path, mode="r+").attrs.update(attrs)

    def dataset(self) -> xr.Dataset:
        stored = xr.open_zarr(self._path)
        return stored[list(self._arrays)].assign_coords(stored.coords)  # in the verb's own order


@contextlib.contextmanager
def opened(where: str | os.PathLike[str], job: Job, waiting: Any) -> Iterator[Store]:
    """The store for this scan, made if need be. While another process writes to it, `waiting` is called."""
    if not isinstance(where, str | os.PathLike) or "://" in str(where):
        raise ValueError(f"store must be a path on a disk, such as 'scan.zarr', not {where!r}.")
    path = Path(where).expanduser().resolve()
    try:
        if _is_vacant(path):
            _create(path, job)
        _check_is_own(path, job)
        lock = filelock.FileLock(path / ".lock")
        while not lock.is_locked:
            try:
                lock.acquire(timeout=POLL_SECONDS)
            except filelock.Timeout:
                waiting("Waiting for another process to finish with the store")
        try:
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
