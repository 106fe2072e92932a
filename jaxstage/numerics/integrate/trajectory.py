"""A member's trajectory, as a stream with a row for each time asked for."""

from typing import Any

import jax
import jax.numpy as jnp

from ...model.equations import Equations, Parts, Values
from ...status import NOT_FINITE, OK
from ..trees import any_of, choose, loop
from .motion import Control, Motion, Point, System
from .summary import Record, Recorder


def checked(point: Point, seen: Any) -> Point:
    """A derived quantity may be NaN where the states are not."""
    undefined = any_of(jnp.isnan(part) for part in jax.tree.leaves(seen))
    return point._replace(status=jnp.where((point.status == OK) & undefined, NOT_FINITE, point.status))


def trajectory(
    equations: Equations, implicit: bool, summarised: bool, control: Control, values: Values, transient: jax.Array
) -> Any:
    first = equations.initial(values)
    if summarised:
        return _summarised(Recorder(equations, values, control, implicit, first), transient, control.end)
    motion = Motion(System.of(equations, values), control, implicit)

    def step(point: Point, time: jax.Array) -> tuple[Point, Parts]:
        point = motion.advance(point, time)
        seen = equations.observe(motion.reported(point), values)
        return checked(point, seen), seen

    return motion.start(first), step, lambda point: (point.status, {})


def _summarised(recorder: Recorder, transient: jax.Array, end: jax.Array) -> Any:
    def step(record: Record, time: jax.Array) -> tuple[Record, Parts]:
        def onward(record: Record) -> Record:
            early = record.point.t < transient
            # Limitless extremes keep the transient from retaking steps.
            limitless = [tuple(jnp.full_like(x, limit) for x in record.low) for limit in (-jnp.inf, jnp.inf)]
            record = choose(early, Record(record.point, *limitless), record)
            record = recorder.step(record, jnp.where(early, jnp.minimum(transient, time), time))
            return choose(early & (record.point.t >= transient), recorder.restarted(record.point), record)

        record = loop(lambda r: (r.point.t < time) & (r.point.status == OK), onward, record)
        seen = recorder.seen(record.point)
        return record._replace(point=checked(record.point, seen)), seen

    def finish(record: Record) -> Any:
        summaries = recorder.summaries(record, end - transient)
        return checked(record.point, summaries).status, summaries

    return recorder.start(), step, finish
