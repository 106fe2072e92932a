"""The scripts set up .venv. They do so here for a tiny project, whose one dependency is a local wheel."""

import importlib
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
"""
BACKEND = """
import os, zipfile

def wheel(folder, name, files, metadata=""):
    record = f"{name}-1.dist-info"
    files[f"{record}/METADATA"] = f"Metadata-Version: 2.1\\nName: {name}\\nVersion: 1\\n{metadata}"
    files[f"{record}/WHEEL"] = "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n"
    files[f"{record}/RECORD"] = "".join(f"{path},,\\n" for path in [*files, f"{record}/RECORD"])
    with zipfile.ZipFile(os.path.join(folder, f"{name}-1-py3-none-any.whl"), "w") as archive:
        for path, text in files.items():
            archive.writestr(path, text)
    return f"{name}-1-py3-none-any.whl"

def build_editable(folder, config_settings=None, metadata_directory=None):
    return wheel(folder, "jaxstage", {"jaxstage.pth": os.getcwd()}, "Requires-Dist: needed\\n")

if __name__ == "__main__":
    wheel(".", "needed", {"needed.py": ""})
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "a project"
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    (folder / "pyproject.toml").write_text(PROJECT, encoding="utf-8")
    (folder / "backend.py").write_text(BACKEND, encoding="utf-8")
    monkeypatch.delenv("PYTHON", raising=False)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    return folder


def set_up(project):
    return subprocess.run([sys.executable, project / "scripts/environment"], capture_output=True, text=True)


def assert_works(project):
    done = set_up(project)
    assert done.returncode == 0, done.stderr
    where = "import backend, needed; print(backend.__file__)"
    found = subprocess.check_output([done.stdout.strip(), "-I", "-c", where], text=True)
    assert (project / "backend.py").samefile(found.strip())


@pytest.mark.slow
def test_each_kind_of_damage_gives_a_new_environment(project, tmp_path, monkeypatch):
    ensurepip = pytest.importorskip("ensurepip")
    bundled = Path(ensurepip.__file__).parent / "_bundled"
    if not list(bundled.glob("pip-*.whl")):
        pytest.skip("this Python keeps its wheel of pip elsewhere")
    subprocess.run([sys.executable, project / "backend.py"], cwd=tmp_path, check=True)
    monkeypatch.setenv("PIP_FIND_LINKS", f"{tmp_path.as_uri()} {bundled.as_uri()}")

    subprocess.run([sys.executable, "-m", "venv", "--without-pip", project / ".venv"], check=True)
    assert_works(project)
    assert set_up(project).stderr == ""  # nothing is done twice

    (module,) = project.glob(".venv/**/needed.py")
    module.unlink()
    assert_works(project)

    for python in [*project.glob(".venv/bin/python*"), *project.glob(".venv/Scripts/python*")]:
        python.unlink()
    assert_works(project)
    assert_works(project.rename(tmp_path / "moved"))


@pytest.mark.parametrize("name", [".venv", ".venv/conda-meta/history", ".venv/notes.txt"])
def test_a_venv_that_is_something_else_is_left_alone(project, name):
    (project / name).parent.mkdir(parents=True, exist_ok=True)
    (project / name).write_bytes(b"mine")
    refused = set_up(project)
    assert refused.returncode == 1 and "Move it away" in refused.stderr
    assert (project / name).read_bytes() == b"mine" and not (project / ".venv/pyvenv.cfg").exists()


def test_a_wrong_choice_of_python_is_named(project, monkeypatch):
    monkeypatch.setenv("PYTHON", str(project / "absent"))
    assert "needs Python 3.11 or newer, and PYTHON=" in set_up(project).stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such shell")
@pytest.mark.parametrize("shell", [["bash"], ["sh"], []])
@pytest.mark.parametrize("script", ["scripts/bench", "scripts/demo", "scripts/environment", "scripts/test", ".ci/run"])
def test_a_script_runs_by_itself_or_under_a_shell(project, monkeypatch, shell, script):
    shutil.copytree(ROOT / ".ci", project / ".ci")
    monkeypatch.setenv("PYTHON", str(project / "absent"))  # which stops it once it is in Python
    ended = subprocess.run([*shell, f"./{script}", "lint"], cwd=project, capture_output=True, text=True)
    assert ended.returncode == 1 and ended.stderr.startswith("jaxstage needs Python 3.11 or newer, and PYTHON=")


def test_every_direct_dependency_is_pinned_at_its_lower_bound(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = declared["optional-dependencies"]
    requirements = map(Requirement, declared["dependencies"] + extras["zarr"] + extras["cluster"])
    bounds = [f"{x.name}=={bound.version}" for x in requirements for bound in x.specifier if bound.operator == ">="]
    assert list(importlib.import_module("environments").lowest_versions()) == bounds


def test_a_python_is_found_by_its_version(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.delenv("PYTHON", raising=False)
    of_version = importlib.import_module("interpreter").of_version
    found = of_version("{}.{}".format(*sys.version_info))
    assert subprocess.check_output([found, "-c", "import sys; print(sys.version)"], text=True).strip() == sys.version
    assert of_version("3.99") is None


def test_no_two_files_differ_only_in_case():
    """A clone on macOS or Windows would keep only one of them."""
    if not ((ROOT / ".git").exists() and shutil.which("git")):
        pytest.skip("this is not a git checkout")
    names = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT).lower().split(b"\0")
    assert len(names) == len(set(names))
