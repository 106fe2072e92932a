"""No feature of a rate is stepped over, however it is written. The references are quadratures and closed forms."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxstage as js
from jaxstage.model.base import mathematics
from jaxstage.model.switches import switches_of
from jaxstage.numerics.integrate.pulses import pulses_of
from tests.oracles import scipy_solution

TABLE = np.array([0, 0, 2, 0.5, 1, 0, 0.0])
KNOTS = np.linspace(-1.5, 1.5, 7)
ROWS = np.arange(-40, 41.0)


def looped(term, trips=70):
    return jax.lax.fori_loop(0, trips, lambda i, total: total + term(i - 35.0), 0.0)


def counted(u):
    """How many of −1, 0 and 1 lie under u."""
    return jax.lax.while_loop(lambda k: (k < 3) & (k - 1 < u), lambda k: k + 1, 0.0)


# Each is a function of u that is zero, or as good as zero, outside [−12, 12], and smooth between multiples of 1/2.
FEATURES = dict(
    kinks=dict(
        parabola=lambda u: jnp.maximum(1 - u**2, 0),
        tent=lambda u: jnp.clip(1.5 - jnp.abs(u), 0, 1),
        least=lambda u: jax.nn.relu(jnp.min(jnp.array([1 + u, 1 - u, 0.5]))),
        median=lambda u: jnp.sort(jnp.array([0, 1 - u * u, 1]))[1],
    ),
    pulses=dict(
        bell=lambda u: jnp.exp(-u * u / 2),
        steps=lambda u: jnp.tanh(2 * u + 1) - jnp.tanh(2 * u - 1),
        rational=lambda u: 1 / (1 + u**12),
        softened=lambda u: sum(a * jnp.logaddexp(0, 4 * (u + b)) for a, b in ((1, -1), (-2, 0), (1, 1))) / 4,
    ),
    tables=dict(
        interpolated=lambda u: jnp.interp(u, KNOTS, TABLE),
        indexed=lambda u: jnp.array(TABLE)[jnp.clip(2 * u + 3, 0, 6).astype(int)],
        nearest=lambda u: jnp.array(np.where(ROWS == 0, 2.0, ROWS == 3))[jnp.argmin(jnp.abs(ROWS - u))],
        stepped=lambda u: jnp.heaviside(u + 1, 1.0) * jnp.where(2 * u < ROWS, abs(ROWS) < 3, 0).sum(),
    ),
    loops=dict(
        windows=lambda u: looped(lambda i: jnp.where((u > i) & (u < i + 0.5) & (abs(i) < 2), 1.0, 0)),
        dips=lambda u: looped(lambda i: jnp.where(i == 2, jnp.maximum(1 - (u - i) ** 2, 0), 0)),
        bells=lambda u: looped(lambda i: jnp.where(i == -3, jnp.exp(-((u - i) ** 2)), 0)),
        counter=lambda u: counted(u) * (3 - counted(u)),
    ),
)


def exposure(feature, centre, width, speed):
    """∫ feature((x − centre) / width) dx / speed(x), by Gauss's rule on each smooth piece."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    u = (np.arange(-12, 12, 0.25)[:, None] + (nodes + 1) / 8).ravel()
    with jax.enable_x64(True):
        heights = np.asarray(jax.jit(jax.vmap(feature))(u)) * np.tile(weights / 8, 96)
    return (heights * width[:, None] / speed(centre[:, None] + width[:, None] * u)).sum(1)


