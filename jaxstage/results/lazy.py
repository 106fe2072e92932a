"""Reads a store on demand, and gives its own numbers or none.

Zarr knows a store by its path alone, and gives fill values for any file that is absent. Left to itself, it would give
NaN with the status ok for a chunk that is lost, and another scan's numbers for a store that was replaced.
"""

import functools
import hashlib
import itertools
import json
import math
import os
import re
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..status import PENDING
from .spelling import folded

try:
    import google_crc32c
    import zarr
except ImportError:
    raise ImportError("A store needs Zarr. Install jaxstage with its extra [zarr].") from None

Index = tuple[int, ...]  # of a chunk, along the dimensions of the space
_LAYOUT = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs")
_CHECKSUM_BYTES = 4


class StoreChanged(OSError):
    """What lies at a store's path is not what was there when it was opened."""


def described(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A store's attributes, and the metadata of each array."""
    root = json.loads((path / "zarr.json").read_bytes())
    arrays = (root.get("consolidated_metadata") or {}).get("metadata")
    return root["attributes"], arrays or {x.parent.name: json.loads(x.read_bytes()) for x in path.glob("*/zarr.json")}


@functools.lru_cache
def _facts(path: Path, stamp: object) -> frozenset[bytes]:
    """Which scan a store holds, and in what arrays. Notes and further arrays do no harm."""
    attrs, arrays = described(path)
    scan = [attrs.get("jaxstage_version"), attrs.get("fingerprint")]
    facts = [scan, *([name, *map(array.get, _LAYOUT)] for name, array in arrays.items())]
    return frozenset(hashlib.sha256(json.dumps(fact, sort_keys=True).encode()).digest() for fact in facts)


def _is_intact(content: bytes) -> bool:
    """Zarr's codec crc32c ends a file with the checksum of the rest."""
    checksum = google_crc32c.value(content[:-_CHECKSUM_BYTES])
    return bool(checksum.to_bytes(_CHECKSUM_BYTES, "little") == content[-_CHECKSUM_BYTES:])


def _is_variable(array: dict[str, Any]) -> bool:
    """The engine writes variables. xarray writes coordinates, as text, int64, or floats with a _FillValue."""
    return array["data_type"] in ("float64", "bool", "int8", "int32") and "_FillValue" not in array["attributes"]


def is_scan(path: Path) -> bool:
    """Whether a scan wrote this folder, as opposed to xarray or anything else."""
    try:
        attrs, arrays = described(path)
        return "fingerprint" in attrs and any(_is_variable(x) and x["data_type"] == "float64" for x in arrays.values())
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return False


class Contents:
    """What a scan's store held when it was opened. Arrays go by the names of their folders."""

    def __init__(self, path: Path) -> None:
        self.path, self._seal = path, self._present_facts(path)
        self.attrs, self.metadata = described(path)
        self.renamed: dict[str, str] = json.loads(self.attrs.get("renamed", "{}"))
        self.has_checksums = "arrays" in self.attrs  # the two came in the same release
        names = json.loads(self.attrs["arrays"]) if self.has_checksums else self._likely_order()
        if lost := [name for name in names if name not in self.metadata]:
            raise StoreChanged(f"The store {str(path)!r} has lost its folder {lost[0]!r}. Run the scan into a new one.")
        self.variables = [name for name in names if _is_variable(self.metadata[name])]
        self.coords = [name for name in names if name not in self.variables]
        self.arrays = {name: self._array(name) for name in names}
        self._check_folders()

    def _array(self, name: str) -> Any:
        place = zarr.storage.StorePath(zarr.storage.LocalStore(self.path), name)
        # Zarr would otherwise leave out a chunk that holds only fill values, as if it were lost.
        return zarr.Array.from_dict(place, self.metadata[name]).with_config({"write_empty_chunks": True})

    def _likely_order(self) -> list[str]:
        """For a store that does not list its arrays: the model's own names first, and the status last."""
        own = list(json.loads(self.attrs["fixed"]))
        ranks = {**{name: i for i, name in enumerate(own)}, "status": len(own) + 1}
        return sorted(self.metadata, key=lambda name: ranks.get(self.renamed.get(name, name), len(own)))

    def _check_folders(self) -> None:
        """A copy to a disk that ignores case merges folders. That does no harm unless their chunks share names."""
        folders = {name: (self.path / name).stat() for name in self.arrays if (self.path / name).exists()}
        for first, second in itertools.combinations(folders, 2):
            keys = {self.metadata[name]["chunk_key_encoding"]["name"] for name in (first, second)}
            if len(keys) == 1 and folded(first) == folded(second) and os.path.samestat(folders[first], folders[second]):
                raise ValueError(
                    f"The store {str(self.path)!r} has both {first!r} and {second!r}, which this disk takes for one "
                    "name, so the one has overwritten the other. Use it on the disk where it was made."
                )

    @staticmethod
    def _present_facts(path: Path) -> frozenset[bytes]:
        found = (path / "zarr.json").stat()  # so that the file is read only if it has changed
        return _facts(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))

    def check_is_in_place(self, when: str) -> None:
        try:
            fault = "" if self._seal <= self._present_facts(self.path) else "replaced by something else"
        except (FileNotFoundError, NotADirectoryError):
            fault = "deleted or moved"
        except (ValueError, KeyError, TypeError, AttributeError):
            fault = "replaced by something else"
        if fault:
            raise StoreChanged(f"The store {str(self.path)!r} was {fault} {when}")

    def file(self, name: str, index: Index) -> Path:
        array = self.arrays[name]
        return Path(self.path, name, array.metadata.encode_chunk_key(index + (0,) * (array.ndim - len(index))))

    def _is_sound(self, name: str, index: Index, thorough: bool) -> bool:
        array, file = self.arrays[name], self.file(name, index)
        if not file.is_file():
            return False
        if not thorough and name in self.variables and array.dtype == np.float64:  # which is not compressed
            return bool(file.stat().st_size == 8 * math.prod(array.chunks) + _CHECKSUM_BYTES * self.has_checksums)
        if self.has_checksums:
            return _is_intact(file.read_bytes())
        try:
            array.get_block_selection(index) if index else array[...]
        except (ValueError, RuntimeError):
            return False
        return True

    def unsound_coords(self) -> Iterator[str]:
        for name in self.coords:
            array = self.arrays[name]
            # Without checksums, a chunk that holds only zero or empty text was never written.
            may_be_blank = array.dtype.kind not in "fi" or (array.dtype.kind == "i" and array.size == 1)
            may_lack = may_be_blank and not self.has_checksums
            written = (at for at in np.ndindex(array.cdata_shape) if not may_lack or self.file(name, at).exists())
            if not all(self._is_sound(name, at, thorough=True) for at in written):
                yield name

    def finished(self, thorough: bool) -> Iterator[tuple[Index, np.ndarray]]:
        """Each chunk whose files are all sound, with its statuses. If not `thorough`, floats are judged by their size.

        Only the chunks that were written are looked at, since a large store has millions that were not.
        """
        status, folder = self.arrays["status"], self.path / "status"
        for file in folder.glob("c" + "/*" * status.ndim):
            if all(number.isdecimal() for number in file.relative_to(folder).parts[1:]):
                index = tuple(map(int, file.relative_to(folder).parts[1:]))
                if all(self._is_sound(name, index, thorough) for name in self.variables):
                    codes = np.ravel(status.blocks[index] if index else status[()])
                    if not (codes == PENDING).any():
                        yield index, codes

    def dataset(self, finished: Container[Index] | None = None, with_dask: bool = True) -> xr.Dataset:
        """As in memory, whatever names the disk has forced on the store. By default every chunk is `finished`.

        Without Dask, whatever is asked for is read by this process.
        """
        store = _SealedStore(self, finished)
        stored = xr.open_zarr(store) if with_dask else xr.open_zarr(store, chunks=None)
        variables = {name: stored.variables[name].drop_encoding() for name in self.arrays}
        variables |= {name: variables[name].compute() for name in self.coords}  # the scan held them in memory too
        result = xr.Dataset(variables, attrs=stored.attrs).set_coords(self.coords).rename(self.renamed)
        result.attrs = {k: x for k, x in result.attrs.items() if k not in ("arrays", "renamed")} | {"format_version": 1}
        result.encoding["source"] = str(self.path)
        return result


