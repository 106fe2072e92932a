"""Scans on Dask clusters, all of which listen on loopback only."""

import contextlib
import dataclasses
import importlib
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxstage as js
from jaxstage.engine import cluster, job, parcel, scan
from jaxstage.engine.devices import Accelerators

MODEL, SPACE = js.catalog.lpa, js.grid(b=np.linspace(1, 12, 8192))
PRIVATE = dict(
    host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0", scheduler_kwargs=dict(dashboard=False)
)
HELPER = """
import dataclasses, threading
from jaxstage.numerics.integrate.steppers.runge_kutta import ExplicitPair
RATE = {rate}
def growth(x): return RATE * x
class Scaled(ExplicitPair):
    def factor(self): return RATE
class Locked:
    lock = threading.Lock()
"""
MODEL_FILE = """
import jaxstage as js
import neighbour

@js.discrete(state=dict(N=1.0), params=dict(n=2.0))
def model(t, y, p):
    return dict(N=neighbour.growth(p.n * y.N))
"""


def simulate(**where):
    return js.simulate(MODEL, SPACE, t=5, **where)


@contextlib.contextmanager
def in_this_process(workers):
    options = dict(n_workers=workers, threads_per_worker=1, processes=False, **PRIVATE)
    with LocalCluster(**options) as local, Client(local, set_as_default=False) as client:
        yield client


@pytest.fixture
def sizes(monkeypatch):
    """Of the chunks that are computed."""
    found, work = [], job.Work.__call__
    monkeypatch.setattr(job.Work, "__call__", lambda *args: found.append(args[-1].size) or work(*args))
    return found


GPU = Accelerators(number=1, threads=2048)


@pytest.mark.parametrize(
    ("callers", "workers", "size"), [(GPU, [None, None], 1024), (None, [GPU, GPU], 4096), (None, [GPU, None], 1024)]
)
def test_chunks_are_sized_by_the_devices_of_the_workers(monkeypatch, sizes, callers, workers, size):
    answers = iter(workers)
    monkeypatch.setitem(scan.__globals__, "accelerators", lambda *_: callers)
    monkeypatch.setattr(cluster, "accelerators", lambda *_: next(answers))
    with in_this_process(2) as client:
        remote = simulate(client=client)
    assert set(sizes) == {size}
    xr.testing.assert_equal(remote, simulate())


def test_a_scan_says_that_it_waits_for_a_worker(monkeypatch):
    monkeypatch.setattr(cluster, "_SILENT_WAIT_SECONDS", 0)
    with in_this_process(0) as client:
        told = []
        monkeypatch.setattr(cluster.errors, "warn", lambda message: told.append(message) or client.cluster.scale(1))
        remote = simulate(client=client)
        assert len(told) == 1 and f"dask worker {client.scheduler.address}" in told[0]
    xr.testing.assert_equal(remote, simulate())


def test_a_scan_ends_when_its_scheduler_does():
    with in_this_process(0) as client:
        closing = threading.Timer(0.3, client.cluster.close)
        closing.start()
        with pytest.raises(ConnectionError, match="has gone"):
            simulate(client=client)
        closing.join()
        with pytest.raises(ConnectionError, match="has gone"):
            simulate(client=client)


def test_a_store_that_workers_cannot_see_is_read_by_the_caller(tmp_path, monkeypatch):
    with in_this_process(1) as client, client.as_current():
        monkeypatch.setattr(cluster, "_default_client", lambda: client)
        assert simulate(client=client, store=tmp_path).A.chunks
        monkeypatch.setattr(client, "run", lambda *_, **__: {"a worker": False})
        result = simulate(client=client, store=tmp_path)
    assert result.A.chunks is None and not result.A.variable._in_memory
    xr.testing.assert_equal(result, simulate())


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes `helper` the module with a given rate, or none at all."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def with_rate(rate):
        sys.modules.pop("helper", None)
        (tmp_path / "helper.py").unlink(missing_ok=True)
        parcel._digest_as_imported.cache_clear()
        if rate is not None:
            (tmp_path / "helper.py").write_text(HELPER.format(rate=rate))
            importlib.invalidate_caches()
            return importlib.import_module("helper")

    yield with_rate
    with_rate(None)


def for_another_process(thing):
    return dataclasses.replace(parcel.packed(job.Work(thing, {}, {})), process=("elsewhere", 0))


@pytest.mark.parametrize("workers_rate", [30, None])
def test_a_worker_gets_the_callers_functions_and_solvers(install, workers_rate):
    helper = install(2)
    sent = for_another_process((helper.growth, helper.Scaled))
    install(workers_rate)
    growth, solver = parcel.unpacked(sent).compute
    assert (growth(1), solver.factor(None)) == (2, 2)


def test_code_that_cannot_be_copied_must_be_the_same(install):
    sent = for_another_process(install(2).Locked)
    install(30)
    with pytest.raises(RuntimeError, match="another copy of the module 'helper'"):
        parcel.unpacked(sent)
    assert install(2).Locked is parcel.unpacked(sent).compute


def test_a_worker_with_another_jaxstage_of_the_same_version_refuses():
    with pytest.raises(RuntimeError, match="another jaxstage"):
        parcel.unpacked(dataclasses.replace(for_another_process(None), source="another digest"))


def test_what_cannot_be_sent_is_explained():
    with pytest.raises(TypeError, match=r"cannot be sent to a cluster.*lock"):
        for_another_process(threading.Lock())


@contextlib.contextmanager
def started(*words, folder):
    environment = {**os.environ, "PYTHONPATH": str(Path(js.__file__).parents[1])}
    with subprocess.Popen([sys.executable, "-m", *map(str, words)], cwd=folder, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_the_command_scans_on_processes_that_were_started_apart(tmp_path):
    """As under SLURM. The worker joins after the scan has, and can import neither of the model's files."""
    own, theirs, found = tmp_path / "own", tmp_path / "theirs", tmp_path / "scheduler.json"
    own.mkdir()
    theirs.mkdir()
    (own / "model.py").write_text(MODEL_FILE)
    (own / "neighbour.py").write_text("def growth(x): return 1.5 * x")
    private = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    scanning = "simulate", "model.py", "--t", 3, "--vary", "n=1:2:2000", "--store", "scan.zarr"
    with started("dask", "scheduler", *private, "--port", 0, "--scheduler-file", found, folder=theirs):
        until(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        address = json.loads(found.read_text())["address"]
        with started("jaxstage", *scanning, "--scheduler", address, folder=own) as command:
            until(lambda: (own / "scan.zarr").exists() or command.poll() is not None)
            with started("dask", "worker", address, *private, "--nthreads", 1, "--no-nanny", folder=theirs):
                assert command.wait(120) == 0
    n = np.linspace(1, 2, 2000)
    np.testing.assert_allclose(xr.open_zarr(own / "scan.zarr").N, (1.5 * n) ** 3, rtol=1e-14)
