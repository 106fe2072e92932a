"""A parameter that follows a table of times, in each function."""

from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxstage as js
from jaxstage.cli import app
from jaxstage.model.base import mathematics


@js.ode(state=dict(N=1.0), params=dict(r=1.0, temp=1.0), derived=dict(gain=lambda y, p: p.temp * y.N))
def growth(t, y, p):
    return dict(N=p.r * p.temp * y.N)


@js.ode(state=dict(N=1.0), params=dict(inflow=1.0, d=1.0, q=1.0), derived=dict(catch=lambda y, p: p.q * y.N))
def pond(t, y, p):
    return dict(N=p.inflow - p.d * y.N)


@js.discrete(state=dict(N=1.0), params=dict(r=2.0, K=1.0))
def holt(t, y, p):
    return dict(N=p.r * y.N / (1 + y.N / p.K))


def rough_table(rows, seed=0):
    generator = np.random.default_rng(seed)
    return np.cumsum(generator.exponential(10 / rows, rows)) - 1, generator.normal(0, 1, rows)


def integral(times, values, between, start, end):
    knots = np.unique(np.clip(times, start, end))
    if between == "linear":
        return np.trapezoid(np.interp(knots, times, values), knots)
    return values[np.searchsorted(times, knots[:-1], "right") - 1] @ np.diff(knots)


