"""Differences from 1 in a user's formula keep their digits, and every formula keeps its meaning."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model.stable_forms import stably_evaluated
from tests.oracles import words

FORMS = {
    "Nicholson and Bailey": lambda x, m: 1 - m.exp(-0.3 * x),
    "May": lambda x, m: 1 - (1 + x / 0.7) ** -0.7,
    "whole power": lambda x, m: 1 - (1 + x) ** -2,
    "escapes from each": lambda x, m: 1 - 0.9**x,
    "those that are left": lambda x, m: (h := 7 + x) - h * m.exp(-x),
    "Beverton and Holt": lambda x, m: (h := 7 + x) - h / (1 + x),
    "two causes": lambda x, m: 1 - m.exp(-x) * m.exp(-2 * x),
    "hyperbola": lambda x, m: 1 - 1 / (1 + 2 * x),
    "half saturation": lambda x, m: 1 - (k := 3 + x) / (k + x),
    "growth": lambda x, m: m.exp(x) - 1,
    "two rates": lambda x, m: m.exp(-x) - m.exp(-3 * x),
    "logarithm": lambda x, m: m.log(1 + x),
    "root": lambda x, m: m.sqrt(1 + 4 * x) - 1,
    "survival again": lambda x, m: 1 - (1 - m.exp(-x)),
}
DENSITIES = np.array([1e-200, 1e-30, 1e-16, 1e-9, 1e-3, 0.4, 3, 200])


def stable(function):
    with jax.enable_x64(True):
        evaluate = stably_evaluated(jax.make_jaxpr(function)(np.float64(1)))
    return lambda x: evaluate(x)[0]


@pytest.mark.parametrize("name", FORMS)
def test_values_and_slopes_keep_their_digits(name):
    function = stable(lambda x: FORMS[name](x, jnp))
    values, slopes = Runner("fused")(Kernel(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))), DENSITIES)
    with mpmath.workdps(500):
        shifted = [FORMS[name](mpmath.mpc(x, 1e-240), mpmath) for x in DENSITIES]
    np.testing.assert_allclose(values, [float(z.real) for z in shifted], rtol=1e-13)
    np.testing.assert_allclose(slopes, [float(z.imag / 1e-240) for z in shifted], rtol=1e-12)


def evaluate(tree, x):
    if isinstance(tree, tuple):
        return getattr(jnp, tree[0])(*(evaluate(branch, x) for branch in tree[1:]))
    return {"x": x, "pair": x * np.array([0.5, -2])}.get(tree, tree)


@settings(max_examples=40)
@given(
    st.recursive(
        st.sampled_from(["x", "x", "pair", 1.0, 1.0, 1.0, -0.7, 3.0]),
        lambda inner: (
            st.tuples(st.sampled_from(["exp", "log", "sqrt", "negative", "reciprocal"]), inner)
            | st.tuples(st.sampled_from(["add", "subtract", "subtract", "multiply", "divide", "power"]), inner, inner)
        ),
        max_leaves=7,
    )
)
def test_any_formula_keeps_its_meaning(tree):
    def function(x):
        return 1.0 - evaluate(tree, x)

    stable_function = stable(function)
    with jax.enable_x64(True):
        for x in map(jnp.asarray, (0.0, 0.13, -0.41, 2.3)):
            found, expected = np.asarray(stable_function(x)), np.asarray(function(x))
            assert found.shape == expected.shape
            defined = np.abs(expected) < 1e6
            np.testing.assert_allclose(found[defined], expected[defined], rtol=1e-9, atol=1e-9)


def test_a_doomed_parasitoid_dies_out():
    """Beddington, Free and Lawton's hosts never exceed 100, so with a < 0.01 each parasitoid leaves fewer than one."""

    @js.discrete(state=dict(H=25.0, P=10.0), params=dict(a=0.05))
    def beddington(t, y, p):
        return dict(H=y.H * jnp.exp(1 - y.H / 100 - p.a * y.P), P=y.H * (1 - jnp.exp(-p.a * y.P)))

    fate = js.attractor(beddington, js.grid(a=np.linspace(0.002, 0.0099, 100)))
    assert set(words(fate.regime)) == {"equilibrium"} and not fate.P_persists.any()


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: 3 * x * (2 - jnp.sqrt(x)), 6),
        (lambda x: jnp.exp(-(x**0.3)) * x, 1),
        (lambda x: (1 + x) * jnp.sqrt(x), None),
        (lambda x: jnp.sqrt(x) * jnp.sqrt(x), None),
    ],
)
def test_a_slope_at_zero_is_one_sided_or_else_not_finite(function, slope):
    with jax.enable_x64(True):
        _, found = jax.jvp(stable(function), (np.float64(0),), (np.float64(1),))
    assert not np.isfinite(float(found)) if slope is None else float(found) == slope
