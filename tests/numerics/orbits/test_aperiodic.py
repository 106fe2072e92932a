"""Lyapunov exponents and weighted averages, for motions whose own are known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model.base import defaults
from jaxstage.numerics.integrate.control import Control
from jaxstage.numerics.orbits.aperiodic import average
from jaxstage.numerics.orbits.window import Window
from jaxstage.status import OK
from jaxstage.systems.kinds import plans_of


def averaged(model, end, backend="auto"):
    """The averages, as offsets from 1/2, and the exponents of four blocks."""
    system = plans_of(model, "attractor").system
    y = np.array([list(model.state.values())])
    ones = np.ones_like(y)
    last = Window(y, h=0.0, low=0 * ones, high=ones, peak=ones, amplitude=1.0, predicted_distance=0.0)
    values = {name: x[None] for name, x in defaults(model).items()}
    control = Control.of(0.0, float(end), 1e-9, None, 100_000, None)
    kernel = Kernel(average, (system,), block=8)
    averages, blocks = Runner(backend)(kernel, control, values, last, ones, items=np.arange(1, 5) / 4)
    assert averages.status == OK
    return averages, blocks.exponent[0]


def test_the_logistic_map_at_4_has_the_exponent_log_2_and_the_arcsine_law(backend):
    logistic = js.discrete(state=dict(x=0.3))(lambda t, y, p: dict(x=4 * y.x * (1 - y.x)))
    averages, blocks = averaged(logistic, 40_000, backend)
    np.testing.assert_allclose([*blocks, *averages.exponent], np.log(2), rtol=2e-3)
    assert [averages.mean.item(), averages.variance.item()] == pytest.approx([0, 1 / 8], abs=0.01)


def test_the_tangent_of_arnold_s_cat_map_turns_to_its_unstable_direction():
    cat = js.discrete(state=dict(x=0.3, z=0.1234))(lambda t, y, p: dict(x=(2 * y.x + y.z) % 1, z=(y.x + y.z) % 1))
    averages, blocks = averaged(cat, 400)
    golden = (1 + np.sqrt(5)) / 2
    np.testing.assert_allclose([*blocks[1:], *averages.exponent], 2 * np.log(golden), rtol=1e-12)
    np.testing.assert_allclose(averages.tangent[0], np.array([golden, 1]) / np.hypot(golden, 1), rtol=1e-12)


def test_on_a_circle_weighted_averages_converge_far_faster_than_plain_ones():
    @js.discrete(state=dict(x=1.0, z=0.0), signed=("x", "z"))
    def rotation(t, y, p):
        return dict(x=jnp.cos(1.0) * y.x - jnp.sin(1.0) * y.z, z=jnp.sin(1.0) * y.x + jnp.cos(1.0) * y.z)

    averages, blocks = averaged(rotation, 1000)  # a plain mean would be out by about 1 / 1000
    np.testing.assert_allclose([averages.mean[0], averages.variance[0]], [[-0.5] * 2, [0.5] * 2], atol=1e-8)
    np.testing.assert_allclose(blocks[1:], 0, atol=1e-14)


def test_a_flow_s_exponent_is_for_a_unit_of_time():
    inflow = js.ode(state=dict(x=0.2))(lambda t, y, p: dict(x=0.7 * (1 - y.x)))
    _, blocks = averaged(inflow, 8)
    np.testing.assert_allclose(blocks, -0.7, rtol=1e-6)
