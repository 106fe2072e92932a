"""Compiled code outlives the process, and is used again only where it is right."""

import dataclasses
import os
import pickle
import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage import _version, compiler
from jaxstage.compiler import machine
from jaxstage.engine import Kernel, Runner, keys, runner
from jaxstage.model.base import mathematics

pytestmark = pytest.mark.slow


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Gives the test an empty cache. Calling it forgets the programs in memory, and lists the work done after."""
    monkeypatch.setenv("JAXSTAGE_CACHE", str(tmp_path))
    work = []

    def note(owner, name, word):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **kwargs: work.append(word) or original(*args, **kwargs))

    note(Kernel, "__call__", "traced")
    note(machine, "assemble", "compiled")
    note(jax.stages.Lowered, "compile", "compiled")

    def forget():
        monkeypatch.setattr(runner, "_programs", type(runner._programs)())
        work.clear()
        return work

    forget()
    return forget


def growth(function):
    return js.discrete(state=dict(x=1.0))(lambda t, y, p: dict(x=function(y.x)))


def test_a_hit_neither_traces_nor_compiles_and_another_model_is_a_miss(restart, backend):
    def cube(factor):
        return js.simulate(growth(lambda x: factor * x), t=3, backend=backend).x

    assert cube(2) == 8
    work = restart()
    assert (cube(2), work) == (8, [])
    assert (cube(3), set(work)) == (27, {"traced", "compiled"})


EVERY_VERB = """
import jaxstage as js
flow = js.catalog.rosenzweig_macarthur
holt = js.discrete(state=dict(x=0.5), params=dict(r=2.0, K=1.0))(lambda t, y, p: dict(x=p.r * y.x / (1 + y.x / p.K)))
answers = [
    js.simulate(flow, t=1).R,
    js.simulate(flow, t=1, solver="implicit").R,
    js.equilibrium(flow).R,
    js.equilibria(flow).R,
    js.sensitivity(flow, wrt=("m", "K"), of="R").d_R,
    js.invasion(flow, invader="C").growth,
    js.attractor(flow, js.grid(K=[2, 4])).R_max,
    js.continuation(flow, along="K", span=(0.5, 5))["at"],
    js.fit_equilibrium(flow, dict(C=1.2), dict(K=(1, 10))).params["K"],
    js.simulate(holt, t=3, summary="mean").x_mean,
    js.sensitivity(holt, wrt="r", t=3).d_x,
    js.attractor(holt).x_mean,
    js.fit(holt, dict(time=[0, 1, 2], x=[0.5, 1, 1.5]), dict(r=(1, 9), K=(0.1, 9)), starts=8).params["r"],
]
answers = [getattr(answer, "values", answer) for answer in answers]
"""


def test_a_second_process_runs_every_verb_without_compiling_anything(monkeypatch):
    """The models are those of other tests, so that in a whole run little is compiled for this one."""
    monkeypatch.setattr(runner, "_programs", type(runner._programs)())
    exec(EVERY_VERB, first := {})
    refuse = """
