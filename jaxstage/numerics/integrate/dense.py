"""A trajectory at many times, which interpolates within a step where the times are closer than the steps need be.

An item is a group of times. Lanes step at their own pace through a group, and each step fills in the times that it
passes. A member lands on each time, as it does in `trajectory`, wherever interpolating would not pay or not be right.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..streams import Stream
from ..trees import Flag, choose, loop, only_if
from . import filling
from .adaptive import AdaptiveIntegrator
from .agenda import same_time
from .control import Control
from .integrator import Point
from .smooth import Attempt, SmoothIntegrator
from .steppers import Stepper
from .steppers.runge_kutta import ExplicitPair
from .trajectory import Outcome
from .underflow import UNDERFLOW_FLOOR

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# The times in a group. Every step evaluates its interpolant at all of them, and at least one step ends at the last.
# Groups of 16 are faster only where a step could pass dozens of times, and are a third slower elsewhere.
GROUP = 8
# An interpolated step costs about as much as two plain ones, so it must pass at least this many times.
_FEWEST_PASSED = 2
# The interpolant's error is under the step's, which is relative to the larger end. So it is relative to each value
# too, if no density changes by more than this factor. At usual tolerances only one that fills from zero does.
_LARGEST_CHANGE = 8.0
# A step that cannot be interpolated is taken again at this share of its size, until it passes too few times.
_SHORTENING = 0.5


class Filled(NamedTuple):
    """A point, and the states at those times of its group that it has reached, along a first axis."""

    point: Point
    states: Parts


def grouped(times: np.ndarray) -> np.ndarray:
    """A row for each group. The last is filled up with the last time."""
    return np.pad(times, (0, -len(times) % GROUP), "edge").reshape(-1, GROUP)


def can_interpolate(stepper: Stepper) -> bool:
    return isinstance(stepper, ExplicitPair) and stepper.extension is not None


def dense_trajectory(system: StageSystem, stepper: Stepper, control: Control, values: Values) -> Stream:
    """The row of a group is a matrix: for each time, all that the model reports, flattened."""
    integrator = AdaptiveIntegrator(system.dynamics(values), control, stepper)

    def report(point: Point, y: Parts, t: jax.Array) -> jax.Array:
        return system.equations.flatten(system.equations.observe(integrator.reported(point._replace(y=y)), values, t))

    def step(filled: Filled, times: jax.Array) -> tuple[Filled, jax.Array]:
        def unfinished(now: Filled) -> jax.Array:
            return (now.point.t < times[-1]) & (now.point.status == OK)

        point, states = loop(unfinished, lambda now: _one_step(integrator, now, times), filled)
        row = jax.vmap(report, (None, 0, 0))(point, states, times)
        return Filled(point.failed_if_undefined(row), states), row

    start = integrator.begin(system.equations.initial(values))
    return Stream(Filled(start, _repeated(start.y)), step, lambda last: Outcome(last.point.status))


def _repeated(y: Parts) -> Parts:
    return tuple(jnp.broadcast_to(x, (GROUP, *jnp.shape(x))) for x in y)


def _one_step(integrator: AdaptiveIntegrator, filled: Filled, times: jax.Array) -> Filled:
    old, start = filled.point, integrator.filling_since(filled.point)
    is_ahead = times > old.t
    until = _first(is_ahead, times)
    interpolates: Flag = False
    if can_interpolate(integrator.stepper):
        passes_enough = _first(is_ahead[: 1 - _FEWEST_PASSED], times[_FEWEST_PASSED - 1 :]) <= old.t + old.h
        interpolates = passes_enough & filling.is_over(old.t - start, times[-1] - start)
        until = jnp.where(interpolates, times[-1], until)

    new, attempt = integrator.detailed_step(old, until)
    # Each time ahead gets the step's end, which is right for one that is landed on. The others are written again.
    values = _repeated(new.y)
    if can_interpolate(integrator.stepper):
        interpolates &= new.t > old.t
        smooth = integrator.smooth_from(old)
        values = only_if(interpolates, lambda taken: _interpolated(smooth, taken, times), attempt, values)
        is_unfit = interpolates & ~_is_fit(integrator, old, integrator.before_events(new), values)
        if new.course is not None:  # a time at which the step ends is after any event then
            values = jax.vmap(choose, (0, None, 0))(times >= new.t - same_time(new.t), new.y, values)
        new = choose(is_unfit, integrator.retaken(old, new, _SHORTENING * attempt.h), new)
    return Filled(new, jax.vmap(choose)(is_ahead, values, filled.states))


def _first(chosen: jax.Array, times: jax.Array) -> jax.Array:
    """The earliest of the chosen times, or infinity."""
    first = jnp.asarray(jnp.inf)
    for is_chosen, time in zip(chosen[::-1], times[::-1]):
        first = jnp.where(is_chosen, time, first)
    return first


def _interpolated(integrator: SmoothIntegrator, attempt: Attempt, times: jax.Array) -> Parts:
    stepper = integrator.stepper
    assert isinstance(stepper, ExplicitPair)
    path = stepper.interpolant(integrator.stage_field, attempt.t, attempt.h, attempt.y, attempt.step, attempt.end_slope)
    return jax.vmap(path.at)((times - attempt.t) * (1 / attempt.h))


def _is_fit(integrator: AdaptiveIntegrator, old: Point, new: Point, values: Parts) -> jax.Array:
    """Whether the interpolant is defined, and is accurate relative to each density."""
    is_fit = jnp.asarray(True)
    for before, after, x, is_density in integrator.dynamics.each(old.y, new.y, values):
        is_fit &= jnp.isfinite(x[0]).all()  # a polynomial is finite everywhere or nowhere
        if is_density:
            is_steady = (after <= _LARGEST_CHANGE * before) & (before <= _LARGEST_CHANGE * after)
            is_fit &= (is_steady | (before + after < UNDERFLOW_FLOOR)).all()
    return is_fit
