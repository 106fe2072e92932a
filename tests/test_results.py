"""Words, tidy tables and summaries, and the long CSV files that are made of them."""

import io
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstage as js
from jaxstage.cli import output
from jaxstage.engine import room
from jaxstage.results import dimensions
from jaxstage.results.categories import Ending, Kind
from jaxstage.results.labels import flag_attributes
from jaxstage.status import Status


@js.discrete(state=dict(x=0.5), params=dict(r=2.0, K=1.0))
def holt(t, y, p):
    return dict(x=p.r * y.x / (1 + y.x / p.K))


@js.discrete(state=dict(N=[1.0, 2.0]), params=dict(r=[2.0, 3.0], N_0=1.0), derived=dict(mean=lambda y, p: y.N.mean()))
def patches(t, y, p):
    return dict(N=p.r * y.N * p.N_0)


@pytest.fixture(scope="module")
def every():
    """Beverton and Holt's equilibria are 0 and K(r − 1)."""
    return js.equilibria(holt, js.grid(r=[0.5, 3]))


@pytest.fixture(scope="module")
def series():
    return js.simulate(holt, js.table(dict(site=["north, upper", "=A1"], r=[2, 3])) * js.grid(K=[1, 2]), t=[0, 1, 2])


@pytest.fixture
def diagrams():
    """As `continuation` lays them out: a member with two points, one with none, and one that failed."""
    nan = np.nan
    curves = [[[1, 2, nan], [2, 3, 4]], [[1, 4, nan], [nan] * 3], [[nan] * 3] * 2]
    variables = dict(
        kind=(("m", "point"), np.int8([[1, 3], [0, 0], [0, 0]]), flag_attributes(Kind)),
        at=(("m", "point"), [[2, 3], [nan, nan], [nan, nan]]),
        K=(("m", "branch", "step"), curves),
        ending=(("m", "branch", "end"), np.int8([[[0, 0], [2, 1]], *[[[0, 0]] * 2] * 2]), flag_attributes(Ending)),
        branch_count=("m", [2, 1, 0]),
        point_count=("m", [2, 0, 0]),
        status=("m", np.int8([0, 0, Status.too_many]), flag_attributes(Status)),
    )
    return xr.Dataset(variables, dict(m=[0.1, 0.2, 0.3], point=[0, 1], branch=[0, 1], step=[0, 1, 2], end=[0, 1]))


def printed(capsys, result):
    js.summary(result)
    return [line.split() for line in capsys.readouterr().out.splitlines()]


def test_labels_of_a_whole_result(diagrams):
    words = js.labels(diagrams)
    assert words.status.values.tolist() == ["ok", "ok", "too_many"]
    assert words["kind"][0].values.tolist() == ["branch", "hopf"] and words.ending[0, 1, 0] == "merged"
    assert diagrams.status.dtype == np.int8 and words["at"].identical(diagrams["at"])
    assert js.labels(words).identical(words)


@pytest.mark.parametrize("where", ["memory", "a store", "a store without Dask"])
def test_categories_stay_words(where, tmp_path, monkeypatch):
    """Beverton and Holt's stock persists only if r > 1."""
    if where == "a store without Dask":
        monkeypatch.setattr(xr, "open_zarr", partial(xr.open_zarr, chunks=None))
    found = js.equilibrium(holt, js.grid(r=[0.5, 2, 3]), store=None if where == "memory" else tmp_path)
    assert found.status.variable._in_memory == (where == "memory") and found.status.nbytes <= 8 * 3
    assert found.status[1].values.item() == "ok" and found.status[[2, 0]].values.tolist() == ["ok", "not_found"]
    assert (found.status == "ok").values.tolist() == [False, True, True]
    assert (found.where(found.r < 3).status == "ok").values.tolist() == [False, True, False]
    assert int(xr.concat([found, found], "twice").status.isin(["not_found"]).sum()) == 2
    assert found.to_dataframe().status.tolist() == ["not_found", "ok", "ok"]
    assert pickle.loads(pickle.dumps(found)).identical(found) and js.labels(found.status).identical(found.status)
    assert found.status.values[1] is found.status.values[2]

    found.to_netcdf(tmp_path / "found.nc")
    plain = xr.load_dataset(tmp_path / "found.nc")
    assert plain.status.values.tolist() == [1, 0, 0] and plain.status.dtype == plain.status.flag_values.dtype == np.int8
    xr.testing.assert_identical(js.labels(plain), found)
    xr.testing.assert_equal(plain[["x"]], found[["x"]])
    pd.testing.assert_frame_equal(js.tidy(plain), js.tidy(found))


