import json

import numpy as np
import pandas as pd
import pytest

import jaxstage as js
from tests.oracles import deroos_equilibrium, revilla_resource, scipy_solution

catalog = js.catalog
PELT_BOUNDS = dict(alpha=(0.05, 5), gamma=(0.05, 5), beta=(0.001, 1), delta=(0.001, 1), H=(1, 100), L=(1, 100))
PELTS = dict(free=PELT_BOUNDS, time="Year", observe=dict(H="Hare", L="Lynx"), scale="log")


@js.ode(state=dict(x=1.0), params=dict(r=1.0, K=10.0, spare=1.0))
def logistic(t, y, p):
    return dict(x=p.r * p.spare * y.x * (1 - y.x / p.K))


def growth_curve(times, r=0.7, K=20, start=0.5):
    return pd.DataFrame(dict(time=times, x=K / (1 + (K / start - 1) * np.exp(-r * times))))


@pytest.mark.parametrize("seed", range(5))
def test_lynx_and_hare(shared, seed):
    fit = js.fit(catalog.lotka_volterra, shared("data/hudson-bay-lynx-hare.csv"), seed=seed, **PELTS)
    assert fit.loss == pytest.approx(2.0186612, rel=1e-7)
    np.testing.assert_allclose(
        list(fit.params.values()), [0.540159, 0.796386, 0.0271654, 0.0236946, 34.6024, 5.84451], 1e-5
    )
    assert fit.starts_at_optimum > 1 and fit.model.params["alpha"] == fit.params["alpha"]


@pytest.mark.parametrize("seed", range(5))
def test_flour_beetles(shared, seed):
    data = pd.read_csv(shared("data/tribolium_dennis2001_data.csv")).query("weeks <= 80")
    free = dict(b=(1, 50), c_el=(1e-4, 1), c_ea=(1e-4, 1), mu_l=(0, 1))
    options = dict(time="weeks", by="rep", observe=dict(L="L_obs", P="P_obs", A="A_obs"), compare=("L", "P"))
    fit = js.fit(catalog.lpa, data, free, method="one_step", scale="sqrt", seed=seed, **options)
    assert (fit.loss, fit.observations) == (pytest.approx(2491.6104, rel=1e-7), 1920)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tribolium_dennis2001_data.csv", dict(time="weeks", by="rep", observe=dict(x="A_obs"))),
        ("gause_1934_science_f02_03.csv", dict(time="day", by="treatment", observe=dict(x="Volume_Species1"))),
        (
            "huffaker_1963.csv",
            dict(
                time="Weeks",
                by="Treatment",
                observe=dict(x="Prey"),
                long=("Species", "Individuals"),
            ),
        ),
        ("blasius2020_C1.csv", dict(observe=dict(x="rotifers"))),
    ],
)
def test_published_files_are_read_as_they_are(shared, failures_expected, name, options):
    path = shared(f"data/{name}")
    fit = js.fit(logistic, path, dict(r=(0.01, 2), K=(1, 3000), x=(0.1, 3000)), samples=64, starts=4, **options)
    table = pd.read_csv(path, skipinitialspace=True)
    column = table[table.Species.str.startswith("Prey")].Individuals if "long" in options else None
    column = table.filter(like=options["observe"]["x"]).iloc[:, 0] if column is None else column
    np.testing.assert_allclose(np.sort(fit.predict().observed), np.sort(column.dropna()))


def test_replicates_given_columns_gaps_and_totals(backend):
    @js.ode(state=dict(J=1.0, A=0.0), params=dict(g=1.0, mu=0.1, cull=0.0), derived=dict(N=lambda y, p: y.J + y.A))
    def model(t, y, p):
        return dict(J=y.A - p.g * y.J, A=p.g * y.J - (p.mu + p.cull) * y.A)

    tables = []
    for cull, times in ((0.0, np.array([0, 0.3, 1, 2.5, 4])), (0.9, np.array([0, 2, 3.3]))):
        path = scipy_solution(lambda t, y, cull=cull: [y[1] - 0.6 * y[0], 0.6 * y[0] - (0.4 + cull) * y[1]], [2, 0], 4)
        tables.append(pd.DataFrame(dict(time=times + 7, total=path(times).sum(0), culling=cull, tank=f"tank {cull}")))
    data = pd.concat(tables, ignore_index=True).sample(frac=1, random_state=0)
    data.loc[2, "total"] = np.nan
    free = dict(g=(0.1, 5), mu=(0, 2), J=(0.1, 9))
    fit = js.fit(model, data, free, observe=dict(N="total"), by="tank", given=dict(cull="culling"), backend=backend)
    assert fit.params == pytest.approx(dict(g=0.6, mu=0.4, J=2), rel=1e-6)


def test_intervals_of_a_straight_line_are_the_textbook_ones():
    from scipy.stats import linregress, t

    line = js.ode(state=dict(x=1.0), params=dict(slope=1.0))(lambda t, y, p: dict(x=p.slope))
    data = pd.DataFrame(dict(time=np.arange(9), x=5 + 2 * np.arange(9) + np.random.default_rng(0).normal(size=9)))
    fit, exact = (js.fit(line, data, dict(slope=(0, 9), x=(0.1, 99))), linregress(data.time, data.x))
    np.testing.assert_allclose(
        fit.intervals().loc["slope"], exact.slope + t.ppf([0.5, 0.025, 0.975], 7) * exact.stderr, 1e-4
    )
    assert json.loads(json.dumps(fit.to_dict()))["aic"] == pytest.approx(
        9 * np.log(2 * np.pi * np.e * fit.loss / 9) + 6
    )
    assert js.fit(line, data, dict(slope=(0, 9), x=(0.1, 99))).params == fit.params


