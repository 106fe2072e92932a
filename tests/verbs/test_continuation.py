import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from tests.oracles import revilla_resource, words

pytestmark = pytest.mark.slow

catalog = js.catalog


def assert_points(result, kinds, places, rtol=1e-8):
    assert words(result["kind"]) == kinds.split()
    np.testing.assert_allclose(result["at"], places, rtol=rtol)


def test_revilla(backend):
    result = js.continuation(catalog.revilla_fecundity, along="K", span=(10, 300), backend=backend)
    assert_points(result, "branch hopf", [31.8254881313, 163.650976263])
    assert result.branch_count == 3
    consumers = result.isel(branch=2).dropna("step")
    np.testing.assert_allclose(consumers.R, 31.8254881313)
    np.testing.assert_array_equal(consumers.stable, consumers.K < 163.650976)


def test_two_hundred_hopf_points_in_one_call():
    n = np.linspace(1.5, 3, 200)
    result = js.continuation(catalog.revilla_fecundity, js.grid(n=n), along="K", span=(10, 400))
    assert words(result["kind"]) == [["branch", "hopf"]] * 200
    np.testing.assert_allclose(result["at"][:, 1], 100 + 2 * revilla_resource(n), rtol=1e-8)


def test_de_roos():
    result = js.continuation(catalog.deroos_maintenance.replace(beta=2.5), along="mu", span=(0.005, 2))
    assert_points(result, "hopf", [0.268506577910])


@pytest.mark.parametrize(
    ("beta2", "kinds", "places"),
    [
        (0.9, "branch torus torus", [1, 11.7307249885, 60.2000344871]),
        (1.5, "branch flip torus torus", [1, 1.62704510531, 13.4819816248, 59.2694779148]),
    ],
)
def test_cushing_and_li(beta2, kinds, places):
    model = catalog.cushing_li_size.replace(beta2=beta2)
    assert_points(js.continuation(model, along="n", span=(0.5, 130)), kinds, places)


def test_cantrell():
    result = js.continuation(catalog.cantrell_competition, along="ell", span=(0.1, 2))
    v_alone = (17**0.5 - 1) / 8
    assert_points(result, "branch " * 6, [0.3660254, v_alone, 0.42939239, 0.44909879, 0.84402963, 1.22166045], 2e-8)
    assert result.branch_count == 5


@js.ode(state=dict(x=1.0, v=0.0), params=dict(a=0.5, b=0.0), signed=("x", "v"))
def takens(t, y, p):
    """Folds at a = 1. The trace vanishes at x = b: a Hopf point if b > 0, and a neutral saddle if b < 0."""
    return dict(x=y.v, v=p.a - 1 - y.x**2 + (p.b - y.x) * y.v)


def test_a_fold_close_to_a_hopf_point_and_a_neutral_saddle():
    assert_points(js.continuation(takens.replace(b=0.03), along="a", span=(0, 3)), "fold hopf", [1, 1.0009])
    assert_points(js.continuation(takens.replace(b=-0.5), along="a", span=(0, 3)), "fold", [1])


@js.ode(state=dict(x=1.0), params=dict(a=0.0, loop=0.0))
def shapes(t, y, p):
    pitchfork, isola = (y.x - 2) * (p.a - (y.x - 2) ** 2), 1 - (y.x - 2) ** 2 - p.a**2
    return dict(x=p.loop * isola + (1 - p.loop) * pitchfork)


def test_a_closed_loop_and_a_pitchfork():
    isola = js.continuation(shapes.replace(loop=1), along="a", span=(-2, 2))
    assert_points(isola, "fold fold", [-1, 1])
    pitchfork = js.continuation(shapes, along="a", span=(-1, 1))
    assert (words(pitchfork["kind"]), isola.branch_count, pitchfork.branch_count) == (["branch"], 1, 2)
    assert abs(pitchfork["at"]) < 1e-8


