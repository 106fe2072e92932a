"""Clocks, and the lines that the benchmarks print."""

import json
import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from typing import Any

_LONG_SECONDS = 10


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def warm(work: Callable[[], Any], budget: float = 2.0) -> float:
    """The best of at least three runs, or of as many as begin within ten seconds, after one that compiles."""
    work()
    times: list[float] = []
    while (len(times) < 3 and sum(times) < _LONG_SECONDS) or (sum(times) < budget and len(times) < 40):
        times.append(seconds(work))
    return min(times)


def in_new_process(code: str, cache: str = "off", before: str = "", timeout: float | None = None) -> Any:
    """Run code that sets `answer`. It finds `js`, `np`, `seconds` and `peak()`, the most memory used so far.

    `cache` is the folder of compiled code, and `before` is run before any import.
    """
    prelude = "import json, numpy as np, jaxstage as js\nfrom benchmarks.timing import peak, seconds\n"
    prelude += "js.catalog, js.simulate, js.fit\n"  # imports are no part of a call
    program = f"{before}{prelude}{textwrap.dedent(code)}\nprint(json.dumps(answer))"
    environment = {**os.environ, "JAXSTAGE_CACHE": cache}
    return json.loads(subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=timeout))


def peak() -> float:
    """In bytes. On Linux, getrusage would count the parent's memory at the time of the fork."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:
        return next(1024.0 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def measured(what: str, value: float, unit: str = "s", note: str = "") -> None:
    print(f"  {what:<58}{value:>10.4g} {unit:<3} {note}", flush=True)
