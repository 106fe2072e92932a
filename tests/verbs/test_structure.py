"""Faces, totals, simplices and limits are each member's own."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from tests.oracles import words

pytestmark = pytest.mark.slow


def test_a_face_that_only_a_corner_of_the_grid_has():
    @js.ode(state=dict(A=0.5, B=0.5), params=dict(m1=0.0, m2=0.0))
    def immigrants(t, y, p):
        return dict(A=p.m1 + y.A * (1 - y.A - 0.5 * y.B), B=p.m2 + y.B * (1 - y.B - 0.5 * y.A))

    m = np.linspace(0, 0.1, 11)
    counts = js.equilibria(immigrants, js.grid(m1=m, m2=m)).equilibrium_count.values
    np.testing.assert_array_equal(counts, np.outer(1 + (m == 0), 1 + (m == 0)))


@js.ode(state=dict(S=3e8, I=1.0), params=dict(b=0.02, d=0.02, beta=0.5))
def epidemic(t, y, p):
    N = y.S + y.I
    new = p.beta * y.S * y.I / N
    return dict(S=p.b * N - p.d * y.S - new + 0.1 * y.I, I=new - (0.1 + p.d) * y.I)


def test_a_total_that_only_the_diagonal_conserves(backend):
    """Births that cancel deaths leave a rounding error far above an ulp of the one case's change."""
    rates = np.linspace(0.01, 0.05, 9)
    result = js.equilibrium(epidemic, js.grid(b=rates, d=rates), backend=backend)
    np.testing.assert_allclose(np.diagonal(result.I), (3e8 + 1) * (1 - (0.1 + rates) / 0.5), rtol=1e-7)
    assert ((result.status == "ok") == np.eye(9)).all() and np.diagonal(result.stable).all()


def test_a_member_that_alone_conserves_no_total():
    b = np.where(np.arange(50) == 20, 0.01, 0.02)
    result = js.equilibria(epidemic, js.table(b=b, beta=np.linspace(0.3, 0.6, 50)))
    assert (result.equilibrium_count == np.where(b == 0.02, 2, 1)).all()
    assert result.S[20, 0] == 0 and result.stable[20, 0]


def test_a_map_conserves_a_total_in_spite_of_rounding():
    @js.discrete(state=dict(S=999.0, I=1.0), params=dict(alpha=0.3))
    def weekly(t, y, p):
        new = p.alpha * y.S * y.I / (y.S + y.I)
        return dict(S=y.S - new + 0.05 * y.I, I=y.I + new - 0.05 * y.I)

    result = js.equilibrium(weekly, js.grid(alpha=np.linspace(0.06, 1, 200)))
    np.testing.assert_allclose(result.I, 1000 * (1 - 0.05 / result.alpha), rtol=1e-9)


@js.ode(state=dict(H=0.5, D=0.5), params=dict(shift=0.0))
def chicken(t, y, p):
    hawk, dove = -10 * y.H + p.shift, -y.H - y.D + p.shift
    mean = y.H * hawk + y.D * dove
    return dict(H=y.H * (hawk - mean), D=y.D * (dove - mean))


def test_a_constant_added_to_every_payoff_changes_nothing(backend):
    shifts = js.grid(shift=[-3, 0, 1.5, 5])
    every = js.equilibria(chicken, shifts, backend=backend)
    np.testing.assert_allclose(every.H, [[1, 0, 0.1]] * 4, rtol=1e-10)
    np.testing.assert_allclose(every.growth, [[9, 1, -0.9]] * 4, rtol=1e-10)
    if backend == "fused":
        np.testing.assert_allclose(js.attractor(chicken, shifts).H_mean, 0.1, rtol=1e-8)
        np.testing.assert_allclose(js.invasion(chicken, shifts, invader="H").growth, 1, rtol=1e-10)


def test_only_a_member_that_starts_on_the_simplex_is_held_to_it():
    result = js.equilibrium(chicken, js.grid(D=np.arange(1, 20) / 20))
    np.testing.assert_allclose(result.growth, np.where(result.D_initial == 0.5, -0.9, 1))


def test_a_population_that_is_regulated_to_one_keeps_that_eigenvalue():
    @js.ode(state=dict(S=0.9, I=0.1))
    def sis(t, y, p):
        return dict(S=0.01 * (1 - y.S) - y.S * y.I + 0.2 * y.I, I=y.S * y.I - 0.21 * y.I)

    assert js.equilibrium(sis).growth == pytest.approx(-0.01)


