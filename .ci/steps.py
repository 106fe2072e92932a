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
    "types": "mypy, on Python 3.11",
    "papers": "the experiments, each of which checks a paper's results",
    "xla": "some tests with XLA set as users have it, since the others make it compile quickly",
    "quick": "the tests that scripts/test runs",
    "slow": "the tests marked slow",
    "lowest": "the quick tests again, on Python 3.11 with each direct dependency at its lower bound",
}
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Each process holds its own copy of JAX and of the compiled code, so more would run short of memory.
_WORKERS = min(_CORES, 4)
# The steps run on the second, for which pip finds the newest release of JAX, but for `lowest` and `types`.
# With the stubs of NumPy 2.6, which Python 3.11 does not get, mypy takes minutes for a single file.
_OLD_PYTHON, _NEW_PYTHON = "3.11", "3.13"
_QUICK, _SLOW, _BOTH = "not slow", "slow", ""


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


def environment(step: str) -> Environment | None:
    """None if the step needs a Python that is not installed."""
    if step in ("lowest", "types"):
        base, pins = interpreter.of_version(_OLD_PYTHON), environments.lowest_versions() if step == "lowest" else ()
        return Environment(ROOT / f".venv-{step}", "dev", pins, base) if base else None
    base = interpreter.of_version(_NEW_PYTHON)
    return Environment(ROOT / ".venv-newest", "dev", (), base) if base else environments.usual("dev")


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

    def prepare(self, environment: Environment) -> None:
        with self.timed(f"setting up {environment.folder.name}"):
            environment.prepare()

    def run(self, environment: Environment, check: Check, *, is_alone: bool) -> None:
        """The output of a check that runs beside others is held back until it ends."""
        held = {} if is_alone else dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8")
        with self.timed(check.name):
            variables = {**os.environ, **check.variables}
            command = [environment.python, *check.arguments]
            ended = subprocess.run(command, cwd=ROOT, env=variables, errors="replace", **held)
            print(ended.stdout or "", end="", flush=True)
            if ended.returncode:
                self.failures.append(check.name)


def _run(steps: Mapping[str, Environment], log: Log) -> None:
    """Cheap checks come first, and the tests do not start if one of them fails."""
    with tempfile.TemporaryDirectory() as figures:
        pool = ThreadPoolExecutor(_WORKERS)
        try:
            list(pool.map(log.prepare, dict.fromkeys(steps.values())))
            checks = [(steps[step], check) for step in steps for check in single_core_checks(step, figures)]
            list(pool.map(lambda pair: log.run(*pair, is_alone=False), checks))
        finally:
            pool.shutdown(cancel_futures=True)  # after Ctrl-C, nothing more starts
    if not log.failures and (check := chosen_tests(list(steps))):
        log.run(steps.get("quick") or steps["slow"], check, is_alone=True)
    if not log.failures and "lowest" in steps:
        log.run(steps["lowest"], tests("lowest", _QUICK), is_alone=True)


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
    environments.use_utf8()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts would compile its imports anew
    sys.stdout.reconfigure(errors="backslashreplace")
    interpreter.require()
    steps = {}
    for step in (step for step in STEPS if step in named or not named):
        reason = f"it needs Python {_OLD_PYTHON}. Install that, or set PYTHON to its path."
        if found := environment(step):
            steps[step] = found
        elif named:
            sys.exit(f"The step {step} cannot run: {reason}")
        else:
            log.lines.append(f"{'':10}skipped  {step}: {reason}")
    if environments.usual("dev") in steps.values():
        log.lines.append(f"{'':10}skipped  Python {_NEW_PYTHON}: it is not installed, so the checks ran in .venv.")
    start = time.monotonic()
    try:
        _run(steps, log)
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
    print("", *log.lines, f"{time.monotonic() - start:6.0f} s  in all", sep="\n", flush=True)
    if log.failures:
        sys.exit(f"Failed: {', '.join(log.failures)}. Any later steps were not run.")
