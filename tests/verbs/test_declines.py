"""A species that drifts too slowly to get anywhere within the budget, beside others that never settle."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.searches.regimes.trends import clearest_trend, trend_of
from tests.oracles import words


@js.discrete(state=dict(x=0.3, w=1.0), params=dict(r=3.0, gain=0.0, crowding=0.0, inflow=0.0))
def passenger(t, y, p):
    """The mean of x is exactly 1 in every regime, so that w grows at `gain` when it is rare."""
    w = y.w * jnp.exp(0.1 * (y.x - 1) + p.gain - p.crowding * y.w) + p.inflow
    return dict(x=y.x * jnp.exp(p.r * (1 - y.x)), w=w)


@pytest.mark.parametrize(("r", "regime"), [(3, "chaos"), (2.3, "cycle")])
def test_the_sign_of_a_tiny_growth_decides(r, regime):
    gain = np.array([-1e-3, -1e-5, -2e-7, 1e-6, 1e-4])
    result = js.attractor(passenger.replace(r=r), js.table(gain=gain, crowding=4 * np.maximum(gain, 0)))
    assert words(result.regime) == [regime] * 5
    assert result.w_persists.values.tolist() == (gain > 0).tolist()
    np.testing.assert_allclose(result.w_mean, 0.25 * (gain > 0), rtol=0.01)


def test_a_decline_that_ends_at_a_trickle_of_immigrants():
    result = js.attractor(passenger.replace(gain=-1e-5, inflow=1e-15))
    assert result.w_persists and result.w_mean.item() == pytest.approx(1e-10, rel=0.02, abs=0)


def test_a_species_that_neither_gains_nor_loses_persists():
    assert js.attractor(passenger).w_persists


def test_a_budget_of_time_that_is_too_short_gives_no_guess():
    result = js.attractor(passenger.replace(gain=-1e-5), t=100_000)
    assert words(result.regime) == "unresolved" and not result.w_persists


def test_a_species_with_stages_beside_a_torus():
    @js.discrete(state=dict(x=0.3, before=0.2, J=1.0, A=1.0), params=dict(loss=0.0, crowding=0.0))
    def delayed(t, y, p):
        weather, kept = y.x / y.before, jnp.exp(-p.loss - p.crowding * y.A)
        stages = dict(J=weather * (kept * y.A + y.J) / 2, A=weather * (y.J + y.A) / 2)
        return dict(x=2.15 * y.x * (1 - y.before), before=y.x, **stages)

    result = js.attractor(delayed, js.table(loss=[0, 1e-8, 1e-5, -1e-6], crowding=[0, 0, 0, 1e-5]))
    assert words(result.regime) == ["quasiperiodic"] * 4
    assert result.J_persists.values.tolist() == result.A_persists.values.tolist() == [True, False, False, True]
    assert result.A_mean[3] == pytest.approx(0.1, rel=0.01)


@pytest.mark.slow
def test_the_slightly_better_of_two_top_predators_takes_all():
    @js.ode(state=dict(x=0.8, y=0.2, top=[4.0, 4.0]), params=dict(edge=0.0, crowding=0.0))
    def chain(t, s, p):
        grazed, hunted = 5 * s.x / (1 + 3 * s.x) * s.y, 0.1 * s.y / (1 + 2 * s.y)
        top = (hunted - 0.01 + jnp.array([p.edge, 0]) - p.crowding * s.top) * s.top
        return dict(x=s.x * (1 - s.x) - grazed, y=grazed - hunted * s.top.sum() - 0.4 * s.y, top=top)

    result = js.attractor(chain, js.table(edge=[0, 1e-7, -1e-6, 1e-6], crowding=[0, 0, 0, 3e-7]))
    assert words(result.regime) == ["chaos"] * 4
    assert result.top_persists.values.tolist() == [[True, True], [True, False], [False, True], [True, True]]
    np.testing.assert_allclose(result.top_mean.sum("top_index"), result.top_mean[0].sum(), rtol=0.005)
    # Both grow at the same mean rate, which is zero, so crowding makes up for the edge.
    shares = (result.top_mean[0].sum().item() + np.array([1, -1]) * 1e-6 / 3e-7) / 2
    np.testing.assert_allclose(result.top_mean[3], shares, rtol=0.02)


def test_noise_is_seldom_taken_for_a_drift_and_a_random_walk_is_not_steady():
    noise = np.random.default_rng(0).normal(size=(20_000, 32, 1))
    assert trend_of(noise, 0).drifts.mean() < 5e-4
    assert trend_of(noise + np.linspace(0, 8, 32)[:, None], 0).drifts.mean() > 0.999
    walk = trend_of(noise.cumsum(1), 0)
    assert walk.drifts.mean() > 0.95 and walk.is_steady.mean() < 1e-3


def test_a_ratio_shows_a_drift_that_the_noise_hides():
    noise = np.random.default_rng(1).normal(size=(1, 32, 1))
    trend, references = clearest_trend(noise - np.outer(np.linspace(0, 0.01, 32), [0, 1]), 1e-6)
    assert references.tolist() == [[-1, 0]] and trend.change[0, 1] == pytest.approx(-0.01)
