"""Where a parameter set is on its trajectory, with all that its flow remembers of the way there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.tracing import Parts
from ...status import NOT_FINITE, OK
from ..arrays import Array, Flag, Number, Scalar
from ..trees import any_of
from .agenda import Occurrence
from .pieces import PerSwitch, Piece, SwitchLevels, SwitchMask
from .tangent_errors import Noise


class History(NamedTuple):
    """What step control remembers from one step to the next."""

    # For each density, whether it has fallen under the underflow floor. For each other part, its greatest size.
    marks: Parts
    steps: Number  # those tried, but for the ones cut short to land on a time that was asked for
    stalls: Number  # the penalty for shortest steps in a row that failed the error test
    stiffness: Number  # see `stiffness.updated_score`
    first_step: Number  # the size that was tried first, which tells the timescale of the motion at the start
    filling_floor: Number  # see `filling`
    filling_since: Number | None = None  # when that floor was set, if it can be at another time than the start
    noise: Noise | None = None  # if there are tangents that are results
    rounding_error: Number | None = None  # accumulated and relative, if cancellation may spoil the formula


class SwitchMemory(NamedTuple):
    """What a flow remembers of events and switches."""

    piece: Piece
    levels: SwitchLevels
    upcoming: tuple[Occurrence | None, ...]  # of each event that is timed
    h_event: Number  # the longest next step, while a crossing is being located
    # Of each switch that is an event's condition: when that last acted, and whether it has left zero since.
    last_acted: PerSwitch
    has_left_zero: SwitchMask
    last_jump: Number  # the time of the last jump
    zeno_count: Number  # the jumps in a row with no progress in time


class State(NamedTuple):
    """A map has neither a slope nor a history."""

    t: Scalar
    y: Parts
    status: Array
    h: Number  # the size of the next step to try
    slope: Parts = ()
    history: History | None = None
    shadow: Parts = ()  # of a map: what underflow may have taken from each state; see `iteration`
    memory: SwitchMemory | None = None  # if there are events or switches

    def failed_if_undefined(self, reported: object) -> "State":
        """A derived quantity may be NaN where the states are not."""
        undefined = any_of(jnp.isnan(part) for part in jax.tree.leaves(reported))
        return self._replace(status=jnp.where((self.status == OK) & undefined, NOT_FINITE, self.status))


class Side(NamedTuple):
    """The states just before or just after a jump. Their tangents follow the jump as its time moves."""

    happened: Flag
    y: Parts
    delays: Parts  # the derivatives of that time, if there are tangents


class Jumps(NamedTuple):
    """Both sides of all that may happen at the end of a step."""

    events: tuple[Side, ...] = ()  # before and after each
    switch: tuple[Side, ...] = ()  # before and after the last switching, if the model has switches


def history_of(state: State) -> History:
    assert state.history is not None, "this state was not made by the flow of an ODE"
    return state.history


def memory_of(state: State) -> SwitchMemory:
    assert state.memory is not None, "this state was not made by the flow of a model with events or switches"
    return state.memory