def test_mistakes():
    with pytest.raises(ValueError, match=r"Write \(1, 2\)"):
        js.continuation(takens, along="a", span=(2, 1))
    with pytest.raises(ValueError, match="both varied"):
        js.continuation(takens, js.grid(a=[1]), along="a", span=(0, 1))


def test_a_diagram_is_the_same_alone_and_in_a_grid():
    """The members differ in their numbers of branches and points, and so in the rounds that they take."""
    loops = [0, 1, 0.3, 0.7]
    together = js.continuation(shapes, js.grid(loop=loops), along="a", span=(-2, 2))
    assert len(set(together.point_count.values)) > 1
    for i, loop in enumerate(loops):
        alone = js.continuation(shapes.replace(loop=loop), along="a", span=(-2, 2))
        assert together.isel(loop=i, drop=True).sel(branch=alone.branch, point=alone.point).equals(alone)


@js.ode(state=dict(N=1.0), params=dict(T=0.0, best=0.0, A=1.0))
def thermal_window(t, y, p):
    """Mates are hard to find, so the population lives on a closed loop, which meets no other branch."""
    births = y.N / (p.A + y.N) * jnp.exp(-((p.T - p.best) ** 2) / 2)
    return dict(N=y.N * (births - 0.25 - 0.05 * y.N / p.A))


def test_a_closed_loop_is_found_wherever_it_lies_and_whatever_its_size():
    space = js.grid(best=np.linspace(-7, 7, 15), A=np.geomspace(1e-3, 1e3, 7))
    result = js.continuation(thermal_window, space, along="T", span=(-8.5, 8.5))
    # At a fold the quadratic (0.25 + 0.05 x)(1 + x) = b x has a double root.
    half_width = np.sqrt(-2 * np.log(0.3 + 2 * np.sqrt(0.05 * 0.25)))
    assert words(result["kind"]) == [[["fold", "fold"]] * 7] * 15
    np.testing.assert_allclose(abs(result["at"] - result.best), half_width, rtol=1e-9)


def test_a_long_branch_is_thinned_but_keeps_its_ends_and_its_points():
    result = js.continuation(catalog.revilla_fecundity, along="K", span=(10, 300), samples=10)
    consumers = result.isel(branch=2).dropna("step")
    assert 9 <= consumers.sizes["step"] <= 10
    np.testing.assert_allclose(consumers.K[[0, -1]], [31.8254881313, 300], rtol=1e-4)
    assert result["at"].values[1] in consumers.K


@pytest.mark.usefixtures("failures_expected")
@pytest.mark.parametrize(
    ("space", "options", "statuses"),
    [
        (dict(n=[1.0, 2]), dict(max_branches=2), ["ok", "too_many"]),
        (dict(n=[1.0, 2]), dict(max_steps=5), ["max_steps", "max_steps"]),
        (dict(n=[1.0, 2]), dict(max_steps=1), ["max_steps", "max_steps"]),
        (dict(d_n=[np.inf, 0.1]), {}, ["not_finite", "ok"]),
        # Juveniles that neither eat nor die are at rest in any number.
        (dict(d_n=[0, 0.1]), {}, ["singular", "ok"]),
    ],
)
def test_a_member_fails_on_its_own(space, options, statuses):
    result = js.continuation(catalog.revilla_fecundity, js.grid(**space), along="K", span=(10, 300), **options)
    assert words(result.status) == statuses
    assert (result.K.notnull().any(["branch", "step"]) == (result.status == "ok")).all()


def test_a_span_with_no_equilibrium():
    assert words(js.continuation(takens, along="a", span=(-1, 0)).status) == "not_found"


@js.ode(state=dict(R=0.55, C=0.35, P=0.8), params=dict(K=0.95, y_c=2.0))
def food_chain(t, y, p):
    grazing, predation = p.y_c * y.R / (y.R + 0.16), 2.9 * y.C / (y.C + 0.5)
    return dict(
        R=y.R * (1 - y.R / p.K) - 0.4 * y.C * grazing,
        C=0.4 * y.C * (grazing - 1) - 0.08 * y.P * predation,
        P=0.08 * y.P * (predation - 1),
    )


