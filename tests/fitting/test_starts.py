"""Where a fit starts, and what it says of that."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxstage as js
from tests.fitting.test_likelihoods import FREE, QUICK, TIMES, TRUTH, curve, least, logistic

pytestmark = pytest.mark.slow

JARS = pd.concat(
    pd.DataFrame(dict(time=TIMES, jar=jar, N=curve(**TRUTH, start=n))) for jar, n in dict(a=2, b=40).items()
)


def test_a_catch_history_counts_and_a_forecast_goes_on_from_it():
    @js.discrete(dict(P=1.0), dict(r=0.3, K=200.0, q=0.2, C=0.0), dict(cpue=lambda y, p: p.q * p.K * y.P))
    def schaefer(t, y, p):
        return dict(P=y.P + p.r * y.P * (1 - y.P) - p.C / p.K)

    catch, biomass = np.repeat([28.0, 10, 22, 5], [8, 6, 6, 3]), [250.0]
    for landed in catch[:-1]:
        biomass.append(biomass[-1] * (1 + 0.3 * (1 - biomass[-1] / 250)) - landed)
    table = pd.DataFrame(dict(time=1970 + np.arange(23), catch=catch, cpue=[np.nan] * 8 + [b / 4 for b in biomass[8:]]))
    fit = js.fit(schaefer, table[:20], dict(r=(0.01, 2), K=(10, 1e4), q=(1e-3, 10)), given=dict(C="catch"), scale="log")
    assert fit.params == pytest.approx(dict(r=0.3, K=250, q=0.25))
    assert_allclose(js.simulate(fit.model, t=19).P * 250, biomass[19], 1e-6)
    assert_allclose(
        fit.forecast(table[20:].drop(columns="cpue")).query("name == 'cpue'").predicted, table.cpue[20:], 1e-6
    )


def test_the_fitted_model_starts_where_the_fit_did():
    fit = js.fit(logistic, JARS, FREE, by="jar", **QUICK)
    assert_allclose(js.simulate(fit.model, t=3).N, curve(**TRUTH, start=2)[3], 1e-6)
    assert fit.models["b"].state == pytest.approx(dict(N=40)) and "N = 2, 40: fitted" in str(fit)
    exact = js.fit(logistic, JARS, FREE, by="jar", start="observed", **QUICK)
    assert exact.models["b"].state == dict(N=40) and "N = 2, 40: from the first count" in str(exact)


@pytest.mark.parametrize("first", [0, 1, 9, np.nan])
def test_by_default_the_first_count_is_as_noisy_as_the_others(first):
    counts = np.append(first, np.random.default_rng(3).poisson(curve(**TRUTH, start=3))[1:])
    fit = js.fit(logistic, dict(time=TIMES, N=counts), FREE, errors="poisson", **QUICK)
    best = least(lambda logs: -np.nansum(stats.poisson.logpmf(counts, curve(*np.exp(logs)))), [0.6, 100, 3])
    assert_allclose([fit.params["r"], fit.params["K"], fit.aic], [*np.exp(best.x[:2]), 2 * best.fun + 6], 1e-5)
    assert fit.forecast([20]).predicted.item() == pytest.approx(curve(*np.exp(best.x), times=20), rel=1e-5)


@pytest.mark.parametrize("options", [{}, dict(scale="sqrt"), dict(errors="poisson"), dict(errors="lognormal")])
def test_a_stage_that_is_not_yet_born_starts_at_zero(options):
    moult = js.ode(dict(J=1.0, A=1.0), dict(g=1.0))(lambda t, y, p: dict(J=-p.g * y.J, A=p.g * y.J))
    young = 1024 / 2 ** np.arange(8.0)
    adults = 1024 - young - np.array([0, 3, 0, 5, 1, 0, 2, 4])  # too few for any to have been there at first
    fit = js.fit(moult, dict(time=np.arange(8), J=young, A=adults), dict(g=(0.01, 9)), **options, **QUICK)
    held = js.fit(
        moult.replace(A=0),
        dict(time=range(8), J=young, A=[np.nan, *adults[1:]]),
        dict(g=(0.01, 9)),
        known="A",
        **options,
    )
    assert fit.model.state["A"] == 0 and fit.params["g"] == pytest.approx(held.params["g"], rel=1e-6)
    assert fit.intervals().low["g"] < fit.params["g"] and fit.warnings == []


@pytest.mark.parametrize("size", [1e3, 1e7])
def test_a_poisson_count_of_zero_allows_a_start_of_about_two(size):
    """The later counts are too large to say more."""
    arrivals = js.ode(dict(N=1.0), dict(rate=1.0))(lambda t, y, p: dict(N=p.rate))
    fit = js.fit(arrivals, dict(time=[0, 1, 2], N=[0, size, 2 * size]), dict(rate=(1, 1e9)), errors="poisson", **QUICK)
    assert_allclose(fit.intervals().loc["N"], [0, 0, stats.chi2.ppf(0.95, 1) / 2], 1e-2, 1e-6)


def test_many_replicates_each_have_their_own_start():
    generator = np.random.default_rng(0)
    paths = curve(**TRUTH, start=np.append(0.0, generator.uniform(2, 9, 59))[:, None] + 1e-300)
    counts = generator.poisson(paths)
    table = dict(time=np.tile(TIMES, 60), jar=np.arange(60).repeat(15), N=counts.ravel())
    fit = js.fit(logistic, table, FREE, by="jar", errors="poisson", **QUICK)

    def profile(r, K):
        def misfit(row):
            return optimize.minimize_scalar(
                lambda n: (mean := curve(r, K, n)).sum() - row @ np.log(mean), bounds=(0.1, 50)
            )

        return sum(misfit(row).fun for row in counts[1:])

    table, (r, K) = fit.intervals(), (fit.params["r"], fit.params["K"])
    assert list(table.index) == ["r", "K"] and fit.params["N"][0] == 0
    for end in table.loc["r", ["low", "high"]]:
        at_end = optimize.minimize_scalar(partial(profile, end), bounds=(90, 110), options=dict(xatol=1e-3)).fun
        assert 2 * (at_end - profile(r, K)) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-2)
    band = fit.forecast(dict(time=[3], jar=[7]), level=0.95).iloc[0]
    assert band.low < band.predicted < band.high and band.predicted == pytest.approx(curve(r, K, fit.params["N"][7], 3))


def test_the_fitted_models_follow_their_own_given_columns():
    model = js.ode(dict(N=1.0), dict(r=1.0, temp=9.0))(lambda t, y, p: dict(N=p.r * p.temp * y.N))
    temp = np.array([[1, np.nan, 3, 0, 2], [2, 2, 2, 2, 2]])
    N = np.exp(0.1 * np.array([[0, 1, 2, 5, 5], [0, 2, 4, 6, 8]]))
    table = dict(time=np.tile(1990 + np.arange(5), 2), tank=list("aaaaabbbbb"), temp=temp.ravel(), N=N.ravel())
    fit = js.fit(model, table, dict(r=(0.01, 1)), by="tank", given=["temp"], **QUICK)
    path = js.simulate(fit.model, t=[2, 3.5, 6])
    assert_allclose(path.N, np.exp([0.2, 0.5, 0.9]), 1e-6)
    assert fit.models["b"].params["temp"] == 2
    again = js.fit(fit.model, pd.DataFrame(table)[:5], dict(r=(0.01, 1)), **QUICK)
    assert again.params["r"] == pytest.approx(0.1)
    with pytest.raises(ValueError, match="needed at 4"):
        js.fit(model.replace(temp=js.driver([0, 3], [1, 2])), pd.DataFrame(table)[:5], dict(r=(0.01, 1)))


@pytest.mark.parametrize("options", [dict(start="estimated"), dict(each="N")])
def test_each_replicate_has_its_own_start_before_its_first_count(options):
    later = JARS[JARS.time > 1].assign(time=lambda d: pd.Timestamp("2021-03-01") + pd.to_timedelta(d.time, "D"))
    fit = js.fit(logistic, later, FREE, by="jar", t0="2021-03-01", **options)
    assert_allclose([fit.params["r"], *fit.params["N"]], [0.6, 2, 40], 1e-6)
    assert list(fit.intervals().index) == ["r", "K", "N[a]", "N[b]"]
    assert json.loads(json.dumps(fit.to_dict()))["start"][1]["time"] == "2021-03-01"


def test_each_replicate_has_its_own_rate():
    data = pd.concat(pd.DataFrame(dict(time=TIMES, jar=r, N=curve(r, 100))) for r in (0.2, 0.5, 1.5))
    fit = js.fit(logistic, data, FREE, by="jar", each=("r",), guess=dict(r=1), **QUICK)
    assert_allclose([*fit.params["r"], fit.params["K"]], [0.2, 0.5, 1.5, 100], 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(free=dict(FREE, N=(0.1, 100)), by="jar"), "same N.*from 2 to 40.*each="),
        (dict(free=FREE, by="jar", t0=-1, start="observed"), "no count of N at the start.*model's own value"),
        (dict(free=FREE), "If the column 'jar' tells replicates apart"),
        (dict(free=FREE, by="jar", increments="N"), "first count of N is left out.*t0="),
    ],
)
def test_a_doubtful_start_is_a_warning(options, message, failures_expected):
    assert any(pd.Series(js.fit(logistic, JARS, **options, **QUICK).warnings).str.contains(message))


def test_loose_bounds_put_nothing_on_a_bound():
    """NIST's Rat42."""
    data = dict(
        time=[9, 14, 21, 28, 42, 57, 63, 70, 79], N=[8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08]
    )
    fit = js.fit(logistic, data, dict(r=(0, 100), K=(0, 1e9), N=(0, 1000)))
    assert_allclose(
        [fit.params["K"], fit.loss, *fit.intervals().loc["K"][1:]], [72.462237576, 8.0565229338, 68.8, 77.2], 1e-3
    )


def test_rows_that_are_left_out_for_their_time_still_drive_the_model():
    arrivals = js.ode(dict(N=0.0), dict(rate=1.0, effort=1.0))(lambda t, y, p: dict(N=p.rate * p.effort))
    table = dict(time=np.arange(1, 7), effort=[3, 3, 1, 1, 1, 1], N=[30, 30, 30, 10, 10, 10], flag=list("aaabaa"))
    options = dict(free=dict(rate=(1, 99)), given=dict(effort="effort"), increments="N", t0=0, **QUICK)
    for times in (slice(3, 6), [1, 2, 5]):
        assert js.fit(arrivals, table, where=dict(time=times), **options).params["rate"] == pytest.approx(10)
    with pytest.warns(js.JaxstageWarning, match="from among the others"):
        js.fit(arrivals, table, where=dict(flag="a"), **options)
    with pytest.raises(ValueError, match=r"-999.*write NA"):
        js.fit(arrivals, {**table, "N": [30, -999, 30, 10, 10, 10]}, **options)
