"""Optima that are hard to find: of stiff models, of oscillating series, in pairs, and with ages."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxstage as js
from benchmarks.fit_problems import BOEHM, boehm


@js.ode(dict(F=1.0, B=0.0), dict(k=1.0, m=0.1))
def exchange(t, y, p):
    return dict(F=-p.k * (y.F - y.B), B=p.k * (y.F - y.B) - p.m * y.B)


def exchanged(k, times):
    free = np.array([expm(np.array([[-k, k], [k, -k - 0.05]]) * time)[0, 0] for time in times])
    return dict(time=times, F=free * np.append(1, np.random.default_rng(0).lognormal(0, 0.02, len(times) - 1)))


@pytest.mark.slow
def test_a_stiff_optimum_is_found_or_its_failures_are_named(failures_expected):
    data, free = exchanged(2000, [0, 2e-4, 5e-4, 1e-3, 1, 5, 10, 20, 40, 60, 100]), dict(k=(1, 1e5), m=(1e-3, 1))
    assert_allclose(js.fit(exchange, data, free, samples=256, starts=8).params["k"], 2000, 0.02)
    limited = js.fit(exchange, data, free, samples=256, starts=2, solver="explicit", max_steps=2000, rtol=1e-5)
    assert any("cannot be solved just beyond" in warning for warning in limited.warnings)


@pytest.mark.slow
def test_a_profile_that_fails_rules_nothing_out(failures_expected):
    data, free = exchanged(400, [0, 1, 5, 10, 20, 40, 60, 100]), dict(k=(0.1, 1e5), m=(1e-3, 1))
    for solver in ("auto", "explicit"):
        fit = js.fit(exchange, data, free, samples=256, starts=4, solver=solver, max_steps=5000, known="F")
        assert fit.intervals().high["k"] == pytest.approx(1e5)
    assert any("could not be followed" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_huffaker_s_mites(shared, failures_expected):
    free = dict(alpha=(0.01, 5), gamma=(0.01, 5), beta=(1e-4, 1), delta=(1e-5, 1), H=(1, 5000), L=(0.1, 200))
    options = dict(time="Weeks", observe=dict(H="Prey", L="Predator"), where=dict(Treatment="60 weeks"), scale="sqrt")
    fit = js.fit(js.catalog.lotka_volterra, shared("data/huffaker_1963.csv"), free, **options)
    assert fit.loss < 1701.07 and fit.at_bounds == ["beta"]


@pytest.mark.slow
def test_a_series_of_thirty_cycles():
    model, times = js.catalog.lotka_volterra, np.linspace(0, 300, 400)
    path = js.simulate(model, t=times)
    noise = np.random.default_rng(0).lognormal(0, 0.1, (2, 400))
    free = dict(alpha=(0.05, 5), gamma=(0.05, 5), beta=(0.001, 1), delta=(0.001, 1))
    data = dict(time=times, H=path.H.values * noise[0], L=path.L.values * noise[1])
    fit = js.fit(model, data, free, errors="lognormal", start="estimated", samples=1024, starts=16)
    assert_allclose([fit.params[name] for name in free], [model.params[name] for name in free], 0.05)


@pytest.mark.slow
def test_boehm_s_stiff_problem(shared, failures_expected):
    path = shared("data/measurementData_Boehm_JProteomeRes2014.tsv")
    assert js.fit(boehm, path, **BOEHM).loss < 1069
    assert js.fit(boehm, path, errors="normal", **BOEHM).log_likelihood > -138.23


def test_two_optima_are_listed_apart():
    """The two rates of a chain can change places."""

    @js.discrete(dict(x=0.0), dict(a=1.0, b=1.0), dict(seen=lambda y, p: jnp.exp(-p.a * y.x) + jnp.exp(-p.b * y.x)))
    def decays(t, y, p):
        return dict(x=y.x + 1)

    times = np.arange(30)
    seen = np.exp(-0.05 * times) + np.exp(-0.8 * times) + np.random.default_rng(0).normal(0, 0.01, 30)
    with pytest.warns(js.JaxstageWarning, match="2 separate optima"):
        fit = js.fit(decays, dict(time=times, seen=seen), dict(a=(0.001, 10), b=(0.001, 10)))
    assert_allclose(fit.optima[["a", "b"]].values, fit.optima[["b", "a"]].values[::-1], 1e-5)
    for optimum in range(2):
        table = fit.intervals(optimum=optimum)
        assert (table.high / table.low).max() < 1.2


@pytest.mark.slow
def test_an_age_structured_series():
    """With rates that do not depend on age, the total is logistic."""
    model = js.age_structured(
        dict(b=1.0, c=1.0),
        ages=lambda p: (0.0, 30.0),
        sizes=dict(N=lambda a, p: 1.0),
        mortality=lambda a, y, p: 0.5 + p.c * y.N,
        fertility=lambda a, y, p: p.b,
        initial=lambda a, p: jnp.exp(-a),
    )
    times = np.arange(1.0, 9)
    data = dict(time=times, N=20 / (1 + 19 * np.exp(-0.8 * times)))
    fit = js.fit(model, data, dict(b=(0.2, 5), c=(0.001, 1)), t0=0, samples=128, starts=4)
    assert fit.params == pytest.approx(dict(b=1.3, c=0.04), rel=2e-3)
