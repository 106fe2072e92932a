import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import xarray as xr

import jaxstage as js
from jaxstage import compiler
from jaxstage.engine import chunks, progress, runner, xla
from jaxstage.engine.provenance import Provenance
from jaxstage.searches import structure

REVILLA = js.catalog.revilla_fecundity


def test_nothing_but_the_mathematics_recompiles(backend):
    js.simulate(REVILLA, js.grid(K=np.linspace(100, 200, 20)), t=1, backend=backend)
    programs, compiled = len(runner._programs), []

    def listener(name, *_, **__):
        compiled.append(name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    js.simulate(REVILLA.replace(r=0.4, R=9), js.grid(n=np.linspace(1, 2, 700)), t=3, rtol=1e-5, backend=backend)
    js.simulate(REVILLA, t=np.linspace(0, 5, 77), backend=backend)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert len(runner._programs) == programs
    assert not [name for name in compiled if "compile" in name]


def test_order_and_chunks_change_no_result(monkeypatch):
    K, n = np.random.default_rng(0).uniform((50, 1.2), (900, 4), (3001, 2)).T
    whole = js.simulate(REVILLA, js.table(K=K, n=n), t=100)
    order = np.random.default_rng(1).permutation(len(K))
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 1_333)
    shuffled = js.simulate(REVILLA, js.table(K=K[order], n=n[order]), t=100)
    xr.testing.assert_equal(shuffled.drop_vars("member"), whole.isel(member=order).drop_vars("member"))


def test_a_missing_operation_means_xla_and_one_warning_or_an_error():
    @js.ode(state=dict(x=1.0), params=dict(k=0.0))
    def with_bessel(t, y, p):
        return dict(x=-jax.scipy.special.i0e(2 + 0 * p.k * y.x) * y.x)

    with pytest.warns(js.JaxstageWarning, match="'bessel_i0e'.*runs on xla") as caught:
        result = js.simulate(with_bessel, js.grid(k=np.arange(2000)), t=1)
        js.simulate(with_bessel, t=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.attrs["backend"], "bessel_i0e" in result.attrs["backend_reason"]) == ("xla", True)
    np.testing.assert_allclose(result.x, np.exp(-scipy.special.i0e(2)))
    with pytest.raises(ValueError, match="'bessel_i0e'"):
        js.simulate(with_bessel, t=1, backend="fused")


def test_work_that_only_xla_can_do_is_logged_once(caplog):
    for _ in range(2):
        Provenance(reasons={"this solver runs on xla"}).warn_of_faults("a model")
    assert caplog.messages == ["This solver runs on xla. That back end is slower than the usual one."]


def test_a_result_too_large_is_refused_with_its_size():
    axis = np.linspace(1, 2, 10_000)
    with pytest.raises(MemoryError, match=r"25 TB.*store="):
        js.simulate(REVILLA, js.grid(K=axis, n=axis, r=axis), t=1)


def test_float32_callers_get_float64_and_keep_their_settings():
    assert js.simulate(REVILLA, t=1).R.dtype == np.float64
    assert jnp.ones(1).dtype == np.float32