class _SealedStore(zarr.storage.LocalStore):
    """Checks the store after each read, so that no change can come between the check and the read."""

    def __init__(self, contents: Contents, finished: Container[Index] | None) -> None:
        super().__init__(contents.path, read_only=True)
        self._contents, self._finished, self._rank = contents, finished, contents.arrays["status"].ndim

    def with_read_only(self, read_only: bool = False) -> Any:
        return self if read_only else zarr.storage.LocalStore(self.root)

    async def get(self, key: str, *args: Any, **keywords: Any) -> Any:
        return self._checked(key, await super().get(key, *args, **keywords))

    def get_sync(self, key: str, **keywords: Any) -> Any:
        return self._checked(key, super().get_sync(key, **keywords))

    def _checked(self, key: str, content: Any) -> Any:
        when = "after this result was opened from it. Run the scan again, and .load() a result that is to outlive it."
        self._contents.check_is_in_place(when)
        name, _, chunk = key.partition("/")
        if name not in self._contents.variables or not re.fullmatch(r"[c\d/.]+", chunk):
            return content
        index = tuple(map(int, re.findall(r"\d+", chunk)))[: self._rank]
        if self._finished is not None and index not in self._finished:
            return None
        if content is None or (self._contents.has_checksums and not _is_intact(content.to_bytes())):
            raise StoreChanged(
                f"The chunk {key!r} of the store {str(self.root)!r} is lost or damaged, or the store was begun anew. "
                "The call that made the store computes it again."
            )
        return content
