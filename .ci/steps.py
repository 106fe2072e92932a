"""The checks of .ci/run, as named steps."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import environments
import interpreter
from environments import ROOT, Environment

STEPS = {
    "lint": "ruff's checks and its layout",
    "types": "mypy",
    "papers": "the experiments, each of which checks a paper's results",
    "xla": "some tests with XLA set as users have it, since the others make it compile quickly",
    "quick": "the tests that scripts/test runs",
    "slow": "the tests marked slow",
    "lowest": "the quick tests again, on Python 3.11 with each direct dependency at its lower bound",
}
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Each process holds its own copy of JAX and of the compiled code, so more would run short of memory.
_WORKERS = min(_CORES, 4)
# The step lowest runs on the first. The others run on the second, for which pip finds the newest release of JAX.
_OLD_PYTHON, _NEW_PYTHON = "3.11", "3.13"
_QUICK, _SLOW, _BOTH = "not slow and not exhaustive", "slow and not exhaustive", "not exhaustive"


@dataclass(frozen=True)
class Check:
    """One run of Python, which passes if it exits with 0."""

    name: str
    arguments: Sequence[str]
    variables: Mapping[str, str] = field(default_factory=dict)


def single_core_checks(step: str, figures: str) -> list[Check]:
    """Those of a step that keep one core busy, and so run side by side."""
    papers = sorted(ROOT.glob("experiments/*_[0-9][0-9][0-9][0-9].py"))
    xla_tests = ["tests/verbs/test_equilibrium.py", "tests/verbs/test_sizes.py", "-k", "revilla_model_1 or xla_calls"]
    checks = {
        "lint": [
            Check("lint: rules", ["-m", "ruff", "check", "."]),
            Check("lint: layout", ["-m", "ruff", "format", "--check", "."]),
        ],
        "types": [Check("types", ["-m", "mypy"])],
        "papers": [Check(f"papers: {paper.stem}", [str(paper), "--out", figures]) for paper in papers],
        "xla": [Check("xla", ["-m", "pytest", "-q", *xla_tests], variables={"XLA_FLAGS": ""})],
    }
    return checks.get(step, [])


def tests(name: str, marks: str) -> Check:
    """On every core. A worker takes neighbouring tests, which share kernels, and helps the others when it is done."""
    workers = ["--numprocesses", str(_WORKERS), "--dist", "worksteal"]
    return Check(name, ["-m", "pytest", "-q", "--durations=10", *workers, "-m", marks])


def chosen_tests(steps: Sequence[str]) -> Check | None:
    """The quick and the slow make one run, so that the kernels which they share compile once."""
    if "quick" in steps:
        return tests("quick and slow", _BOTH) if "slow" in steps else tests("quick", _QUICK)
    return tests("slow", _SLOW) if "slow" in steps else None


def environment(version: str, pins: tuple[str, ...] = ()) -> Environment | None:
    """None if that Python is not installed."""
    base = interpreter.of_version(version)
    return Environment(ROOT / f".venv-{'lowest' if pins else 'newest'}", "dev", pins, base) if base else None


class Log:
    """Runs checks, and keeps the outcome and the time of each."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.failures: list[str] = []

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        outcome = "FAILED" if name in self.failures else "ok"
        line = f"{time.monotonic() - start:6.0f} s  {outcome:7}  {name}"
        self.lines.append(line)
        print(line, flush=True)

    def prepare(self, environment: Environment) -> str:
        with self.timed(f"setting up {environment.folder.name}"):
            return environment.prepare()

    def run(self, python: str, check: Check, *, is_alone: bool) -> None:
        """The output of a check that runs beside others is held back until it ends."""
        held = {} if is_alone else dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8")
        with self.timed(check.name):
            variables = {**os.environ, **check.variables}
            ended = subprocess.run([python, *check.arguments], cwd=ROOT, env=variables, errors="replace", **held)
            print(ended.stdout or "", end="", flush=True)
            if ended.returncode:
                self.failures.append(check.name)


def _run(steps: Sequence[str], newest: Environment | None, lowest: Environment | None, log: Log) -> None:
    """Cheap checks come first, and the tests do not start if one of them fails."""
    with tempfile.TemporaryDirectory() as figures:
        pool = ThreadPoolExecutor(_WORKERS)
        try:
            second = pool.submit(log.prepare, lowest) if lowest else None
            python = log.prepare(newest) if newest else ""
            checks = [check for step in steps for check in single_core_checks(step, figures)]
            list(pool.map(lambda check: log.run(python, check, is_alone=False), checks))
            lowest_python = second.result() if second else None
        finally:
            pool.shutdown(cancel_futures=True)  # after Ctrl-C, nothing more starts
    if not log.failures and (check := chosen_tests(steps)):
        log.run(python, check, is_alone=True)
    if not log.failures and lowest_python:
        log.run(lowest_python, tests("lowest", _QUICK), is_alone=True)


def _named_steps() -> list[str]:
    parser = argparse.ArgumentParser(
        prog=str(Path(".ci", "run")),
        description="Sets up what the checks need, runs them, and prints the time of each.",
        epilog="steps:\n" + "\n".join(f"  {name:8}{meaning}" for name, meaning in STEPS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", help="the steps to run; by default, all")
    named = parser.parse_args().steps
    if unknown := [name for name in named if name not in STEPS]:
        parser.error(f"there is no step {unknown[0]!r}. Choose from {', '.join(STEPS)}.")
    return named


def main() -> None:
    named, log = _named_steps(), Log()
    steps = [step for step in STEPS if step in named or not named]
    environments.use_utf8()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts would compile its imports anew
    sys.stdout.reconfigure(errors="backslashreplace")
    interpreter.require()
    newest = lowest = None
    if steps != ["lowest"] and not (newest := environment(_NEW_PYTHON)):
        newest = environments.usual("dev")
        log.lines.append(f"{'':10}skipped  Python {_NEW_PYTHON}: it is not installed, so the checks ran in .venv.")
    if "lowest" in steps and not (lowest := environment(_OLD_PYTHON, environments.lowest_versions())):
        reason = f"it needs Python {_OLD_PYTHON}. Install that, or set PYTHON to its path."
        if named:
            sys.exit(f"The step lowest cannot run: {reason}")
        log.lines.append(f"{'':10}skipped  lowest: {reason}")
    start = time.monotonic()
    try:
        _run(steps, newest, lowest, log)
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
    print("", *log.lines, f"{time.monotonic() - start:6.0f} s  in all", sep="\n", flush=True)
    if log.failures:
        sys.exit(f"Failed: {', '.join(log.failures)}. Any later steps were not run.")
