"""Two models share compiled code and stores only if they compute the same values and derivatives."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jaxstage as js
from jaxstage.model.base import mathematics

SCALAR = jax.ShapeDtypeStruct((), np.float64)


def map_of(function):
    return js.discrete(state=dict(x=1.0), params=dict(a=3.0))(lambda t, y, p: dict(x=function(p.a) + 0 * y.x))


def fingerprint_of(function):
    return mathematics(map_of(function)).fingerprint


def square(slope, symbolic_zeros=False):
    function = jax.custom_jvp(lambda x: x * x)
    function.defjvp(lambda x, dx: (function(x[0]), slope * x[0] * dx[0]), symbolic_zeros=symbolic_zeros)
    return function


def wrong_at_order(order, factor):
    """exp, but with one derivative multiplied by a factor."""
    function = jax.custom_jvp(jnp.exp)
    slope = (lambda x: factor * jnp.exp(x)) if order == 1 else wrong_at_order(order - 1, factor)
    function.defjvp(lambda x, dx: (function(x[0]), slope(x[0]) * dx[0]))
    return function


def reverse_rule(forward, backward):
    function = jax.custom_vjp(lambda x: x * x)
    function.defvjp(lambda x: (forward * x * x, x), lambda x, dy: (backward * x * dy,))
    return function


def callback(factor):
    return lambda x: jax.pure_callback(lambda v: factor * np.asarray(v), SCALAR, x, vmap_method="expand_dims")


def primitive_called_sin(_):
    primitive = Primitive("sin")
    primitive.def_abstract_eval(lambda x: x)
    return primitive.bind


FAMILIES = dict(
    forward_rule=square,
    symbolic_zeros=lambda k: square(k, True),
    rule_inside_jit=lambda k: jax.jit(square(k)),
    rule_inside_branch=lambda k: lambda x: jax.lax.cond(x > 0, square(k), jnp.sin, x),
    second_derivative=lambda k: wrong_at_order(2, k),
    fourth_derivative=lambda k: wrong_at_order(4, k),
    reverse_forward=lambda k: reverse_rule(k, 2),
    reverse_backward=lambda k: reverse_rule(1, k),
    constant_shape=lambda k: lambda x: (x * np.arange(4.0).reshape(k, -1)).sum(0)[0],
    constant_dtype=lambda k: lambda x: (x * np.ones(2).view([np.int64, np.uint64][k - 1])).sum(),
    sign_of_zero=lambda k: lambda x: x / [0.0, -0.0][k - 1],
    key=lambda k: partial(lambda key, x: x * jax.random.uniform(key), jax.random.key(k)),
    generator=lambda k: lambda x: x * jax.random.uniform(jax.random.key(0, impl=["rbg", "unsafe_rbg"][k - 1])),
    scatter=lambda k: lambda x: jnp.full(2, x).at[0].apply([jnp.sin, jnp.cos][k - 1])[0],
    solve=lambda k: lambda x: jnp.linalg.solve(jnp.eye(2) * k + x, jnp.ones(2))[0],
    library=lambda k: lambda x: jax.nn.softplus(x) + jax.nn.relu(k * x) + jnp.interp(x, np.ones(3), np.ones(3)),
    sort=lambda k: lambda x: jnp.sort(x * np.arange(3.0)).cumsum()[k] + jnp.eye(3)[x.astype(int)] @ np.ones(3),
)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_difference_shows_and_a_second_build_does_not(family):
    first, again, other = (fingerprint_of(FAMILIES[family](k)) for k in (1, 1, 2))
    assert first == again
    assert first.portable is not None
    assert first.portable != other.portable


def test_a_corrected_rule_gives_the_corrected_derivative(backend):
    assert [js.sensitivity(map_of(square(slope)), wrt="a", t=1, backend=backend).d_x for slope in (1, 2)] == [3, 6]


def test_a_rule_that_cannot_be_traced_does_not_stop_a_simulation():
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvp(lambda x, dx: 1 / 0)
    assert js.simulate(map_of(function), t=1).x == 6


@pytest.mark.parametrize("family", [callback, primitive_called_sin])
def test_opaque_parts_are_told_apart_but_stay_out_of_the_digest(family):
    first, other = (fingerprint_of(family(k)) for k in (1, 2))
    assert first != other
    assert first.digest == other.digest
    assert first.portable is None
    assert first.stored() != other.stored()


def test_a_callback_that_each_trace_makes_anew_shares_compiled_code():
    assert fingerprint_of(callback(2)) == fingerprint_of(callback(2))


def test_it_counts_which_callback_is_called_where():
    f, g = jax.jit(callback(2)), jax.jit(callback(3))
    assert fingerprint_of(lambda x: f(g(f(x)))) != fingerprint_of(lambda x: g(g(f(x))))


def test_the_order_of_names_counts():
    def build(state, params):
        rates = lambda t, y, p: {name: y[name] * p.a + p.b for name in state}  # noqa: E731
        return mathematics(js.ode(dict.fromkeys(state, 1), dict.fromkeys(params, 1))(rates)).fingerprint

    assert len({build("xz", "ab"), build("zx", "ab"), build("xz", "ba"), build("xz", "ab")}) == 3


def test_a_trace_keeps_its_own_copy_of_each_array():
    table, nested, single = np.ones(2), np.ones(3), np.array(1.0)
    traced = mathematics(map_of(lambda x: (x * table).sum() + jax.jit(lambda x: (x * nested).sum())(x) * single))
    table[:], nested[:], single[...] = 5, 5, 5
    with jax.enable_x64(True):
        assert traced.rates(0, (0.0,), dict(a=1.0)) == (5,)


@pytest.mark.slow
def test_the_digest_is_the_same_in_another_process():
    script = """
from tests.model.test_fingerprint import FAMILIES, fingerprint_of
print(*(fingerprint_of(family(1)).digest for family in FAMILIES.values()))
"""
    there = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert there == [fingerprint_of(family(1)).digest for family in FAMILIES.values()]
