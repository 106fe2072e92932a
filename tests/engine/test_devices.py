"""Work on the CPU leaves JAX's devices and NVIDIA's driver alone. Each test starts a process of its own."""

import os
import subprocess
import sys

import pytest

MODELS = """
import sys, jax.numpy as jnp, numpy as np, jaxstage as js
from jax.extend.backend import register_backend_factory

@js.discrete(state=dict(N=0.5), params=dict(r=1.5))
def ricker(t, y, p):
    return dict(N=y.N * jnp.exp(p.r - y.N))

@js.ode(state=dict(N=1.0), params=dict(r=2.0), period=1)
def seasonal(t, y, p):
    return dict(N=y.N * (p.r * (1 + jnp.array([0.1, 0.2]).sum() * jnp.sin(2 * jnp.pi * t)) - y.N))

started = []
def busy_card():
    started.append(True)
    raise RuntimeError("the card is busy")
register_backend_factory("busy_card", busy_card, priority=500, fail_quietly=False)
"""


def run(script):
    variables = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    subprocess.run([sys.executable, "-c", MODELS + script], env=variables | dict(JAXSTAGE_CACHE="off"), check=True)


def test_no_verb_starts_a_device_or_the_driver_and_xla_survives_a_plugin_that_fails():
    run("""
space = js.grid(r=np.linspace(1, 1.9, 5000))
js.simulate(ricker, space, t=3, backend="fused")
for verb in (js.equilibrium, js.equilibria, js.attractor):
    verb(ricker, space, backend="fused")
js.sensitivity(ricker, space, wrt="r", on="attractor", backend="fused")
js.invasion(ricker, invader="N")
js.continuation(ricker, along="r", span=(1, 3))
js.equilibrium(seasonal)
assert np.isclose(js.fit_equilibrium(ricker, dict(N=1.25), dict(r=(1, 2))).params["r"], 1.25)
js.fit(ricker, dict(time=range(5), N=[0.5, 1.3, 1.6, 1.45, 1.5]), dict(r=(1, 2)))
assert not started and "cuda.bindings" not in sys.modules

from jaxstage.engine import Kernel, Runner
assert (Runner("auto")(Kernel(jnp.sqrt, xla_only="it must"), np.full(5000, 4.0)) == 2).all() and started
""")


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork the usual way to start a process")
def test_a_forked_process_scans_after_its_parent_has():
    run("""
import multiprocessing
def steady(r):
    return js.equilibrium(ricker.replace(r=r)).N.item()
js.simulate(ricker, js.grid(r=np.linspace(1, 2, 2000)), t=3)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert np.allclose(pool.map_async(steady, [1.2, 1.7]).get(300), [1.2, 1.7])
""")
