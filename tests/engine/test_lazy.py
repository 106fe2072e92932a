"""A result that is read from its store on demand gives its own numbers or an error."""

import pickle
import shutil

import pytest
import xarray as xr

import jaxstage as js
from jaxstage.engine import job

SPACE = js.grid(b=[2, 3])


def scan(store=None, t=5, over=SPACE):
    return js.simulate(js.catalog.lpa, over, t=t, store=store)


def replace(store):
    shutil.rmtree(store)
    scan(store, t=6)


def begin_anew(store):
    for chunk in (*store.glob("status/c/*"), *store.glob("A/c/*"), store / "A" / "c"):
        if chunk.is_file():
            chunk.unlink()


CHANGES = {
    "deleted": shutil.rmtree,
    "moved": lambda store: store.rename(store.with_name("other.zarr")),
    "replaced": replace,
    "replaced by something": lambda store: scan(t=6).to_zarr(store, mode="w", consolidated=False),
    "begun anew": begin_anew,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("over", [SPACE, None])
def test_a_result_notices_what_became_of_its_store(tmp_path, change, over):
    result = scan(store := tmp_path / "scan.zarr", over=over)
    sent = pickle.loads(pickle.dumps(result))
    CHANGES[change](store)
    for stale in (result, sent):
        with pytest.raises(OSError, match=change):
            stale.A.load()


@pytest.mark.filterwarnings("ignore:Object at .lock")
def test_the_same_scan_may_take_its_place_or_add_a_note(tmp_path):
    result = scan(store := tmp_path / "scan.zarr")
    shutil.rmtree(store)
    scan(store)
    xr.Dataset(attrs=dict(result.attrs, note="checked")).to_zarr(store, mode="a", consolidated=False)
    xr.testing.assert_equal(result.load(), scan())


def test_a_scan_does_not_write_into_a_store_that_has_replaced_its_own(tmp_path, monkeypatch):
    store, other, work = tmp_path / "scan.zarr", tmp_path / "other.zarr", job.Work.__call__
    scan(other, t=6)

    def work_while_it_is_replaced(*arguments):
        shutil.rmtree(store)
        other.rename(store)
        return work(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="replaced by something else while the scan ran"):
        patch.setattr(job.Work, "__call__", work_while_it_is_replaced)
        scan(store)
    xr.testing.assert_equal(js.labels(xr.open_zarr(store)).load(), scan(t=6))
