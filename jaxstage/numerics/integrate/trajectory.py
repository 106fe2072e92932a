"""A member's trajectory, as a stream with a row for each time asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ...status import OK
from ..streams import Stream
from ..trees import Array, choose, loop
from .control import Control
from .integrator import Point
from .steppers import Stepper
from .summary import Record, Recorder, Summaries

if TYPE_CHECKING:
    from ...systems.stages import StageSystem


class Outcome(NamedTuple):
    """How a trajectory ended."""

    status: Array
    summaries: Summaries | None = None


def trajectory(system: StageSystem, stepper: Stepper, control: Control, values: Values) -> Stream:
    """An item is a time, and its row is all that the model reports then."""
    integrator = system.integrator(system.dynamics(values), control, stepper)

    def step(point: Point, time: jax.Array) -> tuple[Point, Parts]:
        point = integrator.advance(point, time)
        reported = system.equations.observe(integrator.reported(point), values, time)
        return point.failed_if_undefined(reported), reported

    return Stream(integrator.begin(system.equations.initial(values)), step, lambda point: Outcome(point.status))


def summarised_trajectory(
    system: StageSystem, stepper: Stepper, control: Control, values: Values, transient: jax.Array
) -> Stream:
    """The same, ending with the extremes and means over the time from `transient` to `control.end`."""
    recorder = Recorder(system, stepper, control, values)

    def one_step(record: Record, time: jax.Array) -> Record:
        in_transient = record.point.t < transient
        record = choose(in_transient, recorder.unbeatable(record), record)
        record = recorder.step(record, jnp.where(in_transient, jnp.minimum(transient, time), time))
        transient_ended = in_transient & (record.point.t >= transient)
        return choose(transient_ended, recorder.restarted(record.point), record)

    def step(record: Record, time: jax.Array) -> tuple[Record, Parts]:
        record = loop(lambda r: (r.point.t < time) & (r.point.status == OK), lambda r: one_step(r, time), record)
        reported = recorder.reported(record.point, time)
        return record._replace(point=record.point.failed_if_undefined(reported)), reported

    def finish(record: Record) -> Outcome:
        summaries = recorder.summaries(record, control.end - transient)
        return Outcome(record.point.failed_if_undefined(summaries).status, summaries)

    return Stream(recorder.begin(system.equations.initial(values)), step, finish)
