"""The closest return of a trajectory to its start."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model.base import defaults
from jaxstage.numerics.integrate.control import Control
from jaxstage.numerics.integrate.loop import integrate
from jaxstage.systems.kinds import plans_of


@js.ode(state=dict(x=1.0, z=0.0, rare=1e-9), params=dict(omega=1.0, damping=0.0, loss=0.0), signed=("x", "z"))
def spiral(t, y, p):
    return dict(x=-p.damping * y.x - p.omega * y.z, z=p.omega * y.x - p.damping * y.z, rare=-p.loss * y.rare)


@js.discrete(state=dict(x=1.0, z=0.0), params=dict(turns=0.25), signed=("x", "z"))
def rotation(t, y, p):
    cos, sin = jnp.cos(2 * np.pi * p.turns), jnp.sin(2 * np.pi * p.turns)
    return dict(x=cos * y.x - sin * y.z, z=sin * y.x + cos * y.z)


def follow(system, control, values):
    flow = system.flow(system.dynamics(values), control)
    section = system.recurrence.section(system.densities, system.initial(values), np.ones(system.size), True, 1.0)
    (best,) = integrate(flow, flow.init(system.equations.initial(values)), control.end, [section]).records
    return best._replace(normal=())


def closest_return(model, end, **params):
    values = {name: np.atleast_1d(x).astype(float) for name, x in {**defaults(model), **params}.items()}
    control = Control.of(0.0, float(end), 1e-10, None, 10_000, None)
    return Runner("auto")(Kernel(follow, (plans_of(model, "attractor").system,)), control, values)


def test_a_cycle_returns_after_one_period_and_not_a_multiple():
    omega = np.array([1, 2, 7])
    best = closest_return(spiral, 20, omega=omega)
    np.testing.assert_allclose(best.time, 2 * np.pi / omega, rtol=1e-4)
    assert (best.gap < 1e-4).all() and (best.laps == 1).all()
    assert best.crossings.tolist() == [3, 6, 22]  # in one direction only


def test_a_spiral_s_gap_is_what_it_loses_in_a_lap():
    best = closest_return(spiral, 20, damping=0.01)
    assert best.gap == best.first_gap == pytest.approx(1 - np.exp(-0.01 * 2 * np.pi), rel=2e-3)


def test_a_rare_species_that_is_dying_out_does_not_hide_the_cycle():
    best = closest_return(spiral, 20, loss=[0, 0.5, -0.5])
    assert best.fading[:, 2].tolist() == [False, True, False]
    assert (best.gap < 1e-4).tolist() == [True, True, False]


def test_a_rational_rotation_returns_after_its_denominator():
    best = closest_return(rotation, 100, turns=[1 / 2, 2 / 7, 5 / 31])
    assert best.time.tolist() == [2, 7, 31] and (best.gap < 1e-13).all()


def test_the_golden_rotation_comes_closest_at_a_fibonacci_number_and_never_repeats():
    golden = (np.sqrt(5) - 1) / 2
    best = closest_return(rotation, 1000, turns=golden)
    assert best.time in (377, 610, 987)
    assert best.gap == pytest.approx(np.abs(np.sin(2 * np.pi * golden * best.time)), rel=1e-8)
