"""Formulas beside 0/0 are mended or marked, ordinary ones are left alone, and the bound on rounding holds."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model import Model
from jaxstage.model.base import mathematics
from jaxstage.model.rounding import Mended, doubts
from jaxstage.model.rounding.bound import errors
from jaxstage.model.stable_forms import stably_evaluated

B = 1.7
POINTS = np.array([0, 1e-40, 1e-15, -1e-9, 1e-6, 1e-4, -3e-3, 0.03, 0.7])


def guarded(test, x, limit, quotient):
    return jnp.where(test, limit, quotient(jnp.where(test, 1, x)))


def shrinking(x, m):
    return (1 - m.exp(-x)) / x


# Each is a function of x, b and the module with exp. A pair gives the formula for JAX, and then its meaning.
MENDED = {
    "a choice": (lambda x, b, m: (1 - m.where(b > 0, m.exp(-x), 0.5)) / x, lambda x, b, m: shrinking(x, m)),
    "an index": (lambda x, b, m: (1 - m.exp(-x * np.array([2, 1]))[1]) / x, lambda x, b, m: shrinking(x, m)),
    "a guard": (lambda x, b, m: guarded(x == 0, x, 1, lambda x: -m.expm1(-x) / x), lambda x, b, m: shrinking(x, m)),
    "a narrow guard": (
        lambda x, b, m: guarded(abs(x) < 1e-14, x, 1, lambda x: shrinking(x, m)),
        lambda x, b, m: shrinking(x, m),
    ),
    "a branch": (
        lambda x, b, m: jax.lax.cond(x == 0, lambda: 1.0, lambda: shrinking(x, m)),
        lambda x, b, m: shrinking(x, m),
    ),
    "a stand-in": (lambda x, b, m: shrinking(m.where(x == 0, 1e-20, x), m), lambda x, b, m: shrinking(x, m)),
    "a root": lambda x, b, m: (m.sqrt(1 + x) - 1) / x,
    "tight binding": lambda x, b, m: (b - m.sqrt(b * b - x)) / x,
    "the bound complex": lambda x, b, m: (x + b + 2 - m.sqrt((x + b + 2) ** 2 - 4 * x * b)) / 2,
    "maturation": lambda x, b, m: (1 - 0.01**x) / x,
    "maturation as printed": lambda x, b, m: (b + x - b) / (1 - 0.01 ** (1 - b / (b + x))),
    "theta-logistic": lambda x, b, m: 2 / x * (1 - (b / 7) ** x),
    "Bateman": lambda x, b, m: (m.exp(-2 * b) - m.exp(-2 * (b + x))) / (b + x - b),
    "Baranov": lambda x, b, m: (1 - m.exp(-x - b * x * x)) / (x + b * x * x),
    "a large total": lambda x, b, m: (b + x) - b,
    "a product": lambda x, b, m: (1 - m.exp(-b * x)) / (b * x),
    "logarithms": lambda x, b, m: (m.log(b + x) - m.log(b)) / x,
    "Jassby and Platt": lambda x, b, m: m.tanh(b * x) / x,
    "hyperbolas": lambda x, b, m: (1 / b - 1 / (b + x)) / x,
    "those who do not escape": lambda x, b, m: b - b * (1 - 0.3 * x),
    "a double zero": lambda x, b, m: (m.exp(x) - 1 - x) / x**2,
}
DOUBTFUL = {
    "two poles": lambda x, b: 1 / x - 1 / jnp.expm1(x),
    "0/0 within 0/0": lambda x, b: (1 - shrinking(x, jnp)) / x,
    "a triple zero": lambda x, b: (x - jnp.sin(x)) / x**3,
    "a parameter for 1": lambda x, b: (jnp.exp(-x) - b) / x,
    "a large root": lambda x, b: jnp.sqrt(x * x + 1) - x,
    "a loop": lambda x, b: 1 - jax.lax.fori_loop(0, 100, lambda _, s: s * jnp.exp(-x), 1.0),
    "a shifted root": lambda x, b: (x - b + 1e-12) / (1 - 0.01 ** (1 - (b - 1e-12) / x)),
    "a shared root": lambda x, b: (jnp.exp(2 * x) - 2) / (jnp.exp(4 * x) - 4),
}
ORDINARY = {
    "logistic": lambda x, b: x * (1 - x / b),
    "competition": lambda x, b: x * (b - x - 0.3 * x * x) / b,
    "theta-logistic": lambda x, b: x * (1 - (x / b) ** b),
    "Allee": lambda x, b: x * (x - 0.1) / (b - 0.1) * (1 - x / b),
    "Ricker": lambda x, b: x * jnp.exp(b * (1 - x)) - x,
    "Nicholson and Bailey": lambda x, b: b * (1 - jnp.exp(-b * x)),
    "ratio dependence": lambda x, b: x * b / (x + b) - 0.1 * x,
    "net production": lambda x, b: jnp.maximum(b * x / (1 + x) - 0.1, 0) / b,
    "a season": lambda x, b: b * (1 - jnp.cos(x)) / 2,
    "a smooth switch": lambda x, b: (1 - jnp.tanh(b * (x - 1))) / 2,
    "exprel": lambda x, b: b / js.exprel(0.3 / x - 1),
}


def traced(function):
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(np.float64(1), np.float64(1))


def with_derivatives(function, count):
    """By the first argument."""

    def all_orders(x, b):
        orders = [lambda x: function(x, b)[0]]
        for _ in range(count):
            orders.append(lambda x, lower=orders[-1]: jax.jvp(lower, (x,), (jnp.ones_like(x),))[1])
        return [order(x) for order in orders]

    return all_orders


def exactly(formula, count, points=POINTS):
    with mpmath.workdps(300):
        step = mpmath.mpf(10) ** -50
        places = [mpmath.mpf(x) or step * 1e5 for x in points]
        rows = [list(mpmath.diffs(lambda x: formula(x, mpmath.mpf(B), mpmath), x, count, h=step)) for x in places]
    return np.array(rows, float).T


def evaluated(function, points=POINTS):
    return np.array(Runner("fused")(Kernel(function), points, np.full(len(points), B)))


@pytest.mark.parametrize("name", MENDED)
def test_a_value_and_its_derivatives_keep_their_digits(name):
    formula, meaning = MENDED[name] if isinstance(MENDED[name], tuple) else (MENDED[name],) * 2
    count = 3 if name == "maturation as printed" else 1  # as continuation takes
    found = evaluated(with_derivatives(Mended(traced(lambda x, b: formula(x, b, jnp))).evaluate, count))
    expected = exactly(meaning, count)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-12, atol=1e-44)
    for order in range(1, count + 1):
        np.testing.assert_allclose(
            found[order], expected[order], atol=10.0 ** (2 * order - 11) * abs(expected[order]).max()
        )


@pytest.mark.parametrize("name", DOUBTFUL)
def test_what_cannot_be_mended_is_marked(name):
    assert Mended(traced(DOUBTFUL[name])).is_doubtful


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_formula_is_evaluated_as_it_was(name):
    closed = traced(ORDINARY[name])
    assert str(traced(Mended(closed).evaluate)) == str(traced(stably_evaluated(closed)))


def test_any_operation_may_stand_beside_a_site():
    with jax.enable_x64(True):
        table = jnp.arange(1.0, 5)

    def function(x, b):
        matrix = jnp.outer(table, table) * b + jnp.eye(4)
        parts = [
            jnp.linalg.solve(matrix, table).sum(),
            jnp.interp(x, table, table) + table[jnp.argmax(table * b)] + jnp.sort(table * b)[0] + jnp.zeros(0).sum(),
            jnp.abs(jnp.exp(1j * x)) + jax.nn.softplus(x) + jax.scipy.special.gammaln(b) + b % 0.5,
            jax.random.uniform(jax.random.key(0)) + table.at[1].add(x).cumsum()[-1],
            jax.lax.switch(1, [jnp.sin, jnp.cos, jnp.exp], x) + jax.lax.while_loop(lambda y: y < 9, jnp.square, b),
        ]
        return sum(parts) * shrinking(x, jnp) + DOUBTFUL["two poles"](x, b)

    with jax.enable_x64(True):
        mended = Mended(traced(function))
        found, doubt = jax.jit(lambda *at: (mended.evaluate(*at), doubts(mended.evaluate, *at)))(0.3, B)
        np.testing.assert_allclose(found[0], jax.jit(function)(0.3, B), rtol=1e-13)
        assert 0 < doubt[0] < 1e-14


def test_no_model_of_the_catalog_has_a_site():
    models = [model for model in vars(js.catalog).values() if isinstance(model, Model)]
    assert len(models) > 10
    for model in models:
        own = mathematics(model)
        functions = [own.traced_rates] if model.state else own._traced.values()
        assert all(function.mended._plan is None for function in functions), model.name


def test_a_true_pole_and_a_true_special_case_are_kept():
    def function(x, b):
        return (1 - jnp.exp(-x)) / x**2, guarded(x == 0, x, 5 * b, lambda x: shrinking(x, jnp))

    pole, special = evaluated(Mended(traced(function)).evaluate, np.array([0, 1e-20]))
    np.testing.assert_allclose([pole[1], *special], [1e20, 5 * B, 1], rtol=1e-14)


def test_the_slope_at_a_guard_is_in_doubt_if_its_formula_cannot_be_mended():
    formula = Mended(traced(lambda x, b: guarded(x == 0, x, 0.5, lambda x: DOUBTFUL["two poles"](x, b))))
    in_value, in_slope = evaluated(partial(doubts, with_derivatives(formula.evaluate, 1)), np.array([0.0, 1]))
    assert (in_value < 1e-14).all() and in_slope[0] > 1 / 12 and in_slope[1] < 1e-14


def test_a_large_exponent_does_not_multiply_the_rounding_of_its_base():
    clumping = np.array([0.3, 1e6, 1e12, 1e20])
    (found,) = evaluated(Mended(traced(lambda k, b: (1 + b / k) ** -k)).evaluate, clumping)
    np.testing.assert_allclose(found, np.exp(-clumping * np.log1p(B / clumping)), rtol=1e-14)


def random_function(generator, depth):
    """Smooth and positive for −0.1 < x < 1."""
    if not depth:
        rate = generator.uniform(0.3, 2)
        return lambda x, b, m: b + rate * x
    u, v = (random_function(generator, generator.integers(depth)) for _ in range(2))
    forms = [
        lambda x, b, m: m.exp(-u(x, b, m) / 2),
        lambda x, b, m: m.sqrt(u(x, b, m)),
        lambda x, b, m: m.log(2 + u(x, b, m)),
        lambda x, b, m: m.tanh(u(x, b, m) / 3),
        lambda x, b, m: u(x, b, m) ** 0.7 * v(x, b, m),
        lambda x, b, m: u(x, b, m) / (1 + v(x, b, m)),
        lambda x, b, m: u(x, b, m) + m.exp(v(x, b, m) / 4),
    ]
    return forms[generator.integers(len(forms))]


@pytest.mark.parametrize("seed", range(10))
def test_any_difference_quotient_is_right_or_in_doubt(seed):
    generator = np.random.default_rng(seed)
    f, g = random_function(generator, 3), random_function(generator, 1)

    def formula(x, b, m):
        difference = f(x, b, m) - f(0.0, b, m)
        return [difference / x, difference / (g(x, b, m) - g(0.0, b, m)), difference / x**2 - 1 / m.expm1(x)][seed % 3]

    function, points = with_derivatives(Mended(traced(lambda x, b: formula(x, b, jnp))).evaluate, 1), POINTS[2:]
    found, doubt = evaluated(lambda x, b: (function(x, b), doubts(function, x, b)), points)
    expected = exactly(formula, 1, points)
    assert (abs(found - expected) <= 1e-8 * (abs(expected) + abs(expected[0])) + 4 * doubt).all()
    assert (doubt < 1e-8 * abs(expected)).all() or seed % 3 == 2


def test_the_bound_holds_through_loops_branches_and_arrays():
    def survivors(x, b):
        summed = jax.lax.scan(lambda total, rate: (total + jnp.exp(-rate * x), None), 0.0, np.arange(1.0, 4))[0]
        chosen = jax.lax.cond(b > 0, lambda: jnp.full(3, summed) @ np.full(3, 0.25), lambda: x)
        return (jax.lax.while_loop(lambda y: y < 4, lambda y: 2 * y, chosen) - 4.5) / x

    points = 10.0 ** -np.arange(2, 14)
    found, bound = evaluated(lambda x, b: (survivors(x, b), errors(survivors, x, b)), points)
    error = abs(found - 1.5 * np.expm1(-np.outer(points, [1, 2, 3])).sum(1) / points)
    assert (error <= bound).all() and (error > bound / 100).any()