@pytest.mark.parametrize(("size", "bounds"), [(1e9, (0, 1)), (1e23, (0, 1)), (-1e12, (-1, 1)), (-1e9, (-5, 0))])
def test_bounds_that_reach_zero_hide_no_size(size, bounds):
    model = js.discrete(dict(x=1.0), dict(r=1.0, c=1.0))(
        lambda t, y, p: dict(x=p.r * y.x / (1 + np.sign(size) * p.c * y.x))
    )
    data = growth_curve(np.arange(12.0), np.log(2), abs(size), abs(size) / 50)
    data["x"] *= np.random.default_rng(0).lognormal(0, 0.03, 12)
    narrow = js.fit(model, data, dict(r=(1, 9), c=sorted([0.1 / size, 10 / size]))).intervals()
    np.testing.assert_allclose(js.fit(model, data, dict(r=(0, 9), c=bounds)).intervals(), narrow, 1e-3)
    assert narrow.low["c"] < 1 / size < narrow.high["c"]
    target = js.fit_equilibrium(model.replace(r=2), dict(x=abs(size)), dict(c=bounds))
    assert target.params["c"] * size == pytest.approx(1)


def test_products_and_bounds_are_named():
    data = growth_curve(np.arange(12.0))
    with pytest.warns(js.JaxstageWarning, match="cannot determine r, spare:"):
        fit = js.fit(logistic, data, dict(r=(0.1, 5), spare=(0.1, 5), K=(1, 99)))
    assert "undetermined" in str(fit) and fit.intervals().loc["r", "high"] == pytest.approx(5)
    with pytest.warns(js.JaxstageWarning, match="On a bound: K"):
        js.fit(logistic, data, dict(r=(0.1, 5), K=(1, 15)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x=d.x * (d.time != 2)), dict(scale="log"), "zero.*sqrt"),
        (lambda d: d, dict(observe=dict(x="xx")), "Unknown column 'xx'. Did you mean 'x'"),
        (lambda d: pd.concat([d, d]).assign(s=range(10)), dict(given=dict(spare="s")), "repeated.*by="),
        (lambda d: d, dict(errors="poisson"), "for whole counts"),
        (lambda d: d, dict(errors="gaussian"), "Unknown kind of errors"),
        (lambda d: d, dict(errors="poisson", sd=1), "have none"),
        (lambda d: d.assign(e=[1, 1, 0, 1, 1]), dict(sd="e"), "row 2, column 'e'.*positive"),
        (lambda d: d, dict(t0=1), "earlier than t0.*where="),
        (lambda d: d, dict(guess=dict(r=9)), "outside its bounds"),
        (lambda d: d, dict(each="spare"), "Unknown name in each"),
        (lambda d: d.assign(site="north"), dict(where=dict(site="nort")), "Did you mean 'north'"),
        (lambda d: d, dict(free=dict(r=(5, 1))), r"Write \(1, 5\)"),
        (lambda d: d[:2], {}, r"fewer observations \(2\)"),
        (lambda d: d, dict(method="one_step", free=dict(x=(1, 2))), "cannot be free"),
    ],
)
def test_mistakes_say_what_to_do(change, options, message):
    with pytest.raises(ValueError, match=message):
        js.fit(logistic, change(growth_curve(np.arange(5.0))), **{"free": dict(r=(0.1, 5), K=(1, 99)), **options})


def test_targets_under_treatments(backend):
    mu = np.array([0.05, 0.3, 0.8])
    exact = deroos_equilibrium(2.2, mu)
    targets = pd.DataFrame(dict(mu=mu, J=exact["J"] * 3, N=[np.nan, *(3 / exact["R"][1:])]))
    fit = js.fit_equilibrium(catalog.deroos_maintenance, targets, dict(beta=(0.1, 10), P=(0.1, 10)), backend=backend)
    assert fit.reached and fit.params == pytest.approx(dict(beta=2.2, P=3), rel=1e-8)


def test_one_target_and_one_out_of_reach():
    free = dict(n=(1.1, 9), K=(10, 900))
    fit = js.fit_equilibrium(catalog.revilla_fecundity, dict(R=float(revilla_resource(2)), M=107.546497091), free)
    assert fit.params == pytest.approx(dict(n=2, K=150), rel=1e-8)
    with pytest.warns(js.JaxstageWarning) as caught:
        fit = js.fit_equilibrium(catalog.revilla_fecundity, dict(R=30, M=1e4), free)
    assert not fit.reached and "not reached" in str(caught[0].message)


def test_an_age_structured_target():
    model = js.age_structured(
        dict(b=1.0),
        ages=lambda p: (0, 2),
        sizes=dict(N=lambda a, p: 1),
        mortality=lambda a, y, p: 0,
        fertility=lambda a, y, p: p.b / (1 + y.N),
    )
    assert js.fit_equilibrium(model, dict(N=5), dict(b=(0.1, 10)), samples=64).params["b"] == pytest.approx(3)
