import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstage as js
from jaxstage.cli import main, options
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
    command(f"{line} own.py:holt --vary r=2,3 -o out.csv --plot out.png")
    np.testing.assert_allclose(pd.read_csv("out.csv")[column], expected)
    command(f"{line} own.py:holt --vary r=2,3 -o out.nc --store out.zarr")
    assert Path("out.png").stat().st_size and not xr.load_dataset("out.nc").status.any()


def test_the_long_layout_and_the_pointer_to_it(command):
    line = "simulate own.py:holt --vary r=2,3 --t 0,1 -o out.csv"
    assert "--layout long" in command(line)
    assert "--layout" not in command(f"{line} --layout wide") + command(f"{line} --layout long")
    np.testing.assert_allclose(pd.read_csv("out.csv")[["r", "time", "x"]][2:], [[3, 0, 0.5], [3, 1, 1]])
    Path("out.csv").unlink()
    assert "Did you mean 'time'" in command(f"{line} --rows times", code=1) and len(pd.read_csv("out.csv")) == 4

    line = "continuation own.py:holt --along r --span 0.5:2 -o out.csv"
    assert "--rows step" in command(f"{line} --layout long")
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
        assert solvers.chosen_solver(options.solver(name), uses_stepper=True).label.removeprefix("diffrax.") == name


def test_fits(command):
    Path("data.csv").write_text("week;count;pond\n" + "".join(f"{t};{2 / (1 + 3 * 3.0**-t)};=A1\n" for t in range(6)))
    line = "fit own.py:holt data.csv --time week --observe x=count --by pond --free r=1:9 --free K=0.1:9"
    assert "95% low" in command(f"{line} -o fit.json --plot fit.png")
    assert json.loads(Path("fit.json").read_text())["params"] == pytest.approx(dict(r=3, K=1))
    command(f"{line} -o fit.csv")
    assert pd.read_csv("fit.csv").replicate[0] == "'=A1"
    command(f"{line} -o fit.csv --layout long")
    assert Path("fit.csv").read_bytes()[:1].isalpha() and len(pd.read_csv("fit.csv")) == 5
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


def test_a_failed_write_keeps_the_old_file(command, monkeypatch):
    def fail(result, path, **_):
        path.write_text("half")
        raise OSError("No space left on device")

    Path("scan.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    command("simulate own.py:holt --t 1 -o scan.nc", code=1)
    assert [path.read_text() for path in Path().glob("*scan*")] == ["old"]
