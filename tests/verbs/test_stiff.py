"""Stiff models, through every verb that follows a trajectory.

The published values are those of Hairer and Wanner's test problems, as the Test Set for IVP Solvers gives them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxstage as js
from benchmarks import stiff_problems
from tests.oracles import revilla_rates, scipy_solution, words

pytestmark = pytest.mark.slow

REVILLA = js.catalog.revilla_fecundity


@js.ode(state=dict(J=1.0, A=0.0), params=dict(g=1e6, mu=0.3))
def exchange(t, y, p):
    """Linear, so `exchanged` is its solution."""
    return dict(J=p.g * (y.A - 2 * y.J), A=p.g * (2 * y.J - y.A) - p.mu * y.A)


def exchanged(t, g=1e6, mu=0.3):
    """A at the times t. Complex values of mu give its derivative."""
    fast = -(3 * g + mu + np.sqrt((3 * g + mu) ** 2 - 8 * g * mu)) / 2
    slow = 2 * g * mu / fast
    return 2 * g * (np.exp(slow * t) - np.exp(fast * t)) / (slow - fast)


def slope_by_mu(t, g=1e6):
    return exchanged(t, g, 0.3 + 1e-30j).imag / 1e-30


@pytest.mark.parametrize("problem", stiff_problems.PROBLEMS, ids=lambda problem: problem.model.name)
def test_published_values(problem):
    result = js.simulate(problem.model, t=problem.end)
    assert result.solver == "Dopri8+Rodas5P"
    np.testing.assert_allclose(problem.states(result), problem.published, rtol=1e-6)


def test_only_stiff_members_are_handed_over(backend):
    times = np.array([1e-7, 1e-6, 1e-3, 10, 40])
    result = js.simulate(REVILLA, js.grid(b_n=[1, 1e7, 2]), t=times, backend=backend)
    expected = scipy_solution(revilla_rates(b_n=1e7), [150, 100, 100], 40, "Radau", rtol=1e-9)(times)
    np.testing.assert_allclose([result[name][1] for name in "RNM"], expected, rtol=1e-5)
    assert (result.solver, result.backend) == ("Dopri8+Rodas5P", backend)
    alone = js.simulate(REVILLA, t=times, backend=backend)
    assert alone.solver == "Dopri8"
    np.testing.assert_array_equal(result.R[0], alone.R)


def test_a_member_goes_on_from_where_it_was_handed_over():
    """Each member stops before a different time, and the rows and extremes before that must stand."""
    times, speeds = np.geomspace(1e-9, 20, 25), np.geomspace(1, 1e9, 10)
    result = js.simulate(exchange, js.grid(g=speeds), t=times, summary=("max", "mean"))
    np.testing.assert_allclose(result.A, exchanged(times, speeds[:, None]), rtol=1e-7)
    np.testing.assert_allclose(result.A_mean * 20 * 0.3, 1 - result.J[:, -1] - result.A[:, -1], rtol=1e-7)
    peaks = exchanged(np.geomspace(1e-10, 20, 200_000), speeds[:, None]).max(1)
    np.testing.assert_allclose(result.A_max, peaks, rtol=1e-7)


def test_a_stage_that_empties_at_once():
    model = js.ode(state=dict(J=1, A=0), params=dict(g=1))(lambda t, y, p: dict(J=-p.g * y.J, A=2 * p.g * y.J - y.A))
    for solver in ("auto", "implicit"):
        result = js.simulate(model, js.grid(g=[1e7, 1e12]), t=10, solver=solver)
        np.testing.assert_allclose([result.J, result.A], [[0, 0], [2 * np.exp(-10)] * 2], rtol=1e-6)


def test_a_fast_state_that_follows_the_seasons(backend):
    """Prothero and Robinson's problem, with a jump in what is followed."""

    @js.ode(state=dict(x=3.0), params=dict(speed=1.0))
    def follower(t, y, p):
        return dict(x=p.speed * (2 + jnp.cos(t) + (t > 5) - y.x) - jnp.sin(t))

    times, speeds = np.array([1, 4.9, 6, 30]), np.geomspace(1, 1e8, 5)
    result = js.simulate(follower, js.grid(speed=speeds), t=times, solver="implicit", backend=backend)
    after_jump = -np.expm1(-speeds[:, None] * np.maximum(times - 5, 0))
    np.testing.assert_allclose(result.x, 2 + np.cos(times) + after_jump, rtol=1e-7)


@pytest.mark.parametrize("size", [6, 20])
def test_random_linear_models(size):
    generator = np.random.default_rng(size)
    flows = 10 ** generator.uniform(-2, 4, (8, size, size)) * (generator.random((8, size, size)) < 0.3)
    matrices = flows - np.eye(size) * (flows.sum(1, keepdims=True) + 0.1)
    model = js.ode(state=dict(x=np.ones(size)), params=dict(M=matrices[0]))(lambda t, y, p: dict(x=p.M @ y.x))
    result = js.simulate(model, js.table(M=matrices), t=5, solver="implicit")
    np.testing.assert_allclose(result.x, expm(5 * matrices).sum(2), rtol=1e-6)


