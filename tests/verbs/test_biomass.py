"""The biomass model of de Roos and Persson, which rests just where its maturation rate is 0/0."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxstage as js
from tests.oracles import scipy_solution

BIOMASS = js.catalog.deroos_biomass
MORTALITIES = np.linspace(0.001, 0.025, 13)


def printed(net, death, z=0.01):
    return (net - death) / (1 - z ** (1 - death / net))


def with_a_guard(net, death, z=0.01):
    x = 1 - death / net
    safe = jnp.where(x == 0, 1, x)
    return net / jnp.where(x == 0, -np.log(z), -jnp.expm1(safe * np.log(z)) / safe)


def equal_stages(R, J, A, mu, maturation, xp):
    intake = 0.1 * R / (3 + R)
    net = intake / 2 - 0.01
    maturing = xp.where(net > 0, maturation(net, mu), 0) * J
    births, starving = xp.maximum(net, 0) * A, xp.minimum(net, 0) * A
    return 0.1 * (10 - R) - intake * (J + A), births + (net - mu) * J - maturing, maturing + starving - mu * A


def written_with(maturation):
    @js.ode(state=BIOMASS.state, params=dict(mu=0.0015))
    def biomass(t, y, p):
        return dict(zip("RJA", equal_stages(y.R, y.J, y.A, p.mu, maturation, jnp)))

    return biomass


MODELS = dict(catalog=BIOMASS, printed=written_with(printed), guarded=written_with(with_a_guard))


def juveniles(mu):
    """Net production equals mortality, and the share of juveniles is ln z / (ln z − 1)."""
    intake = 2 * (mu + 0.01)
    resource = 3 * intake / (0.1 - intake)
    return 0.1 * (10 - resource) / intake * np.log(0.01) / (np.log(0.01) - 1)


@pytest.mark.parametrize("name", MODELS)
def test_equal_stages_have_the_closed_form(name):
    found = js.sensitivity(MODELS[name], js.grid(mu=MORTALITIES), wrt="mu")
    np.testing.assert_allclose(found.J, juveniles(MORTALITIES), rtol=1e-10)
    np.testing.assert_allclose(found.d_J.squeeze(), juveniles(MORTALITIES + 1e-30j).imag / 1e-30, rtol=1e-9)


def test_unequal_stages_replace_themselves():
    """A newborn's biomass grows by z^(d/ν − 1) until it matures, and each unit of that then gives ν_A / d_A."""

    def lifetime_reproduction(R, q):
        net_J, net_A = (0.05 * share * R / (3 + R) - 0.01 for share in (1, q))
        return 0.01 ** (0.0035 / net_J - 1) * net_A / 0.0025

    found = js.equilibrium(BIOMASS.replace(mu_J=0.002, mu_A=0.001), js.grid(q=[0.7, 1.5]))
    expected = [brentq(lambda R, q=q: lifetime_reproduction(R, q) - 1, 0.76, 10, xtol=1e-14) for q in (0.7, 1.5)]
    np.testing.assert_allclose(found.R, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["catalog", "printed"])
def test_derivatives_pass_through_starvation_and_on_to_the_equilibrium(name):
    """As net production passes zero, the divisor of the maturation rate overflows."""

    def path(mu):
        with np.errstate(over="ignore"):
            return scipy_solution(lambda t, y: equal_stages(*y, mu, printed, np), [2, 50, 10], 60)(60)[1]

    found = js.sensitivity(MODELS[name].replace(J=50, mu=0.005), wrt="mu", t=[60, 20_000]).d_J.squeeze()
    expected = (path(0.005 + 1e-7) - path(0.005 - 1e-7)) / 2e-7, juveniles(0.005 + 1e-30j).imag / 1e-30
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_branch_that_jumps_beyond_its_threshold_adds_nothing_to_a_derivative():
    """The rate is continuous, but its formula is 1 just under the threshold. N is inversely proportional to a."""

    @js.ode(state=dict(x=1.0, N=0.0), params=dict(a=1.0), signed=("x",))
    def fading(t, y, p):
        return dict(x=-p.a + 0 * y.x, N=jnp.where(y.x > 0.3, (1 - jnp.tanh(0.1 / (y.x - 0.3))) / 2, 0))

    found = js.sensitivity(fading, js.grid(a=np.linspace(1, 3, 200)), wrt="a", t=2)
    np.testing.assert_allclose(found.d_N.squeeze(), -found.N / found.a, rtol=1e-5)
