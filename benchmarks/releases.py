"""Runs the same program with this jaxstage and with that of an earlier commit."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


@contextmanager
def unpacked(commit: str) -> Iterator[Path | None]:
    """A folder with that commit's package. None if git cannot give it, as in a shallow clone."""
    try:
        archive = subprocess.run(["git", "archive", commit, "jaxstage"], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"git cannot give commit {commit}, so this version is timed alone.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def printed_by(program: str, source: Path) -> Any:
    """The JSON that a program prints, in a new process with the jaxstage in that folder."""
    environment = {**os.environ, "PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=source, env=environment))