def test_two_sexes_invade_along_their_stable_ratio(backend):
    """Harmonic mating gives each sex b·F·M/(F + M). The growth λ of a ray solves b = 2λ + μ_F + μ_M."""

    @js.ode(state=dict(R=1.0, F=1.0, M=1.0), params=dict(K=1.0))
    def sexes(t, y, p):
        births = y.R * y.F * y.M / (y.F + y.M)
        return dict(R=p.K - y.R - y.R * (y.F + y.M), F=births - 0.1 * y.F, M=births - 0.3 * y.M)

    space = js.grid(K=[0.3, 0.5, 2])
    rare = js.invasion(sexes, space, invader=("F", "M"), backend=backend)
    np.testing.assert_allclose([rare.R, rare.growth], [rare.K, (rare.K - 0.4) / 2], rtol=1e-9)
    if backend == "fused":
        every = js.equilibria(sexes, space)
        assert every.equilibrium_count.values.tolist() == [1, 2, 2] and not every.regular[:, 0].any()
        np.testing.assert_allclose(every.growth[:, 0], rare.growth, rtol=1e-9)


def test_a_ratio_dependent_chain_without_its_consumers():
    """Alone with the prey, a rare predator is always fed, and grows at 0.5 − m."""

    @js.ode(state=dict(x=0.5, y=0.2, z=0.1), params=dict(m=0.2))
    def chain(t, y, p):
        first, second = y.x * y.y / (y.x + y.y), y.y * y.z / (y.y + y.z)
        return dict(x=y.x * (1 - y.x) - first, y=0.5 * first - p.m * y.y - second, z=0.5 * second - 0.4 * y.z)

    result = js.equilibrium(chain, js.grid(m=[0.2, 0.7]), absent=("y", "z"))
    assert words(result.status) == ["ok", "ok"]
    np.testing.assert_allclose([result.x, result.growth], [[1, 1], [0.3, -0.2]], rtol=1e-9)


def test_a_slope_that_the_formula_hides_at_zero():
    """Ivlev's response to the prey for each predator. A rare predator is sated, and grows at 0.5 − 0.2."""

    @js.ode(state=dict(N=0.5, P=0.2))
    def sated(t, y, p):
        eaten = y.P * (1 - jnp.exp(-y.N / y.P))
        return dict(N=y.N * (1 - y.N) - 0.5 * eaten, P=0.5 * eaten - 0.2 * y.P)

    np.testing.assert_allclose(js.invasion(sated, invader="P").growth, 0.3)
    every = js.equilibria(sated)
    np.testing.assert_allclose([every.N[:2], every.growth[:2]], [[0, 1], [1, 0.3]])


def test_attractors_and_sensitivities_have_each_member_s_own_totals():
    """With no loss the total of 3 is conserved, and is shared in the ratio of the two rates."""

    @js.ode(dict(A=1.0, B=2.0), dict(forth=1.0, loss=0.0))
    def exchange(t, y, p):
        return dict(A=2 * y.B - p.forth * y.A + p.loss * (1 - y.A), B=p.forth * y.A - 2 * y.B)

    space = js.grid(loss=np.linspace(0, 1, 20))
    np.testing.assert_allclose(js.attractor(exchange, space).A_mean[:2], [2, 1])
    np.testing.assert_allclose(js.sensitivity(exchange, space, wrt="forth").d_B[:2, 0], [2 / 3, 1 / 2])
    with pytest.warns(js.JaxstageWarning, match="singular"):
        assert words(js.sensitivity(exchange, space, wrt="loss").status)[:2] == ["singular", "ok"]


def test_extinction_through_0_over_0_is_an_attractor():
    """Near the origin the ratio of prey to predators falls to 0, and the predators then starve at the rate 1/4."""

    @js.ode(dict(N=0.5, P=0.2, other=2.0), dict(a=2.2))
    def ratio_dependent(t, y, p):
        fed = y.N / (y.N + y.P)
        return dict(N=y.N * (1 - y.N) - p.a * fed * y.P, P=y.P * (0.5 * fed - 0.25), other=1 + y.P - y.other)

    fates = js.attractor(ratio_dependent, js.grid(a=[1, 2.2, 4]))
    assert words(fates.regime) == ["equilibrium"] * 3
    np.testing.assert_allclose([fates.N_max, fates.other_mean], [[0.5, 0, 0], [1.5, 1, 1]])
    np.testing.assert_allclose(fates.lyapunov[1:], -0.25)
