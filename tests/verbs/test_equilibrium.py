import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxstage as js
from tests.oracles import deroos_equilibrium, revilla_resource, words

SEEDS = st.integers(0, 2**32 - 1)
catalog = js.catalog


def random_values(seed, count=64, **bounds):
    generator = np.random.default_rng(seed)
    return {name: np.exp(generator.uniform(*np.log(pair), count)) for name, pair in bounds.items()}


def test_de_roos_figure_3(backend):
    side = 512 if backend == "fused" else 64
    space = js.grid(beta=np.geomspace(0.1, 10, side), mu=np.geomspace(0.005, 2, side))
    result = js.sensitivity(catalog.deroos_maintenance, space, wrt="mu", backend=backend).sel(wrt="mu")
    q, m = np.meshgrid(result.beta, result.mu, indexing="ij")
    for name, exact in deroos_equilibrium(q, m + 1e-30j).items():
        np.testing.assert_allclose(result[name], exact.real, rtol=1e-8)
        np.testing.assert_allclose(result[f"d_{name}"], exact.imag * 1e30, rtol=1e-6)
    h = deroos_equilibrium(q, m)["R"]
    ratio = (q * h - 1) / (h - 1)
    np.testing.assert_array_equal(result.d_J > 0, ratio < 1 / (h + 2 * m))
    np.testing.assert_array_equal(result.d_A > 0, (h < 1.5) & (ratio > (h + m) / (3 - 2 * h)))
    c1 = (h * (h - 1 + m) + 4 * (q * h - 1) * (h - 1) + 3 * m * (q * h - 1)) / (h * (q * h - 1))
    c2 = 1 - q * h + (h - 1 + m) ** 2 + m * (h - 1 + 2 * m) + q * h * (h - 1) + (h - 1 + 2 * m) ** 2 * (h - 1) / m
    np.testing.assert_array_equal(result.stable, -c2 / c1 < 1)


def test_a_start_far_from_the_equilibriums_scale():
    space = js.grid(P=[1e-6, 1e-3, 1e6], beta=np.geomspace(0.1, 10, 40), mu=np.geomspace(0.005, 2, 40))
    result = js.equilibrium(catalog.deroos_maintenance, space)
    np.testing.assert_allclose(result.N * result.R / result.P, 1)


@given(seed=SEEDS)
def test_revilla_model_1(backend, seed):
    p = random_values(seed, K=(20, 900), n=(1.1, 5), b_n=(0.3, 3), b_m=(0.3, 3), d_n=(0.03, 0.3), R_n=(30, 300))
    R = revilla_resource(**{name: x for name, x in p.items() if name != "K"})
    result = js.equilibrium(catalog.revilla_fecundity, js.table(**p), backend=backend)
    np.testing.assert_allclose(result.R, np.where(p["K"] > R, R, np.nan), rtol=1e-9)
    p |= random_values(seed + 1, mu=(0.05, 1))
    maturing, breeding = p["b_n"] * p["K"] / (p["R_n"] + p["K"]), p["b_m"] * p["K"] / (100 + p["K"])
    invades = p["n"] * breeding * maturing > (maturing + p["d_n"]) * (p["mu"] * breeding + 0.1)
    result = js.invasion(catalog.revilla_fecundity, js.table(**p), invader=("N", "M"), backend=backend)
    np.testing.assert_array_equal(result.growth > 0, invades)
    np.testing.assert_allclose(result.R, p["K"])


@given(seed=SEEDS)
def test_revilla_model_2(seed):
    p = random_values(seed, K=(50, 2000), m=(0.05, 1), f=(0.05, 1), c_n=(0.5, 1), R_n=(50, 400))
    mf, c_n, R_n, K = p["m"] * p["f"], p["c_n"], p["R_n"], p["K"]
    a, c = mf - (1.1 - c_n) * 0.1, (mf - 1.21) * R_n * 200
    b = (mf - 1.21) * (R_n + 200) + 1.1 * R_n + 1.1 * c_n * 200
    R = np.where(a > 0, (np.sqrt(b * b + 4 * np.abs(a * c)) - b) / (2 * a), np.inf)
    np.testing.assert_allclose(js.equilibrium(catalog.revilla_mortality, js.table(**p)).R, np.where(R < K, R, np.nan))
    invades = mf > (1.1 - c_n * K / (R_n + K)) * (1.1 - K / (200 + K))
    growth = js.invasion(catalog.revilla_mortality, js.table(**p), invader=("N", "M")).growth
    np.testing.assert_array_equal(growth > 0, invades)


@given(seed=SEEDS)
def test_cushing_and_li_3_1(backend, seed):
    p = random_values(seed, n=(1.001, 100), beta1=(0.1, 3), beta2=(0.1, 3))
    phi = (1 / p["n"] - 0.009) / (1 - 0.009)
    expected = -np.log(phi) / (1 + 0.9 * p["beta1"] + (p["beta2"] - p["beta1"]) * 0.9 * phi)
    np.testing.assert_allclose(js.equilibrium(catalog.cushing_li_size, js.table(**p), backend=backend).J, expected)


