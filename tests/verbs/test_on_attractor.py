"""`sensitivity` and `invasion` with on="attractor"."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxstage as js
from tests.oracles import words

pytestmark = pytest.mark.slow

KINDS = ("min", "max", "mean")


@js.ode(state=dict(R=1.0, C=0.5, X=0.1), params=dict(K=5.0, m=0.25, loss=0.3, inflow=0.0))
def rivals(t, y, p):
    """Rosenzweig and MacArthur's model, with a second predator that is never sated."""
    eaten = y.R / (1 + y.R) * y.C
    return dict(
        R=y.R * (1 - y.R / p.K) - eaten - 0.4 * y.R * y.X,
        C=0.5 * eaten - p.m * y.C,
        X=(0.2 * y.R - p.loss) * y.X + p.inflow,
    )


@js.discrete(state=dict(x=0.3, z=[0.1, 0.1]), params=dict(r=3.2, a=[2.0, 0.5]))
def logistic(t, y, p):
    """With an invader of two stages, which breeds in proportion to x."""
    return dict(x=p.r * y.x * (1 - y.x), z=jnp.stack([p.a[0] * y.x * y.z[1], p.a[1] * y.z[0]]))


def slopes_of_rivals(space, backend="auto", **options):
    return js.sensitivity(rivals, space, wrt=("m", "inflow"), on="attractor", absent="X", backend=backend, **options)


def scipy_cycle(K, m):
    """The period, the logarithms of R's least and greatest values, and its mean. It is followed in logarithms."""

    def rates(t, y):
        R, C = np.exp(y[:2])
        return [1 - R / K - C / (1 + R), 0.5 * R / (1 + R) - m, R]

    def rising(t, y):
        return y[0] - np.log(m / (0.5 - m))

    rising.direction, rising.terminal = 1, 4
    events = rising, lambda t, y: rates(t, y)[0]
    path = solve_ivp(rates, (0, 1e5), [0, 0, 0], "DOP853", rtol=1e-13, atol=1e-13, events=events)
    (begin, end), turns = path.t_events[0][-2:], path.y_events[1][-2:, 0]
    return np.array([end - begin, *np.sort(turns), np.diff(path.y_events[0][-2:, 2])[0] / (end - begin)])


def test_more_deaths_give_more_predators_on_a_cycle(backend):
    result = slopes_of_rivals(js.grid(K=[0.5, 2, 5]), backend).sel(wrt="m")
    assert words(result.regime) == ["equilibrium", "equilibrium", "cycle"] and result.isolated.all()
    np.testing.assert_allclose(result.d_R_mean, [0, 8, 5.9764454], rtol=1e-7)
    np.testing.assert_allclose(result.d_C_mean, [0, -4, 2.2741875], rtol=1e-7)
    np.testing.assert_allclose(result.d_period, [np.nan, np.nan, -49.867636], rtol=1e-7)
    np.testing.assert_array_equal(result.d_R_min[:2], result.d_R_mean[:2])
    assert not result.d_X_max.any()


def test_a_trough_of_1e_minus_20_has_its_elasticity():
    K, m, step = 30, 0.2, 1e-5
    result = slopes_of_rivals(js.grid(K=[K], m=[m]), elasticity=True).sel(wrt="m").squeeze()
    assert result.R_min < 1e-20
    expected = (scipy_cycle(K, m * (1 + step)) - scipy_cycle(K, m * (1 - step))) / (2 * step)
    expected /= [result.period, 1, 1, result.R_mean]
    found = [result.d_period, result.d_R_min, result.d_R_max, result.d_R_mean]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_the_attractor_is_that_of_the_verb():
    space = js.grid(K=[2, 5])
    fates = js.attractor(rivals.replace(X=0), space)
    assert slopes_of_rivals(space)[list(fates)].equals(fates)


def test_a_cause_that_brings_in_an_absent_state_has_no_derivative():
    result = slopes_of_rivals(js.grid(K=[2, 5], inflow=[0, 0.1]))
    assert words(result.status) == [["ok", "not_found"]] * 2
    assert np.isnan(result.d_R_mean.sel(wrt="inflow")).all() and np.isfinite(result.R_mean.sel(inflow=0)).all()


def test_an_inflow_of_a_state_that_dies_out_has_a_derivative_from_above():
    result = js.sensitivity(rivals, js.grid(K=[2, 5], loss=[1.0]), wrt=("m", "inflow"), on="attractor")
    assert result.d_X_mean.sel(K=2, wrt="inflow") == pytest.approx(1 / (1 - 0.2))
    nudged = js.attractor(rivals, js.grid(K=[5], loss=[1.0], inflow=[1e-7])).X_mean / 1e-7
    cycle = result.sel(K=5).squeeze()
    assert cycle.d_X_mean.sel(wrt="inflow").item() == pytest.approx(nudged.item(), rel=1e-5)
    # X is at its greatest all round the cycle, and an inflow raises it unevenly.
    np.testing.assert_array_equal(cycle.d_X_max, [0, np.nan])