def test_sensitivities(backend):
    times, speeds = np.array([1e-6, 1, 8]), np.array([1, 1e6])
    result = js.sensitivity(exchange, js.grid(g=speeds), wrt="mu", t=times, backend=backend)
    assert result.solver == "Dopri8+Rodas5P"
    np.testing.assert_allclose(result.d_A.squeeze(), slope_by_mu(times, speeds[:, None]), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("solver", ["auto", "implicit"])
def test_gradients_of_a_pure_function(solver):
    def total(mu, g):
        return js.pure.simulate(exchange, dict(mu=mu, g=g), times, solver=solver)["A"].sum()

    times, speeds = np.array([1e-6, 1, 8]), np.array([1, 1e6])
    with jax.enable_x64(True):
        values, slopes = jax.vmap(jax.value_and_grad(total), (None, 0))(0.3, speeds)
    np.testing.assert_allclose(values, exchanged(times, speeds[:, None]).sum(1), rtol=1e-7)
    np.testing.assert_allclose(slopes, slope_by_mu(times, speeds[:, None]).sum(1), rtol=1e-6)


def test_a_fit():
    times = np.arange(9.0)
    data = pd.DataFrame(dict(time=times, A=exchanged(times)))
    fit = js.fit(exchange, data, dict(mu=(0.01, 5)), solver="auto", samples=64, starts=4)
    assert fit.params["mu"] == pytest.approx(0.3, rel=1e-6)


def test_a_stiff_member_comes_to_rest():
    fed = js.ode(state=dict(J=1.0, A=0.0), params=dict(mu=0.3))(
        lambda t, y, p: dict(J=1 + 1e6 * (y.A - 2 * y.J), A=1e6 * (2 * y.J - y.A) - p.mu * y.A)
    )
    for solver in ("auto", "implicit"):
        result = js.attractor(fed, js.grid(mu=np.geomspace(1e-3, 10, 9)), solver=solver)
        assert words(result.regime) == ["equilibrium"] * 9
        np.testing.assert_allclose(result.A_mean, 1 / result.mu, rtol=1e-6)


def test_the_relaxation_cycle_of_van_der_pol():
    result = js.attractor(stiff_problems.van_der_pol)
    assert (words(result.regime), result.solver) == ("cycle", "Dopri8+Rodas5P")
    assert result.period == pytest.approx(stiff_problems.van_der_pol_period(), rel=1e-6)
    np.testing.assert_allclose(result.x_max, 2, rtol=1e-4)
    np.testing.assert_allclose(result.x_min, -result.x_max, rtol=1e-7)


def test_the_implicit_solver_goes_on_where_the_jacobian_is_undefined():
    @js.ode(state=dict(J=1.0, A=0.0, P=0.0))
    def rooted(t, y, p):
        return dict(J=1e3 * (y.A - 2 * y.J), A=1e3 * (2 * y.J - y.A) - 0.3 * y.A - jnp.sqrt(y.P), P=-y.P)

    result = js.simulate(rooted, t=10, max_steps=1000)
    assert result.solver == "Dopri8+Rodas5P"
    np.testing.assert_allclose(result.A, exchanged(10, g=1e3), rtol=1e-6)


def test_a_stage_under_a_fractional_power_starts_to_fill_late():
    """A Rosenbrock stage dips below zero there, where the power is undefined."""

    @js.ode(state=dict(L=0.0, E=0.0), params=dict(k=1.0, n=1.5))
    def dosed(t, y, p):
        return dict(L=p.k * (jnp.where(t > 100, 0.1, 0) - y.L), E=y.L**p.n - y.E)

    result = js.simulate(dosed, js.grid(k=[1, 1e4], n=[1.5, 2.5]), t=200, solver="implicit")
    np.testing.assert_allclose(result.E, [[0.1**1.5, 0.1**2.5]] * 2, rtol=1e-7)


@pytest.mark.slow
def test_a_species_that_has_died_out_fast_does_not_hide_a_cycle():
    """The period is that of the other two alone, from shooting in SciPy."""

    @js.ode(dict(R=1.0, C=0.5, Z=1.0), dict(d=1e5))
    def chain(t, y, p):
        eaten = y.R / (1 + y.R) * y.C
        return dict(R=y.R * (1 - y.R / 5) - eaten, C=eaten / 2 - y.C / 4 - y.C * y.Z, Z=(y.C - p.d) * y.Z)

    result = js.sensitivity(chain, wrt="d", on="attractor").squeeze()
    np.testing.assert_allclose([result.period, result.Z_max, result.d_C_mean], [32.2340282411, 0, 0], rtol=1e-7)
