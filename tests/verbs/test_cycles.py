"""`continuation` with cycles=True: against closed forms, and against AUTO-07p with 200 to 400 intervals."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstage as js
from tests.oracles import words

pytestmark = pytest.mark.slow


def last_periods(diagram, along, end):
    """Of each branch of cycles that reaches the span's end."""
    periods = diagram.period.where(diagram[along] == end).max("step")
    return periods.dropna("branch").values


def endings(diagram):
    return [pair for pair in words(diagram.ending) if pair != ["none", "none"]]


@js.discrete(dict(x=0.3), dict(r=3.0))
def logistic(t, y, p):
    return dict(x=p.r * y.x * (1 - y.x))


def test_the_logistic_map_doubles_its_period(backend):
    diagram = js.continuation(logistic, along="r", span=(0.5, 3.56), cycles=True, backend=backend)
    assert words(diagram["kind"]) == ["branch", "flip", "flip", "flip"] and diagram.complete
    assert_allclose(diagram["at"], [1, 3, 1 + np.sqrt(6), 3.5440903596], rtol=1e-9)
    assert_allclose(diagram.period_at, [np.nan, np.nan, 2, 4])
    assert diagram.supercritical[1:].all()

    two = diagram[["r", "x_mean", "x_max", "growth", "stable"]].isel(branch=2).dropna("step", subset=["r"])
    r = two.r.values
    assert_allclose(two.x_mean, (r + 1) / (2 * r), rtol=1e-8)
    assert_allclose(two.x_max, (r + 1 + np.sqrt((r - 3) * (r + 1))) / (2 * r), rtol=1e-7)
    assert_allclose(np.exp(2 * two.growth), np.abs(4 + 2 * r - r * r), atol=1e-5)
    assert (two.stable == (r < 1 + np.sqrt(6) - 1e-8)).all()


def test_doublings_are_limited_and_checked():
    diagram = js.continuation(logistic, along="r", span=(0.5, 3.5), cycles=True, doublings=1)
    assert diagram.period.isin([2, 4]).any() and words(diagram["kind"]).count("flip") == 2
    with pytest.raises(TypeError, match="True or False"):
        js.continuation(logistic, along="r", span=(0.5, 3.5), cycles="yes")
    with pytest.raises(ValueError, match="has ages"):
        js.continuation(js.catalog.cushing_li_age, along="r", span=(1, 2), cycles=True)


def test_a_subcritical_onset_and_its_fold_of_cycles():
    """The squared radius q of a cycle has β + q − q² = 0."""

    @js.ode(dict(x=1.0, z=0.0), dict(beta=0.0, omega=1.0), signed=("x", "z"))
    def bautin(t, y, p):
        q = y.x**2 + y.z**2
        radial = p.beta + q - q * q
        return dict(x=radial * y.x - p.omega * y.z, z=radial * y.z + p.omega * y.x)

    diagrams = js.continuation(bautin, js.grid(omega=[1, 30]), along="beta", span=(-1, 1), cycles=True)
    assert words(diagrams["kind"]) == [["cycle_fold", "hopf"]] * 2 and not diagrams.supercritical.any()
    assert_allclose(diagrams["at"], [[-0.25, 0]] * 2, atol=1e-8)
    cycles = diagrams.isel(branch=1)
    q = cycles.x_max**2
    assert np.abs(cycles.beta + q - q * q).max() < 1e-7
    assert np.abs(cycles.period * cycles.omega / (2 * np.pi) - 1).max() < 1e-8
    assert np.abs(cycles.growth - 2 * q * (1 - 2 * q)).max() < 1e-4
    assert (cycles.stable == (q > 0.5 + 1e-5)).all()


@pytest.mark.slow
def test_a_food_chain_against_auto():
    @js.ode(dict(x=0.8, w=0.2, z=9.0), dict(b=2.0))
    def hastings_powell(t, y, p):
        first, second = 5 * y.x / (1 + p.b * y.x) * y.w, 0.1 * y.w / (1 + 2 * y.w) * y.z
        return dict(x=y.x * (1 - y.x) - first, w=first - second - 0.4 * y.w, z=second - 0.01 * y.z)

    diagram = js.continuation(hastings_powell, along="b", span=(2, 2.39), cycles=True)
    assert words(diagram["kind"]) == ["hopf", "flip", "flip"]
    assert_allclose(diagram["at"], [2.1137865206, 2.2908832198, 2.3780024256], rtol=1e-7)
    assert_allclose(diagram.period_at[1:], [60.76722394, 136.69367023], rtol=1e-7)
    assert_allclose(last_periods(diagram, "b", 2.39), [64.526760384, 137.68018598, 272.87043679], rtol=1e-7)


def test_revilla_s_cycle_against_auto():
    diagram = js.continuation(js.catalog.revilla_fecundity, along="K", span=(10, 300), cycles=True)
    assert words(diagram["kind"]) == ["branch", "hopf"] and endings(diagram) == [["merged", "span"]]
    assert_allclose([diagram["at"][1], *last_periods(diagram, "K", 300)], [163.65097631, 53.60081826], rtol=1e-7)


