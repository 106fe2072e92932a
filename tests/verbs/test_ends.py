"""Ends on a line of equilibria: epidemics that burn out, and batch cultures."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import jaxstage as js
from tests.oracles import scipy_solution, words


@js.ode(state=dict(s=1.0, i=1e-6, r=0.0), params=dict(R0=3.0, waning=0.0))
def sir(t, y, p):
    new, lapsed = p.R0 * y.s * y.i, p.waning * y.r
    return dict(s=lapsed - new, i=new - y.i, r=y.i - lapsed)


def spared(R0, s=1.0, i=1e-6):
    """The final-size equation, ln(s∞ / s) = R0 (s∞ − s − i)."""
    return -lambertw(-R0 * s * np.exp(-R0 * (s + i))).real / R0


def test_an_epidemic_ends_at_its_final_size_however_small_its_start():
    generator = np.random.default_rng(0)
    R0, i = np.exp(generator.uniform(-1, 4, 200)), 10 ** generator.uniform(-40, -1, 200)
    result = js.attractor(sir, js.table(R0=R0, i=i))
    assert set(words(result.regime)) == {"equilibrium"} and not result.lyapunov.any()
    np.testing.assert_allclose(result.s_mean, spared(R0, i=i), rtol=1e-6)
    assert result.s_persists.all() and not result.i_persists.any()


def test_a_lull_is_no_end():
    result = js.attractor(sir, js.grid(waning=[0.01]))
    assert result.i_persists.item() and result.s_mean.item() == pytest.approx(1 / 3)


def test_without_a_case_nothing_moves():
    result = js.attractor(sir.replace(i=0), js.grid(r=[0, 0.5]))
    assert (result.s_mean == 1).all() and not result.lyapunov.any()


def test_the_final_size_has_derivatives_but_for_a_cause_that_ends_the_line():
    R0, step = np.array([0.5, 1.5, 8]), 1e-6
    result = js.sensitivity(sir.replace(i=0.01), js.grid(R0=R0), wrt=("R0", "i", "waning"), on="attractor")
    by_R0 = (spared(R0 + step, i=0.01) - spared(R0 - step, i=0.01)) / (2 * step)
    by_i = (spared(R0, i=0.01 + step) - spared(R0, i=0.01 - step)) / (2 * step)
    np.testing.assert_allclose(result.d_s_mean, np.stack([by_R0, by_i, R0 * np.nan], 1), rtol=1e-6)
    assert not result.isolated.any() and not result.d_i_mean.sel(wrt="R0").any()


@pytest.mark.parametrize("on", ["auto", "equilibrium"])
def test_a_disease_invades_the_population_that_it_finds(on):
    result = js.invasion(sir, js.table(s=[1, 0.6, 0.2], r=[0, 0.4, 0.8]), invader="i", on=on)
    np.testing.assert_allclose(result.growth, [2, 0.8, -0.4], rtol=1e-12)
    np.testing.assert_allclose(result.r, [0, 0.4, 0.8])
    assert result.residents_stable.all()


def test_a_second_strain_meets_those_that_the_first_has_spared():
    @js.ode(state=dict(s=1.0, i=1e-6, j=1e-60), params=dict(R0=3.0))
    def strains(t, y, p):
        return dict(s=-y.s * (2 * y.i + p.R0 * y.j), i=(2 * y.s - 1) * y.i, j=(p.R0 * y.s - 1) * y.j)

    R0 = np.array([1.5, 6])
    np.testing.assert_allclose(js.invasion(strains, js.grid(R0=R0), invader="j").growth, R0 * spared(2) - 1, rtol=1e-7)
    # The long lull before a slow second wave is not the end.
    late = js.attractor(strains.replace(j=1e-200), js.grid(R0=[5.2]))
    np.testing.assert_allclose(late.s_mean, spared(5.2, spared(2), 0), rtol=1e-6)


def test_a_batch_culture_with_death_and_a_yield_that_varies():
    @js.ode(state=dict(S=10.0, X=0.1), params=dict(death=0.0))
    def culture(t, y, p):
        growth = y.S / (2 + y.S) * y.X
        return dict(S=-(1 + y.S) * growth, X=growth - p.death * y.X)

    result = js.attractor(culture, js.grid(death=[0, 0.4]))
    assert (result.S_mean[0], result.X_mean[1]) == (0, 0)
    assert result.X_mean[0] == pytest.approx(0.1 + np.log(11), rel=1e-7)
    path = scipy_solution(
        lambda t, y: np.array([-1 - y[0], 1]) * y.prod() / (2 + y[0]) - [0, 0.4 * y[1]], [10, 0.1], 300
    )
    assert result.S_mean[1] == pytest.approx(path(300)[0], rel=1e-7)


def test_a_substrate_that_is_used_up_ever_more_slowly():
    @js.ode(state=dict(S=3.0, X=0.5), params=dict(n=2.0))
    def sigmoid(t, y, p):
        uptake = y.S**p.n / (1 + y.S**p.n) * y.X
        return dict(S=-uptake, X=uptake / 2)

    result = js.attractor(sigmoid, js.grid(n=[1.5, 2, 4]))
    assert not result.S_mean.any()
    np.testing.assert_allclose(result.X_mean, 2, rtol=1e-10)


def test_an_epidemic_in_whole_steps():
    @js.discrete(state=dict(s=1.0, i=1e-6), params=dict(R0=3.0))
    def chain(t, y, p):
        return dict(s=y.s * jnp.exp(-p.R0 * y.i), i=-y.s * jnp.expm1(-p.R0 * y.i))

    R0 = np.array([0.5, 1.2, 3, 30])
    np.testing.assert_allclose(js.attractor(chain, js.grid(R0=R0)).s_mean, spared(R0), rtol=1e-10)
    np.testing.assert_allclose(js.invasion(chain, js.grid(R0=R0), invader="i").growth, np.log(R0), rtol=1e-12)


def test_neutral_competitors_end_where_their_start_leads():
    @js.ode(state=dict(A=0.5, B=2.0))
    def alike(t, y, p):
        room = 1 - (y.A + y.B) / 6
        return dict(A=2 * y.A * room, B=y.B * room)

    B = (np.sqrt(1 + 3) - 1) * 4  # A = B² / 8 throughout, and A + B = 6 at the end
    result = js.attractor(alike)
    np.testing.assert_allclose([result.A_mean, result.B_mean], [6 - B, B], rtol=1e-8)


@pytest.mark.slow
def test_an_epidemic_with_seasons():
    @js.ode(state=dict(s=1.0, i=1e-3), params=dict(R0=2.0), period=2)
    def seasonal(t, y, p):
        new = p.R0 * (1 + 0.5 * jnp.cos(jnp.pi * t)) * y.s * y.i
        return dict(s=-new, i=new - y.i)

    def final(R0):
        def rates(t, y):
            new = R0 * (1 + 0.5 * np.cos(np.pi * t)) * y[0] * y[1]
            return [-new, new - y[1]]

        return scipy_solution(rates, [1, 1e-3], 80)(80)[0]

    result = js.sensitivity(seasonal, wrt="R0", on="attractor")
    assert words(result.regime) == "equilibrium" and result.s_mean == pytest.approx(final(2), rel=1e-8)
    assert result.d_s_mean.item() == pytest.approx((final(2.0001) - final(1.9999)) / 2e-4, rel=1e-6)
    assert js.invasion(seasonal, invader="i").growth == pytest.approx(1)
