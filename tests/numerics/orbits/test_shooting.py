"""Cycles, with their periods and multipliers, against closed forms."""

import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.numerics.integrate.control import Control
from jaxstage.numerics.orbits.shooting import confirm_cycle
from jaxstage.numerics.orbits.window import Window
from jaxstage.systems.kinds import plans_of

CONTROL = Control.of(0.0, np.inf, 1e-10, None, 10_000, None)


@js.ode(state=dict(x=1.0, z=0.0), params=dict(pull=1.0, omega=1.0), signed=("x", "z"))
def hopf(t, y, p):
    """The unit circle is a cycle of period 2π/omega, whose multiplier is exp(−2·pull·period)."""
    radial = p.pull * (1 - y.x**2 - y.z**2)
    return dict(x=radial * y.x - p.omega * y.z, z=radial * y.z + p.omega * y.x)


@js.discrete(state=dict(x=0.5), params=dict(r=3.2))
def logistic(t, y, p):
    return dict(x=p.r * y.x * (1 - y.x))


def shoot(model, y, period, backend="auto", **params):
    """From near a cycle whose states reach about 1. Each argument has a row a member."""
    system = plans_of(model, "attractor").system
    y, ones = np.array(y, float), np.ones((1, system.size))
    near = Window(y, h=0.0, low=0 * ones, high=ones, peak=ones, amplitude=1.0, predicted_distance=0.0)
    values = {name: np.atleast_1d(x).astype(float) for name, x in model.state.items() | model.params.items()}
    values |= {name: np.atleast_1d(x).astype(float) for name, x in params.items()}
    kernel = Kernel(confirm_cycle, (Residual(system),), block=8)
    return Runner(backend)(kernel, CONTROL, values, near, np.atleast_1d(period).astype(float))


def test_a_rough_return_is_refined_to_the_cycle_and_its_period():
    omega = np.array([0.1, 1, 30])
    cycle = shoot(hopf, [[0.62, 0.82]], 1.002 * 2 * np.pi / omega, omega=omega, pull=omega / 10)
    assert cycle.confirmed.all() and not cycle.lyapunov.any()
    np.testing.assert_allclose(cycle.period, 2 * np.pi / omega, rtol=1e-8)
    np.testing.assert_allclose(np.hypot(*cycle.y.T), 1, rtol=1e-8)


def test_a_flow_s_multiplier_is_sharp_enough_to_tell_1_001_from_0_999():
    multiplier = np.array([0.01, 0.999, 1.001, 2])
    cycle = shoot(hopf, [[1.001, 0]], 2 * np.pi, pull=-np.log(multiplier) / (4 * np.pi))
    np.testing.assert_allclose(np.hypot(*cycle.y.T), 1, rtol=1e-6)
    assert cycle.confirmed.tolist() == [True, True, False, False]


def test_a_neutral_cycle_is_kept_where_it_is():
    cycle = shoot(hopf, [[0.8, 0]], 1.001 * 2 * np.pi, pull=0)
    assert cycle.confirmed
    assert [*np.hypot(*cycle.y.T), *cycle.period] == pytest.approx([0.8, 2 * np.pi], rel=1e-8)


def test_two_laps_taken_for_one_show_the_shorter_period():
    cycle = shoot(hopf, [[1, 0]], [2 * np.pi, 4 * np.pi])
    assert cycle.early_return.gap[0] == np.inf and cycle.early_return.gap[1] < 1e-3
    assert cycle.early_return.time[1] == pytest.approx(2 * np.pi, rel=1e-4)


def test_a_spiral_is_no_cycle():
    assert not shoot(hopf, [[0.3, 0]], 2 * np.pi, pull=-0.01).confirmed


def test_the_logistic_map_s_two_cycle_and_its_multiplier(backend):
    r = np.array([3.1, 3.3, 3.44, 3.46])  # it doubles again at 1 + √6
    upper, multiplier = (r + 1 + np.sqrt((r + 1) * (r - 3))) / (2 * r), 4 + 2 * r - r**2
    cycle = shoot(logistic, 1.002 * upper[:, None], 2, backend, r=r)
    np.testing.assert_allclose(cycle.y[:, 0], upper, rtol=1e-11)
    np.testing.assert_allclose(np.exp(2 * cycle.lyapunov), np.abs(multiplier), rtol=1e-4)
    assert cycle.confirmed.tolist() == [True, True, True, False]
