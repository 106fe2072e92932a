"""Judges whether rounding in a model's formula has spoilt the steps of a trajectory. See `numerics.rounding`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.rounding import WORST_ERROR, doubts
from ...model.tracing import Parts
from ..arrays import Flag, Number, Scalar
from ..rounding import MATTERS, derivative_scales, max_relative_error
from ..trees import larger, smaller
from .control import Control
from .dynamics import Dynamics
from .underflow import UNDERFLOW_FLOOR

# The relative error that rounding may cause in one step of a map. It is what an ODE's step is allowed by default.
_WORST_STEP = 1e-8


class Stride(NamedTuple):
    """A step of the size `h` from the time `t`."""

    t: Scalar
    h: Number
    old: Parts
    new: Parts


def _sizes(dynamics: Dynamics, y: Parts) -> Parts:
    """The scale against which the error in each state and each tangent is measured, given their magnitudes `y`."""
    states, *groups = dynamics.groups(y)
    floors = sum((derivative_scales(group, states) for group in groups), ())
    if dynamics.tangents_are_results:  # an elasticity is no measure for a parameter that is tiny
        own = map(smaller, dynamics.tangent_floors(y, (), jnp.zeros(())), states * len(groups))
        floors = tuple(a + b for a, b in zip(floors, own))
    return states + tuple(x + MATTERS * floor for x, floor in zip(dynamics.tangents(y), floors))


def _step_error(dynamics: Dynamics, step: Stride, least: Number) -> Scalar:
    """max h·δf / (scale + least), for the rounding error δf in f. A part that stays exactly zero has no error."""
    t, h, old, new = jax.lax.stop_gradient(step)
    y = dynamics.without_integrals(tuple(jnp.abs(a) + jnp.abs(b) for a, b in zip(old, new)))
    errors = doubts(dynamics.field, t, dynamics.without_integrals(old))
    present = tuple(jnp.where(x == 0, 0, h * error) for x, error in zip(y, errors))
    return max_relative_error(present, tuple(size + least for size in _sizes(dynamics, y)))


def after_step(
    dynamics: Dynamics, control: Control, so_far: Number, step: Stride, floor: Number
) -> tuple[Number, Flag]:
    """The relative error of an ODE's steps so far, with this one's, and whether that is too much.

    The sum does not grow as the steps shorten, so noise that the solver has struggled through still counts.
    """
    total = so_far + _step_error(dynamics, step, floor + control.atol / control.rtol)
    return total, total > larger(control.rtol, WORST_ERROR)


def is_step_spoilt(dynamics: Dynamics, t: Scalar, old: Parts, new: Parts) -> Flag:
    """Whether the relative rounding error in one step of a map is too large."""
    return _step_error(dynamics, Stride(t, 1.0, old, new), UNDERFLOW_FLOOR) > _WORST_STEP
