import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstage as js
from jaxstage.cli import main, options, output
from jaxstage.searches import solvers

MODEL = """import jaxstage as js

@js.discrete(state=dict(x=0.5), params=dict(r=2.0, K=1.0))
def holt(t, y, p):
    return dict(x=p.r * y.x / (1 + y.x / p.K))

@js.ode(state=dict(x=0.5))
def branching(t, y, p):
    return dict(x=1 if y.x > 1 else 0)

@js.ode(state=dict(x=1.0), params=dict(k=1.0))
def decay(t, y, p):
    return dict(x=-p.k * y.x)
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, failures_expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(MODEL)

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["jaxstage", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


def test_help_does_not_import_jax():
    script = "import sys, jaxstage.cli as c\ntry: c.main()\nfinally: print('jax' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script, "simulate", "--help"], text=True)
    assert "--vary" in printed and printed.endswith("False\n")


def test_models(command):
    assert "cushing_li_age" in command("models")
    assert "carrying capacity" in command("models revilla_fecundity")


def test_netcdf_and_csv_hold_the_librarys_result(command):
    line = "simulate own.py:holt --vary r=1:4:3:log --vary K=1,2 --set x=2 --t 5"
    assert "6 members" in command(line)
    command(f"{line} -o scan.nc --plot scan.png")
    command(f"{line} -o scan.csv")
    saved, rows = xr.load_dataset("scan.nc"), pd.read_csv("scan.csv")
    assert saved.attrs["format_version"] == 1 and js.labels(saved.status)[0, 0] == "ok"
    assert saved.x.sel(r=1, K=2) == pytest.approx(1 / 3)
    assert list(rows) == ["r", "K", "x", "status"]
    np.testing.assert_allclose(rows.x, saved.x.values.ravel())
    assert sorted(path.name for path in Path().glob("*scan*")) == ["scan.csv", "scan.nc", "scan.png"]


@pytest.mark.parametrize(
    ("line", "column", "expected"),
    [
        ("simulate --t 0,1", "x[time=1]", [2 / 3, 1]),
        ("equilibrium", "x", [1, 2]),
        ("equilibria", "equilibrium_count", [2, 2]),
        ("sensitivity --wrt K,r", "d_x[wrt=K]", [1, 2]),
        ("invasion --invader x", "growth", np.log([2, 3])),
        ("attractor", "x_mean", [1, 2]),
        ("continuation --along K --span 1:2", "branch_count", [2, 2]),
    ],
)
def test_every_verb(command, line, column, expected):
    command(f"{line} own.py:holt --vary r=2,3 -o out.csv --layout wide --plot out.png")
    np.testing.assert_allclose(pd.read_csv("out.csv")[column], expected)
    command(f"{line} own.py:holt --vary r=2,3 -o out.nc --store out.zarr")
    command("open out.zarr --plot out.png")
    assert Path("out.png").stat().st_size and not xr.load_dataset("out.nc").status.any()


def test_the_layout_is_long_by_default(command):
    line = "simulate own.py:holt --vary r=2,3 --t 0,1 -o out.csv"
    command(line)
    np.testing.assert_allclose(pd.read_csv("out.csv")[["r", "time", "x"]][2:], [[3, 0, 0.5], [3, 1, 1]])
    Path("out.csv").unlink()
    assert "Did you mean 'time'" in command(f"{line} --rows times", code=1) and len(pd.read_csv("out.csv")) == 4

    line = "continuation own.py:holt --along r --span 0.5:2 -o out.csv"
    assert "--rows step" in command(line)
    assert pd.read_csv("out.csv")["kind"].tolist() == ["branch"]
    command(f"{line} --rows step")
    upper = pd.read_csv("out.csv").query("x > 0")
    np.testing.assert_allclose(upper.x, upper.r - 1, atol=1e-8)


def test_output_survives_a_windows_pipe(command, monkeypatch):
    Path("greek.py").write_text(MODEL.replace("k=", "μ=").replace("p.k", "p.μ"), encoding="utf-8")
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    for line in ("models", "models cushing_li_age", "simulate greek.py:decay --vary μ=1,2 --t 1 -o μ.csv"):
        command(line)
    assert b"Wrote mu.csv" in pipe.buffer.getvalue()


def test_a_solver_of_diffrax_s_goes_by_its_name(command):
    command("simulate own.py:decay --t 2 --solver Bosh3 -o out.nc")
    saved = xr.load_dataset("out.nc")
    assert saved.x == pytest.approx(np.exp(-2), rel=1e-6)
    assert (saved.attrs["solver"], saved.attrs["backend"]) == ("diffrax.Bosh3", "xla")


@pytest.mark.parametrize("line", ["simulate --t 1", "sensitivity --wrt k --t 1", "attractor", "fit --free k=1:2"])
def test_the_solver_reaches_every_verb_that_integrates(command, line):
    """Each is seen to arrive by the library's own refusal, so that nothing is compiled."""
    Path("data.csv").write_text("time,x\n0,1\n1,0.4\n2,0.1\n")
    line += " own.py:decay" + " data.csv" * line.startswith("fit")
    assert "diffrax.Kvaerno5 runs on xla" in command(f"{line} --solver diffrax.Kvaerno5 --backend fused", code=1)