@pytest.mark.slow
def test_lorenz_s_unstable_cycles_against_auto():
    @js.ode(dict(x=1.0, w=1.0, z=1.0), dict(r=20.0), signed=("x", "w", "z"))
    def lorenz(t, y, p):
        return dict(x=10 * (y.w - y.x), w=p.r * y.x - y.w - y.x * y.z, z=y.x * y.w - 8 / 3 * y.z)

    diagram = js.continuation(lorenz, along="r", span=(10, 30), cycles=True)
    assert words(diagram["kind"]) == ["homoclinic", "homoclinic", "hopf", "hopf"]
    assert_allclose(diagram["at"], [13.926557408] * 2 + [24.736842128] * 2, rtol=1e-7)
    assert endings(diagram) == [["merged", "homoclinic"]] * 2 and not diagram.stable.where(diagram.period > 0, 0).any()


@pytest.mark.slow
def test_de_roos_s_cycle_crosses_a_kink():
    diagram = js.continuation(js.catalog.deroos_maintenance.replace(beta=2.5), along="mu", span=(0.1, 0.5), cycles=True)
    assert_allclose([diagram["at"][0], *last_periods(diagram, "mu", 0.1)], [0.268506577910, 11.7836280], rtol=1e-7)
    end = diagram.where(diagram.mu == 0.1)
    assert_allclose([end.R_min.min(), end.R_max.max()], [0.921899, 1.041453], atol=1e-6)


def test_a_flip_where_a_rival_is_absent():
    """Ricker's map has no quadratic term at r = 2, and its third derivative is 4."""

    @js.discrete(dict(a=0.3, b=0.6), dict(r=2.3))
    def rivals(t, y, p):
        return dict(a=y.a * jnp.exp(p.r * (1 - y.a - 0.3 * y.b)), b=y.b * jnp.exp(1 - y.b - 1.5 * y.a))

    diagram = js.continuation(rivals, along="r", span=(1.1, 2.6), cycles=True)
    assert words(diagram["kind"]) == ["flip", "flip"] and diagram.complete and diagram.supercritical.all()
    assert_allclose([*diagram["at"], diagram.lyapunov_coefficient[0]], [2, 2.526468, -4 / 6], rtol=1e-6)


@pytest.mark.parametrize("span", [(3.84148, 3.847), (3.8413, 3.8418), (3.841499, 3.84152)])
def test_a_doubled_cycle_ends_at_its_flip_however_narrow_the_span(span):
    """The attractors give the 6-cycle first, and the 3-cycle is taken up where that ends."""
    diagram, flip = js.continuation(logistic, along="r", span=span, cycles=True), 3.8414990075
    assert words(diagram["kind"]) == ["flip"] and diagram.period_at == 3 and diagram.complete
    assert_allclose([diagram["at"].item(), diagram.r.where(diagram.period == 6).min()], flip, rtol=1e-7)


def test_the_invasion_that_a_cycle_ends_at_is_listed():
    """Ebenman's map. Its 2-cycle from the flip ends on the synchronous one, as the other cohort vanishes."""

    @js.discrete(dict(J=1.0, A=0.7), dict(b=5.0))
    def cohorts(t, y, p):
        return dict(J=p.b * y.A * jnp.exp(-y.A - 0.5 * y.J), A=0.6 * y.J * jnp.exp(-0.3 * (y.J + y.A)))

    # The cohort's own growth is b · 0.6 exp(−0.3 J − A) = 1, and the other's b · 0.6 exp(−0.5 J − 0.3 A) = 1.
    juveniles = np.log(0.7 * 0.6 / 0.2) / 0.3
    threshold = np.exp(0.3 * juveniles + 0.6 * juveniles * np.exp(-0.3 * juveniles)) / 0.6
    diagram = js.continuation(cohorts, along="b", span=(1, 20), cycles=True)
    assert words(diagram["kind"]) == ["branch", "cycle_branch", "flip"]
    assert_allclose(diagram["at"][1], threshold, rtol=1e-7)


@pytest.mark.slow
def test_doublings_far_down_a_cascade_are_gentle_too():
    diagram = js.continuation(logistic, along="r", span=(0.5, 3.5699), cycles=True, doublings=7)
    assert diagram.period_at.max() == 64 and diagram.supercritical[1:].all()
    gaps = np.diff(diagram["at"][-3:])
    assert_allclose(gaps[0] / gaps[1], 4.669, rtol=1e-3)  # Feigenbaum's constant


def test_each_point_of_a_crowded_diagram_has_its_multiplier(failures_expected):
    """Neubert and Caswell's map has folds beside flips within one step, and cascades that a step can jump back over."""

    @js.discrete(state=dict(J=1.0, A=1.0), params=dict(phi=20.0))
    def two_stages(t, y, p):
        return dict(J=0.05 * y.J + p.phi * jnp.exp(-y.J - y.A) * y.A, A=0.45 * y.J + 0.1 * y.A)

    points = js.tidy(js.continuation(two_stages, along="phi", span=(1, 300), cycles=True)).dropna(subset="period_at")
    assert {"flip", "cycle_fold"} == set(points.kind) and np.diff(np.sort(points["at"])).min() > 1e-6
    for point in points.itertuples():
        J, A, monodromy = point.J_at, point.A_at, np.eye(2)
        for _ in range(int(point.period_at)):
            births = point.at * np.exp(-J - A)
            monodromy = np.array([[0.05 - births * A, births * (1 - A)], [0.45, 0.1]]) @ monodromy
            J, A = 0.05 * J + births * A, 0.45 * J + 0.1 * A
        multiplier = max(np.linalg.eigvals(monodromy), key=abs)
        assert multiplier == pytest.approx(-1 if point.kind == "flip" else 1, abs=1e-3)
