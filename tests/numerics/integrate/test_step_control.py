"""The small parts of an adaptive step: the choice of its size, and the cubic through its ends."""

import jax
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from jaxstage.numerics.integrate import step_size
from jaxstage.numerics.integrate.hermite import Cubic


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("order", [2, 5, 8])
def test_the_next_step_would_just_pass(order):
    errors = np.geomspace(0.05, 10, 50)
    predicted = errors * np.asarray(step_size.next_step(np.ones(50), errors, order)) ** order
    assert (predicted < 1).all() and (predicted > 0.7**order).all()


def test_an_unusable_step_shrinks_and_an_exact_one_grows():
    shrunk, grown = step_size.next_step(np.ones(2), np.array([np.inf, 0]), 5)
    assert 0 < shrunk < 0.5 and 2 < grown < np.inf


@pytest.mark.parametrize("scale", [1, 1e-200])
def test_a_cubic_finds_its_turning_points_at_any_scale(scale):
    slope = Polynomial.fromroots([0.2, 0.7]) * scale
    path = slope.integ(k=scale)
    cubic = Cubic.through(*map(np.float64, (path(0), path(1), slope(0), slope(1))))
    found = sorted((float(place), float(value)) for place, value in cubic.turning_points())
    np.testing.assert_allclose(found, [(0.2, path(0.2)), (0.7, path(0.7))], rtol=1e-12)


def test_a_cubic_finds_where_it_crosses_zero():
    cubic = Cubic.through(*map(np.float64, (np.sin(-0.2), np.sin(0.3), 0.5 * np.cos(-0.2), 0.5 * np.cos(0.3))))
    assert cubic.root() == pytest.approx(0.4, abs=1e-4)
