"""A trajectory through the times of a census, whose parameters may change at each of them."""

from itertools import cycle
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...model.tracing import Values
from ..arrays import Array
from ..dynamical import Dynamical
from ..integrate.control import Control
from ..integrate.state import State
from ..protocols import Flow
from ..streams import Stream
from .sensitivities import initial_parts, sensitivity_flow
from .trajectory import Outcome


class Schedule(NamedTuple):
    """What the data say of one run of the model."""

    times: Float[Array, " times"]  # the first is its start
    start: Values  # states that the data give at the start; NaN where they do not
    given: Values  # parameters with a value for each time, which holds until the next


def through_census(
    system: Dynamical, by: tuple[str, ...], names: tuple[str, ...], control: Control, values: Values, schedule: Schedule
) -> Stream:
    """An item is a position in the schedule. Its row has, for each name, its value and its derivatives `by` those."""
    control, wrt = control._replace(start=schedule.times[0], end=schedule.times[-1]), (by,) if by else ()

    def flow_at(position: Int[Array, ""] | int) -> Flow:
        given = {name: column[position] for name, column in schedule.given.items()}
        return sensitivity_flow(system, wrt, control, {**values, **given})

    def step(state: State, position: Int[Array, ""]) -> tuple[State, Array]:
        flow, t = flow_at(jnp.maximum(position - 1, 0)), schedule.times[position]
        state = flow.advance(flow.refreshed(state) if schedule.given else state, t)
        groups = flow_at(position).dynamics.observed_groups(t, flow.reported(state))
        rows = dict(zip(system.reported, zip(*groups)))
        return state, jnp.stack([jnp.hstack(rows[name]) for name in names])

    flow = flow_at(0)
    y0 = initial_parts(system, wrt, flow.dynamics.values, schedule.start)
    start = flow.begin(y0)
    if system.equations.events and schedule.start:
        # A state that was observed at the time of an event is the state after it.
        known = [~jnp.isnan(schedule.start.get(name, np.nan)) for name in system.states]
        start = flow.init(tuple(map(jnp.where, cycle(known), y0, start.y)))
    return Stream(start, step, lambda state: Outcome(state.status))