def test_every_solver_that_the_command_offers_is_one_that_the_library_takes(command):
    offered = command("simulate own.py:decay --t 1 --solver ?", code=1).split("are: ")[1].strip(".\n").split(", ")
    assert {*solvers.NAMES, "Tsit5", "Dopri5", "Kvaerno5", "KenCarp4"} <= set(offered)
    for name in offered:
        assert solvers.ode_solver(options.solver(name)).label.removeprefix("diffrax.") == name


def test_fits(command):
    Path("data.csv").write_text("week;count;pond\n" + "".join(f"{t};{2 / (1 + 3 * 3.0**-t)};=A1\n" for t in range(6)))
    line = "fit own.py:holt data.csv --time week --observe x=count --by pond --free r=1:9 --free K=0.1:9"
    assert "95% low" in command(f"{line} -o fit.json --plot fit.png")
    assert json.loads(Path("fit.json").read_text())["params"] == pytest.approx(dict(r=3, K=1, x=0.5))
    command(f"{line} -o fit.csv")
    assert pd.read_csv("fit.csv").replicate[0] == "'=A1"
    command(f"{line} -o fit.csv --layout long")
    assert Path("fit.csv").read_bytes()[:1].isalpha() and len(pd.read_csv("fit.csv")) == 6
    command("fit-equilibrium own.py:holt --target x=4 --free r=1:9 -o fit.json --plot fit.png")
    assert json.loads(Path("fit.json").read_text())["params"] == pytest.approx(dict(r=5))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate revila_fecundity --t 1", "Did you mean 'revilla_fecundity'"),
        ("simulate own.py:branching --t 1", "own.py, line 9: The model's function uses a Python if"),
        ("simulate absent.py:model --t 1", "no file"),
        ("simulate lpa --t 1 --vary b=1:2", "low:high:count"),
        ("simulate lpa --t 1 --vary b=1:2:0", "empty"),
        ("simulate lpa --t 1 --set b=many", "not a number"),
        ("simulate lpa --t 1 --set b=nan", "NaN"),
        ("simulate own.py:decay --t 1 --solver tsit5", "Did you mean 'Tsit5'"),
        ("attractor own.py:decay --solver Euler", "Unknown solver 'Euler'"),
        ("simulate lpa --t 1 --solver Tsit5", "this model is not one"),
        ("simulate lpa --t 1 --store memory://bucket/scan.zarr", "a path on a disk"),
        ("simulate lpa --t 1 -o scan.nc --layout long", "applies to a CSV file"),
        ("simulate lpa --t 1 -o scan.csv --layout tidy", "wide, long"),
        ("simulate lpa --t 1 -o scan.txt", "must end in"),
        ("simulate lpa --t 1 -o nowhere/scan.nc", "cannot write"),
        ("simulate lpa --t 1 --plot scan.png", "--t 0:100:500"),
    ],
)
def test_a_mistake_is_one_line(command, line, message):
    printed = command(line, code=1)
    assert message in printed and printed.count("\n") == 1