@pytest.mark.parametrize(
    ("between", "rows"), [("linear", 60), ("step", 60), pytest.param("linear", 10_000, marks=pytest.mark.slow)]
)
def test_a_rate_and_a_derived_quantity_follow_the_table(between, rows):
    times, values = rough_table(rows)
    model = growth.replace(temp=js.driver(times, values, between))
    t = np.array([0, 1, times[rows // 2], times[-1]])
    exact = np.exp([integral(times, values, between, 0, end) for end in t])
    now = np.interp(t, times, values) if between == "linear" else values[np.searchsorted(times, t, "right") - 1]
    result = js.simulate(model, t=t)
    np.testing.assert_allclose([result.N, result.gain], [exact, now * exact], rtol=1e-7)
    np.testing.assert_allclose(model.rates(t, N=2)["N"], 2 * now)
    if (between, rows) == ("linear", 60):
        slopes = js.sensitivity(model, wrt="r", t=t).sel(wrt="r")
        np.testing.assert_allclose(slopes.d_gain, now * exact * np.log(exact), rtol=1e-6)


def test_one_hot_day_in_a_long_table_is_not_stepped_over():
    model = growth.replace(temp=js.driver([0, 700, 700.5, 701, 2000], [0, 0, 4, 0, 0]))
    t = np.linspace(0, 2000, 4001)
    assert js.simulate(model, t=2000).N.item() == pytest.approx(np.exp(2), rel=1e-7)
    assert js.simulate(model, t=t).gain.sel(time=700.5) == pytest.approx(4 * np.e, rel=1e-7)


def test_summaries_see_a_driver_that_only_a_derived_quantity_reads():
    effort = js.driver([0, 3, 3.01, 50], [0, 5, 0, 0], "step")
    result = js.simulate(pond.replace(N=0, q=effort), t=50, summary=("max", "mean"))
    assert result.catch_max == pytest.approx(5 * (1 - np.exp(-3.01)), rel=1e-7)
    assert result.catch_mean == pytest.approx(5 * (0.01 + np.exp(-3.01) - np.exp(-3)) / 50, rel=1e-6)


def test_a_window_in_a_state_is_seen_beside_a_driver():
    inside = dict(catch=lambda y, p: jnp.where((y.N > 4) & (y.N < 4.1), p.q * y.N, 0))
    model = js.ode(dict(N=0.0), dict(q=1.0), inside)(lambda t, y, p: dict(N=1.0))
    result = js.simulate(model.replace(q=js.driver([0, 10], [10, 0])), t=10, summary=("max", "mean"))
    np.testing.assert_allclose([result.catch_max, result.catch_mean], [5.9 * 4.1, 0.405 - (4.1**3 - 64) / 30], 1e-7)


def test_events_read_a_driver():
    events = [
        js.every(1, lambda t, y, p: dict(N=(1 - p.h) * y.N)),
        js.when(lambda t, y, p: p.h - 0.35, lambda t, y, p: dict(opened=t), direction="up"),
    ]
    model = js.ode(dict(N=1.0, opened=0.0), dict(h=0.0), events=events)(lambda t, y, p: dict(N=0.0, opened=0.0))
    result = js.simulate(model.replace(h=js.driver([0, 10], [0, 1])), t=4.5)
    np.testing.assert_allclose([result.N, result.opened], [0.9 * 0.8 * 0.7 * 0.6, 3.5])


def test_a_time_that_rounds_to_just_short_of_a_row_has_that_row():
    months = js.driver(np.arange(12) / 12, np.arange(12), "step", period=1)
    harvest = js.every(1 / 12, lambda t, y, p: dict(N=y.N + p.h))
    model = js.ode(dict(N=0.0), dict(h=0.0), dict(now=lambda y, p: p.h), events=[harvest])(lambda t, y, p: dict(N=0.0))
    result = js.simulate(model.replace(h=months), t=np.linspace(0, 200, 2401)[1:], summary="mean")
    np.testing.assert_array_equal([result.now, np.diff(result.N, prepend=0)], [np.arange(1, 2401) % 12] * 2)
    assert result.now_mean == pytest.approx(5.5, rel=1e-8)


def test_a_map_needs_a_row_for_each_step_that_it_takes():
    model = js.discrete(dict(N=np.ones(2)), dict(r=np.ones(2)))(lambda t, y, p: dict(N=p.r * y.N))
    by_patch = model.replace(r=js.driver([0, 1, 2], [[2, 1], [3, 1], [5, 7]], "step"))
    assert js.simulate(by_patch, t=3).N.values.tolist() == [30, 7]
    assert js.simulate(model.replace(r=js.driver([0, 2], [2, 4])), t=3).N.values.tolist() == [24, 24]
    with pytest.raises(ValueError, match="driver of r has values for the times 0 to 2, but is needed at 3"):
        js.simulate(by_patch, t=4)


def test_a_table_comes_round_again():
    months = js.driver([15, 105, 300], [2, 20, 8], period=360)
    t = np.random.default_rng(0).uniform(-2000, 2000, 200)
    exact = np.interp(t, [15, 105, 300], [2, 20, 8], period=360)
    np.testing.assert_allclose([months(t), growth.replace(temp=months).rates(t)["N"]], [exact, exact])
    assert js.driver([15, 105], [2, 20], "step", period=360)([0, 15, 104, 105, 375]).tolist() == [20, 2, 2, 20, 2]
    assert js.driver([0, 1, 2], [0, 4, 0], period=2)([1.5, 2, 2.5]).tolist() == [2, 0, 2]


@pytest.mark.slow
def test_a_seasonal_map_in_the_long_run():
    model = holt.replace(r=js.driver([0, 1], [4, 0.75], "step", period=2))
    assert model.period == 2
    # 1/N is linear, and repeats at 1/N = (1 + 1/4) / 0.75 / (1 - 1/3).
    assert js.equilibrium(model).N.item() == pytest.approx(0.4)
    assert js.invasion(model, invader="N").growth == pytest.approx(np.log(3) / 2)
    assert js.sensitivity(model, wrt="K").d_N.item() == pytest.approx(0.4)
    assert js.attractor(model).N_max == pytest.approx(4 * 0.4 / 1.4)


def seasonal_catch(d):
    """The least, the greatest and the mean in the pond below, by SciPy."""
    grid = np.linspace(0, 1, 20_001)

    def year(start):
        def rates(t, y):
            return np.interp(t, [0, 0.3, 1], [1, 5, 1]) - d * y

        return solve_ivp(rates, (0, 1), [start], t_eval=grid, rtol=1e-12, atol=1e-12, max_step=0.01).y[0]

    N = year(year(0.0)[-1] / (1 - np.exp(-d)))
    early, late = 2 * N[:5001], 0.5 * N[5000:]
    return np.array([late.min(), early.max(), np.trapezoid(early, grid[:5001]) + np.trapezoid(late, grid[5000:])])


@pytest.mark.slow
@pytest.mark.parametrize("on", ["equilibrium", pytest.param("attractor", marks=pytest.mark.slow)])
def test_a_seasonal_flow_in_the_long_run(on):
    inflow, effort = js.driver([0, 0.3], [1, 5], period=1), js.driver([0, 0.25], [2, 0.5], "step", period=1)
    result = js.sensitivity(pond.replace(inflow=inflow, q=effort, d=2), wrt="d", on=on).squeeze()
    names = "catch_min", "catch_max", "catch_mean"
    np.testing.assert_allclose([result[name] for name in names], seasonal_catch(2), rtol=1e-6)
    slopes = (seasonal_catch(2.001) - seasonal_catch(1.999)) / 0.002
    np.testing.assert_allclose([result[f"d_{name}"] for name in names], slopes, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("on", ["equilibrium", pytest.param("attractor", marks=pytest.mark.slow)])
def test_the_worth_of_a_harvest_moves_with_its_date(on):
    """The stock is greatest just before the harvest, and the same whenever that is."""
    harvest = js.every(1, lambda t, y, p: dict(N=0.1 * y.N), first="date")
    worth = dict(worth=lambda y, p: p.price * y.N)
    stock = js.ode(dict(N=1.0), dict(date=0.4, price=1.0), worth, events=[harvest])(lambda t, y, p: dict(N=1.0))
    result = js.sensitivity(stock.replace(price=js.driver([0, 0.5], [2, 3], period=1)), wrt="date", on=on)
    np.testing.assert_allclose([result.worth_max, result.d_worth_max.item()], [2.8 / 0.9, 2 / 0.9], rtol=1e-6)


AGED = js.age_structured(
    dict(b=1.0, d=1.0, last=40.0),
    ages=lambda p: (0.0, p.last),
    sizes=dict(N=lambda a, p: 1.0),
    mortality=lambda a, y, p: p.d + 0.1 * y.N,
    fertility=lambda a, y, p: p.b,
    initial=lambda a, p: jnp.exp(-a),
)


@pytest.mark.slow
def test_an_age_structured_model_follows_straight_lines():
    """With rates that do not depend on age, the total follows an ODE."""
    b, d = js.driver([0.1, 0.77], [0.2, 3], period=1.3), js.driver([2, 3.03, 3.2, 3.4, 9], [1, 1, 4, 0.5, 1])
    model, t = AGED.replace(b=b, d=d, last=np.inf), np.array([3.37, 5.97, 6.5])
    result = js.simulate(model, t=t, t0=2, summary="max")
    path = solve_ivp(
        lambda t, N: N * (b(t) - d(t) - 0.1 * N), (2, 6.5), [1.0], rtol=1e-9, max_step=0.02, dense_output=True
    )
    dense = np.linspace(2, 6.5, 4501)
    assert result.status == "ok"
    np.testing.assert_allclose([result.N, result.births], [path.sol(t)[0], b(t) * path.sol(t)[0]], rtol=1e-3)
    np.testing.assert_allclose(result.births_max, (b(dense) * path.sol(dense)[0]).max(), rtol=1e-3)


def test_a_number_undoes_a_driver():
    model = holt.replace(r=js.driver([0, 1], [4, 0.75]))
    assert model.replace(**model.params).params["r"] is model.params["r"]
    assert mathematics(model.replace(r=3)) is mathematics(holt)
    assert model.rates(t=50, r=3)["N"] == 1.5
    assert js.pure.simulate(model, dict(r=3), 100)["N"] == pytest.approx(2)
    np.testing.assert_allclose(js.equilibrium(model, js.grid(r=[3, 5])).N, [2, 4])
    np.testing.assert_allclose(js.sensitivity(model, js.table(r=[3, 5]), wrt="r").d_N, 1)


def test_pure_fails_where_a_traced_time_leaves_the_table():
    model = holt.replace(K=np.inf, r=js.driver([0, 1, 2], [2, 3, 5]))
    found = jax.vmap(lambda t: js.pure.simulate(model, None, t)["N"])(jnp.array([2, 3, 4]))
    np.testing.assert_array_equal(found, [6, 30, np.nan])


def test_a_store_and_a_worker_know_the_table(tmp_path):
    one, same, other = (holt.replace(r=js.driver([0, 9], [2, last])) for last in (3, 3, 4))
    first = js.simulate(one, t=5, store=tmp_path / "scan")
    assert js.simulate(same, t=5, store=tmp_path / "scan").N == first.N
    with pytest.raises(ValueError, match="model"):
        js.simulate(other, t=5, store=tmp_path / "scan")
    assert cloudpickle.loads(cloudpickle.dumps(mathematics(one))) == mathematics(one) != mathematics(other)


def test_the_command_reads_a_driver_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text("from tests.model.test_drivers import holt")
    Path("years.csv").write_text("Year;rain;R\n0;1;4\n1;2;\n2;3;0,5\n")

    def simulated(setting):
        app(
            ["simulate", "own.py", "--t", "4", "--set", "K=inf", "--set", setting, "-o", "N.csv"], standalone_mode=False
        )
        return pd.read_csv("N.csv").N.item()

    assert simulated("r=years.csv,time=year,between=step,period=3") == 4 * 4 * 0.5 * 4
    assert simulated("r=years.csv,time=Year,column=rain,period=4") == 1 * 2 * 3 * 2
    for setting, message in {"r=years.csv": "no column 'time'.*time=NAME", "r=years.csv,perod=3": "'period'"}.items():
        with pytest.raises(ValueError, match=message):
            simulated(setting)


ONCE, YEARLY = js.driver([1, 5], [1, 2]), js.driver([0, 1], [1, 2], period=2.5)
SEASONAL = js.ode(dict(N=1.0), dict(r=1.0, T=4.0), period="T", events=[js.every(4, lambda t, y, p: dict(N=1))])(
    lambda t, y, p: dict(N=p.r)
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.driver([0, 1], [1, 2, 3]), "2 times and 3 values"),
        (lambda: js.driver([0], [1]), "at least two"),
        (lambda: js.driver([0, 2, 2], [1, 2, 3]), "must increase, but 2 follows 2"),
        (lambda: js.driver([0, 1], [1, np.nan]), "NaN"),
        (lambda: js.driver([0, np.inf], [1, 2]), "finite"),
        (lambda: js.driver(np.array(["2020-01-01", "2020-02-01"], "M8[ns]"), [1, 2]), "not dates"),
        (lambda: js.driver([0, 1], [1, 2], "cubic"), "linear, step"),
        (lambda: js.driver([0, 400], [1, 2], period=365), "more than its period"),
        (lambda: growth.replace(N=ONCE), "is a state"),
        (lambda: growth.replace(tmp=ONCE), "Did you mean 'temp'"),
        (lambda: growth.replace(temp=js.driver([0, 1], np.ones((2, 3)))), "a single number"),
        (lambda: SEASONAL.replace(T=ONCE), "is the period"),
        (lambda: js.simulate(growth.replace(temp=ONCE), t=3), "needed at 0. .* start at t0=1"),
        (lambda: js.sensitivity(growth.replace(temp=ONCE), wrt="r", t0=1, t=6), "needed at 6"),
        (lambda: js.pure.simulate(growth.replace(temp=ONCE), None, 6, t0=1), "needed at 6"),
        (lambda: growth.replace(temp=ONCE).rates(t=[2, 7]), "needed at 7"),
        (lambda: js.equilibrium(growth.replace(temp=ONCE)), "temp follows a driver that has no period"),
        (lambda: js.attractor(growth.replace(temp=ONCE, r=YEARLY)), "temp follows a driver that has no period"),
        (lambda: js.equilibrium(growth.replace(temp=js.driver([0, 1], [1, 2], period=4), r=YEARLY)), "not divide"),
        (lambda: js.equilibrium(SEASONAL.replace(r=YEARLY)), "does not have the period"),
        (lambda: js.equilibrium(holt.replace(r=YEARLY)), "whole steps"),
        (lambda: AGED.replace(b=js.driver([0, 1], [1, 2], "step")), "jumps in time"),
        (lambda: js.simulate(AGED.replace(last=YEARLY), t=1), "last sets an age"),
        (lambda: js.simulate(AGED.replace(b=ONCE), t0=1, t=6), "needed at 6"),
        (lambda: js.equilibrium(AGED.replace(b=YEARLY)), "only simulate applies"),
        (lambda: js.sensitivity(growth.replace(temp=YEARLY), wrt="temp", t=1), "no one value to differentiate by"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
