"""Keeps compiled code in the user's cache folder. Whatever goes wrong here costs time, and nothing else.

An entry is one file, named for its key: a checksum, and then a pickle. It is written under another name and moved into
place, so processes need no locks. Its time of modification is the time of its last use.
"""

import contextlib
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

# Some thousands of fused kernels, or some hundreds of XLA's.
MOST_BYTES = 500_000_000
# A draft so old belongs to a process that was killed.
_ABANDONED_SECONDS = 3600
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The folder may be one that holds the user's own files too. Only these names are ever removed.
_ENTRY_NAME = re.compile(r"[0-9a-f]{64}\.jaxstage")
_DRAFT_NAME = re.compile(r"\w+\.jaxstage-draft")


def folder() -> Path | None:
    """Where JAXSTAGE_CACHE says, or else where the system keeps a user's caches. None if the cache is off."""
    chosen = os.environ.get("JAXSTAGE_CACHE", "")
    if chosen.lower() == "off":
        return None
    try:
        return Path(chosen).expanduser() if chosen else _usual_folder()
    except RuntimeError:  # the user has no home
        return None


def _usual_folder() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local") / "jaxstage" / "Cache"
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "jaxstage"
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "jaxstage"


def _path(place: Path, key: str) -> Path:
    return place / f"{hashlib.sha256(key.encode()).hexdigest()}.jaxstage"


def _checksum(key: str, content: bytes) -> bytes:
    """With the key, so that one entry cannot pass for another."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is run as code, so nobody else may have written it. On Windows the folder's own rights see to that."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def load(key: str) -> Any:
    """What was saved under the key, or None."""
    if (place := folder()) is None:
        return None
    path = _path(place, key)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _checksum(key, content):
            return None
        value = pickle.loads(content)
    except Exception:  # absent or unreadable, or it names something that this process lacks
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return value


def save(key: str, value: Any) -> None:
    """Keep the value, if it can be pickled and the folder can be written."""
    if (place := folder()) is None:
        return
    try:
        content = pickle.dumps(value)
    except Exception:  # pickle raises errors of many kinds
        return
    if len(content) > MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        _write(_path(place, key), _checksum(key, content) + content)
        _trim(place)


def _write(path: Path, content: bytes) -> None:
    """Not flushed to the disk: after a power cut, the checksum finds what was lost."""
    descriptor, draft = tempfile.mkstemp(".jaxstage-draft", dir=path.parent)  # which only its owner may read or write
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(place: Path) -> None:
    """Remove abandoned drafts, and the entries least recently used until the rest fit."""
    entries = []
    for file in list(os.scandir(place)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if _ENTRY_NAME.fullmatch(file.name):
                entries.append((file.stat().st_mtime, file.stat().st_size, file.path))
            elif _DRAFT_NAME.fullmatch(file.name) and file.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                os.unlink(file.path)
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)
