import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_simpson

import jaxstage as js
from jaxstage.searches import age_refinement
from tests.oracles import scipy_solution, words

pytestmark = pytest.mark.slow

FERTILITY, example = js.catalog.cushing_li_age, js.catalog.cushing_li_example
CASES = {
    "theorem1_r1.05": FERTILITY,
    "theorem1_r2": FERTILITY.replace(r=2),
    "example1": example(1),
    "example2": example(2),
    "example2_narrow": example(2).replace(a_m=2.4),
    "example3": example(3),
    "example4_negative": example(4),
    "example4_positive": example(4).replace(pulse_0=0.05, pulse_1=0.95, late=0.75),
    "example5_negative": example(5),
    "example5_positive": example(5).replace(star=0.9),
    "example6_negative": example(6),
    "example6_positive": example(6).replace(sigma_1=0, sigma_2=0.2),
    "hopf": FERTILITY.replace(r=23.3566885379, alpha=0.1),
}
OWN = js.age_structured(
    params=dict(r=5.0, a_j=2.0, a_m=6.0),
    ages=lambda p: (0.0, p.a_j, p.a_m),
    sizes=dict(J=lambda a, p: a < p.a_j, A=lambda a, p: a >= p.a_j),
    mortality=lambda a, y, p: jnp.where(a < p.a_j, 0.0, 1 / (p.a_m - a)),
    fertility=lambda a, y, p: jnp.where(a < p.a_j, 0.0, p.r * 0.5 * jnp.exp(-0.1 * y.J - y.A)),
)
AGELESS = js.age_structured(
    params=dict(b=2.0, d=0.5, c=0.0, last=np.inf),
    ages=lambda p: (0.0, p.last),
    sizes=dict(N=lambda a, p: 1.0),
    mortality=lambda a, y, p: p.d + p.c * y.N,
    fertility=lambda a, y, p: p.b * jnp.exp(-y.N),
    initial=lambda a, p: jnp.exp(-a),
)


@pytest.mark.parametrize("name", CASES)
def test_reference_values(shared, name):
    cases = json.loads(shared("reference/age_structured.json").read_text())["cases"]
    expected = next(case["expected"] for case in cases if case["name"] == name)
    result = js.sensitivity(CASES[name], wrt=("alpha", "gamma"))
    real_root = np.nan if expected["real_root"] is None else expected["real_root"]
    found = [result[key] for key in ("births", "J", "A", "real_root", "growth", "frequency")]
    wanted = [expected["birth_rate"], expected["J"], expected["A"], real_root, *expected["rightmost_root"]]
    np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-11)
    assert result.stable == (expected["rightmost_root"][0] < 0)
    for wrt in result.wrt.values:
        along = result.sel(wrt=wrt)
        if f"dlambda_d{wrt}" in expected:
            assert along.d_real_root == pytest.approx(expected[f"dlambda_d{wrt}"], rel=1e-6)
        if f"dcomplex_root_d{wrt}" in expected and not expected["real_root_is_rightmost"]:
            np.testing.assert_allclose(
                [along.d_growth, along.d_frequency], expected[f"dcomplex_root_d{wrt}"], 1e-6, 1e-12
            )
    if "Delta" in expected:
        assert js.catalog.cushing_li_delta(CASES[name]) == pytest.approx(expected["Delta"])
        assert np.sign(result.d_real_root.sel(wrt="gamma")) == np.sign(expected["Delta"])


def test_a_breakpoint_is_a_parameter_like_any_other():
    result = js.sensitivity(OWN, js.grid(a_j=2 + np.array([-1e-5, 0, 1e-5])), wrt="a_j", ages=[1, 4, 7])
    births = np.log(5) / 2.2
    np.testing.assert_allclose(result.density[1], [births, births / 2, 0])
    for name in ("J", "growth", "density"):
        np.testing.assert_allclose(result[f"d_{name}"][1, 0], (result[name][2] - result[name][0]) / 2e-5, 1e-6, 1e-9)


@pytest.mark.slow
def test_the_hopf_point_and_either_side():
    result = js.continuation(OWN, along="r", span=(0.5, 30))
    assert words(result["kind"]) == ["branch", "hopf"]
    np.testing.assert_allclose(result["at"], [1, 23.3566885379], rtol=1e-8)
    result = js.attractor(OWN, js.grid(r=[0.8, 21, 26]))
    assert words(result.regime) == ["equilibrium", "equilibrium", "cycle"]
    assert result.J_persists.values.tolist() == [False, True, True]
    assert result.period[2] == pytest.approx(6.11, abs=0.01)


