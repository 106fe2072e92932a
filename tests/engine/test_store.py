import errno
import os
import shutil
import subprocess
import sys
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cloudpickle
import jax
import numpy as np
import psutil
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import jaxstage as js
from jaxstage.engine import job
from jaxstage.model.base import mathematics
from tests.oracles import words

MODEL = js.catalog.lpa
SPACE = js.grid(b=np.linspace(1, 12, 160), c_pa=np.linspace(0, 1, 400))
SCRIPT = """
import sys, numpy as np, jaxstage as js
space = js.grid(b=np.linspace(1, 12, 160), c_pa=np.linspace(0, 1, 400))
js.simulate(js.catalog.lpa, space, t=np.arange(1, 40) * 700, store=sys.argv[1])
"""


def scan(**options):
    return js.simulate(options.pop("model", MODEL), options.pop("over", SPACE), **{"t": 50, **options})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def finished_chunks(store):
    return len([path for path in (store / "status").glob("c/*/*") if path.name.isdigit()])


@pytest.mark.parametrize(
    "call",
    [
        lambda **where: scan(t=[1, 2], summary="max", **where),
        lambda **where: js.simulate(MODEL, t=3, **where),
        lambda **where: js.sensitivity(MODEL, js.table(b=[0.001, 7]) * js.grid(A=[1, 2]), wrt=["b", "c_el"], **where),
        lambda **where: js.equilibria(MODEL, js.grid(b=[0.001, 7]), **where),
    ],
)
def test_a_store_holds_what_memory_does(tmp_path, call):
    stored = call(store=tmp_path / "scan.zarr")
    assert not stored.status.variable._in_memory
    xr.testing.assert_equal(stored.load(), call())
    xr.testing.assert_identical(js.open(tmp_path / "scan.zarr").load(), stored)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(tmp_path / "scan.zarr")
    assert (plain.attrs["format_version"], plain.attrs["backend"]) == (1, "fused")
    assert words(plain.status) == words(stored.status)


def test_a_full_disk_is_explained_and_only_the_rest_is_computed(tmp_path, monkeypatch):
    store, replace, work, sizes = tmp_path / "scan.zarr", os.replace, job.Work.__call__, []

    def until_full(source, target):
        if finished_chunks(store) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(os, "replace", until_full)
        scan(store=store)
    pending = int((js.labels(xr.open_zarr(store).status) == "pending").sum())
    assert 0 < pending < SPACE.size
    monkeypatch.setattr(job.Work, "__call__", lambda *args: sizes.append(args[-1].size) or work(*args))
    resumed = scan(store=store).load()
    assert sum(sizes) == pending
    xr.testing.assert_equal(resumed, scan())


@pytest.mark.slow
def test_killed_scans_and_rivals_leave_the_same_results(tmp_path):
    store, generator = tmp_path / "scan.zarr", np.random.default_rng(0)
    command = [sys.executable, "-c", SCRIPT, str(store)]
    for _ in range(3):
        before = finished_chunks(store)
        with subprocess.Popen(command) as process:
            while finished_chunks(store) == before and process.poll() is None:
                time.sleep(0.002)
            time.sleep(generator.uniform(0, 0.05))
            process.kill()
    assert (js.open(store).status == "pending").any()
    rivals = [subprocess.Popen(command) for _ in range(2)]
    assert [rival.wait() for rival in rivals] == [0, 0]
    xr.testing.assert_equal(js.labels(xr.open_zarr(store)).load(), scan(t=np.arange(1, 40) * 700))
    assert not list(store.rglob("*.partial"))


@js.discrete(state=MODEL.state, params=MODEL.params)
def lpa(t, y, p):
    return dict(L=y.A, P=y.L, A=y.P)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(t=51), "option t is 50.0 there and 51.0 here"),
        (dict(model=MODEL.replace(mu_a=0.5)), "value mu_a"),
        (dict(model=lpa), "model mathematics differs"),
        (dict(over=js.grid(b=[1, 3])), "space axis b differs"),
    ],
)
def test_a_different_scan_is_refused_and_nothing_is_touched(tmp_path, change, message):
    options = dict(over=js.grid(b=[1, 2]), store=tmp_path)
    scan(**options)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        scan(**options | change)
    assert contents(tmp_path) == before


def damage(file, how):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    if how == "lost":
        file.unlink()
    else:
        file.write_bytes(dict(changed=content, cut=content[:-9], empty=b"")[how])