def test_a_hopf_point_on_a_face_where_the_whole_diagonal_is_zero():
    """Without the top predator this is Rosenzweig and MacArthur's model."""
    result = js.continuation(food_chain, js.grid(y_c=np.linspace(1.6, 3, 60)), along="K", span=(0.1, 1.1))
    is_hopf = (js.labels(result["kind"]) == "hopf") & (result.P_at == 0)
    np.testing.assert_allclose(result["at"].where(is_hopf).sum("point"), 0.16 * (1 + 2 / (result.y_c - 1)), rtol=1e-9)
    assert (result.branch_count == 4).all()


@js.ode(state=dict(N=10.0, P=5.0, Q=1.0), params=dict(h=0.0, a=0.1))
def volterra(t, y, p):
    """Harvested prey and predators, whose equilibrium is a centre, and a second predator that always starves."""
    return dict(N=y.N * (1 - p.h - p.a * y.P), P=y.P * (0.02 * y.N - 0.3 - p.h), Q=y.Q * (1e-3 * y.N - 1 - y.Q))


def test_a_branch_of_centres_has_no_hopf_point():
    result = js.continuation(volterra, js.grid(a=np.geomspace(0.01, 10, 40)), along="h", span=(0, 1.5))
    assert "hopf" not in js.labels(result["kind"])
    np.testing.assert_allclose(result["at"], 1, rtol=1e-6)


@js.ode(state=dict(N=0.5), params=dict(H=0.1, effort=0.8))
def quota(t, y, p):
    return dict(N=y.N * (1 - y.N) - jnp.minimum(p.effort * y.N, p.H))


def test_a_branch_turns_a_corner_and_folds_there():
    """Below the kink N = 1 − effort whatever the quota, which binds from H = effort · N on."""
    effort = np.linspace(0.52, 0.98, 47)
    result = js.continuation(quota, js.grid(effort=effort), along="H", span=(0.001, 0.4))
    assert words(result["kind"]) == [["fold", "fold"]] * 47
    np.testing.assert_allclose(result["at"], np.column_stack([effort * (1 - effort), np.full(47, 0.25)]), atol=1e-8)
    assert (result.branch_count == 2).all()


@js.ode(state=dict(N=0.5, P=0.2), params=dict(a=1.0, m=0.25))
def ratio_dependent(t, y, p):
    fed = y.N / (y.N + y.P)
    return dict(N=y.N * (1 - y.N) - p.a * fed * y.P, P=y.P * (0.5 * fed - p.m))


def test_a_branch_that_ends_in_a_0_over_0_origin_has_a_point_there():
    """The prey's equilibrium is N = 1 − a (1 − 2m)."""
    result = js.continuation(ratio_dependent, js.grid(m=np.linspace(0.05, 0.35, 13)), along="a", span=(0.2, 4))
    is_branch = js.labels(result["kind"]) == "branch"
    np.testing.assert_allclose(result["at"].where(is_branch).sum("point"), 1 / (1 - 2 * result.m), rtol=1e-9)
    assert (result.N_at + result.P_at).where(is_branch, 0).max() == 0


@js.ode(state=dict(N=0.5), params=dict(stocking=0.0))
def stocked(t, y, p):
    return dict(N=p.stocking - y.N)


def test_a_branch_that_just_passes_through_zero_has_none():
    result = js.continuation(stocked, along="stocking", span=(-1, 1))
    assert (result.branch_count, result.point_count) == (1, 0)


def test_nor_has_one_that_reaches_zero_with_the_span():
    result = js.continuation(catalog.revilla_fecundity, along="K", span=(0, 100))
    assert_points(result, "branch", [31.8254881313])


def test_a_line_of_equilibria_at_the_end_of_the_span_is_no_branch():
    """With no deaths, any number of starving consumers is at rest."""
    result = js.continuation(catalog.rosenzweig_macarthur, js.grid(K=np.linspace(0.5, 8, 24)), along="m", span=(0, 1))
    assert (result.branch_count == 3).all()


