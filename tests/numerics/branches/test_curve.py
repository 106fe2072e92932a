"""The corrector on the unit circle, where a pseudo-arclength step has a closed form."""

import jax
import numpy as np
import pytest

import jaxstage as js
from jaxstage.numerics.branches import curve
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.systems.kinds import plans_of

FRAME = curve.Frame(low=-2.0, high=2.0, floor=np.array([0.1]))


@js.ode(state=dict(x=1.0), params=dict(a=0.0), signed=("x",))
def circle(t, y, p):
    return dict(x=1 - y.x**2 - p.a**2)


def corrected(z, direction, length):
    residual = Residual(plans_of(circle, "continuation").system)
    return curve.Curve(residual, "a", dict(x=1.0, a=0.0), np.array([True]), FRAME).corrected(z, direction, length)


def on_circle(angle):
    """A point, and the tangent there. The folds are at ±π/2."""
    return np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])


def exact_step(z, direction, length):
    """Where the line through the prediction, normal to the direction in units of arclength, meets the circle."""
    units = FRAME.units(z, np)
    heading = direction / units / np.linalg.norm(direction / units)
    predicted, across = z + length * heading * units, np.array([-heading[1], heading[0]]) * units
    moves = np.roots([across @ across, 2 * predicted @ across, predicted @ predicted - 1])
    return predicted + moves[np.abs(moves).argmin()] * across


@pytest.mark.parametrize("angle", [0.3, np.pi / 2 - 1e-3, np.pi / 2, 2.5, -np.pi / 2])
def test_a_step_lands_on_the_curve_with_its_tangent_even_at_a_fold(angle):
    z, direction = on_circle(angle)
    end = jax.jit(corrected)(z, direction, 0.02)
    assert end.converged
    np.testing.assert_allclose(end.z, exact_step(z, direction, 0.02), atol=1e-14)
    _, tangent = on_circle(np.arctan2(end.z[1], end.z[0]))
    np.testing.assert_allclose(end.tangent / np.linalg.norm(end.tangent), tangent, atol=1e-10)


def test_each_iteration_squares_the_error(monkeypatch):
    z, direction = on_circle(0.3)
    errors = []
    for iterations in range(4):
        monkeypatch.setattr(curve, "_MOST_ITERATIONS", iterations)
        end = jax.jit(lambda z: corrected(z, direction, 0.1))(z)  # a new function, so that it is traced again
        errors.append(np.linalg.norm(end.z - exact_step(z, direction, 0.1)))
    orders = np.diff(np.log(errors))[1:] / np.diff(np.log(errors))[:-1]
    np.testing.assert_allclose(orders, 2, atol=0.1)


def test_a_plane_that_misses_the_curve_does_not_converge():
    assert not jax.jit(corrected)(*on_circle(0.3), 0.5).converged


def test_units_are_relative_above_the_floor_and_at_the_low_end_of_a_positive_span():
    frame = curve.Frame(low=1.0, high=1001.0, floor=np.array([0.5]))
    units = frame.units(np.array([[0.0, 2.0], [99.5, 900.0]]), np)
    np.testing.assert_array_equal(units, [[2, 10], [400, 1000]])
