"""A model is traced again when anything that it reads has changed, and a plain one only then."""

import jax
import numpy as np
import pytest

import jaxstage as js
from jaxstage.model.base import mathematics

PRELUDE = """
import collections, dataclasses, functools, math, os, pathlib, types, typing
import jax, jax.numpy as jnp, numpy as np, pandas as pd
helper = types.ModuleType("helper")
exec("r = 2.0\\ndef g(x): return r * x", vars(helper))
r = 2.0
"""
# Each defines f(x) = 2x, and then changes it to 3x.
PLAIN = dict(
    number=("f = lambda x: r * x", "r = 3.0"),
    array=("a = np.array([2.0]); f = lambda x: (a * x)[0]", "a[0] = 3"),
    jax_array=("a = jnp.array(2.0); f = lambda x: a * x", "a = jnp.array(3.0)"),
    key_of_dict=("d = {2.0: 0}; f = lambda x: next(iter(d)) * x", "d.clear(); d[3.0] = 0"),
    set=("s = {2.0}; f = lambda x: sum(s) * x", "s.add(1.0)"),
    nesting=("a = [[1, 1], [1]]; f = lambda x: len(a[0]) * x", "a[0].append(a[1].pop())"),
    view=("d = dict(r=2); v = types.MappingProxyType(d); f = lambda x: v['r'] * x", "d['r'] = 3"),
    library_function=("g = jnp.floor; f = lambda x: g(2.5) * x", "g = jnp.ceil"),
    hidden_builtin=("f = lambda x: abs(2) * x", "abs = lambda _: 3"),
    default=("def f(x, *, k=2): return k * x", "f.__kwdefaults__['k'] = 3"),
    function_attribute=("def f(x): return f.k * x\nf.k = 2", "f.k = 3"),
    class_attribute=("class A: r = 2\nclass B(A): pass\nf = lambda x: B.r * x", "A.r = 3"),
    method=("class A:\n def __call__(self, x): return r * x\nf = A()", "r = 3"),
    property=("class A:\n k = property(lambda self: r)\na = A(); f = lambda x: a.k * x", "r = 3"),
    slots=("class A: __slots__ = ('r',)\na = A(); a.r = 2; f = lambda x: a.r * x", "a.r = 3"),
    dataclass=("A = dataclasses.make_dataclass('A', ['r']); a = A(2); f = lambda x: a.r * x", "a.r = 3"),
    named_tuple=("a = collections.namedtuple('A', 'r')([2]); f = lambda x: a.r[0] * x", "a.r[0] = 3"),
    namespace=("a = types.SimpleNamespace(r=2); f = lambda x: getattr(a, 'r') * x", "a.r = 3"),
    module_attribute=("f = lambda x: helper.r * x", "helper.r = 3"),
    module_function=("f = helper.g", "helper.r = 3"),
    module_passed_on=("g = lambda m: m.r; f = lambda x: g(helper) * x", "helper.r = 3"),
    partial=("f = functools.partial(jnp.multiply, 2.0)", "f = functools.partial(jnp.multiply, 3.0)"),
    jitted=("f = jax.jit(lambda x: r * x)", "r = 3"),
    gradient=("f = jax.grad(lambda x: r * x * x / 2)", "r = 3"),
    branch=("g = lambda x: r * x; f = lambda x: jax.lax.cond(x > 0, g, g, x)", "r = 3"),
    loop=("g = lambda x, _: (r * x, None); f = lambda x: jax.lax.scan(g, x, length=1)[0]", "r = 3"),
    custom_rule=("g = jax.custom_jvp(lambda x: x); g.defjvps(lambda dx, y, x: r * dx); f = jax.grad(g)", "r = 3"),
    libraries=("f = lambda x: r * jax.nn.relu(x) * math.cos(0) * np.exp(0) * jnp.add(0, jnp.float64(1))", "r = 3"),
)
UNKNOWN = dict(
    frame=("d = pd.DataFrame(dict(r=[2.0])); f = lambda x: d.r[0] * x", "d.loc[0, 'r'] = 3"),
    deque=("d = collections.deque([2]); f = lambda x: d[0] * x", "d[0] = 3"),
    object_array=("a = np.array([{'r': 2}]); f = lambda x: a[0]['r'] * x", "a[0]['r'] = 3"),
    reflection=("f = lambda x: getattr(helper, 'r') * x", "helper.r = 3"),
    globals=("f = lambda x: globals()['r'] * x", "r = 3"),
    inner_import=("math.rate = 2\ndef f(x):\n import math as m\n return m.rate * x", "math.rate = 3"),
    module_getattr=("helper.__getattr__ = lambda name: r; f = lambda x: helper.k * x", "r = 3"),
    environment=("os.environ['RATE'] = '2'; f = lambda x: int(os.getenv('RATE')) * x", "os.environ['RATE'] = '3'"),
    file=("np.savetxt('r', [2]); f = lambda x: np.loadtxt('r') * x", "np.savetxt('r', [3])"),
    path=("p = pathlib.Path('r'); p.write_text('2'); f = lambda x: int(p.read_text()) * x", "p.write_text('3')"),
    generator=("k = 0; f = lambda x: np.random.RandomState(k).randint(2, 4) * x", "k = 1"),
    memoised=("g = functools.cache(lambda: r); f = lambda x: g() * x", "r = 3; g.cache_clear()"),
)


@pytest.mark.parametrize("case", [*PLAIN, *UNKNOWN])
def test_a_change_is_noticed(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RATE", "")
    monkeypatch.setattr("math.rate", None, raising=False)
    (setting, change), module = (PLAIN | UNKNOWN)[case], {"__name__": "__main__"}
    exec(f"{PRELUDE}{setting}\nrates = lambda t, y, p: dict(x=f(y.x))", module)
    model = js.discrete(state=dict(x=1.0))(module["rates"])
    before = mathematics(model)
    if case in PLAIN:
        assert mathematics(model) is before
    exec(change, module)
    with jax.enable_x64(True):
        assert [traced.rates(0, (1.0,), {})[0] for traced in (before, mathematics(model))] == [2, 3]


@pytest.mark.parametrize("name", [name for name in js.catalog.__all__ if name != "cushing_li_delta"])
def test_a_catalog_model_is_traced_once(name):
    entry = getattr(js.catalog, name)
    model = entry() if callable(entry) else entry
    assert mathematics(model) is mathematics(model.replace())


def test_a_model_may_read_a_random_key():
    key = jax.random.key(0)
    model = js.discrete(state=dict(x=1.0))(lambda t, y, p: dict(x=jax.random.uniform(jax.random.fold_in(key, t))))
    with jax.enable_x64(True):
        expected = np.asarray(jax.random.uniform(jax.random.fold_in(key, 0)))
    assert js.simulate(model, t=1).x == expected