import pickle, sys, jax, jaxstage.engine, jaxstage.compiler.machine
jaxstage.engine.Kernel.__call__ = jaxstage.compiler.machine.assemble = jax.stages.Lowered.compile = None
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
"""
    report = "pickle.dump((answers, events), sys.stdout.buffer)"
    printed = subprocess.check_output([sys.executable, "-c", refuse + EVERY_VERB + report])
    answers, events = pickle.loads(printed)
    np.testing.assert_equal(answers, first["answers"])
    assert {event.rpartition("/")[2] for event in events} == {"jaxpr_trace_duration"}  # of the models themselves


@pytest.mark.parametrize(
    "verb",
    [
        partial(js.simulate, t=1),
        partial(js.equilibrium, ages=[0, 1]),
        js.equilibria,
        partial(js.sensitivity, wrt="r"),
        js.invasion,
        js.attractor,
        partial(js.continuation, along="r", span=(1, 2)),
        partial(js.fit_equilibrium, target=dict(J=1), free=dict(r=(1, 2))),
    ],
    ids=lambda verb: getattr(verb, "func", verb).__name__,
)
def test_an_age_structured_model_s_kernels_have_keys(verb, monkeypatch):
    """They take long to compile, so each verb is stopped at its first."""

    def stop(_, signature, is_long):
        raise InterruptedError("kept" if keys.key_of(signature) else "lost")

    monkeypatch.setattr(Runner, "_fused_or_reason", stop)
    with pytest.raises(InterruptedError, match="kept"):
        verb(js.catalog.cushing_li_age)


def test_a_damaged_cache_costs_only_time(restart, tmp_path):
    model = growth(lambda x: 2 * x)
    js.simulate(model, t=3)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    for expected in ({"traced", "compiled"}, set()):
        work = restart()
        assert (js.simulate(model, t=3).x, set(work)) == (8, expected)


def test_a_refusal_is_kept_but_a_higher_limit_tries_again(restart, monkeypatch):
    model = growth(lambda x: 2 * x)
    monkeypatch.setitem(runner._OPERATION_LIMITS, "auto", 1)
    monkeypatch.setattr(runner, "_FEW_NUMBERS", 0)
    reason = js.simulate(model, t=3).attrs["backend_reason"]
    work = restart()
    assert (js.simulate(model, t=3).attrs["backend_reason"], work) == (reason, [])
    assert "operations" in reason
    assert js.simulate(model, t=3, backend="fused").x == 8


def test_a_user_s_kernel_is_never_known_by_its_name(restart, backend):
    def scaled(factor):
        return Runner(backend)(Kernel(lambda x, unused: factor * x), np.ones(1), np.ones(1))

    assert [scaled(2), scaled(3)] == [2, 3]
    work = restart()
    assert (scaled(2), set(work)) == (2, {"traced"} if backend == "xla" else {"traced", "compiled"})
    assert Runner(backend)(Kernel(lambda unused, x: 2 * x), np.ones(1), np.full(1, 5.0)) == 10


def test_a_callback_never_reaches_the_disk(restart):
    def doubled(factor):
        call = partial(jax.pure_callback, lambda x: factor * np.asarray(x), vmap_method="expand_dims")
        return js.simulate(growth(lambda x: call(jax.ShapeDtypeStruct((), float), x)), t=1).x

    assert doubled(2) == 2
    restart()
    assert doubled(3) == 3


def test_what_decides_the_code_decides_the_key(monkeypatch):
    first, second = (mathematics(growth(lambda x, k=k: k * x)) for k in (2, 3))
    statics = [first, second, 1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones((1, 1)), np.ones(1, int), keys.key_of]
    found = [keys.key_of(Kernel(compiler.trace, (static,))) for static in statics]
    with jax.default_matmul_precision("bfloat16"):
        found.append(keys.key_of(Kernel(compiler.trace, (first,))))
    for owner, name, other in ((machine, "host", lambda: ("other", "")), (np, "__version__", "0")):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, other)
            patch.setattr(keys, "_installation", keys._installation.__wrapped__)
            found.append(keys.key_of(Kernel(compiler.trace, (first,))))
    assert None not in found
    assert len(set(found)) == len(found)


def test_a_part_that_is_not_jaxstage_s_own_leaves_no_key():
    @dataclasses.dataclass(frozen=True)
    class Own(Kernel):
        pass

    for part in (jnp.sin, lambda: 0, Own(compiler.trace), Own, object(), partial(compiler.trace, print)):
        assert keys.key_of(Kernel(compiler.trace, (part,))) is None


def test_source_is_in_the_key_and_an_edit_under_a_running_process_leaves_none(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_PACKAGE", tmp_path)
    monkeypatch.setattr(keys, "_installation", keys._installation.__wrapped__)
    found = []
    for text in ("limit = 1", "limit = 2"):
        (tmp_path / "module.py").write_text(text)
        os.utime(tmp_path / "module.py", (0, 0))
        found.append(keys.key_of())
    os.utime(tmp_path / "module.py", (0, (_version.IMPORTED_AT + time.time()) / 2))
    assert len({*found, None}) == 3
    assert keys.key_of() is None


def test_the_programs_in_memory_are_bounded(restart, monkeypatch):
    monkeypatch.setattr(runner, "_KEPT_PROGRAMS", 2)
    for factor in range(4):
        Runner("auto")(Kernel(jnp.multiply, (factor,)), np.ones(1))
    assert len(runner._programs) == 2


def test_another_process_runs_a_kept_factorisation():
    """XLA's calls of LAPACK need linking, which a process that loads them has not done."""
    script = """
import jax, numpy as np, jaxstage as js
model = js.discrete(state=dict(x=[2.0, 3.0]))(lambda t, y, p: dict(x=jax.numpy.linalg.eigvalsh(y.x * np.eye(2) + 1)))
print(*js.simulate(model, t=1, backend="xla").x.values, jax.config.jax_compilation_cache_dir)
"""
    exec(script, {})
    refuse = "import jax; jax.stages.Lowered.compile = None"
    *values, setting = subprocess.check_output([sys.executable, "-c", refuse + script], text=True).split()
    assert list(map(float, values)) == pytest.approx(np.linalg.eigvalsh([[3, 1], [1, 4]]))
    assert setting == "None"


def test_the_user_s_own_jax_cache_works_beside_this_one(tmp_path):
    script = """
import os, sys, jax, jaxstage as js
from jaxstage.engine import runner
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
model = js.discrete(state=dict(x=1.0))(lambda t, y, p: dict(x=2 * y.x))
for folder in ("first", "first", "second", "second"):
    os.environ["JAXSTAGE_CACHE"] = f"{sys.argv[1]}/{folder}"
    runner._programs.clear()
    print(js.simulate(model, t=3, backend="xla").x.item())
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).split() == ["8.0"] * 4
    assert list((tmp_path / "jax").iterdir())