def test_words_that_have_no_code_are_written_as_they_are(every):
    changed = every.assign(status=every.status.where(every.r > 1, "left out"))
    assert xr.load_dataset(changed.to_netcdf()).status.values.tolist() == ["left out", "ok"]
    assert xr.load_dataset(every.reindex(r=[3, 4]).to_netcdf()).status.values.tolist() == ["ok", ""]


def test_masked_codes_get_no_word(diagrams):
    assert js.labels(diagrams.status.where(diagrams.m > 0.1)).values.tolist() == ["", "ok", "too_many"]


def test_the_number_of_equilibria_is_reached_with_a_dot(every):
    assert every.equilibrium_count.values.tolist() == [1, 2]
    assert not [name for name in every.variables if hasattr(xr.Dataset, name)]


def test_a_row_for_each_member_and_time(series):
    table = js.tidy(series)
    assert list(table) == ["member", "r", "site", "K", "time", "x", "status"] and len(table) == 12
    first = table[table.time == 1]
    np.testing.assert_allclose(first.x, first.r * 0.5 / (1 + 0.5 / first.K))
    assert set(table.status) == {"ok"}
    assert list(js.tidy(series.x.sel(time=1))) == ["time", "member", "r", "site", "K", "x"]
    assert list(js.tidy(series, rows=()))[4:] == ["x_0", "x_1", "x_2", "status"]


def test_padding_gets_no_row(every):
    table = js.tidy(every)
    np.testing.assert_allclose(table[["r", "equilibrium", "x"]], [[0.5, 0, 0], [3, 0, 0], [3, 1, 2]])
    assert table.stable.tolist() == [True, False, True]


def test_a_continuation_has_a_table_of_points_and_one_of_branches(diagrams):
    points = js.tidy(diagrams)
    assert points[["m", "kind", "status"]].values.tolist() == [
        [0.1, "branch", "ok"],
        [0.1, "hopf", "ok"],
        [0.2, "none", "ok"],
        [0.3, "none", "too_many"],
    ]
    steps = js.tidy(diagrams, rows="step")
    np.testing.assert_array_equal(steps.K, [1, 2, 2, 3, 4, 1, 4, np.nan])
    assert steps.ending_0[2] == "merged" and "kind" not in steps and "K" not in points
    with pytest.raises(ValueError, match="two tables"):
        js.tidy(diagrams, rows=("point", "step"))
    with pytest.raises(ValueError, match="Did you mean 'step'"):
        js.tidy(diagrams, rows="steps")


def test_entries_get_columns_and_causes_get_rows(capsys):
    slopes = js.sensitivity(patches, js.grid(N_0=[1, 2]), wrt="r", t=[1])
    table = js.tidy(slopes)
    assert table.wrt.tolist() == ["r[0]", "r[1]"] * 2
    np.testing.assert_allclose(table[["N_0", "N.0", "N.1", "d_N_0", "d_N_1"]][2:], [[2, 4, 12, 2, 0], [2, 4, 12, 0, 4]])
    assert js.tidy(slopes.N, rows="N_index")["N_1"].tolist() == [2, 6, 4, 12]
    assert 'result["mean"],' in printed(capsys, slopes)[-1]


def test_a_parameter_may_have_the_name_of_a_dimension():
    result = xr.Dataset(dict(x=("step", [np.nan, 1]), status=("step", [2, 0])), dict(step=[0.1, 0.2]))
    assert js.tidy(result).step.tolist() == [0.1, 0.2]


def test_what_is_no_result_is_refused():
    for function in (js.tidy, js.summary):
        with pytest.raises(TypeError, match=r"js\.open"):
            function("scan.nc")


def test_a_small_summary_is_a_table(capsys, series):
    lines = printed(capsys, series)
    assert ["member", "r", "site", "K", "time", "x", "status"] in lines
    assert ["1", "3", "=A1", "2", "1", "1.2", "ok"] in lines
    assert ["status", "4", "ok"] in lines
    assert ["time", "1"] in printed(capsys, js.simulate(holt, t=1))


