"""The protocol for moving one member through time, which flows and maps both follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts
from ...status import NOT_FINITE, OK
from ..trees import Flag, Number, any_of, loop
from .control import Control
from .dynamics import Dynamics, Field
from .hermite import Cubic

if TYPE_CHECKING:
    from .tangent_errors import Noise
    from .transitions import Course

Observer = Callable[[Parts, Any], Parts]  # from the states and the time to what is reported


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
    doubt: Number | None = None  # the relative error so far from doubtful values, if the formula has any


class Point(NamedTuple):
    """Where a member is. A map has neither a slope nor a history."""

    t: jax.Array
    y: Parts
    status: jax.Array
    h: Number  # the size of the next step to try
    slope: Parts = ()
    history: History | None = None
    shadow: Parts = ()  # of a map: what underflow may have taken from each state; see `iteration`
    course: Course | None = None  # if there are events or switches

    def failed_if_undefined(self, reported: object) -> Point:
        """A derived quantity may be NaN where the states are not."""
        undefined = any_of(jnp.isnan(part) for part in jax.tree.leaves(reported))
        return self._replace(status=jnp.where((self.status == OK) & undefined, NOT_FINITE, self.status))


class Side(NamedTuple):
    """The states just before or just after a jump. Their tangents follow the jump as its time moves."""

    happened: Flag
    y: Parts
    delays: Parts  # the derivatives of that time, if there are tangents


class Integrator(ABC):
    """Moves a member a step at a time. A failure sets the point's status, which then stays."""

    flags_underflow: ClassVar[bool]  # whether it notices a density that underflows and would have grown again

    def __init__(self, dynamics: Dynamics, control: Control) -> None:
        self.dynamics = dynamics
        self.control = control

    @abstractmethod
    def start(self, y: Parts, h: Number = 0.0) -> Point:
        """The point at the time `control.start`, after any events then. `h` is the size of the first step, if known."""

    def begin(self, y: Parts) -> Point:
        """The same from a model's initial state, on which any events at that time have yet to act."""
        return self.start(y)

    @abstractmethod
    def step(self, point: Point, until: Number) -> Point:
        """Try one step, no further than `until`. If it is rejected, the time stays as it was.

        Events at the step's end have acted. Tangents are derivatives at a fixed time, with the effect of moving a jump.
        """

    def step_with_sides(self, point: Point, until: Number) -> tuple[Point, list[Side]]:
        """The same, with both sides of each event and of a switching that the step may have ended in."""
        return self.step(point, until), []

    def before_events(self, point: Point) -> Point:
        """The point as its step reached it."""
        return point

    def advance(self, point: Point, until: Number) -> Point:
        """Step until that time, or until the member fails."""
        return loop(lambda p: (p.t < until) & (p.status == OK), lambda p: self.step(p, until), point)

    def reported(self, point: Point) -> Parts:
        """The parts as a result shows them."""
        return point.y

    def refreshed(self, point: Point) -> Point:
        """A point that was reached under other parameters, made ready to go on under these."""
        return point

    def nearest_time(self, time: Number) -> Number:
        """The nearest time at which a step can end."""
        return time

    def between(self, old: Point, new: Point, observe: Observer) -> list[Cubic]:
        """The path of each observed quantity within a step. Empty, if nothing lies between two points."""
        return []

    def retaken(self, old: Point, new: Point, h: jax.Array) -> Point:
        """Back at `old`, to try the step to `new` again with the size `h`. The dropped step still counts."""
        history = old.history and new.history and old.history._replace(steps=new.history.steps)
        return old._replace(h=h, status=new.status, history=history)

    def slide(self, point: Point) -> tuple[Flag, Field] | None:
        """Whether the point slides along a threshold, and the field that it follows. None if no point can."""
        return None

    def is_limited_by_stability(self, point: Point) -> Flag:
        """Whether the last steps were kept short by stiffness, and not by accuracy."""
        return False

    def is_blowing_up(self, point: Point) -> Flag:
        """Whether the member has failed because it goes to infinity in finite time."""
        return False