@js.ode(state=dict(N=np.full(12, 0.5)), params=dict(stress=0.3, need=np.linspace(0.05, 0.6, 12)))
def meadow(t, y, p):
    """Twelve weak competitors, with 4,096 sets of species. Stress removes them one by one."""
    return dict(N=y.N * (1 - p.need - p.stress - 0.9 * y.N - 0.1 * y.N.sum()))


@pytest.mark.slow
def test_the_stable_community_is_traced_where_the_sets_of_species_are_too_many_to_list():
    with pytest.raises(ValueError, match="too many to search"):
        js.continuation(meadow, along="stress", span=(0, 1))
    result = js.continuation(meadow, along="stress", span=(0, 1), branches="connected")
    # With the k hardiest present, each is (1 − need − stress − 0.1·total) / 0.9, and the last is lost where that is 0.
    need, k = meadow.params["need"], np.arange(1, 13)
    losses = 1 - need - (k * need - need.cumsum()) / 9
    assert np.abs(result["at"].values[:, None] - losses).min(axis=0).max() < 1e-8
    richness = (result.N > 0).sum("N_index").where(result.stable)
    assert set(np.unique(richness.fillna(0))) == set(range(13))
    assert result.branch_count < 30


def test_connected_branches_begin_where_the_initial_state_is_or_leads():
    """The loop is out of reach from extinction, which is where too few lead."""
    space = js.grid(N=[1e-3, 5.0])
    result = js.continuation(thermal_window, space, along="T", span=(-8.5, 8.5), branches="connected")
    assert words(result["kind"]) == [["none", "none"], ["fold", "fold"]]
    assert (result.branch_count == 1).all()
    threshold = thermal_window.replace(N=7 - 44**0.5)
    assert js.continuation(threshold, along="T", span=(-8.5, 8.5), branches="connected").point_count == 2


def test_an_invader_takes_with_it_a_stage_that_only_crowding_fills():
    """Cushing and Li's small adults. From below n = 1 the initial state leads to extinction."""
    model = catalog.cushing_li_size.replace(n=0.8)
    result = js.continuation(model, along="n", span=(0.5, 5), branches="connected")
    assert_points(result, "branch flip", [1, 1.62704510531])


@js.ode(state=dict(J=np.ones(2), A=np.ones(2)), params=dict(T=0.0, shift=0.0))
def specialists(t, y, p):
    """Each breeds enough only in a narrow band of T, between two stations. The bands touch unless shifted."""
    best = jnp.stack([0.42, 0.44 + p.shift])
    births = jnp.exp(0.01 - 100 * (p.T - best) ** 2) * y.A
    return dict(J=births - y.J, A=y.J - y.A * (1 + y.A))


def test_species_whose_thresholds_coincide_each_get_their_branch():
    result = js.continuation(specialists, js.grid(shift=[0, -0.02]), along="T", span=(0, 1))
    for member, places, faces in zip((0, -0.02), ([0.41, 0.43, 0.45], [0.41, 0.43]), (3, 4)):
        diagram = result.sel(shift=member)
        np.testing.assert_allclose(np.unique(diagram["at"].dropna("point").round(7)), places)
        present = (diagram.A > 0).any("step").values[: int(diagram.branch_count)]
        assert len(np.unique(present, axis=0)) == len(present) == faces


@js.ode(state=dict(N=np.ones(2)), params=dict(T=0.0))
def mutualists(t, y, p):
    """Both have the same narrow band, and the first gains so much from the second that they do not invade evenly."""
    growth = jnp.exp(0.01 - 100 * (p.T - 0.42) ** 2) - 1
    return dict(N=y.N * (growth - jnp.array([[1, -50.0], [0, 1]]) @ y.N))


def test_species_that_invade_together_in_an_unknown_mix_get_their_branch():
    result = js.continuation(mutualists, along="T", span=(0, 1))
    assert result.branch_count == 4
    both = result.N.where((result.N > 0).all("N_index"))
    np.testing.assert_allclose((both[..., 0] / both[..., 1]).median(), 51)
