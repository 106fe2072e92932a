"""True extremes and time means along a trajectory, without keeping it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ...status import OK
from ..trees import Number, choose, larger, largest, loop, smaller
from .control import Control
from .hermite import Cubic
from .integrator import Observer, Point
from .steppers import Stepper
from .transitions import course_of

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# In units of rtol: how far a cubic's turning point may stand out from the step's ends and still be believed. The
# cubic's own error is a small part of that gain.
_TRUSTED_GAIN = 20
# Near the underflow floor a density is held, so its path has turning points that mean nothing. A gain under the first
# of these never costs a step, and an extreme under the second is taken from the steps' ends alone.
_NEGLIGIBLE_GAIN, _SMALLEST_TURNING_POINT = 1e-270, 1e-260
# A step that is taken again is shortened by at least this share and keeps at least this share, so that it differs.
_LEAST_CUT = 1e-3
# As a share of the time. So short a step is not taken again: it lies at a kink, where the cubic never settles.
_SHORTEST_RETAKEN = 1e-11


class Summaries(NamedTuple):
    """Of each quantity that the model reports. The fields' names are the suffixes of a result's variables."""

    min: Parts
    max: Parts
    mean: Parts


class Record(NamedTuple):
    """A point whose last parts are the integrals of what is reported, and the extremes so far."""

    point: Point
    low: Parts
    high: Parts


class _Extremes(NamedTuple):
    low: jax.Array
    high: jax.Array
    cut: jax.Array  # the share of the step to drop, so that it ends near a turning point; 0 if there is no need


class Recorder:
    """Follows a model, and summarises all that it reports."""

    def __init__(self, system: StageSystem, stepper: Stepper, control: Control, values: Values) -> None:
        self._observe: Observer = lambda y, t: system.equations.observe(y, values, t)
        self._reads_drivers = system.equations.derived_depend_on_time

        def floors(parts: Parts, slope: Parts, h: jax.Array) -> Parts:
            """What the step adds to each integral."""
            return tuple(jnp.abs(k) * h for k in self._dynamics.integrals(slope))

        count = len(system.reported)
        dynamics = replace(system.dynamics(values).for_summaries(), holds_integrands=self._reads_drivers)
        self._dynamics = dynamics.with_integrals(count, lambda t, y: self._observe(y, t), floors)
        self._integrator = system.integrator(self._dynamics, control, stepper)

    def start(self, y: Parts, h: Number = 0.0) -> Record:
        reported = self._observe(y, self._integrator.control.start)
        return Record(self._integrator.start((*y, *map(jnp.zeros_like, reported)), h), reported, reported)

    def begin(self, y: Parts) -> Record:
        """From a model's initial state, on which any events at the start have yet to act."""
        if self._dynamics.hybrid is None:
            return self.start(y)
        before = self._observe(y, self._integrator.control.start)
        point = self._integrator.begin((*y, *map(jnp.zeros_like, before)))
        after = self.reported(point)
        return Record(point, tuple(map(jnp.minimum, before, after)), tuple(map(jnp.maximum, before, after)))

    def restarted(self, point: Point) -> Record:
        """Forget all that came before `point`."""
        reported = self.reported(point)
        y = (*self._dynamics.states(point.y), *map(jnp.zeros_like, reported))
        return Record(point._replace(y=y), reported, reported)

    @staticmethod
    def unbeatable(record: Record) -> Record:
        """With infinite extremes, so that no step is taken again for the sake of a turning point."""
        low = tuple(jnp.full_like(x, -jnp.inf) for x in record.low)
        high = tuple(jnp.full_like(x, jnp.inf) for x in record.high)
        return Record(record.point, low, high)

    def reported(self, point: Point, t: Number | None = None) -> Parts:
        return self._observe(self._dynamics.states(self._integrator.reported(point)), point.t if t is None else t)

    def summaries(self, record: Record, duration: Number) -> Summaries:
        means = tuple(total / duration for total in self._dynamics.integrals(record.point.y))
        return Summaries(record.low, record.high, means)

    def step(self, record: Record, until: Number) -> Record:
        """One step. If it holds a record turning point far from both its ends, it is dropped and set to end there."""
        old = record.point
        new, sides = self._integrator.step_with_sides(old, until)
        reported = self.reported(new)
        low = tuple(map(jnp.minimum, reported, record.low))
        high = tuple(map(jnp.maximum, reported, record.high))
        for side in sides:
            seen = choose(side.happened, self.reported(new._replace(y=side.y)), reported)
            low, high = tuple(map(jnp.minimum, seen, low)), tuple(map(jnp.maximum, seen, high))
        paths = self._integrator.between(old, new, self._observe)
        if not paths:
            return Record(new, low, high)
        for end in (old, self._integrator.before_events(new)) if self._reads_drivers and old.course else ():
            # Within the step, since a driver may jump at either end.
            y = self._dynamics.states(self._integrator.reported(end))
            seen = self._dynamics.held_integrands(course_of(old).regime.held, end.t, y)
            low, high = tuple(map(jnp.minimum, seen, low)), tuple(map(jnp.maximum, seen, high))

        low, high, cuts = zip(*map(self._with_turning_points, paths, low, high))
        cut, h = largest(cuts), new.t - old.t
        retaken = (cut > 0) & (h > _SHORTEST_RETAKEN * jnp.abs(new.t))
        again = self._integrator.retaken(old, new, h * (1 - cut))
        return choose(retaken, record._replace(point=again), Record(new, low, high))

    def _with_turning_points(self, path: Cubic, low: jax.Array, high: jax.Array) -> _Extremes:
        cuts = []
        for place, value in path.turning_points():
            gain = larger(value - larger(path.start, path.end), smaller(path.start, path.end) - value)
            trusted_gain = _TRUSTED_GAIN * self._integrator.control.rtol * jnp.abs(value) + _NEGLIGIBLE_GAIN
            may_be_record = (value + gain > high) | (value - gain < low)
            cut = 1 - jnp.clip(place, _LEAST_CUT, 1 - _LEAST_CUT)
            cuts.append(jnp.where(may_be_record & (gain > trusted_gain), cut, 0))

            trusted = (place > 0) & (gain <= trusted_gain) & (jnp.abs(value) > _SMALLEST_TURNING_POINT)
            low = jnp.where(trusted, jnp.minimum(value, low), low)
            high = jnp.where(trusted, jnp.maximum(value, high), high)
        return _Extremes(low, high, largest(cuts))


def summarise(
    system: StageSystem, stepper: Stepper, control: Control, values: Values, y: jax.Array, h: jax.Array
) -> tuple[jax.Array, Summaries]:
    """The status, and the summaries of the orbit from the flattened state `y` up to the time `control.end`."""
    recorder = Recorder(system, stepper, control, values)

    def unfinished(record: Record) -> jax.Array:
        return (record.point.t < control.end) & (record.point.status == OK)

    first = recorder.start(system.equations.unflatten(y), h)
    last = loop(unfinished, lambda record: recorder.step(record, control.end), first)
    return last.point.status, recorder.summaries(last, control.end - control.start)
