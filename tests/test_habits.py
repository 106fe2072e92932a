"""What is written as R, SciPy or MATLAB would have it gets an error in the user's terms, or a warning."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.cli import options
from jaxstage.model.base import mathematics
from jaxstage.ranges import warn_of_times

rate = 0.5  # as a script would have it, beside a parameter of the same name


def traced(function, declare=js.ode, **more):
    return mathematics(declare(state=dict(N=1.0, V=np.ones(3)), params=dict(rate=0.5), **more)(function))


def warns(text):
    return pytest.warns(js.JaxstageWarning, match=re.escape(text))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, y, p: y.N ^ 2, "a power is **"),
        (lambda t, y, p: 2 ^ p.rate, "a power is **"),
        (lambda t, y, p: y.N * (1.5 ^ 2), "a power is **"),
        (lambda y, t, p: y.N, "so its y is the time and its t is the state"),
        (lambda u, p, t: p.rate, "Write its arguments as (t, y, p)"),
        (lambda t, parms, state: parms.rate, "its parms is the state"),
        (lambda t, y: y.N, "This one takes (t, y)"),
        (lambda t, y, a, b: y.N, "All the parameters come in p"),
        (lambda t, y, p: [*y], "begin with N, V = y.N, y.V"),
        (lambda t, y, p: y[0], "Write y.N"),
        (lambda t, y, p: -p.rate * y, "Write y.N"),
        (lambda t, y, k: -k * y.N, "Write p.rate"),
        (lambda t, y, p: np.sum(y), "Write y.N"),
        (lambda t, y, p: jnp.sum(y), "Write y.N"),
        (lambda t, y, p: jnp.exp(y), "Write y.N"),
        (lambda t, state, p: N, "Write state.N"),  # noqa: F821
        (lambda t, y, p: ifelse(t > 1, 0, 1), "Write jnp.where"),  # noqa: F821
    ],
)
def test_a_habit_that_fails_is_named(function, message):
    with pytest.raises((TypeError, NameError), match=re.escape(message)):
        traced(function)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, t, p: dict(N=-p.rate * y, V=np.zeros(3)), "its y is the time"),
        (lambda t, y, p: dict(N=y.N / (10 ^ 3), V=y.V), "has 10 ^ 3, which is not a power"),
        (lambda t, y, p: dict(N=t ^ 2, V=y.V), "has t ^ 2, which is not a power"),
        (eval("lambda t, y, p: dict(N=t^2, V=y.V)"), "^, which is not a power"),
        (lambda t, y, p: dict(N=rate * y.N, V=y.V), "write p.rate"),
        (lambda t, y, p, rate=1: dict(N=rate * y.N, V=y.V), "write p.rate"),
    ],
)
def test_a_habit_that_runs_warns(function, message):
    with warns(message):
        traced(function, js.discrete)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, y, p: dict(N=sum(y.V[i] for i in (1, 2, 3)), V=y.V), "the index 3 in an array of 3"),
        (lambda t, y, p: dict(N=y.V[-4], V=y.V), "the index -4"),
        (lambda t, y, p: dict(N=y.N, V=y.V[np.array([1, 2, 3])]), "the index 3"),
        (lambda t, y, p: dict(N=y.N, V=y.V.at[3].set(0)), "the index 3"),
    ],
)
def test_a_fixed_index_outside_its_array_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        traced(function, js.discrete)


def test_an_arrow_is_no_assignment(tmp_path):
    source = "def f(t, y, p):\n    N = y.N\n    N <- 2 * N\n    return dict(N=N, V=y.V)\n"
    (tmp_path / "own.py").write_text(source)
    exec(compile(source, tmp_path / "own.py", "exec"), namespace := {})
    with warns("Line 3 of the model has N <- 2 * N"):
        traced(namespace["f"])


def test_ordinary_models_get_no_warning():
    def ordinary(time, x, theta):
        either = (x.N > 1) ^ (time > 2)
        return dict(N=theta.rate / rate * either + x.V[-1] + x.V[(time ^ 1) % 3], V=x.V.at[2].set(x.V[0]))

    assert traced(ordinary, js.discrete).size == 4


def test_events_derived_quantities_and_vital_rates_are_read_alike():
    def still(t, y, p):
        return dict(N=0.0, V=0 * y.V)

    with pytest.raises(TypeError, match=re.escape("as (y, p)")):
        traced(still, derived=dict(total=lambda p, y: y.N))
    with pytest.raises(TypeError, match=re.escape("**")):
        traced(still, events=[js.at(1, lambda t, y, p: dict(N=y.N ^ 2))])
    ages = dict(ages=lambda p: (0.0, 1.0), sizes=dict(N=lambda x, p: 1.0))
    with pytest.raises(TypeError, match="its y is the age"):
        mathematics(js.age_structured(**ages, mortality=lambda y, a, p: y.N))


@pytest.mark.parametrize(
    ("values", "instead"),
    [
        ((0.01, 0.3, 20), "0.01, 0.3, 20"),
        ((1, 5, 100), "1, 5, 100"),
        ((50, 300, 64), "50, 300, 64"),
        ((0, 1, 11), "0, 1, 11"),
        ((0, 1, 0.1), "0, 1, 11"),
        ((0, 100, 5), "0, 100, 21"),
    ],
)
def test_a_tuple_like_a_range_warns_and_stays_three_values(values, instead):
    for space in (js.grid, js.table):
        with warns(f"np.linspace({instead})"):
            assert space(a=values).size == 3
        assert space(a=list(values)).size == 3


@pytest.mark.parametrize(
    "values",
    [(1, 2, 3), (0.1, 0.2, 0.3), (1, 10, 100), (0.01, 1, 10), (2, 5, 10), (50, 150, 250), (0.5, 1, 5), (3, 2, 1)],
)
def test_three_plain_values_do_not_warn(values):
    assert js.grid(a=values).size == 3


def test_two_times_like_a_span_warn():
    with warns("the two times 0 and 100"):
        assert js.simulate(js.catalog.lpa, t=(0, 100)).sizes["time"] == 2
    for meant in ([0, 100], (50, 100), (0, 1, 2), 100):
        warn_of_times("t", meant, 0)


@pytest.mark.parametrize(
    ("flag", "text", "instead"),
    [
        ("--t", "0:100:1", "0:100:101"),
        ("--t", "0:100:2", "0:100:51"),
        ("--t", "0:100:10", "0:100:11"),
        ("--t", "0:0.1:100", "0:100:1001"),
        ("--ages", "0:6:1", "0:6:7"),
        ("--vary K", "50:300:1", "50:300:251"),
    ],
)
def test_a_count_like_a_step_warns_and_stays_a_count(flag, text, instead):
    with warns(f"write {instead}."):
        assert len(options.values(flag, text)) == int(text.split(":")[2])


@pytest.mark.parametrize("text", ["0:100:101", "0:100:11", "0:100:500", "0:100:100", "0:100:5", "0:1:100", "5:5:1"])
def test_an_ordinary_range_does_not_warn(text):
    assert len(options.values("--t", text)) == int(text.split(":")[2])


@pytest.mark.parametrize(
    ("text", "message"), [("0:1:0.1", "0:1:11"), ("0:100", "0:100:101"), ("0:1:0.3", "0:0.9:4"), ("c(1,2)", "1,2,5")]
)
def test_a_range_that_cannot_be_read_is_translated(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        options.values("--vary a", text)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: js.simulate(model, times=[0, 1]), "simulate takes no times=. Give the times as t="),
        (lambda model: js.simulate(model, t=1, parms=dict(K=2)), "model.replace(NAME=value)"),
        (lambda model: js.simulate(model, t=1, method="lsoda"), "solver='auto'"),
        (lambda model: js.equilibrium(model, K=2), "model.replace(K=value), or vary them with js.grid(K=[...])"),
        (lambda model: js.attractor(model=model, R=2), "model.replace(R=value)"),
        (lambda model: js.equilibria(model, times=3), "Unknown keyword 'times'"),
        (lambda model: js.sensitivity(model, wrt="K", elasticities=True), "Did you mean 'elasticity'?"),
        (lambda model: js.fit(model, {}, bounds=(0, 1)), "free=dict(NAME=(low, high))"),
        (lambda _: js.ode(y0=dict(N=1)), "state=dict(...)"),
        (lambda _: js.discrete(dict(N=1), parms=dict(r=1)), "params=dict(...)"),
        (lambda model: js.plot(model), "as in js.plot.series(result)"),
    ],
)
def test_another_tools_call_is_answered_with_ours(call, message):
    with pytest.raises(TypeError, match=re.escape(message)):
        call(js.catalog.rosenzweig_macarthur)