def test_a_file_opens_as_the_result_that_the_library_gives(command):
    Path("sites.csv").write_text("site name,b\nnorth,2\nsouth,3\n")
    command("simulate lpa --table sites.csv --t 1,2 -o out.nc")
    command("simulate lpa --table sites.csv --t 1,2 -o copy.nc --store out.zarr")
    expected = js.simulate(js.catalog.lpa, js.table("sites.csv"), t=[1, 2])
    xr.testing.assert_identical(js.open("out.nc"), expected)
    xr.testing.assert_equal(js.open("copy.nc"), expected)
    assert "north" in command("open out.nc") and "is an input" in command("open out.nc -o ./out.nc", code=1)
    command("open out.zarr -o out.csv --plot out.png")
    np.testing.assert_allclose(pd.read_csv("out.csv").A, expected.A.values.ravel())


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_text_is_not_written_as_a_formula(layout, tmp_path):
    texts = ["=1+1", "-5% K", "+a", "@a", " =a", "\t1", "＝a", 'a "b", c', "two\nlines", "two\rlines", "_a", "μ", "007"]
    result = js.simulate(js.catalog.lpa, js.grid(b=np.arange(len(texts))), t=1).assign_coords({"=site": ("b", texts)})
    output.write(result, tmp_path / "out.csv", layout)
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        written = [row["'=site"] for row in csv.DictReader(file)]
    assert written == [f"'{text}" for text in texts[:7]] + [text.replace("\r", "\n") for text in texts[7:]]


def test_text_cannot_steer_the_terminal(command):
    meaning = "[bold]a[/] :smile: \x1b[2J"
    Path("odd.py").write_text(MODEL.replace("params=dict(k=1.0)", f"params=dict(k=1.0), meanings=dict(k={meaning!r})"))
    assert r"[bold]a[/] :smile: \x1b[2J" in command("models odd.py:decay")
    Path("sites.csv").write_text("site,b\nred\x1b[31m,2\nplain,3\n")
    assert r"red\x1b[31m" in command("simulate lpa --table sites.csv --t 1")
    assert r"--set \x1b[2J" in command("simulate lpa --t 1 --set \x1b[2J", code=1)


@pytest.mark.parametrize(
    "line",
    [
        "simulate own.py:holt --t 1 --table data.csv -o data.csv",
        "simulate own.py:holt --t 1 --table data.csv -o folder/../data.csv",
        "simulate own.py:holt --t 1 --table link.csv -o data.csv",
        "simulate own.py:holt --t 1 --table data.csv -o link.csv",
        "simulate own.py:holt --t 0,1 --plot model.svg",
        "simulate reader.py:holt --t 1 -o data.csv",
        "phase-plane own.py:holt -o model.svg",
        "fit own.py:holt data.csv --time r --observe x=K --free r=1:2 -o data.csv",
        "fit-equilibrium own.py:holt data.csv --observe x=K --free r=1:2 -o link.csv",
    ],
)
def test_an_output_never_replaces_an_input(command, line):
    Path("data.csv").write_text("r,K\n2,1\n3,1\n")
    Path("reader.py").write_text(f"{MODEL}\ntry:\n    open('data.csv').close()\nexcept Exception:\n    pass")
    Path("folder").mkdir()
    os.link("data.csv", "link.csv") if os.name == "nt" else os.symlink("data.csv", "link.csv")
    os.link("own.py", "model.svg")
    assert "is an input" in command(line, code=1)
    assert Path("data.csv").read_text() == Path("link.csv").read_text() == "r,K\n2,1\n3,1\n"
    assert Path("model.svg").read_text() == MODEL


@pytest.mark.skipif(os.name == "nt", reason="a limit on the size of files stands in for a full disk")
@pytest.mark.slow
def test_a_full_disk_gives_one_line_and_leaves_the_old_file(tmp_path):
    """In a process of its own, since HDF5 would take it down."""
    script = """
import resource, sys, jaxstage.cli as cli
from pathlib import Path
for limit in (0, 3000, 20_000):
    for flag in ("-o a.nc", "-o a.csv", "--plot a.svg", "--store a.zarr"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        sys.argv[1:] = f"simulate lpa --vary b=1:9:100 --t 0:60:61 {flag}".split()
        try:
            cli.main()
        except SystemExit as stop:
            assert stop.code == 1, flag
sys.argv[1:] = "simulate lpa --table ../sites.csv --t 1 -o a.nc".split()  # so much text that HDF5 reads some back
cli.main()
"""
    (tmp_path / "sites.csv").write_text("site,b\n" + "".join(f"site {i},2\n" for i in range(150_000)))
    (tmp_path := tmp_path / "full").mkdir()
    old = [tmp_path / name for name in ("a.csv", "a.nc", "a.svg")]
    for path in old:
        path.write_text("old")
    done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and [line[:6] for line in done.stderr.splitlines()] == ["Error:"] * 13, done.stderr
    assert sorted(filter(Path.is_file, tmp_path.iterdir())) == old and {path.read_text() for path in old} == {"old"}
