"""Derivatives of trajectories have error control of their own, and are right through switches and pulses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxstage as js
from tests.oracles import words

pytestmark = pytest.mark.slow

END = 3.0


@js.ode(
    dict(y=[1.0, 2.0]),
    dict(summer=np.eye(2), winter=np.eye(2), pulse=np.eye(2), year=1.0, share=0.5, gap=1.0, first=0.5, size=1.0),
    events=[js.every("gap", lambda t, y, p: dict(y=y.y + p.size * p.pulse @ y.y), first="first")],
)
def switched(t, y, p):
    return dict(y=jnp.where(t % p.year < p.share * p.year, p.summer, p.winter) @ y.y)


def exactly(summer, winter, pulse, year, share, gap, first, size):
    """A product of matrices, which takes a complex step as it stands."""
    counts = range(20)
    changes = [(k * year, summer) for k in counts] + [((k + share) * year, winter) for k in counts]
    changes += [(first + k * gap, None) for k in counts]
    y, now, rates = np.array([1.0, 2.0]), 0.0, summer
    for time, new_rates in sorted((x for x in changes if np.real(x[0]) < END), key=lambda x: np.real(x[0])):
        y, now = expm(rates * (time - now)) @ y, time
        y, rates = (y + size * pulse @ y, rates) if new_rates is None else (y, new_rates)
    return expm(rates * (END - now)) @ y


def test_random_switched_and_pulsed_linear_models(backend):
    generator, count = np.random.default_rng(5), 40
    values = {name: generator.uniform(0, 2, (count, 2, 2)) - 3 * np.eye(2) for name in ("summer", "winter")}
    values["pulse"] = generator.uniform(0, 1, (count, 2, 2)) - np.eye(2)
    ranges = dict(year=(0.3, 2), share=(0.001, 0.999), gap=(0.2, 2), first=(0, 1), size=(0, 1))
    values |= {name: generator.uniform(*bounds, count) for name, bounds in ranges.items()}

    result = js.sensitivity(switched, js.table(**values), wrt=tuple(ranges), t=END, backend=backend)
    for member in range(count):
        own = {name: column[member] for name, column in values.items()}
        assert_allclose(result.y[member], exactly(**own), rtol=1e-7)
        slopes = [exactly(**{**own, name: own[name] + 1e-20j}).imag / 1e-20 for name in ranges]
        assert_allclose(result.d_y[member], slopes, rtol=1e-6, atol=1e-7 * float(result.y[member].max()))


@js.ode(dict(N=1.0), dict(r=1.0, K=1.0, swing=0.0))
def logistic(t, y, p):
    return dict(N=p.r * y.N * (1 - y.N / p.K) + p.swing * jnp.cos(t))


def test_a_state_at_rest_and_a_parameter_of_zero_or_nearly():
    result = js.sensitivity(logistic, js.grid(swing=[0, 1e-14]), wrt=("K", "swing"), t=7.0)
    assert_allclose(result.d_N, [[1 - np.exp(-7), (np.cos(7) + np.sin(7) - np.exp(-7)) / 2]] * 2, rtol=1e-7)


def test_second_derivatives_at_rest_in_either_mode():
    """N = K / (1 + (K − 1)·e), with e = exp(−t)."""

    def density(K):
        return js.pure.simulate(logistic, dict(K=K), 2.0)["N"]

    with jax.enable_x64(True):
        found = [jax.grad(jax.grad(density))(1.0), jax.hessian(density)(1.0)]
    assert_allclose(found, -2 * np.exp(-2) * (1 - np.exp(-2)), rtol=1e-6)


def test_an_absent_species_spoils_no_derivative_of_another():
    @js.ode(dict(N=1.0, P=0.0), dict(d=0.5))
    def model(t, y, p):
        return dict(N=-p.d * y.N - y.N * y.P * jnp.sqrt(y.P), P=y.P * (y.P**0.5 - p.d))

    result = js.sensitivity(model, wrt=("d", "P"), t=2.0)
    assert_allclose([result.d_N, result.d_P], [[-2 / np.e, 0], [0, 1 / np.e]], rtol=1e-7, atol=1e-12)


def test_a_collapse_through_0_over_0_ends_at_zero():
    @js.ode(dict(N=0.5, P=0.2))
    def model(t, y, p):
        fed = y.N / (y.N + y.P)
        return dict(N=y.N * (1 - y.N) - 3 * fed * y.P, P=y.P * (0.5 * fed - 0.25))

    result = js.simulate(model, t=5000)
    assert words(result.status) == "ok" and result.N == 0 and result.P == 0


def test_a_failure_inside_jax_tells_its_status():
    explosive = js.ode(dict(N=1.0), dict(r=1.0))(lambda t, y, p: dict(N=p.r * y.N**2))
    found = jax.vmap(lambda r: js.pure.simulate(explosive, dict(r=r), 2.0, status=True))(jnp.array([0.25, 1.0]))
    assert_allclose(found["N"], [2, np.nan], rtol=1e-6)
    assert found["status"][0] == 0 and "not_finite" in js.pure.explain(found["status"][1])


def looped(term):
    def rates(t, y, p):
        return dict(N=jax.lax.fori_loop(0, 100, lambda i, total: total + term(y.N, p.limit) / 100, 0.0))

    return js.ode(state=dict(N=0.5), params=dict(limit=1.0))(rates)


def stepped(N, limit):
    return jnp.where(limit > N, 1.0, 0.5)


def test_a_jump_in_a_long_loop_has_its_term():
    # N reaches the limit at t = limit − 1/2, and then grows half as fast.
    assert js.sensitivity(looped(stepped), t=1, wrt="limit").d_N.item() == pytest.approx(0.5)
    smooth = js.sensitivity(looped(lambda N, limit: limit - N), t=1, wrt="limit")
    assert smooth.d_N.item() == pytest.approx(1 - np.exp(-1))


def test_a_power_of_an_array_by_a_parameter_is_fused():
    optima = np.linspace(8, 26, 3)

    @js.ode(state=dict(P=[0.01] * 3), params=dict(T=15.0, n=2.0))
    def thermal_niches(t, y, p):
        return dict(P=y.P * (1 - ((p.T - optima) / 12) ** p.n))

    distance = (15 - optima) / 12
    slopes = js.sensitivity(thermal_niches, wrt="T", t=1, backend="fused").d_P
    assert_allclose(slopes.squeeze(), -0.01 * np.exp(1 - distance**2) * distance / 6, rtol=1e-6)
