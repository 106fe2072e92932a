"""Checks every kind of kernel on this machine's GPU, and then times it: `python -m benchmarks.card`.

It installs nothing, and needs no network. Each piece of work is a process of its own, so that kernels compile side by
side, JAX's hold on the card's memory ends with it, and it can be stopped when the time is up.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxstage as js
from jaxstage import checkup
from jaxstage.engine import cuda
from jaxstage.engine.resources import cores

from . import gpu_cases, odes
from .ode_models import MODEL_ONE
from .timing import seconds

Report = dict[str, Any]

# Seconds from the start, by which the checks and then the timings end. A process holds about 1 GB of the card.
_CHECKED_BY, _TIMED_BY, _MOST_PROCESSES = 240, 465, 12
_VERBS_A_PROCESS = 4  # which share some of their kernels
# These hold the code of the age-structured equilibrium again, and would take minutes to assemble.
_LEFT_OUT = {("ages", "equilibria"), ("ages", "sensitivity"), ("ages", "fit_equilibrium")}
_TRIAL_SIDE = 32  # of the grid on which each solver's tolerance is chosen
_SOLVERS = ("cuda", "auto", "fused", "diffrax")


# The work of one process


def _devices() -> Report:
    return dict(text=", ".join(map(str, cuda.required_gpus())))


def _closed_forms() -> Report:
    for problem in checkup.PROBLEMS:
        verdict = checkup.verdict("cuda", problem)
        if not verdict.is_right:
            raise AssertionError(verdict)
    return dict(text="right")


def _compared(scans: Sequence[Callable[[str], xr.Dataset]]) -> Report:
    cuda.placement.MINOR_SHARE = 0  # so that even a rare pass goes to the card
    for scan in scans:
        xr.testing.assert_equal(scan("cuda"), scan("fused"))
    return dict(text="the CPU's bits")


def _verbs(kind: str, verbs: list[str], count: int) -> Report:
    return _compared([partial(gpu_cases.run, kind, verb, count=count) for verb in verbs])


def _small_map(side: int) -> Report:
    """It leaves its kernels in the caches, for the timing."""
    return _compared([partial(gpu_cases.predator_map, side)])


def _timed(solve: Callable[[], Any], note: str = "") -> Report:
    """The better of two runs after the first, or the second alone if that is slow."""
    result, best = solve(), seconds(solve)
    report = dict(seconds=best if best > 5 else min(best, seconds(solve)), note=note)
    if not isinstance(result, xr.Dataset):
        return report
    numbers = (np.where(x.isnull(), np.nan, x) if x.dtype.kind == "f" else x.astype(str) for x in result.values())
    digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in numbers)).hexdigest()
    return report | dict(digest=digest, note=", ".join(filter(None, [result.attrs["backend"], note])))


def _model_one(solver: str, side: int) -> Report:
    """At the loosest tolerance that is accurate enough on a coarse grid."""
    trial, work = replace(MODEL_ONE, side=min(side, _TRIAL_SIDE)), replace(MODEL_ONE, side=side)
    exact = odes.checked(trial, trial.states(odes.ours(trial, "fused", 1e-13)()))
    errors = partial(odes.relative_errors, trial, exact)
    if solver != "diffrax":
        tolerance, note = odes.loosest(partial(odes.ours, trial, "fused"), errors)
        return _timed(odes.ours(work, solver, tolerance), note)
    with jax.enable_x64(True):
        tolerance, note = odes.loosest(odes.with_diffrax(trial), errors)
        return _timed(odes.with_diffrax(work)(tolerance), f"on {jax.devices()[0].device_kind}, {note}")


def _map(backend: str, side: int) -> Report:
    return _timed(partial(gpu_cases.predator_map, side, backend))


def serve() -> None:
    name, *arguments = json.loads(sys.argv[1])
    try:
        print(json.dumps(globals()[name](*arguments)))
    except cuda.Unusable as error:
        sys.exit(error.fault)


# The whole


class _Session:
    """`prelude` is code that each process runs first."""

    def __init__(self, cache: str, prelude: str) -> None:
        self._began, self._code = time.monotonic(), f"{prelude}\nfrom benchmarks.card import serve\nserve()"
        self._variables = {**os.environ, "JAXSTAGE_CACHE": cache}
        self.failures: list[str] = []

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def run(self, title: str, deadline: float, function: Callable[..., Report], *arguments: Any) -> Report:
        command = [sys.executable, "-c", self._code, json.dumps([function.__name__, *arguments])]
        options = dict(cwd=Path(__file__).parents[1], env=self._variables, capture_output=True, encoding="utf-8")
        try:
            ended = subprocess.run(command, timeout=max(0, deadline - self.elapsed), **options)
        except subprocess.TimeoutExpired:
            return self.failed(title, "it did not end in the time allowed")
        if ended.returncode:
            return self.failed(title, ended.stderr.strip()[-800:] or f"it ended with the code {ended.returncode}")
        return json.loads(ended.stdout.splitlines()[-1])

    def failed(self, title: str, cause: str) -> Report:
        self.failures.append(title)
        print(f"FAILED: {title}: {cause}", flush=True)
        return {}


def _check(session: _Session, kinds: Sequence[str], count: int) -> None:
    """The longest come first."""
    jobs: list[tuple[Any, ...]] = [("the README's map", _small_map, round(count**0.5))]
    for kind in sorted(kinds, key=lambda kind: kind != "ages"):
        verbs = [verb for verb in gpu_cases.KINDS[kind].verbs.split() if (kind, verb) not in _LEFT_OUT]
        step = 1 if kind == "ages" else _VERBS_A_PROCESS
        groups = (verbs[first : first + step] for first in range(0, len(verbs), step))
        jobs += [(f"{kind}: {', '.join(group)}", _verbs, kind, group, count) for group in groups]

    def check(title: str, *job: Any) -> None:
        if report := session.run(title, _CHECKED_BY, *job):
            print(f"  {title:<72}{report['text']}", flush=True)

    with ThreadPoolExecutor(min(cores(), _MOST_PROCESSES)) as pool:
        list(pool.map(lambda job: check(*job), [*jobs, ("closed forms, and a run of many launches", _closed_forms)]))


def _time(session: _Session, side: int) -> None:
    """One at a time. diffrax, which may be slow, comes last; it has nothing like the README's map."""
    rows: dict[str, dict[str, Report]] = {"Model I": {}, "the README's map": {}}
    for solver in _SOLVERS:
        for (title, row), function in zip(rows.items(), (_model_one, _map)):
            is_possible = (solver, function) != ("diffrax", _map)
            if is_possible and (report := session.run(f"{title}, {solver}", _TIMED_BY, function, solver, side)):
                row[solver] = report
    print(f"\n{f'{side:,} × {side:,} parameter sets':<40}{'seconds':>9}{'over cuda':>11}")
    names = dict(fused=f"{cores()} cores", diffrax="vmapped diffrax")
    for title, row in rows.items():
        for solver, report in row.items():
            ratio = f"{report['seconds'] / row['cuda']['seconds']:.3g}" if "cuda" in row else ""
            print(f"{title:<20}{names.get(solver, solver):<20}{report['seconds']:>9.3g}{ratio:>11}   {report['note']}")
    for title, row in rows.items():
        if len({report["digest"] for report in row.values() if "digest" in report}) > 1:
            session.failed(title, "the results of the GPU and of the cores differ")


