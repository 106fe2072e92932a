"""A trajectory through the times of a census, whose parameters may change at each of them."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ..streams import Stream
from ..trees import Array
from .control import Control
from .integrator import Point
from .steppers import Stepper
from .tangents import Tangents
from .trajectory import Outcome

if TYPE_CHECKING:
    from ...systems.stages import StageSystem


class Schedule(NamedTuple):
    """What the data say of one run of the model."""

    times: Array  # the first is its start
    start: Values  # states that the data give at the start; NaN where they do not
    given: Values  # parameters with a value for each time, which holds until the next


def through_census(
    system: StageSystem,
    stepper: Stepper,
    wrt: tuple[str, ...],
    names: tuple[str, ...],
    control: Control,
    values: Values,
    schedule: Schedule,
) -> Stream:
    """An item is a position in the member's own times. Its row has, for each name, its value and its derivatives."""
    control = control._replace(start=schedule.times[0], end=schedule.times[-1])

    def model_at(position: jax.Array | int) -> Tangents:
        given = {name: column[position] for name, column in schedule.given.items()}
        return Tangents(system, wrt, {**values, **given})

    def step(point: Point, position: jax.Array) -> tuple[Point, jax.Array]:
        on_the_way = model_at(jnp.maximum(position - 1, 0))
        integrator = system.integrator(on_the_way.dynamics, control, stepper)
        if schedule.given:
            point = integrator.refreshed(point)
        point = integrator.advance(point, schedule.times[position])

        observed = model_at(position).observe(integrator.reported(point), schedule.times[position])
        reported = dict(zip(system.reported, observed.values))
        derivatives = dict(zip(system.reported, observed.derivatives))
        return point, jnp.stack([jnp.append(reported[name], derivatives.get(name, np.zeros(0))) for name in names])

    first = model_at(0)
    integrator, y = system.integrator(first.dynamics, control, stepper), first.initial(schedule.start)
    start = integrator.begin(y)
    if system.equations.events and schedule.start:
        # A state that was observed at the time of an event is the state after it.
        known = [~jnp.isnan(schedule.start.get(name, np.nan)) for name in system.states]
        start = integrator.start(tuple(map(jnp.where, cycle(known), y, start.y)))
    return Stream(start, step, lambda point: Outcome(point.status))
