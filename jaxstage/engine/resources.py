"""The cores and the memory that this process may use, within any container's or scheduler's limits."""

import functools
import math
import os
from pathlib import Path


def _control_group(name: str) -> list[list[str]]:
    """The words of that limit in this process's Linux control group and in those above it."""
    root, found = Path("/sys/fs/cgroup"), []
    try:
        own = root / Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":", 2)[2].lstrip("/")
    except (OSError, IndexError):
        return []
    for folder in (own, *own.parents):
        if folder.is_relative_to(root) and os.access(folder / name, os.R_OK):
            found.append((folder / name).read_text().split())
    return [words for words in found if words and words[0].isdigit()]


@functools.cache
def _core_quota() -> float:
    return min((math.ceil(int(quota) / int(period)) for quota, period in _control_group("cpu.max")), default=math.inf)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _core_quota()))


def free_memory() -> int:
    import psutil  # only a large result asks

    limits = [int(words[0]) - psutil.Process().memory_info().rss for words in _control_group("memory.max")]
    return min([psutil.virtual_memory().available, *limits])


def readable_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"
