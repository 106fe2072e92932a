"""Every example in the README and the manual runs, a page at a time, in an empty folder."""

import inspect
import os
import re
import shlex
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxstage as js
from jaxstage.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
LONG = ("README", "tutorial", "command", "pictures", "ages", "seasons", "long-run", "fitting", "events", "large-scans")
MARKS = dict.fromkeys(LONG, pytest.mark.slow)


@pytest.mark.parametrize("page", [pytest.param(x, id=x.name, marks=MARKS.get(x.stem, ())) for x in PAGES])
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
            if named := re.match(r"# (\w+\.py)\n", block):  # the reader is told to save it
                Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "sh":
            assert not any(app(shlex.split(line)[1:], standalone_mode=False) for line in block.splitlines())
        elif language == "csv":
            Path("counts.csv").write_text(block)
        elif language != "text" and os.name != "nt":  # set-up, which CI itself runs, and a job for SLURM
            subprocess.run([language, "-n"], input=block, text=True, check=True)
    plt.close("all")
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)", text))


def test_the_reference_names_every_keyword():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    functions = [getattr(module, name) for module in (js, js.plot, js.pure) for name in module.__all__]
    for function in filter(inspect.isfunction, functions):
        words = [function.__name__, *inspect.signature(function).parameters]
        assert [word for word in words if not re.search(rf"\b{word}\b", reference)] == []
