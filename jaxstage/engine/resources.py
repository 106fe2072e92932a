"""The cores and the memory that this process may use, within any container's or scheduler's limits."""

import contextlib
import functools
import math
import os
from pathlib import Path

_ROOT, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _limits(controller: str, *names: str) -> list[list[int]]:
    """The numbers in those files, for each Linux control group that sets them, from this process's own upward.

    Version 1 has a tree for each controller. Version 2 has one for all, whose controller is "".
    """
    found = []
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIPS.read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents) if controller in controllers.split(",") else ():
                with contextlib.suppress(OSError, ValueError):  # a container hides the group, or the limit is "max"
                    text = " ".join((_ROOT / controller / folder / name).read_text("utf-8") for name in names)
                    found.append([int(word) for word in text.split()])
    return [numbers for numbers in found if numbers and numbers[0] > 0]


@functools.cache
def _core_quota() -> float:
    quotas = _limits("", "cpu.max") + _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min((math.ceil(quota / period) for quota, period in quotas), default=math.inf)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _core_quota()))


def free_memory() -> int:
    import psutil  # only a large result asks

    limits = _limits("", "memory.max") + _limits("memory", "memory.limit_in_bytes")
    held = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(max(0, limit - held) for (limit,) in limits)])


def readable_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"
