import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import poisson

import jaxstage as js
from tests.oracles import revilla_rates, scipy_solution, words

REVILLA = js.catalog.revilla_fecundity


def states(result, names="RNM"):
    return np.array([result[name] for name in names])


def test_accuracy_is_relative_however_small_a_density_gets(backend):
    space = js.grid(K=[400, 700, 1000], n=[3, 4, 5])
    result = js.simulate(REVILLA, space, t=200, backend=backend)
    assert result.attrs["backend"] == backend
    for K, n in np.ndindex(3, 3):
        member = result.isel(K=K, n=n)
        rates = revilla_rates(float(member.K), float(member.n))
        logs = scipy_solution(lambda t, x, rates=rates: rates(t, np.exp(x)) / np.exp(x), np.log([150, 100, 100]), 200)
        np.testing.assert_allclose(np.log(states(member)), logs(200), atol=1e-4)
    assert logs(np.arange(200))[0].min() < np.log(1e-28)


def test_zeros_stay_and_extinction_is_ok(backend):
    assert js.simulate(REVILLA.replace(N=0, M=0), t=50, backend=backend).N == 0
    dying = js.simulate(REVILLA.replace(K=10, n=1.1), t=np.geomspace(1, 2e4, 30), backend=backend)
    assert (words(dying.status), dying.N[-1], states(dying).min()) == ("ok", 0, 0)


@pytest.mark.parametrize("length", [10, 30])
def test_a_chain_of_empty_stages_fills(backend, length):
    @js.ode(state=dict(C=np.eye(length)[0]))
    def chain(t, y, p):
        return dict(C=jnp.append(0, y.C[:-1]) - y.C)

    times = np.array([0.01, 1, 30])
    result = js.simulate(chain, t=times, backend=backend)
    assert result.solver == "Dopri8"  # its first tiny steps must not pass for stiffness
    np.testing.assert_allclose(result.C, poisson.pmf(np.arange(length), times[:, None]), rtol=1e-6)


@js.ode(state=dict(x=1.0), params=dict(a=-1.0, harvest=0.0, root=0.0, swing=0.0))
def troubled(t, y, p):
    return dict(x=p.a * y.x**2 - p.harvest - p.root * jnp.sqrt(y.x) + p.swing * (t - 1) * y.x)


def test_one_failure_disturbs_no_other(backend):
    rates = -np.linspace(0.1, 1, 1000)
    clean = js.simulate(troubled, js.table(a=rates), t=2, backend=backend)
    rates[500] = 1
    with pytest.warns(js.JaxstageWarning, match="1 of 1,000 members failed.*not_finite"):
        result = js.simulate(troubled, js.table(a=rates), t=2, backend=backend)
    assert np.isnan(result.x[500]) and words(result.status[500]) == "not_finite"
    np.testing.assert_array_equal(np.delete(result.x.values, 500), np.delete(clean.x.values, 500))


def test_each_trouble_has_its_status(backend, failures_expected):
    space = js.table(harvest=[2, 0, 0], root=[0, 3, 0], swing=[0, 0, 2000], a=[0, 0, 0])
    result = js.simulate(troubled, space, t=2, backend=backend)
    assert (words(result.status), result.x[1]) == (["negative", "ok", "underflow"], 0)
    assert words(js.simulate(troubled, t=1e6, max_steps=5, backend=backend).status) == "max_steps"


def test_kinks(backend):
    def rates(t, y):
        births, maturing = max(2.5 * y[0] - 1, 0) * y[2], max(y[0] - 1, 0) * y[1]
        return 1 - y[0] * (y[1] + y[2]), births - maturing - 0.1 * y[1], maturing - 0.1 * y[2]

    times = np.linspace(0, 100, 11)
    result = js.simulate(js.catalog.deroos_maintenance.replace(beta=2.5), t=times, backend=backend)
    np.testing.assert_allclose(states(result, "RJA"), scipy_solution(rates, [1, 1, 1], 100)(times), rtol=1e-5)


def test_no_season_is_stepped_over(backend):
    @js.ode(state=dict(wave=1.0, season=1.0, pulse=1.0, late=0.0))
    def forced(t, y, p):
        return dict(
            wave=y.wave * (1 + 0.8 * jnp.sin(2 * jnp.pi * t) - y.wave),
            season=jnp.where((t % 7 > 3.4) & (t % 7 < 3.401), 100, 0) * y.season,
            pulse=jnp.exp(-(((t - 55) / 1e-3) ** 2)),
            late=jnp.where(t > 60, 2, 0),
        )

    result = js.simulate(forced, t=70, backend=backend)
    wave = scipy_solution(lambda t, y: y * (1 + 0.8 * np.sin(2 * np.pi * t) - y), [1], 70)(70)[0]
    expected = [wave, np.e, 1 + 1e-3 * np.pi**0.5, 20]
    np.testing.assert_allclose(states(result, forced.state), expected, rtol=1e-6)


def test_summaries_are_true_extremes_and_means(backend):
    model = js.catalog.lotka_volterra
    result = js.simulate(model, t=[3, 40], summary=("min", "max", "mean"), transient=7, rtol=1e-10, backend=backend)
    exact = scipy_solution(lambda t, y: [(0.55 - 0.028 * y[1]) * y[0], (0.024 * y[0] - 0.8) * y[1]], [30, 4], 40)
    hares = exact(np.linspace(7, 40, 1_000_001))[0]
    mean = quad(lambda t: exact(t)[0], 7, 40, limit=200)[0] / 33
    found = [result.H_min, result.H_max, result.H_mean, *result.H]
    np.testing.assert_allclose(found, [hares.min(), hares.max(), mean, *exact([3, 40])[0]], rtol=1e-8)


def test_maps(backend):
    path = [np.array([1, 0.5, 0.5])]
    for _ in range(40):
        (J, A1, A2), phi = path[-1], np.exp(-path[-1] @ [1, 0.5, 1.5])
        path.append(np.array([20 * (0.01 * A1 + A2 / 0.9), 0.9 * (1 - phi) * J, 0.9 * phi * J]))
    model, juveniles = js.catalog.cushing_li_size.replace(n=20), np.array(path)[:, 0]
    result = js.simulate(model, t=np.arange(41), summary=("max", "mean"), transient=10, backend=backend)
    np.testing.assert_allclose(result.J, juveniles, rtol=1e-10)
    np.testing.assert_allclose([result.J_max, result.J_mean], [juveniles[10:].max(), juveniles[11:].mean()])


def test_a_map_that_fails_says_how(backend, failures_expected):
    model = js.discrete(state=dict(x=2.0), params=dict(a=1.0))(lambda t, y, p: dict(x=p.a * y.x**2))
    result = js.simulate(model, js.grid(a=[0.5, 1, -1]), t=99, backend=backend)
    assert words(result.status) == ["ok", "not_finite", "negative"]


def test_signed_states(backend):
    spring = js.ode(state=dict(x=0.0, v=1.0), signed=("x", "v"))(lambda t, y, p: dict(x=y.v, v=-y.x))
    times = np.arange(1, 9) * np.pi / 2
    np.testing.assert_allclose(js.simulate(spring, t=times, backend=backend).x, np.sin(times), atol=1e-7)
