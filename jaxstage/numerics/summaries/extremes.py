"""True extremes and time means along a trajectory, without keeping it.

A mean is an integral that is carried under error control. An extreme is a turning point of Hermite's cubic through a
step's ends, and a step is taken again to end near one that could be a record.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...model.tracing import Parts, Values
from ..arrays import Array, Number, Scalar, Vector
from ..dynamical import Dynamical
from ..integrate.control import Control
from ..integrate.dynamics import Dynamics
from ..integrate.hermite import Cubic
from ..integrate.loop import Monitored, integrate
from ..integrate.state import State
from ..protocols import Flow, Monitor, StepInfo, Update
from ..trees import choose, larger, largest, smaller

# In units of rtol: how far a cubic's turning point may stand out from the step's ends and still be believed. The
# cubic's own error is a small part of that gain.
_TRUSTED_GAIN = 20
# Near the underflow floor a density is held, so its path has turning points that mean nothing. A gain under the first
# of these never costs a step, and an extreme under the second is taken from the steps' ends alone.
_NEGLIGIBLE_GAIN, _SMALLEST_TURNING_POINT = 1e-270, 1e-260


class Summaries(NamedTuple):
    """Of each quantity that the model reports. The fields' names are the suffixes of a result's variables."""

    min: Parts
    max: Parts
    mean: Parts


class Ranges(NamedTuple):
    """Of each quantity that the model reports, so far."""

    low: Parts
    high: Parts

    def including(self, seen: Parts) -> "Ranges":
        return Ranges(tuple(map(jnp.minimum, seen, self.low)), tuple(map(jnp.maximum, seen, self.high)))


class Extremes(Monitor[Ranges]):
    def init(self, flow: Flow, state: State) -> Ranges:
        seen = flow.observe(state)
        return Ranges(seen, seen)

    def update(self, flow: Flow, record: Ranges, step: StepInfo) -> Update[Ranges]:
        new, seen = step.new, flow.observe(step.new)
        record = record.including(seen)
        for side in step.jumps.events:
            record = record.including(choose(side.happened, flow.observe(new._replace(y=side.y)), seen))
        if step.jumps.events or step.jumps.switch:  # what is reported may jump at either end of the step
            for end in (step.old, step.arrival):
                within = flow.piece(step.old).observed(end.t, flow.reported(end))
                record = record.including(choose(new.t > step.old.t, within, seen))
        if not (paths := flow.paths(step)):
            return Update(record)
        low, high, cuts = zip(*(_with_turning_points(*each, flow.control.rtol) for each in zip(paths, *record)))
        return Update(Ranges(low, high), share=1 - largest(cuts))


class ExtremesAfter(Extremes):
    """Forgets the extremes and the integrals of a transient, and takes no step again for their sake."""

    def __init__(self, transient: Number) -> None:
        self._transient = transient

    def horizon(self, flow: Flow, record: Ranges, state: State, t1: Number) -> Number:
        return jnp.where(state.t < self._transient, smaller(self._transient, t1), t1)

    def update(self, flow: Flow, record: Ranges, step: StepInfo) -> Update[Ranges]:
        record, share, _ = super().update(flow, record, step)
        new, dynamics, is_early = step.new, flow.dynamics, step.old.t < self._transient
        integrals = tuple(jnp.where(is_early, 0, x) for x in dynamics.integrals(new.y))
        return Update(
            choose(is_early, self.init(flow, new), record),
            None if share is None else jnp.where(is_early, 1, share),
            new._replace(y=dynamics.states(new.y) + integrals),
        )


def _with_turning_points(path: Cubic, low: Array, high: Array, rtol: Number) -> tuple[Array, ...]:
    """The new extremes, and the share of the step to drop so that it ends near a turning point, if there is need."""
    cuts = []
    for place, value in path.turning_points():
        gain = larger(value - larger(path.start, path.end), smaller(path.start, path.end) - value)
        trusted_gain = _TRUSTED_GAIN * rtol * jnp.abs(value) + _NEGLIGIBLE_GAIN
        may_be_record = (value + gain > high) | (value - gain < low)
        cuts.append(jnp.where(may_be_record & (gain > trusted_gain), 1 - place, 0))

        is_trusted = (place > 0) & (gain <= trusted_gain) & (jnp.abs(value) > _SMALLEST_TURNING_POINT)
        low = jnp.where(is_trusted, jnp.minimum(value, low), low)
        high = jnp.where(is_trusted, jnp.maximum(value, high), high)
    return low, high, largest(cuts)


def with_means(system: Dynamical, control: Control, values: Values, y0: Parts) -> tuple[Flow, Parts]:
    """The flow that carries ∫ g dt for all that the model reports, and its first parts."""

    def floors(parts: Parts, slope: Parts, h: Scalar) -> Parts:
        """What the step adds to each integral."""
        return tuple(jnp.abs(g) * h for g in dynamics.integrals(slope))

    dynamics = system.dynamics(values).for_summaries().with_integrals(len(system.reported), Dynamics.observed, floors)
    return system.flow(dynamics, control), (*y0, *map(jnp.zeros, system.reported.values()))


def summaries_of(flow: Flow, last: Monitored, duration: Number) -> Summaries:
    """From a flow `with_means` that `Extremes` alone has watched."""
    ((low, high),) = last.records
    return Summaries(low, high, tuple(total / duration for total in flow.dynamics.integrals(last.state.y)))


def summarise(
    system: Dynamical, control: Control, values: Values, y0: Vector, h: Number = 0.0
) -> tuple[Array, Summaries]:
    """A status, and the summaries of the orbit from the flattened state `y0` up to the time `control.end`.

    For the map over a period they are those of the model itself, within the periods as well as at their starts.
    """
    own, control = system.in_own_time, system.own_control(control, values)
    flow, parts = with_means(own, control, values, own.equations.unflatten(y0))
    last = integrate(flow, flow.init(parts, h), control.end, [Extremes()])
    return last.state.status, summaries_of(flow, last, control.end - control.start)
