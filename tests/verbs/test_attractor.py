import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from tests.oracles import revilla_resource, scipy_solution, words

catalog, HOPF = js.catalog, 163.650976263
REVILLA = catalog.revilla_fecundity


def test_revillas_cycles_and_either_side_of_the_hopf_point(backend):
    space = js.table(K=[250, 250, 0.99 * HOPF, 1.01 * HOPF, 900], R_n=[100, 50, 100, 100, 100], n=[2, 3, 2, 2, 4])
    result = js.attractor(REVILLA, space, backend=backend)
    assert words(result.regime) == ["cycle", "cycle", "equilibrium", "cycle", "cycle"]
    np.testing.assert_allclose(result.period[:2], [46.9239425, 82.2456643], rtol=1e-8)
    np.testing.assert_allclose(result.R_max[:3], [174.24414, 221.958701, 31.8254881313], rtol=1e-7)
    np.testing.assert_allclose(result.R_min[:2], [0.688891, 3.22358e-7], rtol=1e-6)
    assert result.R_min[4] < 1e-20 and result.R_persists[4]


def test_a_cycle_across_a_kink():
    result = js.attractor(catalog.deroos_maintenance.replace(beta=2.5))
    np.testing.assert_allclose([result.period, result.R_min, result.R_max], [11.783628, 0.921899, 1.041453], rtol=1e-6)


def test_a_rare_invader_and_a_long_stay_near_a_saddle():
    result = js.attractor(REVILLA, js.table(K=[33, 150, 150, 30], N=[1e-14, 1e-100, 0, 1], M=[1e-14, 0, 0, 1]))
    assert words(result.regime) == ["equilibrium"] * 4
    assert result.M_persists.values.tolist() == [True, True, False, False]


def test_the_grid_agrees_with_linear_stability():
    result = js.attractor(REVILLA, js.grid(K=np.linspace(20, 300, 256), n=np.linspace(1.2, 3, 256)))
    K, R = result.K.values[:, None], revilla_resource(result.n.values)
    regime = js.labels(result.regime).values
    decided = regime != "unresolved"
    assert decided.mean() > 0.99
    np.testing.assert_array_equal(regime[decided], np.where(K > 100 + 2 * R, "cycle", "equilibrium")[decided])
    np.testing.assert_array_equal(result.M_persists.values[decided], (K > R)[decided])


def test_cushing_and_lis_cases(backend):
    space = js.table(n=[0.9, 1.3, 5, 20, 45, 120, 15, 40], beta2=[1.5] * 6 + [0.9] * 2)
    result = js.attractor(catalog.cushing_li_size, space, backend=backend)
    torus = "quasiperiodic"
    assert words(result.regime) == ["equilibrium", "cycle", "equilibrium", "cycle", torus, "unbounded", torus, torus]
    assert result.period[[1, 3]].values.tolist() == [2, 5] and not result.J_persists[0]
    np.testing.assert_allclose(result.lyapunov[[3, 4, 6, 7]], [-0.0707, 0, 0, 0], atol=5e-5)


def test_published_exponents_of_maps():
    henon = js.discrete(state=dict(x=0.1, z=0.1), signed=("x", "z"))(
        lambda t, y, p: dict(x=1 - 1.4 * y.x**2 + y.z, z=0.3 * y.x)
    )
    result = js.attractor(henon)
    assert (words(result.regime), result.lyapunov) == ("chaos", pytest.approx(0.4192, abs=0.005))
    beetles = js.attractor(catalog.lpa.replace(mu_a=0.96), js.grid(c_pa=[1, 0.35]))
    assert (words(beetles.regime), beetles.period[0]) == (["cycle", "chaos"], 3)


def test_period_doubling_in_the_logistic_map():
    model = js.discrete(state=dict(x=0.3), params=dict(r=3))(lambda t, y, p: dict(x=p.r * y.x * (1 - y.x)))
    result = js.attractor(model, js.grid(r=[2.999, 3.001, 3.449, 3.45, 3.56, 3.83, 3.9]))
    np.testing.assert_array_equal(result.period, [np.nan, 2, 2, 4, 8, 3, np.nan])
    assert words(result.regime)[::6] == ["equilibrium", "chaos"]
    assert result.lyapunov[1] == pytest.approx(np.log(abs(4 + 2 * 3.001 - 3.001**2)) / 2, rel=1e-5)


