"""The protocols of motion in time: a `Flow` takes steps, and a `Monitor` watches them. Both serve one parameter set.

`integrate.loop.integrate` joins the two. What a model must offer is in `equilibria.residual.Steady` and in
`dynamical.Dynamical`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

from ..model.tracing import Parts
from .arrays import Flag, Number, Scalar
from .integrate.control import Control
from .integrate.dynamics import Dynamics
from .integrate.fields import Evaluation, Field
from .integrate.hermite import Cubic
from .integrate.state import Jumps, State
from .integrate.steppers import Step

Record = TypeVar("Record")


class Errors(NamedTuple):
    """Estimates of relative errors."""

    y: Number
    tangents: Number


class Attempt(NamedTuple):
    """A step as the stepper took it, from `y` at the time `t`."""

    t: Scalar
    h: Scalar
    y: Parts
    step: Step
    end: Evaluation  # with the slope with which the next step begins


class StepInfo(NamedTuple):
    """One try at a step. If it was rejected, all three states are at the same time."""

    old: State
    arrival: State  # at its end, before any event or switching there
    new: State  # after those
    errors: Errors  # the local ones
    jumps: Jumps = Jumps()
    attempt: Attempt | None = None  # of an ODE


class Flow(ABC):
    """Moves one parameter set a step at a time. A failure sets the state's status, which then stays."""

    flags_underflow: ClassVar[bool]  # whether a step notices a density that underflows and would have grown again

    def __init__(self, dynamics: Dynamics, control: Control) -> None:
        self.dynamics = dynamics
        self.control = control

    @abstractmethod
    def init(self, y: Parts, h: Number = 0.0) -> State:
        """The state at the time `control.start`, after any events then. `h` is the size of the first step, if known."""

    def begin(self, y: Parts) -> State:
        """The same from a model's initial state, on which any events at that time have yet to act."""
        return self.init(y)

    @abstractmethod
    def step(self, state: State, t1: Number) -> StepInfo:
        """Try one step, no further than `t1`. Tangents are derivatives at a fixed time, even across a jump."""

    @abstractmethod
    def advance(self, state: State, t1: Number) -> State:
        """Go to the time `t1` with nothing watching."""

    @property
    def least_error(self) -> Number:
        """The relative error that any integration may have, however few its steps."""
        return self.dynamics.noise

    def observe(self, state: State, t: Scalar | None = None) -> Parts:
        """All that the model reports, as a result shows it."""
        return self.dynamics.observed(state.t if t is None else t, self.reported(state))

    def reported(self, state: State) -> Parts:
        """The parts as a result shows them."""
        return state.y

    def piece(self, state: State) -> Dynamics:
        """The dynamics, with what is observed continued smoothly from that state past any switch."""
        return self.dynamics

    def refreshed(self, state: State) -> State:
        """A state that was reached under other parameters, made ready to go on under these."""
        return state

    def nearest_time(self, t: Number) -> Number:
        """The nearest time at which a step can end."""
        return t

    def paths(self, step: StepInfo) -> list[Cubic]:
        """Of all that the model reports, within the step. Empty if nothing lies between two states."""
        return []

    def undone(self, step: StepInfo) -> State:
        """Back at the start of a step, which still counts against the budget."""
        old, new = step.old, step.new
        history = old.history and new.history and old.history._replace(steps=new.history.steps)
        return old._replace(status=new.status, history=history)

    def slide(self, state: State) -> tuple[Flag, Field] | None:
        """Whether the state slides along a threshold, and the field that it follows. None if no state can."""
        return None

    def is_blowing_up(self, state: State) -> Flag:
        """Whether it has failed because it goes to infinity in finite time."""
        return False


class Update(NamedTuple, Generic[Record]):
    """What a monitor makes of a step."""

    record: Record
    share: Number | None = None  # under 1 to have the step dropped, and taken again to end at that share of it
    state: State | None = None  # to go on from, if not the step's own


class Monitor(ABC, Generic[Record]):
    """Gathers a record along a trajectory: extremes, returns to a section, the growth of tangents."""

    @abstractmethod
    def init(self, flow: Flow, state: State) -> Record:
        """The record before any step."""

    def horizon(self, flow: Flow, record: Record, state: State, t1: Number) -> Number:
        """The latest time at which the next step may end."""
        return t1

    def goes_on(self, record: Record, state: State) -> Flag:
        """False to end the integration early."""
        return True

    @abstractmethod
    def update(self, flow: Flow, record: Record, step: StepInfo) -> Update[Record]:
        """After each try at a step, even one that was rejected."""
