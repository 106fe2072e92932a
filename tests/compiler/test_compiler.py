"""The compiler against JAX and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxstage.compiler import machine
from jaxstage.engine import Kernel, Runner

EDGES = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1, 0.5, -2.5, 2, 3, -3, 1e-200, 1e200, 700, -800, 0.3])
X, Y = (axis.ravel() for axis in np.meshgrid(EDGES, EDGES))
RANDOM = np.random.default_rng(0)


def fused(function, *batch):
    return Runner("fused")(Kernel(function), *batch)


def by_jax(function, *batch):
    """An operation at a time, so that XLA rewrites nothing."""
    with jax.enable_x64(True), jax.disable_jit():
        return jax.vmap(function)(*map(jnp.asarray, batch))


def assert_same(found, expected, rtol):
    found, expected = np.asarray(found), np.asarray(expected)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-300)
    zeros = (expected == 0) & (found == 0)
    np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]))


UNARY = "exp expm1 log log1p tanh sin cos sqrt abs negative sign floor ceil round square arctan sinh isfinite"
BINARY = "add subtract multiply divide power maximum minimum fmod mod arctan2 less equal not_equal"


@pytest.mark.parametrize("name", UNARY.split() + BINARY.split())
def test_each_function_at_its_edges(name):
    function, batch = getattr(jnp, name), (X,) if name in UNARY.split() else (X, Y)
    assert_same(fused(lambda *x: function(*x), *batch), by_jax(function, *batch), 1e-13)


def evaluate(tree, x, y):
    if isinstance(tree, tuple):
        name, *args = tree
        args = [evaluate(arg, x, y) for arg in args]
        return jnp.where(args[0] < args[1], args[2], args[0]) if name == "where" else getattr(jnp, name)(*args)
    return {"x": x, "y": y}.get(tree, tree)


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "x", "y", 0.0, -0.0, 1.0, -2.0, 0.5, np.inf, np.nan]),
    lambda inner: (
        st.tuples(st.sampled_from(["exp", "log", "tanh", "sqrt", "abs", "negative", "sign"]), inner)
        | st.tuples(st.sampled_from(["add", "subtract", "multiply", "divide", "maximum", "minimum"]), inner, inner)
        | st.tuples(st.just("where"), inner, inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_random_expressions(tree):
    def function(x, y):
        return jnp.asarray(evaluate(tree, x, y), float)

    kept = (np.abs(X) != 1e-200) & (np.abs(Y) != 1e-200) & (X != 0.3) & (Y != 0.3)  # no underflow or rounding to 0
    assert_same(fused(function, X[kept], Y[kept]), by_jax(function, X[kept], Y[kept]), 1e-9)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("exp", [RANDOM.uniform(-708, 709.7, 600)]),
        ("expm1", [RANDOM.normal(size=600) * 10 ** RANDOM.uniform(-9, 1.5, 600)]),
        ("log", [np.append(10 ** RANDOM.uniform(-320, 308, 300), RANDOM.uniform(0.5, 2, 300))]),
        ("log1p", [10 ** RANDOM.uniform(-20, 5, 600)]),
        ("tanh", [RANDOM.normal(size=600) * 10 ** RANDOM.uniform(-9, 1.5, 600)]),
        ("sin", [np.append(RANDOM.normal(size=500) * 10 ** RANDOM.uniform(-3, 14, 500), np.pi * np.arange(1, 101))]),
        ("cos", [RANDOM.normal(size=600) * 10 ** RANDOM.uniform(-3, 14, 600)]),
        ("power", [10 ** RANDOM.uniform(-30, 30, 600), RANDOM.uniform(-9, 9, 600)]),
        ("power", [RANDOM.uniform(0.7, 1.42, 600), RANDOM.uniform(-1900, 1900, 600)]),
    ],
)
def test_elementary_functions_are_within_three_ulp(name, points):
    found = fused(lambda *x: getattr(jnp, name)(*x), *points)
    with mpmath.workdps(40):
        errors = [abs(getattr(mpmath, name)(*map(mpmath.mpf, x)) - y) for *x, y in zip(*points, found.tolist())]
    assert (np.array(errors, float) / np.spacing(np.abs(found))).max() < 3


def collatz(v, i):
    def step(state):
        return lax.cond(state[0] % 2 == 0, lambda n: n // 2, lambda n: 3 * n + 1, state[0]), state[1] + 1

    return lax.while_loop(lambda state: state[0] != 1, step, (i + 3, 0))[1]


def endless_unless_skipped(v, i):
    return lax.cond(v[0] > 0, lambda: lax.while_loop(lambda x: x < 5, lambda x: x + v[0] * 50, 0.0), lambda: -1.0)


def long_scan(v, i):
    def step(carry, x):
        return jnp.tanh(carry * x) + v, (carry.sum(), x > 0)

    return lax.scan(step, v, jnp.sin(jnp.arange(400.0) * v[0]), reverse=True)


@pytest.mark.parametrize(
    "function",
    [
        collatz,
        endless_unless_skipped,
        long_scan,
        lambda v, i: lax.switch(i, [jnp.sin, jnp.cumsum, jnp.flip], v),
        lambda v, i: lax.fori_loop(0, i, lambda j, x: x.at[j % 5].add(x[i % 5]), v),
        lambda v, i: (
            v[i],
            v.at[i].get(mode="fill"),
            v.at[i].set(1),
            v[np.array([3, 0])],
            lax.dynamic_slice(v, [i], [2]),
        ),
        lambda v, i: (jnp.diag(v[1:], -1).at[0].set(v) @ v, jnp.roll(v, 2), jnp.pad(v, 2), jnp.diff(v), jnp.tile(v, 2)),
        lambda v, i: (
            v.prod(),
            v.argmax(),
            jnp.sort(v),
            jnp.median(v),
            jnp.clip(v, -1, 1),
            jax.nn.softmax(v),
            v[:0].sum(),
        ),
        lambda v, i: (jnp.interp(v[0], jnp.arange(-2.0, 3), v), v.astype(int) // (i - 2), v.astype(jnp.float32), v**i),
        lambda v, i: jnp.linalg.solve(jnp.outer(v, v[::-1]) + 9 * jnp.eye(5), v),
        lambda v, i: jax.jacfwd(lambda x: jax.nn.sigmoid(x) * jnp.maximum(x, 0).sum() + jax.nn.relu(x))(v),
        lambda v, i: jnp.abs(jnp.sqrt(jnp.exp(v[0] + 1j * v[1]) / (v[2] - 1j * v[3])) - 1j),
    ],
)
def test_loops_branches_and_arrays(function):
    batch = np.random.default_rng(1).normal(size=(37, 5)), np.arange(37) % 7
    with jax.enable_x64(True):
        expected = lax.map(lambda member: function(*member), batch)
    for found, wanted in zip(jax.tree.leaves(fused(function, *batch)), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("features", "width"), [("+avx2,+avx512f", 8), ("+avx2,-avx512f", 4), ("+neon", 2)])
def test_width_comes_from_the_host(features, width):
    assert machine.register_width(features) == width


@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
def test_narrower_processors_give_the_same_answers(monkeypatch, cpu, features):
    if "+avx2" not in machine.host()[1]:
        pytest.skip("this processor cannot run AVX2 code")
    monkeypatch.setattr(machine, "host", lambda: (cpu, features))
    x = np.linspace(0.1, 9, 21)
    found = fused(lambda x: lax.while_loop(lambda y: y < 50, lambda y: 2 * y, jnp.exp(jnp.sin(x)) * x**x), x)
    start = np.exp(np.sin(x)) * x**x
    np.testing.assert_allclose(found, start * 2 ** np.ceil(np.log2(50 / start)).clip(0), rtol=1e-14)


def test_long_constant_tables_are_read_at_each_member_s_own_row(backend):
    knots, counts, pairs = (
        np.sort(RANDOM.normal(size=5000)),
        RANDOM.integers(9, size=5001),
        RANDOM.normal(size=(5001, 2)),
    )

    def read(x):
        row = jnp.searchsorted(knots, x)
        return jnp.asarray(counts)[row], jnp.asarray(pairs)[row]

    x = np.append(RANDOM.normal(size=40), [-9, 9, knots[7]])
    count, pair = Runner(backend)(Kernel(read), x)
    np.testing.assert_array_equal(count, counts[np.searchsorted(knots, x)])
    np.testing.assert_array_equal(pair, pairs[np.searchsorted(knots, x)])