def test_underflow_is_not_extinction(failures_expected):
    ricker = js.discrete(state=dict(x=0.3), params=dict(r=3))(lambda t, y, p: dict(x=y.x * jnp.exp(p.r * (1 - y.x))))
    result = js.attractor(ricker, js.grid(r=[5, 9]))
    assert (words(result.regime), words(result.status)) == (["chaos", "unresolved"], ["ok", "underflow"])


@pytest.mark.slow
def test_rosslers_double_loop_and_exponent():
    @js.ode(state=dict(x=1, v=1, z=1), params=dict(c=5.7), signed=("x", "v"))
    def rossler(t, y, p):
        return dict(x=-y.v - y.z, v=y.x + 0.2 * y.v, z=0.2 + y.z * (y.x - p.c))

    result = js.attractor(rossler, js.grid(c=[2.82, 3.5, 5.7]))
    assert words(result.regime) == ["cycle", "cycle", "chaos"]
    assert result.lyapunov[2] == pytest.approx(0.0714, abs=0.004)
    assert result.period[0] < 6
    path = scipy_solution(lambda t, y: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 3.5)], [1, 1, 1], 400)
    apart = [np.abs(path(400) - path(400 - share * float(result.period[1]))).max() for share in (1, 0.5)]
    assert apart[0] < 1e-5 < 0.5 < apart[1]


@pytest.mark.slow
def test_a_torus_in_a_flow():
    @js.ode(state=dict(a=[1.0, 0.1], b=[0.2, 0.0]), signed=("a", "b"))
    def oscillators(t, y, p):
        turn = jnp.array([[0, -1.0], [1, 0]])
        return dict(a=(1 - y.a @ y.a) * y.a + turn @ y.a, b=(1 - y.b @ y.b) * y.b + (5**0.5 - 1) / 2 * turn @ y.b)

    result = js.attractor(oscillators)
    assert words(result.regime) == "quasiperiodic"
    np.testing.assert_allclose(result.b_max, 1, rtol=1e-6)


def test_neutral_cycles():
    result = js.attractor(catalog.lotka_volterra.replace(L=0.55 / 0.028), js.grid(H=[33.4, 50, 300]))
    assert words(result.regime) == ["cycle"] * 3
    np.testing.assert_allclose(result.H_max, result.H, rtol=1e-6)
    np.testing.assert_allclose(result.H_mean, 0.8 / 0.024, rtol=1e-6)
    assert result.period[0] == pytest.approx(2 * np.pi / 0.44**0.5, rel=1e-5)


def test_cantrells_outcomes_and_basins():
    result = js.attractor(catalog.cantrell_competition, js.grid(ell=[0.3, 0.4, 0.44, 0.6, 1, 1.5]))
    assert (result.u_persists + 2 * result.v_persists).values.tolist() == [0, 1, 3, 2, 3, 1]
    starts = np.geomspace(1e-3, 1, 8)
    basins = js.attractor(catalog.cantrell_competition.replace(b1=2, b2=3), js.grid(u=starts, v=starts))
    assert (basins.u_persists != basins.v_persists).all()
    assert basins.u_persists[-1, 0] and basins.v_persists[0, -1]


def test_growth_without_bound_while_the_resource_sinks():
    assert words(js.attractor(catalog.revilla_mortality.replace(m=1.5, f=1.5)).regime) == "unbounded"


def test_a_short_budget_gives_no_guess():
    result = js.attractor(REVILLA.replace(K=0.999 * HOPF), t=300)
    assert (words(result.regime), words(result.status)) == ("unresolved", "ok") and np.isnan(result.R_mean)


def test_decline_towards_a_low_state_is_not_extinction():
    @js.ode(state=dict(x=1e30), params=dict(b=3.0))
    def model(t, y, p):
        return dict(x=p.b * y.x**2 / (1 + y.x**2) - y.x)

    np.testing.assert_allclose(js.attractor(model, js.grid(b=[1, 3])).x_mean, [0, (3 + 5**0.5) / 2])