def main(arguments: Sequence[str] | None = None, prelude: str = "") -> int:
    """The exit code, which is 1 if anything is wrong or unfinished."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.card", description=__doc__.partition(":")[0])
    parser.add_argument("--sets", type=int, default=4096, help="the parameter sets of each check")
    parser.add_argument("--side", type=int, default=1000, help="of the grids that are timed")
    parser.add_argument("--kinds", nargs="*", choices=list(gpu_cases.KINDS), default=list(gpu_cases.KINDS))
    options = parser.parse_args(arguments)
    if min(options.sets, options.side) < 1:
        parser.error("--sets and --side must be at least 1")
    with tempfile.TemporaryDirectory() as cache:
        session = _Session(cache, prelude)
        if not (devices := session.run("finding a GPU", _CHECKED_BY, _devices)):
            return 1
        print(f"{devices['text']}; jaxstage {js.__version__}, JAX {jax.__version__}; {options.sets:,} sets a check")
        _check(session, options.kinds, options.sets)
        _time(session, options.side)
    outcome = f"FAILED: {'; '.join(session.failures)}" if session.failures else "Every result equals the CPU's"
    print(f"\n{outcome}. It took {session.elapsed:.0f} s.")
    return int(bool(session.failures))


if __name__ == "__main__":
    sys.exit(main())