@pytest.mark.parametrize("along", ["length", pytest.param("time", marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_random_features_agree_with_quadrature(seed, along):
    """A cohort grows as L' = (60 − L) / 10, and dies in one narrow feature of each kind. The seeds cover them all."""
    rng = np.random.default_rng(seed)
    names = [list(np.random.default_rng(k).permutation(list(own)))[seed] for k, own in enumerate(FEATURES.values())]
    features = [own[name] for own, name in zip(FEATURES.values(), names)]

    @js.ode(state=dict(L=1.0, N=np.ones(4)), params=dict(centre=np.ones(4), width=np.ones(4), shift=0, stretch=0))
    def cohort(t, y, p):
        u = ((y.L if along == "length" else t) - p.centre - p.shift) / (p.width + p.stretch)
        return dict(L=(60 - y.L) / 10, N=-jnp.stack([f(x) for f, x in zip(features, u)]) * y.N)

    centres, widths = rng.uniform(12, 22, (40, 4)), np.exp(rng.uniform(np.log(0.02), np.log(0.6), (40, 4)))
    result = js.sensitivity(cohort, js.table(centre=centres, width=widths), wrt=("shift", "stretch"), t=30)
    assert (result.status == "ok").all()
    speed = (lambda L: (60 - L) / 10) if along == "length" else np.ones_like
    for i, (name, feature) in enumerate(zip(names, features)):
        c, w, e = centres[:, i], widths[:, i], 1e-5
        N = np.exp(-exposure(feature, np.concatenate([c, c + e, c - e, c, c]), np.r_[w, w, w, w + e, w - e], speed))
        N = N.reshape(5, -1)
        np.testing.assert_allclose(result.N[:, i], N[0], rtol=1e-6, err_msg=name)
        slopes = result.d_N.isel(N_index=i).T
        np.testing.assert_allclose(slopes, (N[1::2] - N[2::2]) / (2 * e), rtol=1e-5, atol=1e-6, err_msg=name)


def test_a_pulse_at_the_crest_of_a_state():
    """x = sin t only just reaches a sigmoid, once in each cycle."""

    @js.ode(state=dict(x=0.0, v=1.0, N=1.0), params=dict(limit=0.999), signed=("x", "v"))
    def crest(t, y, p):
        return dict(x=y.v, v=-y.x, N=-jax.nn.sigmoid((y.x - p.limit) / 1e-5) * y.N)

    limits = np.linspace(0.998, 0.9998, 30)
    result = js.simulate(crest, js.grid(limit=limits), t=6 * np.pi, rtol=1e-11)
    for limit, N in zip(limits, result.N.values):
        places = np.pi / 2 + np.array([-0.1, -np.arccos(limit), np.arccos(limit), 0.1])
        rate = lambda t, limit=limit: (1 + np.tanh((np.sin(t) - limit) / 2e-5)) / 2  # noqa: E731
        assert np.isclose(N, np.exp(-3 * sum(quad(rate, *ends, limit=200)[0] for ends in pairwise(places))), rtol=1e-6)


def test_the_openings_of_a_thousand_weeks():
    """The week's own time is a remainder, whose jump moves every threshold in the loop."""

    @js.ode(state=dict(N=100.0), params=dict(w=0.2, year=100.0))
    def stock(t, y, p):
        def opening(i, total):
            return total + jnp.where((t % p.year >= i) & (t % p.year < i + p.w), 0.02, 0.0)

        return dict(N=(0.01 - jax.lax.fori_loop(0, 1000, opening, 0.0)) * y.N)

    w, times = np.array([0.05, 0.5, 0.97]), np.array([1, 50, 250])
    result = js.sensitivity(stock, js.grid(w=w), wrt="w", t=times)
    N = 100 * np.exp(times * (0.01 - 0.02 * w[:, None]))
    np.testing.assert_allclose(result.N, N, rtol=1e-7)
    np.testing.assert_allclose(result.d_N.squeeze(), -0.02 * times * N, rtol=1e-6)


def test_jumps_in_a_loop_that_cannot_be_told_apart_fail(failures_expected):
    @js.ode(state=dict(N=1.0), params=dict(a=1.0, b=1.0))
    def two(t, y, p):
        return dict(N=-looped(lambda i: jnp.where(t > jnp.where(i < 0, p.a, p.b), 0.01, 0)) * y.N)

    result = js.sensitivity(two, js.grid(b=[1, 1.5]), wrt="a", t=2)
    assert result.status.values.tolist() == ["unlocated", "ok"]
    np.testing.assert_allclose(result.d_N[1], 0.35 * np.exp(-0.35 * 1.5), rtol=1e-7)


def by_newton(residual):
    def improved(x):
        return x - residual(x) / jax.grad(residual)(x)

    return jax.lax.while_loop(lambda x: jnp.abs(residual(x)) > 1e-13, improved, 0.0)


def by_bisection(residual):
    def halved(ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(residual(middle) > 0, ends[0], middle), jnp.where(residual(middle) > 0, middle, ends[1])

    return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-13, halved, (0.0, 20.0))[0]


@pytest.mark.slow
@pytest.mark.parametrize("solved", [by_newton, by_bisection])
def test_an_iteration_that_converges_is_no_switch(solved, failures_expected):
    """Rogers' random predator eats x of N prey, where x = N (1 − exp(a (x / 2 − 1)))."""

    def residual(x, N, a, xp):
        return x - N * (1 - xp.exp(a * (x / 2 - 1)))

    def exactly(a):
        rates = lambda t, y: y * (1 - y / 10) - brentq(residual, 0, 20, (y[0], a, np), xtol=1e-14)  # noqa: E731
        return scipy_solution(rates, [1.0], 8)(8)[0]

    @js.ode(state=dict(N=1.0), params=dict(a=0.5))
    def prey(t, y, p):
        return dict(N=y.N * (1 - y.N / 10) - solved(lambda x: residual(x, y.N, p.a, jnp)))

    assert np.isclose(js.simulate(prey, t=8).N, exactly(0.5), rtol=1e-7)
    slope = js.sensitivity(prey, wrt="a", t=8)
    if solved is by_bisection:  # JAX's derivative of it is zero
        assert slope.status == "unlocated"
    else:
        assert np.isclose(slope.d_N.item(), (exactly(0.5001) - exactly(0.4999)) / 2e-4, rtol=1e-5)


def test_kinks_that_rest_or_are_never_reached():
    @js.ode(state=dict(N=1.0, P=0.0, S=np.linspace(1, 3, 12)), params=dict(cap=np.inf))
    def capped(t, y, p):
        return dict(
            N=jnp.minimum(2 - y.N, p.cap) + jnp.maximum(y.N - 2, 0),
            P=jnp.minimum(y.P * y.N, 3 * y.P) - 2 * jnp.maximum(y.P, 0),
            S=-jnp.minimum(y.S, 1),
        )

    result = js.sensitivity(capped, js.grid(cap=[np.inf, 7]), wrt="P", t=[3, 60])
    np.testing.assert_allclose(result.N[:, 1], 2, rtol=1e-7)
    np.testing.assert_allclose(result.d_P[:, 1], np.exp(-1), rtol=1e-6)
    np.testing.assert_allclose(result.S[0, 0], np.exp(capped.state["S"] - 4), rtol=1e-7)


@pytest.mark.parametrize(
    ("rate", "can_hide"),
    [
        (lambda t, R, C, p: p.a * R * C / (1 + p.a * R + C) - R * (1 - R / p.a), False),
        (lambda t, R, C, p: C * R**2 / (p.a**2 + R**2) * (1 - jnp.exp(-R / p.a)), False),
        (lambda t, R, C, p: R * (1 - (R / 5) ** p.a) + C * jnp.exp(-p.a * (R + C)) - R * jnp.log(R), False),
        (lambda t, R, C, p: jnp.exp(-((R - p.a) ** 2)), True),
        (lambda t, R, C, p: 1 / (1 + (R - p.a) ** 2), True),
        (lambda t, R, C, p: R**p.a / (1 + R**p.a), True),
        (lambda t, R, C, p: t * jnp.exp(-t / p.a), True),
    ],
)
def test_a_formula_that_can_hide_nothing_is_not_bounded(rate, can_hide):
    model = js.ode(dict(R=1.0, C=1.0), dict(a=2.0))(lambda t, y, p: dict(R=rate(t, y.R, y.C, p) - y.R, C=-y.C))
    switches = switches_of(mathematics(model))
    assert (pulses_of(switches) is not None) == can_hide and switches.count == 0


def test_a_summary_sees_every_feature_of_a_derived_quantity():
    derived = dict(
        window=lambda y, p: jnp.where((p.c < y.L) & (p.c + 0.1 > y.L), 1.0, 0),
        bell=lambda y, p: jnp.exp(-(((y.L - 2 * p.c) / 0.01) ** 2)),
    )
    model = js.ode(dict(L=1.0), dict(c=20.0), derived)(lambda t, y, p: dict(L=(60 - y.L) / 10))
    c = np.linspace(10, 25, 16)
    result = js.simulate(model, js.grid(c=c), t=30, summary=("mean", "max"))
    np.testing.assert_allclose(result.window_mean, np.log((60 - c) / (59.9 - c)) / 3, rtol=1e-6)
    np.testing.assert_allclose(result.bell_mean, 0.01 * np.sqrt(np.pi) / (60 - 2 * c) / 3, rtol=1e-6)
    np.testing.assert_allclose([result.window_max, result.bell_max], 1, rtol=1e-6)


@pytest.mark.slow
def test_the_slope_of_a_yearly_mean_has_the_jumps_of_a_derived_quantity():
    """N = a + (cos 2πt + 2π sin 2πt) / (1 + 4π²) is above a limit for a share arccos(x) / π of the year."""

    @js.ode(dict(N=1.0), dict(a=2.0), dict(high=lambda y, p: jnp.where(y.N > 2.1, 1.0, 0)), period=1)
    def seasonal(t, y, p):
        return dict(N=p.a + jnp.cos(2 * np.pi * t) - y.N)

    result, radius = js.sensitivity(seasonal, wrt="a"), (1 + 4 * np.pi**2) ** -0.5
    assert np.isclose(result.high_mean, np.arccos(0.1 / radius) / np.pi, rtol=1e-6)
    assert np.isclose(result.d_high_mean.item(), 1 / np.pi / np.sqrt(radius**2 - 0.01), rtol=1e-6)


YEARS = np.array([2.0, 1.0, 0.5])


@pytest.mark.parametrize(
    "read",
    [
        lambda i: jnp.array(YEARS)[i],
        lambda i: jnp.where(jnp.array([1, 0, -1])[i] > 0, 2, 0.5**0.5),
        lambda i: jax.lax.fori_loop(0, 2, lambda k, x: x * jnp.sqrt(jnp.array(YEARS)[jnp.array([i, 0])])[0], 1.0),
    ],
)
def test_a_map_fails_past_the_end_of_a_table(read, failures_expected):
    model = js.discrete(dict(N=1.0), dict(lag=0))(lambda t, y, p: dict(N=read(t + p.lag.astype(int)) * y.N))
    result = js.simulate(model, js.grid(lag=[0, 1, -3, -4]), t=3)
    assert result.status.values.tolist() == ["ok", "not_finite", "ok", "not_finite"]
    np.testing.assert_allclose(result.N[::2], 1)


def test_a_run_may_reach_the_end_of_a_table_or_guard_it(failures_expected):
    @js.ode(state=dict(N=1.0), params=dict(r=1.0, last=9.0))
    def yearly(t, y, p):
        return dict(N=p.r * jnp.where(t < p.last, jnp.array(YEARS)[t.astype(int)], 0) * y.N)

    space = js.grid(last=[9, 3])
    np.testing.assert_allclose(js.sensitivity(yearly, space, wrt="r", t=3).d_N, 3.5 * np.exp(3.5), rtol=1e-7)
    beyond = js.sensitivity(yearly, space, wrt="r", t=3.01)
    assert beyond.status.values.tolist() == ["not_finite", "ok"] and np.isclose(beyond.N[1], np.exp(3.5))


def test_an_underflow_in_a_loop_is_seen(failures_expected):
    def crash(t, y, p):
        return dict(N=jax.lax.fori_loop(0, 100, lambda _, N: N * jnp.exp(jnp.where(t < 1, -p.loss, 2.0)), y.N))

    result = js.simulate(js.discrete(dict(N=1.0), dict(loss=1.0))(crash), js.grid(loss=[6, 8]), t=4)
    assert result.status.values.tolist() == ["ok", "underflow"] and np.isclose(result.N[0], 1)


def test_a_derivative_passes_the_upper_limit_of_a_thermal_curve():
    """Brière's rate falls to zero as a square root. As T rises evenly, warming moves only the ends of its integral."""

    def briere(T):
        return 2e-4 * T * jnp.maximum(T - 13, 0) * jnp.sqrt(jnp.maximum(35 - T, 0))

    model = js.ode(dict(x=1.0), dict(warming=0.0))(lambda t, y, p: dict(x=briere(40 - abs(t - 20) + p.warming)))
    T = 20 + np.array([0, 3, 4, 5.5])
    result = js.sensitivity(model, js.grid(warming=T - 20), wrt="warming", t=40)
    np.testing.assert_allclose(result.d_x.squeeze(), -4e-4 * T * (T - 13) * np.sqrt(35 - T), rtol=1e-5)


@pytest.mark.slow
def test_an_invaders_growth_is_under_error_control_after_a_switch():
    """The resident is at rest, so only the invader's own error can shorten a step. Its mean rate is a closed form."""

    @js.ode(dict(S=1.0, I=1.0), dict(opening=0.3), period=1)
    def spring(t, y, p):
        return dict(S=1 - y.S, I=(jnp.sqrt(jnp.maximum(t % 1 - p.opening, 0)) * y.S - 0.2) * y.I)

    opening = np.array([0.1, 0.4, 0.7])
    result = js.invasion(spring, js.grid(opening=opening), invader="I")
    np.testing.assert_allclose(result.growth, (1 - opening) ** 1.5 / 1.5 - 0.2, atol=1e-8, rtol=0)