@given(seed=SEEDS)
def test_cantrell_lemmas_6_to_10(backend, seed):
    p = random_values(seed, ell=(0.2, 1.5), q=(0.3, 9), b1=(1.5, 4), b2=(1.5, 4))
    ell, q, b1, b2 = p.values()
    alpha, beta, gamma = -3, -1, 1
    result = js.equilibria(catalog.cantrell_competition, js.table(**p), backend=backend)

    def cubic(Q):
        return alpha**2 * ell**3 - alpha * beta * ell**2 * (1 + Q) - beta * gamma * Q / q

    def found(u, v):
        here = ((result.u > 0) == u) & ((result.v > 0) == v) & result.u.notnull()
        return here.any("equilibrium").values, (here & ~result.stable).any("equilibrium").values

    u_alone, v_alone = q * ell**2 + 2 * ell > 1, 2 * q * ell**2 + ell > 1
    edge, interior = alpha * ell / beta > 1, 1 + gamma / (alpha * q * ell**2) > 0
    u_invades, v_invades = cubic(b2) > 0, cubic(b1) < 0
    both = edge & interior & np.where(b1 > b2, u_invades & v_invades, ~u_invades & ~v_invades)
    np.testing.assert_array_equal(found(False, False), [np.ones(64, bool), u_alone | v_alone])
    np.testing.assert_array_equal(found(True, False), [u_alone, u_alone & interior & v_invades])
    np.testing.assert_array_equal(found(False, True), [v_alone, v_alone & edge & u_invades])
    np.testing.assert_array_equal(found(True, True), [both, both & (b1 < b2)])
    np.testing.assert_array_equal(result.equilibrium_count, 1 + u_alone.astype(int) + v_alone + both)


WITHOUT_MAINTENANCE = catalog.deroos_general(
    p=lambda R, p: p.P - 0.1 * R,
    f_J=lambda R, p: R / (1 + R),
    f_A=lambda R, p: p.q * R / (1 + R),
    g_J=lambda R, p: p.gamma * R / (1 + R),
    g_A=lambda R, p: p.beta * R / (1 + R),
    params=dict(q=1.0),
)


@given(seed=SEEDS)
def test_without_maintenance_mortality_lowers_every_density(seed):
    p = random_values(seed, beta=(1, 10), gamma=(1, 10), q=(0.2, 5), mu_J=(0.01, 0.3), mu_A=(0.01, 0.3))
    result = js.sensitivity(WITHOUT_MAINTENANCE, js.table(**p), wrt=("mu_J", "mu_A"), of="N")
    assert result.stable.all() and (result.d_N < 0).all()


@js.ode(state=dict(x=1.0), params=dict(h=0.1))
def harvested(t, y, p):
    return dict(x=y.x * (1 - y.x) - p.h)


def test_a_scan_across_a_fold(backend, failures_expected):
    h = np.array([0.1, 0.25 - 1e-9, 0.25, 0.25 + 1e-9, 0.3])
    result = js.sensitivity(harvested.replace(x=0.01), js.grid(h=h), wrt="h", backend=backend).sel(wrt="h")
    assert words(result.status) == ["ok", "ok", "singular", "not_found", "not_found"]
    root = np.sqrt(1 - 4 * h[:2])
    np.testing.assert_allclose(
        [result.x[:2], result.d_x[:2], result.d_growth[:2]], [(1 + root) / 2, -1 / root, 2 / root], 1e-6
    )


def test_on_an_invasion_threshold(backend, failures_expected):
    threshold = float(revilla_resource(2))
    space = js.grid(
        K=[
            threshold * (1 - 1e-7),
            np.nextafter(threshold, 0),
            threshold,
            threshold * (1 + 1e-15),
            threshold * (1 + 1e-7),
        ]
    )
    status = words(js.equilibrium(catalog.revilla_fecundity, space, backend=backend).status)
    assert (status[0], status[-1]) == ("not_found", "ok") and set(status[1:-1]) <= {"not_found", "singular"}


def test_two_stable_states(backend):
    model = js.ode(state=dict(x=1.0))(lambda t, y, p: dict(x=-y.x * (y.x - 1) * (y.x - 2) * (y.x - 3)))
    np.testing.assert_allclose(
        js.equilibrium(model, js.grid(x=[0.1, 1.8, 2, 2.2, 50]), backend=backend).x, [1, 1, 2, 3, 3]
    )
    every = js.equilibria(model, backend=backend)
    np.testing.assert_allclose(every.x, [0, 1, 2, 3])
    assert every.stable.values.tolist() == [False, True, False, True]


def test_densities_eighteen_orders_apart(backend):
    @js.ode(state=dict(prey=1.0, predator=1.0))
    def model(t, y, p):
        return dict(prey=y.prey * (1 - y.prey / 2e9 - y.predator / 2e-9), predator=y.predator * (y.prey / 1e9 - 1))

    result = js.equilibrium(model, backend=backend)
    np.testing.assert_allclose([result.prey, result.predator, result.growth], [1e9, 1e-9, -0.25], rtol=1e-10)