@pytest.mark.parametrize("how", ["lost", "changed", "cut", "empty"])
@pytest.mark.parametrize("name", ["P", "status"])
def test_a_bad_chunk_is_pending_until_it_is_computed_again(tmp_path, monkeypatch, name, how):
    over, work, sizes = js.grid(b=np.linspace(1, 12, 1100)), job.Work.__call__, []
    before, expected = scan(over=over, store=tmp_path), scan(over=over)
    damage(tmp_path / name / "c" / "2", how)  # the last, which is not full
    with pytest.raises(OSError, match="lost or damaged"):
        before.load()
    files, meanwhile = contents(tmp_path), js.open(tmp_path)
    assert meanwhile.status.values.tolist() == ["ok"] * 1024 + ["pending"] * 76 and contents(tmp_path) == files
    np.testing.assert_array_equal(meanwhile.A, expected.A.where(meanwhile.status == "ok"))
    monkeypatch.setattr(job.Work, "__call__", lambda *args: sizes.append(args[-1].size) or work(*args))
    xr.testing.assert_equal(scan(over=over, store=tmp_path).load(), expected)
    assert sizes == [76]


def test_a_store_too_large_to_read_through_is_judged_by_its_sizes(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxstage.results.files._READ_AT_ONCE", 0)
    scan(over=js.grid(b=np.linspace(1, 12, 1100)), store=tmp_path)
    damage(tmp_path / "P" / "c" / "0", "cut")
    damage(tmp_path / "P" / "c" / "2", "changed")
    opened = js.open(tmp_path)
    assert opened.status.values[::512].tolist() == ["pending", "ok", "ok"]
    with pytest.raises(OSError, match="computes it again"):
        opened.P.load()


@pytest.mark.filterwarnings("ignore:Object at .lock")
@pytest.mark.parametrize("name", ["b", "site", "member", "time", "A", "status"])
def test_a_lost_folder_is_made_again(tmp_path, name):
    options = dict(over=js.table(dict(b=[2, 3], site=["north", "south"])), t=[1, 2])
    scan(**options, store=tmp_path)
    shutil.rmtree(tmp_path / name)
    if name in ("A", "status"):
        assert (js.open(tmp_path).status == "pending").all()
    else:
        with pytest.raises(OSError, match=f"values of {name} .* lost"):
            js.open(tmp_path)
    xr.testing.assert_equal(scan(**options, store=tmp_path).load(), scan(**options))
    xr.testing.assert_equal(js.labels(xr.open_zarr(tmp_path, consolidated=False)).load(), scan(**options))


def test_a_store_does_not_take_one_callback_for_another(tmp_path):
    def build(factor):
        call = partial(jax.pure_callback, lambda x: factor * x, vmap_method="expand_dims")
        return js.discrete(dict(x=1.0))(lambda t, y, p: dict(x=call(jax.ShapeDtypeStruct((), float), y.x)))

    model = build(2)
    assert [js.simulate(model, t=1, store=tmp_path).x for _ in range(2)] == [2, 2]
    with pytest.raises(ValueError, match="calls back to Python"):
        js.simulate(build(3), t=1, store=tmp_path)


def test_a_worker_with_another_copy_of_a_module_refuses(monkeypatch):
    helper = types.ModuleType("helper")
    helper.rate = 2.0
    monkeypatch.setitem(sys.modules, "helper", helper)
    traced = mathematics(js.discrete(dict(x=1.0))(lambda t, y, p: dict(x=helper.rate * y.x)))
    packed = cloudpickle.dumps(traced)
    assert cloudpickle.loads(packed) == traced
    helper.rate = 3.0
    with pytest.raises(RuntimeError, match="other mathematics"):
        cloudpickle.loads(packed)


def test_a_folder_that_is_not_a_store_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    zarr.open_group(tmp_path / "other.zarr")
    before = contents(tmp_path)
    for place in (tmp_path, tmp_path / "notes.txt", tmp_path / "other.zarr"):
        with pytest.raises(ValueError, match="not a jaxstage store"):
            scan(store=place)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    notebook = {"js": js, "__name__": "__main__"}
    cell = "@js.discrete(state=dict(x=0.1), params=dict(r=2))\ndef model(t, y, p): return dict(x=p.r * y.x * (1 - y.x))"
    exec(cell, notebook)
    options = dict(model=notebook["model"], over=js.grid(r=np.linspace(2, 4, 30_000)), t=100_000)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as client:
        victim, store = next(iter(client.run(os.getpid).values())), tmp_path / "scan.zarr"

        def kill_in_mid_scan():
            while len(list(store.glob("status/c/*"))) < 3:
                time.sleep(0.005)
            psutil.Process(victim).kill()

        with ThreadPoolExecutor(1) as pool:
            killing = pool.submit(kill_in_mid_scan)
            remote = scan(**options, client=client, store=store).compute(scheduler="threads")
            killing.result()
        by_address = scan(over=js.grid(b=[2, 3]), client=cluster.scheduler_address)
    xr.testing.assert_equal(remote, scan(**options))
    xr.testing.assert_equal(by_address, scan(over=js.grid(b=[2, 3])))