def test_constant_rates_match_the_ode(backend):
    b, c = np.array([0.3, 0.6, 0.5 * np.e, 20, 2]), np.array([0, 0, 0, 0, 0.7])
    ode = js.ode(state=dict(N=1.0), params=AGELESS.params)(
        lambda t, y, p: dict(N=y.N * (p.b * jnp.exp(-y.N) - p.d - p.c * y.N))
    )
    found, expected = (js.equilibrium(model, js.table(b=b, c=c), backend=backend) for model in (AGELESS, ode))
    np.testing.assert_allclose([found.N, found.growth], [expected.N, expected.growth], rtol=1e-8)


@pytest.mark.slow
def test_simulation_is_second_order():
    times = np.array([1.0, 4.0])
    exact = scipy_solution(lambda t, N: N * (2 * np.exp(-N) - 0.5 - 0.7 * N), [1], 4)(times)[0]
    runs = [js.simulate(AGELESS.replace(c=0.7), t=times, resolution=cells) for cells in (20, 80)]
    coarse, fine = (np.abs(run.N - exact).max() for run in runs)
    assert np.log(coarse / fine) / np.log(4) > 1.9 and fine < 1e-3


@pytest.mark.slow
def test_simulation_with_pulses_reaches_the_equilibrium():
    model = example(5).replace(r=2, pulse_1=0.3, late=0.31, star=0.23)
    late, exact = (
        js.simulate(model, t=300, summary="mean", transient=250),
        js.sensitivity(model, wrt=("alpha", "gamma")),
    )
    np.testing.assert_allclose([late.J, late.A_mean, late.births], [exact.J, exact.A, exact.births], rtol=2e-4)


def test_invasion_and_senseless_rates(failures_expected):
    space = js.table(d=[0.5, 3, -1, 0, 1, 0], b=[2, 2, 2, 2, 2, 2], last=[np.inf] * 4 + [-1, 1])
    result = js.invasion(AGELESS, space)
    assert words(result.status) == ["ok", "ok", "negative_rate", "survival_never_decays", "unordered_ages", "ok"]
    np.testing.assert_allclose([result.R0[:2], result.growth[:2]], [[4, 2 / 3], [1.5, -1]])
    growth = float(result.growth[5])
    assert 2 * -np.expm1(-growth) / growth == pytest.approx(1)
    assert words(js.equilibrium(AGELESS, space).status)[2:5] == words(result.status)[2:5]
    assert words(js.simulate(AGELESS, space, t=1, resolution=20).status)[2:5] == words(result.status)[2:5]


def test_a_jump_that_is_not_listed_is_noticed(failures_expected):
    model = js.age_structured(
        ages=lambda p: (0, 6),
        sizes=dict(N=lambda a, p: 1),
        mortality=lambda a, y, p: 0.1,
        fertility=lambda a, y, p: a > 2.2,
    )
    assert words(js.invasion(model).status) == "inaccurate"


DELAYED = js.age_structured(
    params=dict(b=5.0, tau=0.5, mu=0.1),
    ages=lambda p: (0.0, p.tau, 20.0),
    sizes=dict(A=lambda a, p: a >= p.tau),
    mortality=lambda a, y, p: p.mu,
    fertility=lambda a, y, p: jnp.where(a < p.tau, 0, p.b),
    initial=lambda a, p: jnp.exp(-a),
)


def adults_by_steps(b, laps, tau=0.5, mu=0.1):
    """After so many delays. A·exp(μt) gains b times itself one delay earlier, and at first the initial juveniles."""
    t = np.linspace(0, tau, 2001)
    adults = np.exp(t - tau)
    for _ in range(laps - 1):
        adults = adults[-1] + b * cumulative_simpson(adults, x=t, initial=0)
    return adults[-1] * np.exp(-mu * tau * laps)


@pytest.mark.slow
def test_each_member_is_refined_until_it_is_accurate():
    together = js.simulate(DELAYED, js.grid(b=[0.1, 5]), t=4)
    np.testing.assert_allclose(together.A, [adults_by_steps(b, 8) for b in (0.1, 5)], rtol=1e-3)
    assert together.A[0] == js.simulate(DELAYED.replace(b=0.1), t=4).A


def test_a_simulation_that_cannot_be_refined_enough_is_inaccurate(monkeypatch):
    monkeypatch.setattr(age_refinement, "_MOST_WORK", 1.0)
    with pytest.warns(js.JaxstageWarning, match="inaccurate"):
        assert words(js.simulate(DELAYED, js.grid(b=[0.1, 5]), t=4).status) == ["ok", "inaccurate"]
    np.testing.assert_allclose(js.simulate(DELAYED, t=4, rtol=0.05).A, adults_by_steps(5, 8), rtol=0.05)