@js.ode(state=dict(N=3.0, P=1.0, Z=0.5), params=dict(quota=2.0, m=0.3, loss=0.0))
def closed_cycle(t, y, p):
    uptake, grazing = y.N * y.P, y.P * y.Z
    return dict(
        N=p.quota * (p.m * y.Z + 0.1 * y.P - uptake) - p.loss * y.N,
        P=uptake - grazing - 0.1 * y.P,
        Z=grazing - p.m * y.Z,
    )


def test_a_conserved_total_is_the_initial_one(backend):
    result = js.sensitivity(closed_cycle, js.grid(quota=[1, 2]), wrt=("N", "quota"), backend=backend)
    quota = result.quota
    np.testing.assert_allclose(result.Z, (2.9 + 1.2 * quota) / (1 + quota))
    np.testing.assert_allclose(result.d_Z.T, [1 / (1 + quota), -1.7 / (1 + quota) ** 2])
    for member in result.groupby("quota"):
        q, Z = member[0], member[1].Z.item()
        assert member[1].growth == pytest.approx(np.linalg.eigvals([[-0.3 * q, -0.3 * (1 + q)], [Z, 0]]).real.max())
    with pytest.raises(ValueError, match="conserves a total only"):
        js.sensitivity(closed_cycle, wrt="loss")


def test_a_repeated_leading_eigenvalue(failures_expected):
    @js.ode(state=dict(C=np.ones(4)), params=dict(a=2.0))
    def chain(t, y, p):
        return dict(C=np.eye(4)[0] + np.eye(4, k=-1) @ y.C - p.a * y.C)

    assert js.equilibrium(chain).growth == pytest.approx(-2, abs=1e-12)
    assert words(js.sensitivity(chain, wrt="a").status) == "repeated_eigenvalue"
    assert js.sensitivity(chain, wrt="a", of="C", elasticity=True).d_C.values[0] == pytest.approx([-1, -2, -3, -4])


def test_thirty_stages(backend):
    result = js.equilibrium(catalog.deroos_stages(30), backend=backend)
    R = brentq(lambda R: 1.5 * R / 0.1 * (R / (R + 0.1)) ** 29 - 1, 0.01, 100, xtol=1e-14)
    np.testing.assert_allclose([result.R, result.N], [R, 1 / R], rtol=1e-10)
    matrix = np.diag(np.full(31, -R - 0.1)) + np.diag(np.full(30, R), -1)
    matrix[0], matrix[1, -1], matrix[-1, -1] = np.append(-1 / R, np.full(30, -R)), 1.5 * R, -0.1
    matrix[1:, 0] = 0.1 * result.C / R
    assert result.growth == pytest.approx(np.linalg.eigvals(matrix).real.max())


def test_a_neutral_centre_is_not_stable():
    result = js.equilibrium(catalog.lotka_volterra)
    assert (result.growth, result.stable, result.frequency) == (0, False, pytest.approx(0.44**0.5))


@pytest.mark.parametrize(("model", "name"), [(catalog.revilla_fecundity, "n"), (catalog.lpa, "b")])
def test_the_leading_eigenvalue_moves_as_differences_say(model, name):
    value = model.params[name]
    result = js.sensitivity(model, js.grid(**{name: value + np.array([-1e-5, 0, 1e-5])}), wrt=name)
    for measure in ("growth", "frequency"):
        assert result[f"d_{measure}"][1, 0] == pytest.approx(
            float(result[measure][2] - result[measure][0]) / 2e-5, 1e-6
        )


def test_sensitivities_of_a_trajectory(backend):
    logistic = js.ode(state=dict(x=0.1), params=dict(r=1.0))(lambda t, y, p: dict(x=p.r * y.x * (1 - y.x)))
    t, start = np.array([1.0, 4, 9]), np.array([[0.1], [1.0]])
    result = js.sensitivity(logistic, js.grid(x=start[:, 0]), wrt=("r", "x"), t=t, backend=backend)
    x = 1 / (1 + (1 / start - 1) * np.exp(-t))
    np.testing.assert_allclose(result.d_x, np.stack([t * x * (1 - x), (x / start) ** 2 * np.exp(-t)], -1), 1e-6, 1e-12)


def test_what_has_no_answer_is_refused():
    seasonal = js.ode(state=dict(x=1.0), params=dict(a=1))(lambda t, y, p: dict(x=t - y.x))
    for verb in (js.equilibrium, js.equilibria, js.attractor, js.pure.equilibrium):
        with pytest.raises(ValueError, match=r"period=.*use simulate"):
            verb(seasonal)
    with pytest.raises(ValueError, match="every stage"):
        js.invasion(catalog.revilla_fecundity, invader="N")
    assert words(js.equilibrium(catalog.revilla_fecundity, absent="N").status) == "not_found"