def test_one_members_findings_are_all_printed_and_its_times_are_cut(capsys):
    found = xr.Dataset(dict(x=("point", np.arange(100.0, 140)), status=((), np.int8(0), flag_attributes(Status))))
    assert ["20", "120"] in printed(capsys, found.assign_coords(point=range(40)))
    assert ["...", "..."] in printed(capsys, found.rename(point="time").assign_coords(time=range(40)))


def test_a_large_summary_says_where_the_extremes_are(capsys, monkeypatch):
    result = js.simulate(holt, js.grid(r=np.linspace(2, 3, 30)), t=[0, 1, 200])
    monkeypatch.setattr(dimensions, "_CELLS_AT_ONCE", 20)
    assert [" ".join(line) for line in printed(capsys, result)[1:]] == [
        "r 30 values from 2 to 3",
        "time 0, 1, 200",
        "x from 0.5 (r=2, time=0) to 2 (r=3, time=200)",
        "status 30 ok",
    ]


def test_pieces_make_the_same_files(series, diagrams, tmp_path, monkeypatch):
    def files():
        for result in (series, diagrams):
            for layout in ("wide", "long"):
                output.write(result, tmp_path / "out.csv", layout)
                yield (tmp_path / "out.csv").read_text()

    whole = list(files())
    monkeypatch.setattr(dimensions, "_CELLS_AT_ONCE", 1)
    assert list(files()) == whole


@pytest.mark.parametrize("chunks", [None, {}], ids=["without Dask", "with Dask"])
def test_a_store_is_summarised_without_being_loaded(chunks, tmp_path, monkeypatch, capsys):
    values = np.arange(1e6).reshape(100, 10_000)
    stored = xr.Dataset(dict(x=(("r", "time"), values), status=("r", np.zeros(100, np.int8), flag_attributes(Status))))
    stored.to_zarr(tmp_path / "s.zarr", encoding=dict(x=dict(chunks=(5, 10_000))), consolidated=False)
    opened = xr.open_zarr(tmp_path / "s.zarr", chunks=chunks, consolidated=False)
    monkeypatch.setattr(dimensions, "_CELLS_AT_ONCE", 50_005)
    tracemalloc.start()
    lines = printed(capsys, opened)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < values.nbytes / 2 and any("999999" in line for line in lines)
    assert int((js.labels(opened).status == "ok").sum()) == 100


def test_a_store_that_memory_cannot_hold_is_copied_to_netcdf_only_with_dask(every, tmp_path, monkeypatch):
    every.to_zarr(tmp_path / "s.zarr", consolidated=False)
    monkeypatch.setattr(room, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(room, "free_memory", lambda: 10)
    with pytest.raises(MemoryError, match="install Dask"):
        output.write(xr.open_zarr(tmp_path / "s.zarr", chunks=None, consolidated=False), tmp_path / "s.nc")
    output.write(xr.open_zarr(tmp_path / "s.zarr", consolidated=False), tmp_path / "s.nc")
    assert xr.load_dataset(tmp_path / "s.nc").x.equals(every.x)


def test_a_summary_survives_a_narrow_encoding(monkeypatch):
    result = xr.Dataset({"N": (("μ", "λ"), [[1.0]])})
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    js.summary(result)
    assert sys.stdout.buffer.getvalue().startswith(b"1 member, mu (1) x lambda (1)")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_a_long_file_as_it_is(every, tmp_path):
    result = every.assign(lost=every.x * np.nan, far=every.x - np.inf, N=every.x.expand_dims(N_index=2, axis=-1))
    output.write(result, tmp_path / "long.csv", "long")
    script = """d <- read.csv("long.csv")
    stopifnot(identical(names(d), names(read.csv("long.csv", check.names = FALSE))), nrow(d) == 3)
    stopifnot(identical(d$stable, c(TRUE, FALSE, TRUE)), all(d$status == "ok"), is.integer(d$equilibrium_count))
    stopifnot(is.double(d$lost), is.na(d$lost), d$far == -Inf, all.equal(d$N_1, c(0, 0, 2)))"""
    (tmp_path / "check.R").write_text(script)
    subprocess.run(["Rscript", "check.R"], cwd=tmp_path, check=True)


def test_the_result_of_one_parameter_set_can_be_masked():
    path = js.simulate(js.catalog.lpa, t=[1, 2, 3])
    assert (path.where(path.time > 1).status == "ok").values.tolist() == [False, True, True]
    assert path.where(path.time > 2, drop=True).status.values.tolist() == ["ok"]
