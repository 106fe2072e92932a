"""js.open, on what each release wrote. The fixtures are never written anew."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxstage as js

FIXTURES = Path(__file__).parent / "fixtures"


@js.discrete(state=dict(N=0.5), params=dict(n=2.0, K=1.0))
def holt(t, y, p):
    """The model of the archives written_by_*. Its equilibria are 0 and K(n − 1)."""
    return dict(N=p.n * y.N / (1 + y.N / p.K))


def unpacked(archive, folder):
    (folder / "a").touch()
    if (folder / "A").exists():
        pytest.skip("these stores have both n and N, and this disk takes them for one name")
    if archive.endswith(".zip"):
        shutil.unpack_archive(FIXTURES / archive, folder)
        return folder
    with tarfile.open(FIXTURES / archive) as tar:
        for entry in filter(tarfile.TarInfo.isfile, tar):
            (folder / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / entry.name).write_bytes(tar.extractfile(entry).read())
    return folder


@pytest.fixture(params=["6d241bd", "6945d39"])
def released(request, tmp_path):
    return unpacked(f"written_by_{request.param}.tar.xz", tmp_path)


def files(folder):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")}


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_what_a_release_wrote_opens_whole(released, suffix):
    paths, every, diagram, fates = (
        js.open(released / f"{verb}.{suffix}").load()
        for verb in ("simulate", "equilibria", "continuation", "attractor")
    )
    np.testing.assert_allclose(paths.N.sel(time=1), paths.n / 3)
    assert list(paths) == ["N", "status"] and (paths.status == "ok").all()
    assert every.equilibrium_count.values.tolist() == [[1, 2]] * 2 and "count" not in every
    np.testing.assert_allclose(every.N, [[[0, np.nan], [0, 2]], [[0, np.nan], [0, 4]]])
    assert every.stable.dtype == bool and len(js.tidy(every)) == 6
    assert diagram["kind"].values.tolist() == [["branch"]] * 2 and diagram.sizes["branch"] == 2
    np.testing.assert_allclose(diagram["at"], 1)
    assert fates.regime.values.tolist() == ["equilibrium"] * 2 and set(fates.coords) == {"member", "n", "K"}
    np.testing.assert_allclose(fates.N_mean, [0, 4], atol=1e-8)


def test_a_copy_that_xarray_made_of_a_store_is_not_taken_for_unfinished(released):
    xr.testing.assert_equal(js.open(released / "copy.zarr"), js.open(released / "equilibria.nc"))


def test_an_unfinished_store_opens_but_only_its_own_version_finishes_it(released):
    before = files(released)
    begun = js.open(released / "unfinished.zarr")
    assert begun.status.values.tolist() == ["ok"] * 512 + ["pending"] * 588
    np.testing.assert_allclose(begun.N.sel(time=1), (begun.n / 3).where(begun.status == "ok"))
    with pytest.raises(ValueError, match=r"begun by jaxstage 0\.1\.0.*js\.open"):
        js.simulate(holt, js.grid(n=np.linspace(2, 3, 1100)), t=[1, 2], store=released / "unfinished.zarr")
    assert files(released) == before


def test_damage_is_noticed_in_a_store_without_checksums(released):
    store = released / "simulate.zarr"
    (store / "N/c/0/0").write_bytes((store / "N/c/0/0").read_bytes()[:800])
    (store / "status/c/2").write_bytes(b"not compressed")
    assert js.open(store).status.values[::512].tolist() == ["pending", "ok", "pending"]


@pytest.mark.slow
def test_every_kind_of_store_of_the_first_release(tmp_path):
    stores = sorted(unpacked("stores_0.1.0.tar.xz", tmp_path).glob("*.zarr"))
    assert len(stores) == 54
    for store in stores:
        opened, plain = js.open(store).load(), js.labels(xr.open_zarr(store, chunks=None))
        assert (opened.status == "pending").any() == store.stem.endswith("cut_short")
        plain = plain.rename({"count": "equilibrium_count"} if "count" in plain else {})
        is_done = plain.status != "pending"  # a chunk that was cut short may have values but no status
        assert opened.status.equals(plain.status) and set(opened) == set(plain)
        for name, array in plain.items():
            unpadded = array.where(is_done).isel({dim: slice(opened.sizes[dim]) for dim in array.dims})
            assert opened[name].where(is_done).equals(unpadded), (store.name, name)
            assert array.dtype.kind != "f" or opened[name].count() == array.where(is_done).count()


@pytest.mark.parametrize("name", ["format_1.zarr.zip", "format_1.nc"])
def test_format_1(tmp_path, name):
    result = js.open(unpacked(name, tmp_path) if name.endswith("zip") else FIXTURES / name)
    assert result.status.values.tolist() == [["not_found"] * 2, ["ok"] * 2, ["ok"] * 2]
    assert result.stable.values.tolist() == [[False, False], [True, True], [False, False]]
    assert result.R.sel(K=150, n=2) == pytest.approx(31.8254881313)
    assert set(result) == {"R", "N", "M", "stable", "growth", "frequency", "d_R", "status"}


def test_format_2_has_the_models_own_names():
    result, plain = js.open(FIXTURES / "format_2.zarr"), xr.open_zarr(FIXTURES / "format_2.zarr")
    assert (plain.attrs["format_version"], plain.attrs["renamed"]) == (2, '{"n_": "n"}')
    assert list(result) == ["R", "N", "M", "status"] and result.n.values.tolist() == [1.5, 2]
    xr.testing.assert_equal(result, js.labels(plain).rename(n_="n"))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("writer", ["to_netcdf", "to_zarr"])
def test_what_a_user_saved_opens_as_it_was(tmp_path, writer):
    result = js.equilibrium(holt, js.table({"site/plot name": ["dry", "wet"], "n": [0.5, 3]}))
    masked = result.where(result.n > 1).drop_vars("site/plot name")
    for i, saved in enumerate([result, result.isel(member=1), masked]):
        getattr(saved, writer)(tmp_path / str(i))
        assert js.open(tmp_path / str(i)).identical(saved)


def test_what_cannot_be_opened_is_named(tmp_path):
    (tmp_path / "counts.csv").write_text("week,N\n0,5\n")
    (tmp_path / "cut.nc").write_bytes((FIXTURES / "format_1.nc").read_bytes()[:5000])
    (tmp_path / "empty").mkdir()
    for name in ("counts.csv", "cut.nc", "empty"):
        with pytest.raises(ValueError, match=f"{name}' is not a NetCDF file or a store"):
            js.open(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="no file"):
        js.open(tmp_path / "absent.nc")
    with pytest.raises(ValueError, match="path on a disk"):
        js.open(holt)

    later = shutil.copytree(FIXTURES / "format_2.zarr", tmp_path / "later.zarr")
    root = json.loads((later / "zarr.json").read_bytes())
    root["attributes"]["format_version"] = 99
    (later / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match="Upgrade jaxstage"):
        js.open(later)