def test_a_member_that_is_not_decided_has_no_derivatives():
    result = slopes_of_rivals(js.grid(K=[2.9999]), max_steps=300).squeeze()
    assert (words(result.regime), words(result.status)) == ("unresolved", "ok")
    assert np.isnan(result.d_R_mean).all() and not result.isolated


def test_a_rival_invades_the_cycle_though_not_the_equilibrium():
    space = js.table(K=[2, 5, 30, 30], loss=[0.3, 0.3, 0.3, 50])
    result = js.invasion(rivals, space, invader="X", on="attractor")
    assert words(result.regime) == ["equilibrium", "cycle", "cycle", "cycle"] and not result.growth_error.any()
    np.testing.assert_allclose(result.growth[:2], [-0.1, 0.116904296], rtol=1e-8)
    assert result.growth[3] * result.period[3] < -5000  # so the multiplier itself is no float
    np.testing.assert_allclose(result.growth, 0.2 * result.R_mean - result.loss, rtol=1e-8)


def test_a_map_s_two_cycle_against_its_closed_form(backend):
    r = np.random.default_rng(0).uniform(3.01, 3.44, 6)
    space = js.grid(r=[*r, 2.5, 3.9])
    result = js.sensitivity(logistic, space, wrt=("r", "x"), on="attractor", absent="z", backend=backend)
    z = r + 1e-30j
    root = np.sqrt((z + 1) * (z - 3))
    for kind, sign in zip(KINDS, (-1, 1, 0)):
        expected = ((z + 1 + sign * root) / (2 * z)).imag / 1e-30
        np.testing.assert_allclose(result[f"d_x_{kind}"].sel(wrt="r"), [*expected, 1 / 2.5**2, np.nan], rtol=1e-9)
    assert not result.d_period[:6].any() and not result.d_x_mean.sel(wrt="x")[:7].any()
    assert words(result.regime)[-1] == "chaos" and result.x_max[-1] > 0.97 and not result.isolated[-1]


def test_an_invader_with_stages_on_a_map_s_cycle_and_in_chaos(backend):
    # At r = 4 the mean of log x is −log 4. Two steps multiply each of the invader's stages by a[0]·a[1]·x.
    result = js.invasion(logistic, js.grid(r=[2.5, 3.2, 4 - 1e-12]), invader="z", on="attractor", backend=backend)
    assert words(result.regime) == ["equilibrium", "cycle", "chaos"]
    np.testing.assert_allclose(result.growth[:2], np.log(result.x_max[:2]) / 2, rtol=1e-10)
    assert 1e-4 < result.growth_error[2] < 5e-3
    assert abs(result.growth[2] + np.log(4) / 2) < 4 * result.growth_error[2]


