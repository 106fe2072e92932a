"""Where a store's arrays lie on a disk.

Zarr keeps each array in a folder of the array's name. But macOS and Windows take `n` and `N` for one name, macOS does
so for the two ways to encode `é`, and Windows forbids some names altogether. On such a disk, those arrays get other
names. A disk that tells all names apart keeps them as they are, so that plain xarray finds what the verb returns.
"""

import itertools
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..results.spelling import folded

# Zarr's two ways to name chunks: c/0/0, and 0.0.
_USUAL_KEYS, _OTHER_KEYS = {"name": "default"}, {"name": "v2", "configuration": {"separator": "."}}
# Bytes. File systems allow 255, and the rest is for the suffix that makes a name unique.
_LONGEST_NAME = 240
_FORBIDDEN_EVERYWHERE = re.compile(r"[/\\\0]|^(\.*|\.lock|zarr\.json|.*\.partial)$", re.IGNORECASE)
_FORBIDDEN_ON_WINDOWS = re.compile(
    r'[<>:"|?*\x00-\x1f]|[ .]$|^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)', re.IGNORECASE
)


def layout(arrays: Sequence[str], dims: Iterable[str], trial: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """Each array's folder, and how its chunks are named. `trial` is a free path on the store's disk.

    Of two `arrays` that are spelt alike, the earlier keeps its name. If the later can too, it gets other names for its
    chunks, so that the two stay apart in a copy to a disk that merges their folders.
    """
    folders: dict[str, str] = {}
    keys: dict[str, Any] = dict.fromkeys(arrays, _USUAL_KEYS)
    for name in arrays:
        alike = [other for other in folders.values() if folded(other) == folded(name)]
        if _is_forbidden(name, trial) or len(alike) > 1 or (alike and _are_one_name(alike[0], name, trial)):
            folders[name] = _substitute(name, [*arrays, *dims, *folders.values()])
        else:
            folders[name], keys[name] = name, _OTHER_KEYS if alike else _USUAL_KEYS
    return folders, keys


def _is_forbidden(name: str, trial: Path) -> bool:
    if _FORBIDDEN_EVERYWHERE.search(name) or len(name.encode()) > _LONGEST_NAME:
        return True
    return bool(_FORBIDDEN_ON_WINDOWS.search(name)) and (os.name == "nt" or _are_one_name("a", "A", trial))


def _are_one_name(first: str, second: str, trial: Path) -> bool:
    try:
        (trial / first).mkdir(parents=True)
        return (trial / second).exists()
    finally:
        shutil.rmtree(trial, ignore_errors=True)


def _substitute(name: str, in_use: Iterable[str]) -> str:
    """One that any disk accepts: `n_` for `n`, or `n_2` if that is taken."""
    stem, taken = re.sub(r"\W", "_", name).encode()[:_LONGEST_NAME].decode(errors="ignore"), set(map(folded, in_use))
    candidates = (f"{stem}_{number}" for number in itertools.chain([""], itertools.count(2)))
    return next(candidate for candidate in candidates if folded(candidate) not in taken)
