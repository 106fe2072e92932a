"""A trajectory, as a stream with a row for each time asked for."""

from typing import NamedTuple

from ...model.tracing import Parts, Values
from ..arrays import Array, Scalar
from ..dynamical import Dynamical
from ..integrate.control import Control
from ..integrate.loop import Monitored, integrate
from ..integrate.state import State
from ..streams import Stream
from ..summaries.extremes import ExtremesAfter, Summaries, summaries_of, with_means


class Outcome(NamedTuple):
    """How a trajectory ended."""

    status: Array
    summaries: Summaries | None = None


def trajectory(system: Dynamical, control: Control, values: Values) -> Stream:
    """An item is a time, and its row is all that the model reports then."""
    flow = system.flow(system.dynamics(values), control)

    def step(state: State, t: Scalar) -> tuple[State, Parts]:
        state = flow.advance(state, t)
        row = flow.observe(state, t)
        return state.failed_if_undefined(row), row

    return Stream(flow.begin(system.equations.initial(values)), step, lambda state: Outcome(state.status))


def summarised_trajectory(system: Dynamical, control: Control, values: Values, transient: Scalar) -> Stream:
    """The same, ending with the extremes and means over the time from `transient` to `control.end`."""
    flow, y0 = with_means(system, control, values, system.equations.initial(values))
    monitor = ExtremesAfter(transient)

    def step(before: Monitored, t: Scalar) -> tuple[Monitored, Parts]:
        state, records = integrate(flow, before.state, t, [monitor], before.records)
        row = flow.observe(state, t)
        return Monitored(state.failed_if_undefined(row), records), row

    def finish(last: Monitored) -> Outcome:
        summaries = summaries_of(flow, last, control.end - transient)
        return Outcome(last.state.failed_if_undefined(summaries).status, summaries)

    start = flow.begin(y0)
    before_events = flow.dynamics.observed(start.t, y0)
    return Stream(Monitored(start, (monitor.init(flow, start).including(before_events),)), step, finish)