def test_one_entry_of_an_array_as_a_cause():
    model = logistic.replace(r=2.5)
    for options in (dict(t=3), dict(t=3, elasticity=True)):
        whole, one = (js.sensitivity(model, wrt=wrt, **options) for wrt in (("a", "a[0]", "z"), ("z[0]", "a[-1]")))
        assert whole.wrt.values.tolist() == ["a[0]", "a[1]", "z[0]", "z[1]"]
        assert one.d_z.any()
        np.testing.assert_allclose(one.d_z, whole.d_z.sel(wrt=["z[0]", "a[1]"]), rtol=1e-14)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: js.sensitivity(rivals, wrt="m", on="atractor"), "Did you mean 'attractor'"),
        (lambda: js.sensitivity(rivals, wrt="m", on="attractor", t=5), "t applies to a trajectory"),
        (lambda: js.sensitivity(rivals, wrt="m", on="attractor", of="growth"), "The choices are: R, C, X, period"),
        (lambda: js.sensitivity(logistic, wrt="a[2]"), "out of range"),
        (lambda: js.invasion(rivals, on="attractor"), "Name the invader's states"),
        (lambda: js.invasion(js.catalog.cushing_li_age, on="attractor"), "does not apply to cushing_li_age"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_de_roos_s_cycle_across_a_kink():
    model = js.catalog.deroos_maintenance
    result = js.sensitivity(model.replace(beta=3), wrt="mu", on="attractor").squeeze()
    found = [result.d_period, result.d_R_mean, result.d_J_mean, result.d_A_mean]
    np.testing.assert_allclose(found, [-101.76428, 0.37493913, -0.90740226, 0.50494494], rtol=1e-7)
    beside = js.attractor(model.replace(beta=3), js.grid(mu=[0.1 - 2e-5, 0.1 + 2e-5]), rtol=1e-12)
    for name in (f"{state}_{kind}" for state in "RJAN" for kind in KINDS):
        assert result[f"d_{name}"] == pytest.approx(np.diff(beside[name])[0] / 4e-5, rel=1e-6)


@js.ode(
    state=dict(x=0.5, z=0.0),
    params=dict(size=1.0, omega=2.0, pull=1.0, cap=0.5, shift=0.0),
    derived=dict(
        corner=lambda y, p: jnp.minimum(y.x, 2 * y.z - p.cap),
        level=lambda y, p: p.size**2,
        twice=lambda y, p: (y.x + p.shift) ** 2,
    ),
    signed=("x", "z"),
)
def circle(t, y, p):
    radial = p.pull * (1 - (y.x**2 + y.z**2) / p.size**2)
    return dict(x=radial * y.x - p.omega * y.z, z=radial * y.z + p.omega * y.x)


@pytest.mark.slow
def test_a_circle_with_a_crest_at_a_corner_when_it_is_stiff_and_when_it_is_neutral():
    space = js.grid(pull=[0.01, 1, 1e5, 0])
    result = js.sensitivity(circle, space, wrt=("size", "omega", "cap", "shift"), on="attractor")
    assert words(result.regime) == ["cycle"] * 4 and result.isolated.values.tolist() == [True, True, True, False]
    # The corner's crest is where x = 2z − cap on the circle: x = (2·√(5·size² − cap²) − cap) / 5.
    root = np.sqrt(5 - 0.5**2)
    expected = dict(
        d_period=[0, -np.pi / 2, 0, 0],
        d_x_max=[1, 0, 0, 0],
        d_z_min=[-1, 0, 0, 0],
        d_x_mean=[0, 0, 0, 0],
        d_level_min=[2, 0, 0, 0],
        d_level_mean=[2, 0, 0, 0],
        d_corner_max=[2 / root, 0, -(1 / root + 1) / 5, 0],
        d_twice_max=[2, 0, 0, np.nan],  # a shift either way raises one of its two equal crests
    )
    for name, slopes in expected.items():
        np.testing.assert_allclose(result[name], [*[slopes] * 3, [np.nan] * 4], atol=1e-6, err_msg=name)


def test_a_conserved_total_moves_with_the_initial_state():
    @js.ode(state=dict(N=4.0, P=0.5, Z=0.5), params=dict(m=0.2), derived=dict(total=lambda y, p: y.N + y.P + y.Z))
    def plankton(t, y, p):
        uptake, grazing = 0.3 * y.N * y.P, y.P / (1 + y.P) * y.Z
        return dict(N=p.m * y.Z + grazing / 2 - uptake, P=uptake - grazing, Z=grazing / 2 - p.m * y.Z)

    result = js.sensitivity(plankton, js.grid(N=[1, 6]), wrt=("N", "m"), on="attractor")
    assert words(result.regime) == ["equilibrium", "cycle"]
    np.testing.assert_allclose(result.d_total_max, [[1, 0]] * 2, atol=1e-7)
    for cause, value in dict(N=6, m=0.2).items():
        space = js.grid(**{cause: value * np.array([1 - 1e-4, 1 + 1e-4])})
        beside = js.attractor(plankton.replace(N=6), space, rtol=1e-11)
        for name in ("period", "P_min", "Z_mean"):
            assert result[f"d_{name}"].sel(wrt=cause)[1] == pytest.approx(np.diff(beside[name])[0] / 2e-4 / value, 1e-5)


@pytest.mark.slow
def test_a_long_cycle_gets_the_tolerance_that_its_slope_needs():
    """Pulsed pest control that repeats after 38 releases. The values are from differences of SciPy's DOP853."""
    spray = js.every(3, lambda t, y, p: dict(N=(1 - 0.0482) * y.N, P=0.9 * y.P + p.u))

    @js.ode(dict(N=1.0, P=1.0), dict(u=0.208), events=[spray], period=3)
    def pests(t, y, p):
        eaten = y.N * y.P / (1 + 0.2 * y.N)
        return dict(N=8.39 * y.N * (1 - y.N / 82.5) - eaten, P=eaten / 2 - 0.4 * y.P)

    result = js.sensitivity(pests, wrt="u", on="attractor").squeeze()
    np.testing.assert_allclose([result.period, result.N_mean, result.d_N_mean], [114, 7.038970, -8.289413], rtol=1e-5)
