"""Each stepper by itself: its order, its error estimate, and what a Rosenbrock step makes of a block Jacobian."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstage.engine import Kernel, Runner
from jaxstage.numerics.integrate.fields import Role
from jaxstage.numerics.integrate.steppers import StepRequest
from jaxstage.numerics.integrate.steppers.diffrax_solvers import DiffraxStepper
from jaxstage.numerics.integrate.steppers.dopri8 import DOPRI8
from jaxstage.numerics.integrate.steppers.rodas5p import RODAS5P


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def one_step(stepper, field, y, h, roles, t=0.0):
    t, y = jnp.asarray(t), tuple(map(jnp.asarray, y))
    tolerances = tuple(1e-13 * jnp.abs(x) + 1e-290 for x in y)
    return stepper.step(StepRequest(field, t, jnp.asarray(h), y, field(t, y), tolerances, roles))


def riccati(t, y):
    """Nonlinear, coupled and dependent on time. Its solution is `exact`."""
    return y[0] ** 2 * jnp.cos(t), y[1] * y[0] * jnp.cos(t) + 1 / (1 - jnp.sin(t))


def exact(t):
    return np.array([1, 1 + t]) / (1 - np.sin(t))


@pytest.mark.parametrize(
    ("stepper", "order", "h"),
    [
        (DOPRI8, 8, 0.16),
        (RODAS5P, 5, 0.02),
        (DiffraxStepper(diffrax.Bosh3()), 3, 0.005),
        (DiffraxStepper(diffrax.Kvaerno3()), 3, 0.005),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_error_and_its_estimate_have_their_orders(stepper, order, h):
    take = jax.jit(lambda h: one_step(stepper, riccati, exact(0.1), h, (Role.DENSITY,) * 2, t=0.1))
    long, short = take(h), take(h / 2)
    errors = np.abs(np.array(long.y) - exact(0.1 + h)).max(), np.abs(np.array(short.y) - exact(0.1 + h / 2)).max()
    estimates = np.abs(long.error).max(), np.abs(short.error).max()
    assert np.log2(errors[0] / errors[1]) > order + 0.5
    assert np.log2(estimates[0] / estimates[1]) == pytest.approx(stepper.order, abs=0.7)
    assert errors[1] < estimates[1]


def test_a_rosenbrock_step_damps_every_decaying_mode():
    rates = -np.geomspace(1e-2, 1e12, 30)[:, None] * np.exp(1j * np.linspace(0, np.pi / 2, 7))

    def amplification(a, b):
        def field(t, y):
            return a * y[0] - b * y[1], b * y[0] + a * y[1]

        return jnp.hypot(*one_step(RODAS5P, field, (1.0, 0.0), 1.0, (Role.SIGNED,) * 2).y)

    factors = jax.jit(jax.vmap(amplification))(rates.real.ravel(), rates.imag.ravel()).reshape(rates.shape)
    assert factors.max() <= 1 + 1e-12
    assert factors[-1].max() < 1e-9


def test_tangents_and_integrals_are_solved_as_the_whole_matrix_would_be():
    def rates(x):
        return jnp.array([x[0] * (1 - x[1]), 50 * (x[0] ** 2 - x[1])])

    def field(t, parts):
        x, tangents, _ = parts
        return rates(x), tangents @ jax.jacfwd(rates)(x).T, x[0] * x[1] * t

    y = np.array([0.7, 0.4]), np.random.default_rng(0).normal(size=(3, 2)), 0.3

    def both_ways(h):
        layouts = (Role.DENSITY, Role.TANGENT, Role.INTEGRAL), (Role.SIGNED,) * 3
        return [one_step(RODAS5P, field, y, h, roles, t=1.0) for roles in layouts]

    by_blocks, whole = Runner("fused")(Kernel(both_ways), np.array([0.01, 0.2]))
    for ours, theirs in zip(by_blocks.y, whole.y):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize("size", [3, 20])
def test_a_large_density_leaves_no_rounding_error_in_a_tiny_or_absent_one(size):
    """Each state feeds the next strongly, so pivots by size alone would take the tiny ones from the large."""
    x = np.append([0, 1e-200], np.ones(size - 2))

    def field(t, y):
        return (-y[0] + 1e4 * jnp.append(0, y[0][:-1]) * (np.arange(size) < 3),)

    (new,) = jax.jit(lambda: one_step(RODAS5P, field, (x,), 0.01, (Role.DENSITY,)).y)()
    assert new[0] == 0
    np.testing.assert_allclose(new[1:], x[1:] * np.exp(-0.01), rtol=1e-12)


def test_the_continuous_extension_has_order_seven():
    places = np.linspace(0, 1, 11)

    def path(h):
        step = one_step(DOPRI8, riccati, exact(0.1), h, (Role.DENSITY,) * 2, t=0.1)
        interpolant = DOPRI8.interpolant(riccati, 0.1, h, tuple(exact(0.1)), step, riccati(0.1 + h, step.y))
        return jnp.stack(jax.vmap(interpolant.at)(places)), jnp.stack(step.error)

    sizes = np.array([0.16, 0.08])
    paths, estimates = Runner("fused")(Kernel(path), sizes)
    errors = [np.abs(found - [*zip(*map(exact, 0.1 + h * places))]).max() for found, h in zip(paths, sizes)]
    assert np.log2(errors[0] / errors[1]) > 7.5
    assert (errors < 3 * np.abs(estimates).max(1)).all()
