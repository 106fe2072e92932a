"""Makes virtual environments with jaxstage in them. One that is half made, damaged or moved is made again."""

import hashlib
import os
import re
import subprocess
import sys
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import interpreter

ROOT = Path(__file__).resolve().parents[1]
# Heyoka's source would need a C++ compiler and LLVM.
_PIP_INSTALL = ("-m", "pip", "install", "-q", "--disable-pip-version-check", "--only-binary=heyoka")
# Pip takes a damaged package for a sound one, so this looks for every file that a package lists.
_IS_SOUND = f"""
import csv, os, sys, sysconfig, pathlib, pip
assert os.path.samefile(sys.prefix, sys.argv[1]) and sys.version_info >= {interpreter.OLDEST}
for record in pathlib.Path(sysconfig.get_path("purelib")).glob("*.dist-info"):
    names = [row[0] for row in csv.reader((record / "RECORD").read_text("utf-8").splitlines()) if row]
    assert all(name.endswith(".pyc") or os.path.exists(os.path.join(record.parent, name)) for name in names)
"""
# The extras that users run jaxstage with, and whose lower bounds are tested with those of the core.
_BOUNDED_EXTRAS = ("zarr", "cluster")


@dataclass(frozen=True)
class Environment:
    folder: Path
    extras: str = ""
    pins: tuple[str, ...] = ()
    base: str = ""  # the Python to make it from; by default, any that is new enough

    @property
    def python(self) -> Path:
        return self.folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    def prepare(self) -> str:
        """Do whatever is still to do, and give the path of the environment's Python."""
        try:
            if not self._is_sound():
                self._make(self.base or interpreter.require())
            self._install()
        except OSError as error:
            sys.exit(f"Could not set up {self.folder}: {error}")
        except KeyboardInterrupt:
            print("Interrupted. Run this again to finish setting up.", file=sys.stderr)
            sys.exit(130)
        return str(self.python)

    def _is_sound(self) -> bool:
        place = self.folder / "place"  # where it was made, which is written into its scripts
        has_moved = place.exists() and place.read_bytes() != bytes(self.folder.resolve())
        check = [self.python, "-I", "-c", _IS_SOUND, self.folder]
        return self.python.exists() and not has_moved and not subprocess.run(check, capture_output=True).returncode

    def _make(self, base: str) -> None:
        """This empties the folder, so it must be a virtual environment, and not a link to one, or hold no file."""
        is_ours = (self.folder / "pyvenv.cfg").exists() or not any(x.is_file() for x in self.folder.rglob("*"))
        if self.folder.is_symlink() or self.folder.is_file() or not is_ours:
            sys.exit(f"{self.folder} has no Python that jaxstage can use, and was not made here. Move it away.")
        print(f"Making {self.folder.name}", file=sys.stderr)
        if subprocess.call([base, "-I", "-m", "venv", "--clear", self.folder], stdout=sys.stderr):
            sys.exit(f"Could not make {self.folder}, for the reason above.")

    def _install(self) -> None:
        receipt = self.folder / f"installed-{self.extras or 'core'}"
        request = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + repr(self.pins).encode()).digest()
        if receipt.exists() and receipt.read_bytes() == request:
            return
        print(f"Installing jaxstage into {self.folder.name}", file=sys.stderr)
        (self.folder / "place").write_bytes(bytes(self.folder.resolve()))
        project = f".[{self.extras}]" if self.extras else "."
        # Python compiles the few modules that it imports and keeps the byte code, unless it is told to keep none.
        byte_code = "--compile" if os.environ.get("PYTHONDONTWRITEBYTECODE") else "--no-compile"
        command = [self.python, "-I", *_PIP_INSTALL, byte_code, "--editable", project, *self.pins]
        if subprocess.call(command, cwd=ROOT, stdout=sys.stderr):
            sys.exit(
                f"Could not install jaxstage into {self.folder}, for the reason above. Run this again once that is "
                "mended. README.md names the platforms that its dependencies have wheels for."
            )
        receipt.write_bytes(request)


def lowest_versions() -> tuple[str, ...]:
    """Each direct dependency, pinned to its lower bound in pyproject.toml."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    optional = [entry for extra in _BOUNDED_EXTRAS for entry in project["optional-dependencies"][extra]]
    pins = []
    for requirement in project["dependencies"] + optional:
        versions, separator, marker = requirement.partition(";")
        bounded = re.match(r"([\w.-]+).*?[>=~]=\s*([\w.]+)", versions)
        if bounded is None:
            sys.exit(f"pyproject.toml gives {requirement} no lower bound. Add one with >=.")
        pins.append(f"{bounded[1]}=={bounded[2]}{separator}{marker}")
    return tuple(pins)


def usual(extras: str = "") -> Environment:
    """The folder .venv, which all the scripts share."""
    return Environment(ROOT / ".venv", extras)


def use_utf8() -> None:
    """For the programs started from here. They print Greek letters, which a pipe on Windows would refuse."""
    os.environ.setdefault("PYTHONUTF8", "1")


def run(extras: str, arguments: Sequence[str], folder: Path | None = None) -> NoReturn:
    """Set up .venv, and go on as its Python. `folder` is where to run, if not where the user is."""
    python = usual(extras).prepare()
    use_utf8()
    if folder is not None:
        os.chdir(folder)
    interpreter.become([python, *arguments])
