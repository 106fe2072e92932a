"""Every verb on every kind of model: through the launcher to the CPU's very bits, and through NVIDIA's assembler."""

import numpy as np
import pytest
import xarray as xr

import jaxstage as js
from benchmarks import ptxas
from benchmarks.gpu_cases import KINDS, predator_map, ricker, run
from jaxstage.engine import cuda
from tests.gpu.stand_in import any_gpu, has_real_driver, standing_in

QUICK = {("ode", "simulate"), ("map", "equilibrium"), ("map", "attractor")}
CASES = [
    pytest.param(kind, verb, marks=() if (kind, verb) in QUICK else pytest.mark.slow)
    for kind in KINDS
    for verb in KINDS[kind].verbs.split()
]
ASSEMBLED = set()


@pytest.mark.parametrize(("kind", "verb"), CASES)
def test_a_verb_on_the_stand_in_and_through_the_assembler(kind, verb):
    """At first threads pause every third trip, so that each loop is taken up again in mid-course."""
    with standing_in(tick=cuda.launcher.SLICE_CYCLES // 2, eases=True) as driver:
        result = run(kind, verb, "cuda")
    assert driver.launches and result.attrs.get("backend", "cuda") == "cuda"
    xr.testing.assert_equal(result, run(kind, verb, "fused"))
    if ptxas.program() is None:
        pytest.skip("ptxas is not installed")
    for digest in driver.texts.keys() - ASSEMBLED:
        for architecture in ptxas.ARCHITECTURES:
            assert ptxas.assemble(driver.texts[digest], architecture, level=0).registers > 0
        ASSEMBLED.add(digest)


@pytest.mark.gpu
@pytest.mark.skipif(not has_real_driver(), reason="there is no NVIDIA driver")
@pytest.mark.parametrize(("kind", "verb"), [case.values for case in CASES])
def test_thousands_of_parameter_sets_on_a_real_gpu(kind, verb, monkeypatch):
    monkeypatch.setattr(cuda.program, "MINOR_SHARE", 0)  # so that even a rare pass goes to the card
    with any_gpu():
        xr.testing.assert_equal(run(kind, verb, "cuda", 4096), run(kind, verb, "fused", 4096))


@pytest.mark.gpu
@pytest.mark.skipif(not has_real_driver(), reason="there is no NVIDIA driver")
@pytest.mark.parametrize("choice", ["cuda", "auto"])
def test_the_readmes_map_on_a_real_gpu(choice):
    with any_gpu():
        xr.testing.assert_equal(predator_map(400, choice), predator_map(400, "fused"))


def test_those_scans_take_different_paths_and_agree_on_the_stand_in():
    with standing_in(tick=2000):
        result = run("map", "attractor", "cuda", 300)
    assert set(result.regime.values) == {"equilibrium", "cycle", "chaos"}
    xr.testing.assert_equal(result, run("map", "attractor", "fused", 300))


@pytest.mark.gpu
@pytest.mark.skipif(not has_real_driver(), reason="there is no NVIDIA driver")
def test_a_real_gpu_outlasts_the_watchdog_and_fills_several_launches():
    r = np.linspace(1, 3.5, 500_000)
    with any_gpu():
        for space, t in ((js.grid(r=r), 100), (js.grid(r=r[::10_000]), 30_000_000)):
            xr.testing.assert_equal(*(js.simulate(ricker, space, t=t, backend=b) for b in ("cuda", "fused")))


@pytest.mark.parametrize("architecture", ptxas.ARCHITECTURES)
def test_model_1_keeps_its_values_in_registers(architecture):
    if ptxas.program() is None:
        pytest.skip("ptxas is not installed")
    with standing_in() as driver:
        js.simulate(js.catalog.revilla_fecundity, t=1, backend="cuda")
    (text,) = driver.texts.values()
    assert ptxas.assemble(text, architecture).spilled_bytes == 0
