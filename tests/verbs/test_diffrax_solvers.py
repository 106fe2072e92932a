"""`solver=` with diffrax's solvers, which run on xla under jaxstage's own error control."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest

import jaxstage as js
from tests.oracles import revilla_rates, scipy_solution, words

logistic = js.ode(state=dict(N=0.1), params=dict(r=1.0))(lambda t, y, p: dict(N=p.r * y.N * (1 - y.N)))


def exact(t, r=1.0):
    return 1 / (1 + 9 * np.exp(-r * t))


def slope_by_r(t):
    return t * exact(t) * (1 - exact(t))


@pytest.mark.parametrize("solver", [diffrax.Tsit5, diffrax.Kvaerno5])
@pytest.mark.slow
def test_the_deep_troughs_of_model_one(solver):
    rates, times = revilla_rates(1000, 5), np.arange(0, 201, 5.0)
    logs = scipy_solution(lambda t, x: rates(t, np.exp(x)) / np.exp(x), np.log([150, 100, 100]), 200)(times)
    result = js.simulate(js.catalog.revilla_fecundity.replace(K=1000, n=5), t=times, solver=solver(), rtol=1e-9)
    assert (result.backend, result.solver) == ("xla", f"diffrax.{solver.__name__}")
    assert result.R.min() < 1e-28
    np.testing.assert_allclose(np.log([result[name] for name in "RNM"]), logs, atol=1e-4)


@pytest.mark.parametrize("solver", [diffrax.KenCarp3(), diffrax.HalfSolver(diffrax.Heun())], ids=["split", "wrapped"])
def test_other_forms_of_solver(solver):
    assert pytest.approx(exact(3), rel=1e-5) == js.simulate(logistic, t=3, solver=solver).N


@pytest.mark.slow
def test_derivatives_and_fits():
    solver, times = diffrax.Bosh3(), np.arange(6.0)
    assert js.sensitivity(logistic, wrt="r", t=3, solver=solver).d_N.item() == pytest.approx(slope_by_r(3), rel=1e-6)
    with jax.enable_x64(True):
        slope = jax.grad(lambda r: js.pure.simulate(logistic, dict(r=r), 3.0, solver=solver)["N"])(1.0)
    assert slope == pytest.approx(slope_by_r(3), rel=1e-6)
    data = pd.DataFrame(dict(time=times, N=exact(times, 0.7)))
    fit = js.fit(logistic, data, dict(r=(0.1, 3)), solver=solver, samples=16, starts=2)
    assert fit.params["r"] == pytest.approx(0.7, rel=1e-6)


@pytest.mark.slow
def test_an_attractor():
    @js.ode(state=dict(x=0.3, y=0.0), signed=("x", "y"))
    def circle(t, y, p):
        pull = 1 - y.x**2 - y.y**2
        return dict(x=pull * y.x - y.y, y=pull * y.y + y.x)

    result = js.attractor(circle, solver=diffrax.Tsit5())
    assert (words(result.regime), result.solver) == ("cycle", "diffrax.Tsit5")
    np.testing.assert_allclose([result.period, result.x_max], [2 * np.pi, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(solver=diffrax.Euler()), ValueError, "no error estimate.*HalfSolver"),
        (dict(solver=diffrax.Tsit5), TypeError, "Call it"),
        (dict(solver=diffrax.SPaRK()), ValueError, "noise"),
        (dict(solver=diffrax.Tsit5(), backend="fused"), ValueError, "runs on xla"),
        (dict(solver=42), ValueError, "diffrax.Tsit5"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        js.simulate(logistic, t=1, **options)


def test_a_map_takes_no_solver():
    with pytest.raises(ValueError, match="Leave solver out"):
        js.simulate(js.catalog.lpa, t=1, solver=diffrax.Tsit5())
