"""A trajectory at many times, which interpolates within a step where the times are closer than the steps need be.

An item is a group of times. Lanes step at their own pace through a group, and each step fills in the times that it
passes. A member lands on each time, as it does in `trajectory`, wherever interpolating would not pay or not be right.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.tracing import Parts, Values
from ..arrays import Array, Number, Scalar, Vector
from ..dynamical import Dynamical
from ..integrate import filling
from ..integrate.agenda import same_time
from ..integrate.control import Control
from ..integrate.hybrid import HybridFlow
from ..integrate.loop import Monitored, integrate
from ..integrate.state import State
from ..integrate.steppers import Stepper
from ..integrate.steppers.runge_kutta import ExplicitPair
from ..integrate.underflow import UNDERFLOW_FLOOR
from ..protocols import Attempt, Flow, Monitor, StepInfo, Update
from ..streams import Stream
from ..trees import choose, only_if, smaller
from .trajectory import Outcome

# The times in a group. Every step evaluates its interpolant at all of them, and at least one step ends at the last.
# Groups of 16 are faster only where a step could pass dozens of times, and are a third slower elsewhere.
GROUP = 8
# An interpolated step costs about as much as two plain ones, so it must pass at least this many times.
_FEWEST_PASSED = 2
# The interpolant's error is under the step's, which is relative to the larger end. So it is relative to each value
# too, if no density changes by more than this factor. At usual tolerances only one that fills from zero does.
_LARGEST_CHANGE = 8.0
# A step that cannot be interpolated is taken again at this share of its size, until it passes too few times.
_SHORTENING = 0.5


def grouped(times: np.ndarray) -> np.ndarray:
    """A row for each group. The last is filled up with the last time."""
    return np.pad(times, (0, -len(times) % GROUP), "edge").reshape(-1, GROUP)


def can_interpolate(stepper: Stepper | None) -> bool:
    return isinstance(stepper, ExplicitPair) and stepper.extension is not None


def dense_trajectory(system: Dynamical, control: Control, values: Values) -> Stream:
    """The row of a group is a matrix: for each time, all that the model reports, flattened."""
    flow = system.flow(system.dynamics(values), control)
    assert isinstance(flow, HybridFlow), "only an ODE has a path within its steps"

    def report(state: State, y: Parts, t: Scalar) -> Vector:
        return system.equations.flatten(flow.observe(state._replace(y=y), t))

    def step(before: Monitored, times: Float[Array, " times"]) -> tuple[Monitored, Array]:
        state, (y,) = integrate(flow, before.state, times[-1], [_Interpolation(flow, times)], before.records)
        row = jax.vmap(report, (None, 0, 0))(state, y, times)
        return Monitored(state.failed_if_undefined(row), (y,)), row

    start = flow.begin(system.equations.initial(values))
    return Stream(Monitored(start, (_repeated(start.y),)), step, lambda last: Outcome(last.state.status))


def _repeated(y: Parts) -> Parts:
    return tuple(jnp.broadcast_to(x, (GROUP, *jnp.shape(x))) for x in y)


class _Interpolation(Monitor[Parts]):
    """Its record is the states at those times of the group that have been reached, along a first axis."""

    def __init__(self, flow: HybridFlow, times: Float[Array, " times"]) -> None:
        self._flow, self._times = flow, times

    def init(self, flow: Flow, state: State) -> Parts:
        return _repeated(state.y)

    def horizon(self, flow: Flow, record: Parts, state: State, t1: Number) -> Number:
        times, is_ahead, since = self._times, self._times > state.t, self._flow.filling_since(state)
        next_time = smaller(_first(is_ahead, times), t1)
        if not can_interpolate(self._flow.stepper):
            return next_time
        reach = smaller(state.t + state.h, t1)
        passes_enough = _first(is_ahead[: 1 - _FEWEST_PASSED], times[_FEWEST_PASSED - 1 :]) <= reach
        return jnp.where(passes_enough & filling.is_over(state.t - since, times[-1] - since), t1, next_time)

    def update(self, flow: Flow, record: Parts, step: StepInfo) -> Update[Parts]:
        times, old, new = self._times, step.old, step.new
        # Each time ahead gets the step's end, which is right for one that is landed on. The others are written again.
        y, share = _repeated(new.y), None
        if can_interpolate(self._flow.stepper):
            has_passed = _first(times > old.t, times) < new.t - same_time(new.t)
            y = only_if(has_passed, lambda attempt: self._interpolated(old, attempt), step.attempt, y)
            share = jnp.where(has_passed & ~_is_accurate(flow, old, step.arrival, y), _SHORTENING, 1)
            if new.memory is not None:  # a time at which the step ends is after any event then
                y = jax.vmap(choose, (0, None, 0))(times >= new.t - same_time(new.t), new.y, y)
        return Update(jax.vmap(choose)(times > old.t, y, record), share)

    def _interpolated(self, old: State, attempt: Attempt) -> Parts:
        stepper, (t, h, y, step, end) = self._flow.stepper, attempt
        assert isinstance(stepper, ExplicitPair)
        path = stepper.interpolant(self._flow.smooth_from(old).stage_field, t, h, y, step, end.slope)
        return jax.vmap(path.at)((self._times - t) * (1 / h))


def _first(chosen: Bool[Array, " times"], times: Float[Array, " times"]) -> Scalar:
    """The earliest of the chosen times, or infinity."""
    first = jnp.asarray(jnp.inf)
    for is_chosen, time in zip(chosen[::-1], times[::-1]):
        first = jnp.where(is_chosen, time, first)
    return first


def _is_accurate(flow: Flow, old: State, new: State, values: Parts) -> Bool[Array, ""]:
    """Whether the interpolant is defined, and is accurate relative to each density."""
    is_accurate = jnp.asarray(True)
    for before, after, x, is_density in flow.dynamics.each(old.y, new.y, values):
        is_accurate &= jnp.isfinite(x[0]).all()  # a polynomial is finite everywhere or nowhere
        if is_density:
            is_steady = (after <= _LARGEST_CHANGE * before) & (before <= _LARGEST_CHANGE * after)
            is_accurate &= (is_steady | (before + after < UNDERFLOW_FLOOR)).all()
    return is_accurate
