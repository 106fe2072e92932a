"""Published models on which a search is easily misled, each against a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from tests.oracles import words

pytestmark = pytest.mark.slow


def test_an_infinite_rate_on_a_face_is_no_root():
    """May's model has P = 2N with (1 − N/7)(1 + N) = 12N/7, and without prey its predator's rate is −∞."""

    @js.ode(state=dict(N=1.0, P=1.0), params=dict(s=0.2))
    def tanner(t, y, p):
        return dict(N=y.N * (1 - y.N / 7) - 6 / 7 * y.N * y.P / (1 + y.N), P=p.s * y.P * (1 - 0.5 * y.P / y.N))

    result = js.equilibria(tanner)
    np.testing.assert_allclose([result.N, result.P], [[7, 1], [0, 2]], rtol=1e-10)


def test_a_jacobian_that_overflows_far_away_makes_no_root():
    """In Carpenter's lake M = (W − 0.15 P) / 0.001, and above W = 0.9976 there is one equilibrium."""

    @js.ode(state=dict(U=1000.0, P=1.0, M=200.0), params=dict(W=0.5))
    def lake(t, y, p):
        recycled, runoff = 0.019 * y.M * y.P**8 / (2.4**8 + y.P**8), 0.00115 * y.U
        return dict(U=p.W - runoff, P=runoff - 0.85 * y.P + recycled, M=0.7 * y.P - 0.001 * y.M - recycled)

    result = js.equilibria(lake, js.grid(W=np.linspace(1.01, 2, 200)))
    assert (result.equilibrium_count == 1).all()
    np.testing.assert_allclose(0.001 * result.M + 0.15 * result.P - result.W, 0, atol=1e-10)


def test_a_rate_that_saturates_in_rounding_makes_no_root():
    """A stirred reactor is at rest where D = u·exp(−14u/3) / (1 − u)."""

    @js.ode(state=dict(u=0.01, v=0.05), params=dict(D=0.05))
    def reactor(t, y, p):
        reacting = p.D * (1 - y.u) * jnp.exp(y.v)
        return dict(u=reacting - y.u, v=14 * reacting - 3 * y.v)

    result = js.equilibria(reactor, js.grid(D=[0.05, 0.1]))
    assert result.equilibrium_count.values.tolist() == [1, 3]
    assert np.abs(result.u * np.exp(-14 * result.u / 3) / (1 - result.u) - result.D).max() < 1e-12


def test_residents_that_cannot_be_present_are_zero(backend):
    """Nobody has recovered before a disease invades, unless some are vaccinated at birth."""

    @js.ode(state=dict(S=0.9, I=0.1, R=0.0), params=dict(beta=1.0, covered=0.0))
    def sir(t, y, p):
        new = p.beta * y.S * y.I
        return dict(S=0.01 * (1 - p.covered - y.S) - new, I=new - 0.21 * y.I, R=0.2 * y.I + 0.01 * (p.covered - y.R))

    result = js.invasion(sir, js.grid(beta=[0.1, 1], covered=[0, 0.5]), invader="I", backend=backend)
    np.testing.assert_allclose(result.growth, result.beta * (1 - result.covered) - 0.21, rtol=1e-10)
    np.testing.assert_allclose(result.R, [[0, 0.5]] * 2, rtol=1e-10)
    assert result.residents_stable.all()


def test_an_invader_meets_the_residents_that_persist():
    """The resident predator needs K > 1, and then holds the prey at 1. The invader needs prey above 0.8."""

    @js.ode(state=dict(R=1.0, P=1.0, Q=1.0), params=dict(K=1.0))
    def web(t, y, p):
        return dict(R=y.R * (1 - y.R / p.K - y.P - y.Q), P=y.P * (y.R - 1), Q=y.Q * (y.R - 0.8))

    result = js.invasion(web, js.grid(K=[0.5, 0.9, 3]), invader="Q")
    assert words(result.status) == ["ok"] * 3
    np.testing.assert_allclose([result.growth, result.P], [[-0.3, 0.1, 0.2], [0, 0, 2 / 3]], rtol=1e-10)


def test_a_stage_that_refills_at_a_kink_long_after_the_start():
    """Where β < 0.5, de Roos's juveniles all but vanish before births resume, and every member then settles."""
    model, space = js.catalog.deroos_maintenance, js.grid(mu=np.geomspace(0.005, 2, 24), beta=np.geomspace(0.1, 0.5, 9))
    fate, steady = js.attractor(model, space), js.equilibrium(model, space)
    assert steady.stable.all() and (js.labels(fate.regime) == "equilibrium").all()
    np.testing.assert_allclose(fate.J_mean, steady.J, rtol=1e-8)


def test_a_failure_in_large_units_is_not_growth_without_bound(failures_expected):
    """The prey never pass K unless they cooperate, and then they reach infinity in finite time."""

    @js.ode(state=dict(N=1.0, P=1.0), params=dict(K=1.2e11, help=0.0))
    def cells(t, y, p):
        eaten = y.N * y.P / (1e9 + y.N)
        return dict(N=y.N * (1 - y.N / p.K + p.help * y.N) - eaten, P=0.5 * eaten - 0.1 * y.P)

    fate = js.attractor(cells, js.table(K=[1.2e11, 2e9, 1.2e11], help=[0, 0, 1]))
    assert words(fate.regime) == ["unresolved", "cycle", "unbounded"]
    assert words(fate.status) == ["underflow", "ok", "ok"]


def test_a_fractional_power_at_zero_density(backend):
    """Gilpin and Ayala's harvested population grows from zero at r − E, and rests at K·(1 − E/r)^(1/θ)."""

    @js.ode(state=dict(N=10.0), params=dict(r=1.0, K=100.0, theta=0.5, E=0.2))
    def harvested(t, y, p):
        return dict(N=p.r * y.N * (1 - (y.N / p.K) ** p.theta) - p.E * y.N)

    every = js.equilibria(harvested, backend=backend)
    np.testing.assert_allclose([every.N, every.growth], [[0, 64], [0.8, -0.4]], rtol=1e-10)
    if backend == "fused":
        assert js.attractor(harvested.replace(E=1.3)).N_max == 0
