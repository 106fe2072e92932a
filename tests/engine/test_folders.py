"""A store works on disks that take some names for others, or forbid them."""

import json
import shutil
import unicodedata
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import jaxstage as js
from jaxstage.engine import folders

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "é") for form in ("NFC", "NFD"))
pytestmark = pytest.mark.filterwarnings("error", "ignore:Object at .lock")


@js.discrete(state=dict(N=1.0, aux=2.0, Status=3.0), params={"n": 2.0, "k": 1.0, "K": 1.0, COMPOSED: 0, DECOMPOSED: 0})
def model(t, y, p):
    return dict(N=p.n * y.N, aux=p.k + 10 * p.K, Status=p[COMPOSED] + 10 * p[DECOMPOSED])


SPACE = js.grid(n=[2, 3], k=[4, 5], K=[6, 7]) * js.table(**{COMPOSED: [1, 2], DECOMPOSED: [3, 4]})


def scan(store=None, over=SPACE):
    return js.simulate(model, over, t=1, store=store)


def assert_same(stored, in_memory):
    del stored.attrs["fingerprint"]
    xr.testing.assert_identical(stored.load(), in_memory)
    assert list(stored) == list(in_memory) and list(stored.coords) == list(in_memory.coords)


def other_spellings(name):
    return {name.swapcase(), *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))} - {name}


@pytest.fixture
def exact_disk(tmp_path):
    (tmp_path / "a").touch()
    if (tmp_path / "A").exists():
        pytest.skip("this disk ignores case")


@pytest.fixture
def folding_disk(monkeypatch):
    """Whatever exists seems to do so under every spelling, as on macOS."""
    exists = Path.exists

    def exists_somehow(path):
        siblings = path.parent.iterdir() if path.parent.is_dir() else ()
        return exists(path) or any(sibling.name.lower() in map(str.lower, spellings(path)) for sibling in siblings)

    def spellings(path):
        return {path.name, *other_spellings(path.name)}

    monkeypatch.setattr(Path, "exists", exists_somehow)


def merge(store, kept, lost):
    """As a copy to a disk that ignores case would."""
    shutil.copytree(store / lost, store / kept, dirs_exist_ok=True)
    shutil.rmtree(store / lost)
    (store / lost).symlink_to(kept)


def test_a_disk_that_folds_names_gets_others(tmp_path, folding_disk):
    store = tmp_path / "scan.zarr"
    assert_same(scan(store), scan())
    assert_same(js.open(store), scan())
    names = [entry.name for entry in store.iterdir()]
    assert len({unicodedata.normalize("NFC", name).lower() for name in names}) == len(names)
    assert "aux" not in names and {"N", "n_", "status"} <= set(names)

    plain = xr.open_zarr(store)
    assert plain.attrs["format_version"] == 2
    xr.testing.assert_equal(js.labels(plain).rename(json.loads(plain.attrs["renamed"])).load(), scan())


def test_a_renamed_store_is_finished_on_any_disk(tmp_path, folding_disk, monkeypatch):
    scan(tmp_path)
    monkeypatch.undo()
    for name in ("status", "aux_"):
        shutil.rmtree(tmp_path / name / "c")
    assert_same(scan(tmp_path), scan())


def test_a_disk_that_tells_names_apart_keeps_them_and_a_copy_survives(tmp_path, exact_disk):
    store = tmp_path / "scan.zarr"
    assert_same(scan(store), scan())
    assert xr.open_zarr(store).attrs["format_version"] == 1
    xr.testing.assert_equal(js.labels(xr.open_zarr(store, consolidated=False)).load(), scan())

    for kept, lost in (("N", "n"), ("K", "k"), ("status", "Status"), (COMPOSED, DECOMPOSED)):
        merge(store, kept, lost)
    xr.testing.assert_equal(js.labels(xr.open_zarr(store)).load(), scan())
    shutil.rmtree(store / "status" / "c")
    assert_same(scan(store), scan())


def test_folders_that_overwrote_each_other_are_refused(tmp_path, exact_disk, monkeypatch):
    monkeypatch.setattr(folders, "_OTHER_KEYS", folders._USUAL_KEYS)
    scan(tmp_path / "scan.zarr")
    merge(tmp_path / "scan.zarr", "k", "K")
    for opening in (scan, js.open):
        with pytest.raises(ValueError, match="takes for one name"):
            opening(tmp_path / "scan.zarr")


def test_a_table_may_have_any_text_for_a_header(tmp_path):
    headers = ["site/plot", "zarr.json", "what?", "x.partial", "site name", "long " * 60 + "name"]
    over = js.table(pd.DataFrame(dict(n=[2, 3], **{header: ["north", "south"] for header in headers})))
    assert_same(scan(tmp_path, over), scan(over=over))
    assert_same(js.open(tmp_path), scan(over=over))


def test_three_spellings_and_a_substitute_that_is_taken(tmp_path, exact_disk):
    stored, keys = folders.layout(["ab", "Ab", "AB", "ab_"], ["AB_2"], tmp_path / "trial")
    assert list(stored.values()) == ["ab", "Ab", "AB_3", "ab_"]
    assert [key["name"] for key in keys.values()] == ["default", "v2", "default", "default"]
