"""Likelihoods and intervals, against SciPy's distributions and optimisers on a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxstage as js

pytestmark = pytest.mark.slow

TIMES, TRUTH = np.arange(15.0), dict(r=0.6, K=100.0)
FREE, QUICK = dict(r=(0.01, 10), K=(10, 1e4)), dict(samples=128, starts=4)
NOISES = dict(
    normal=lambda generator, mean: mean + generator.normal(0, 2, mean.shape),
    lognormal=lambda generator, mean: mean * generator.lognormal(0, 0.15, mean.shape),
    poisson=lambda generator, mean: generator.poisson(mean),
    negative_binomial=lambda generator, mean: generator.negative_binomial(15, 15 / (15 + mean)),
)
DISTRIBUTIONS = dict(
    normal=stats.norm,
    lognormal=lambda mean, size: stats.lognorm(size, scale=mean),
    poisson=lambda mean, size: stats.poisson(mean),
    negative_binomial=lambda mean, size: stats.nbinom(size, size / (size + mean)),
)


@js.ode(dict(N=10.0), dict(r=0.1, K=10.0))
def logistic(t, y, p):
    return dict(N=p.r * y.N * (1 - y.N / p.K))


def curve(r, K, start=10, times=TIMES):
    return K / (1 + (K / start - 1) * np.exp(-r * times))


def least(function, start):
    return optimize.minimize(function, np.log(start), method="Nelder-Mead", options=dict(xatol=1e-7, fatol=1e-10))


@pytest.mark.parametrize("limit", [0, 30])
@pytest.mark.parametrize("errors", NOISES)
def test_the_likeliest_values_with_and_without_a_detection_limit(errors, limit):
    counts = NOISES[errors](np.random.default_rng(1), curve(**TRUTH))
    is_under, is_discrete = counts < limit, errors in ("poisson", "negative_binomial")

    def misfit(logs):
        r, K, size = np.exp(logs)
        law = DISTRIBUTIONS[errors](curve(r, K), size)
        exact = law.logpmf(counts) if is_discrete else law.logpdf(counts)
        return -np.where(is_under, law.logcdf(limit - is_discrete), exact).sum()

    cells = [f"<{limit}" if under else repr(float(count)) for count, under in zip(counts, is_under)]
    fit = js.fit(logistic, dict(time=TIMES, N=cells), FREE, errors=errors, known="N", **QUICK)
    best = least(misfit, [0.6, 100, 5])
    assert_allclose([*fit.params.values(), *fit.error_sizes.values()], np.exp(best.x)[: 2 + len(fit.error_sizes)], 1e-4)
    assert_allclose([fit.log_likelihood, fit.aic], [-best.fun, 2 * best.fun + 4 + 2 * (errors != "poisson")], 1e-8)


def test_known_sizes_give_chi_squared_intervals_of_functions_and_curves():
    sd = np.linspace(1, 4, 15)
    counts = curve(**TRUTH) + np.random.default_rng(0).normal(0, sd)
    fit = js.fit(logistic, dict(time=TIMES, N=counts, error=sd), FREE, sd="error", known="N", **QUICK)

    def rise(r, K):
        return -2 * (stats.norm.logpdf(counts, curve(r, K), sd).sum() - fit.log_likelihood) - stats.chi2.ppf(0.95, 1)

    def extremes(quantity):
        """Over the edge of the region that the data allow."""
        r, K = fit.params.values()
        rays = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
        edge = [
            ray * optimize.brentq(lambda s, z=ray: rise(r + s * z.real, K + 50 * s * z.imag), 0, 0.4) for ray in rays
        ]
        values = [quantity(r + z.real, K + 50 * z.imag) for z in edge]
        return np.min(values, axis=0), np.max(values, axis=0)

    table = fit.intervals(of=dict(best_yield=lambda p: p.r * p.K / 4))
    assert_allclose(table[["low", "high"]].values[0], extremes(lambda r, K: r * K / 4), 1e-4)
    band = fit.curves(level=0.95)
    assert_allclose([band.low, band.high], extremes(lambda r, K: curve(r, K, times=band.time.values)), 1e-3)
    profile = fit.profiles().query("name == 'K'").iloc[0]
    assert_allclose(
        least(lambda x: rise(np.exp(x[0]), profile.value), [0.6]).fun + profile.threshold, profile.rise, 1e-3
    )


def test_clumped_counts_are_not_taken_for_poisson_ones():
    counts = NOISES["negative_binomial"](np.random.default_rng(0), curve(**TRUTH))
    with pytest.warns(js.JaxstageWarning, match="times the variance.*negative_binomial"):
        js.fit(logistic, dict(time=TIMES, N=counts), FREE, errors="poisson", **QUICK)


def coverage(errors, count, **options):
    generator, covered = np.random.default_rng(0), []
    for _ in range(count):
        data = dict(time=TIMES, N=NOISES[errors or "normal"](generator, curve(**TRUTH)))
        table = js.fit(logistic, data, FREE, errors=errors, **options).intervals().loc[list(TRUTH)]
        covered.append((table.low < list(TRUTH.values())) & (table.high > list(TRUTH.values())))
    return np.mean(covered, axis=0)


@pytest.mark.slow
def test_intervals_allow_for_a_noisy_first_count(failures_expected):
    assert coverage(None, 100, start="observed", **QUICK).min() >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("errors", NOISES)
def test_intervals_cover_the_truth(errors, failures_expected):
    shares = coverage(errors, 200)
    print(errors, shares)
    assert shares.min() >= 0.9 and shares.max() <= 0.98


@pytest.mark.parametrize(
    ("errors", "likelihood", "values"),
    [
        ("poisson", -137.20041, [30.9161, 1276.12, 0.065838]),
        ("negative_binomial", -104.03494, [31.6182, 1188.09, 0.169145]),
    ],
)
def test_new_cases_of_measles_in_consett(shared, failures_expected, errors, likelihood, values):
    @js.ode(dict(S=1000.0, I=1.0, R=0.0), dict(beta=30.0), dict(cases=lambda y, p: y.R / 2))
    def sir(t, y, p):
        infected = p.beta * y.S * y.I / 38_000
        return dict(S=-infected, I=infected - y.I / 2, R=y.I / 2)

    free, path = dict(beta=(0.1, 1000), S=(10, 38_000), I=(1e-4, 100)), shared("data/Measles_Consett_1948.csv")
    fit = js.fit(sir, path, free, time="week", t0=0, increments=("cases",), errors=errors)
    assert_allclose([fit.log_likelihood, *fit.params.values()], [likelihood, *values], 1e-5)