def test_progress_is_shown_on_request_only(capsys):
    js.simulate(REVILLA, t=1)
    assert capsys.readouterr().err == ""
    js.simulate(REVILLA, t=1, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_long_work_shows_its_progress_where_someone_is_watching(place, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SHOWN_AFTER_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    js.simulate(REVILLA, t=1)
    assert ("simulate" in capsys.readouterr().err) == (place != "file")


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.simulate(js.catalog.lotka_volterra, t=[1, 2], summary="max", backend="xla"),
        lambda: js.simulate(js.catalog.lotka_volterra, t=1, solver="implicit", backend="xla"),
        lambda: js.simulate(js.catalog.lpa, t=1, backend="xla"),
        lambda: js.sensitivity(js.catalog.deroos_stages(8), wrt="mu", backend="xla"),
        lambda: js.attractor(js.catalog.lpa, backend="xla"),
        lambda: js.equilibria(js.catalog.lpa, backend="xla"),
        lambda: js.simulate(js.catalog.cushing_li_age, t=1),
    ],
)
def test_xla_programs_lower_for_cuda(monkeypatch, call):
    class Lowered(Exception):
        pass

    as_usual = xla.XlaProgram.__call__

    def lower(program, leaves, items, *others):
        if program._kernel.function.__module__ == structure.__name__:  # a verb needs its answer to go on
            return as_usual(program, leaves, items, *others)
        program = xla.XlaProgram(program._signature, "gpu")
        members = jax.tree.unflatten(program._members, [xla._window(x, 0, 4) for x in leaves])
        traced = program.whole.trace(members) if not items else None
        if items:
            segment = jax.tree.unflatten(program._items, [xla._window(x, 0, 32) for x in items])
            traced = program.segment.trace(members, jax.eval_shape(program.start, members), segment, 1)
        raise Lowered(traced.lower(lowering_platforms=("cuda",)).as_text())

    monkeypatch.setattr(xla.XlaProgram, "__call__", lower)
    with pytest.raises(Lowered) as lowered:
        call()
    assert "stablehlo.while" in str(lowered.value)
    assert "lapack" not in str(lowered.value)


def test_xla_pads_to_a_few_sizes_of_block():
    assert [xla.block_size(n, 512, "gpu") for n in (1, 88, 600, 5000, 10**6)] == [16, 512, 4096, 32_768, 32_768]
    assert [xla.block_size(n, 512, "cpu") for n in (1, 88, 10**6)] == [16, 512, 512]
    assert [xla.block_size(n, 512, "cpu", {16}) for n in (88, 600)] == [16, 512]
    assert xla.block_size(1, 512, "cpu", {512}) == 512


@pytest.mark.parametrize("backend", ["fused", "xla"])  # tests/gpu has the same for cuda
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process alone")
def test_ctrl_c_stops_a_kernel_that_would_run_for_hours(backend):
    script = f"""
import signal, jaxstage as js
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits an order to ignore it
js.simulate(js.catalog.lpa, t=1, backend={backend!r})
print(flush=True)
try:
    js.simulate(js.catalog.lpa, t=10**13, backend={backend!r})
except KeyboardInterrupt:
    print("stopped", flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stopped\n"
        finally:
            process.kill()


@pytest.mark.slow
def test_every_device_shares_the_scan():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
import jaxstage as js
from jaxstage.searches import structure
from jaxstage.engine import xla
seen, call = set(), xla.XlaProgram.__call__
xla.XlaProgram.__call__ = lambda *args: seen.add(args[-1].id) or call(*args)
space = js.grid(b=np.linspace(1, 6, 40_000))
many, one = (js.simulate(js.catalog.lpa, space, t=200, backend=backend) for backend in ("xla", "fused"))
np.testing.assert_allclose(many.A, one.A, rtol=1e-10)
print(sorted(seen))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[0, 1, 2, 3]\n"


@pytest.mark.parametrize("wanted", [None, False])
def test_a_wait_for_the_compiler_says_so(wanted, capsys, monkeypatch):
    def slowly(*arguments, trace=compiler.trace):
        time.sleep(0.1)
        return trace(*arguments)

    for name in ("_SHOWN_AFTER_SECONDS", "_TICK_SECONDS"):
        monkeypatch.setattr(progress, name, 0.001)
    monkeypatch.setattr(compiler, "trace", slowly)
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setenv("JAXSTAGE_CACHE", "off")
    js.equilibrium(
        js.discrete(dict(N=1.0))(lambda t, y, p: dict(N=y.N / 7 + 2 + bool(wanted is None))), progress=wanted
    )
    assert ("equilibrium, compiling the model" in capsys.readouterr().err) == (wanted is None)
