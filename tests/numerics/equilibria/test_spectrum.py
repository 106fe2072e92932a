"""Which eigenvalue leads, and what rounding error may not decide."""

import jax
import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.numerics.equilibria.spectrum import Spectrum
from jaxstage.numerics.growth import ContinuousGrowth, DiscreteGrowth
from jaxstage.systems.kinds import plans_of

FLOW, MAP = ContinuousGrowth(), DiscreteGrowth()
THIRD = np.exp(2j * np.pi / 3)


@jax.jit(static_argnums=0)
def described(law, eigenvalues):
    spectrum = Spectrum.of(eigenvalues, law)
    return spectrum.growth, law.frequency(spectrum.leading), spectrum.is_repeated


@pytest.mark.parametrize(
    ("law", "eigenvalues", "growth", "frequency", "is_repeated"),
    [
        pytest.param(FLOW, [-5, -1 - 2j, -1 + 2j], -1, 2, False, id="the rightmost leads a flow"),
        pytest.param(MAP, [0.9, -2, 0.5], np.log(2), np.pi, False, id="the largest leads a map"),
        pytest.param(FLOW, [-1 + 2j, -1 - 2j, -1 - 1e-15], -1, 0, False, id="of a tie, the slowest"),
        pytest.param(MAP, [2 * THIRD, 2, 2 / THIRD], np.log(2), 0, False, id="a cyclic matrix"),
        pytest.param(FLOW, [1e-16 + 1j, 1e-16 - 1j, -1], 0, 1, False, id="a centre is neutral"),
        pytest.param(MAP, [THIRD * (1 + 4e-16), 1 / THIRD, 0], 0, 2 * np.pi / 3, False, id="so is a rotation"),
        pytest.param(FLOW, [1e-11 + 1j, 1e-11 - 1j, -1], 1e-11, 1, False, id="slow growth is growth"),
        pytest.param(FLOW, [-1 + 1e-13j, -2, -3], -1, 0, False, id="rounding makes no oscillation"),
        pytest.param(FLOW, [-1, -1 - 2e-8, -3], -1, 0, True, id="a double eigenvalue, split by rounding"),
        pytest.param(FLOW, [-1, -3, -3], -1, 0, False, id="a double one that does not lead"),
    ],
)
def test_the_leading_eigenvalue(law, eigenvalues, growth, frequency, is_repeated):
    found = [x.item() for x in described(law, np.array(eigenvalues, complex))]
    assert found == pytest.approx([growth, frequency, is_repeated], rel=1e-13, abs=0)


def measures(residual, values, y):
    return residual.system.stability(residual, y, values).measures


@pytest.mark.parametrize(("declare", "exponent"), [(js.ode, lambda z: z), (js.discrete, np.log)], ids=["ode", "map"])
def test_stability_matches_lapack_however_unequal_the_states_are(declare, exponent):
    generator = np.random.default_rng(0)
    matrices, sizes = generator.normal(size=(64, 3, 3)), 10 ** generator.uniform(-12, 12, (64, 3))
    model = declare(state=dict(x=np.ones(3)), params=dict(A=np.eye(3)))(lambda t, y, p: dict(x=p.A @ y.x))
    values = dict(x=sizes, A=matrices * sizes[:, :, None] / sizes[:, None])
    found = Runner("auto")(Kernel(measures, (Residual(plans_of(model, "equilibrium").system),)), values, sizes)

    exponents = exponent(np.linalg.eigvals(matrices))
    leading = exponents[np.arange(64), exponents.real.argmax(1)]
    np.testing.assert_allclose(found["growth"], leading.real, atol=1e-11)
    np.testing.assert_allclose(found["frequency"], np.abs(leading.imag), atol=1e-11)
