"""Integrates a smooth ODE with any stepper, under error control that is relative however small a density gets."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Bool

from ...model.switches import Held
from ...model.tracing import Parts
from ...status import INACCURATE, MAX_STEPS, NEGATIVE, NOT_FINITE, OK, STIFF, UNDERFLOW, UNLOCATED
from ..arrays import Array, Flag, Number, Scalar
from ..protocols import Attempt, Errors, Flow, StepInfo
from ..trees import (
    all_finite,
    any_of,
    choose,
    computed_once,
    first_status,
    larger,
    largest,
    only_if,
    smaller,
    strongly_typed,
    summed,
)
from . import filling, joint_underflow, step_rounding, step_size, stiffness, tangent_errors, underflow
from .control import Control
from .dynamics import Dynamics
from .fields import Evaluation, Field, Role
from .hermite import Cubic
from .loop import integrate
from .pulses import Path
from .state import History, State, history_of
from .steppers import Step, Stepper, StepRequest

# A signed state passes through zero, so its error is relative to this share of its peak too.
_SIGNED_FLOOR = 1e-3
# An empty stage has no size of its own, so an implicit stepper resolves it to the rounding of the largest state.
_ROUNDING = 1e-16
# A step that ends at a switch may be this much shorter than any other, so that it hardly passes the switch.
_SHORTEST_HOP = 1 / 4
# Shortest steps that fail the error test are let through until their penalties add up to this. A harmless one costs 1,
# which lets a long chain of empty stages start to fill. One whose error is large beside the largest state costs so
# much that only a few may pass in a row: enough for a jump in a rate, but not for a singularity.
_STALL_LIMIT, _HARMFUL_STALL = 2048.0, 512.0
# A state that goes to infinity in finite time stops the steps when it doubles in some 1e-13 of the time so far. One
# that doubles in under this share is taken to do so.
_BLOW_UP_TIME = 1e-10


class _ErrorTest(NamedTuple):
    """How good a step is."""

    error: Scalar  # max |estimated error| / allowed error; infinite if the step is unusable
    shares: Errors  # the same among the states and among the tangents, up to 1
    weights: Parts  # one over the error allowed in each part
    finite: Bool[Array, ""]
    negative: Bool[Array, ""]  # whether a density fell below zero by more than its allowed error
    harmful: Bool[Array, ""]  # whether the error is too large even beside all the parts together


class _Settled(NamedTuple):
    """The parts after a step, once dying densities are held up."""

    y: Parts
    marks: Parts
    underflowed: Bool[Array, ""]


class SmoothFlow(Flow):
    """Accepts a step if each part's estimated error is under `rtol` of that part's own size, plus `atol`."""

    flags_underflow = True

    def __init__(self, dynamics: Dynamics, control: Control, stepper: Stepper, held: Held | None = None) -> None:
        super().__init__(dynamics, control)
        self.stepper = stepper
        self._held = held or Held(cast(jax.Array, np.zeros(0)))

    @property
    def least_error(self) -> Number:
        return self.control.rtol

    def field(self, t: Scalar, y: Parts) -> Parts:
        """The derivatives of all the parts."""
        dynamics = self.dynamics
        return dynamics.field(t, dynamics.without_integrals(y)) + dynamics.integrands_at(t, y)

    def stage_field(self, t: Scalar, stage: Parts) -> Parts:
        """The field as the stepper gets it. A stage may dip below zero, where the model need not be defined."""
        return self.field(t, stage if self.stepper.iterates else self.dynamics.clipped(stage))

    def init(self, y: Parts, h: Number = 0.0) -> State:
        t = jnp.asarray(self.control.start, float)
        slope = self.field(t, y)
        first = jnp.where(h > 0, h, step_size.first_step(y, slope, self.control.end - t))
        marks = tuple(
            underflow.is_under_floor(x) if is_density else jnp.zeros_like(x) for x, is_density in self.dynamics.each(y)
        )
        history = History(
            marks=marks,
            steps=0.0,
            stalls=0.0,
            stiffness=0.0,
            first_step=first,
            filling_floor=filling.floor_from(self.dynamics.densities(y)),
            filling_since=t if self.dynamics.may_fill_later else None,
            noise=tangent_errors.no_noise(self.dynamics, y) if self.dynamics.tangents_are_results else None,
            rounding_error=0.0 if self.dynamics.may_cancel else None,
        )
        lacks_derivative = self.dynamics.has_bisection and bool(self.dynamics.wrt)
        status = jnp.asarray(UNLOCATED) if lacks_derivative else jnp.where(all_finite(slope), OK, NOT_FINITE)
        return strongly_typed(State(t, y, status, first, slope, history))

    def advance(self, state: State, t1: Number) -> State:
        return integrate(self, state, t1).state

    def shortest_step(self, state: State) -> Scalar:
        return step_size.shortest_step(state.t + self.control.time_before, history_of(state).first_step)

    def filling_since(self, state: State) -> Number:
        since = history_of(state).filling_since
        return self.control.start if since is None else since

    def refilling(self, state: State, wanted: Flag) -> State:
        """If `wanted`, with a new filling floor, since an empty stage may begin to fill from here."""
        history, densities = history_of(state), self.dynamics.densities(state.y)
        floor = only_if(wanted, filling.floor_from, densities, history.filling_floor)
        since = jnp.where(wanted, state.t, self.filling_since(state))
        return state._replace(history=history._replace(filling_floor=floor, filling_since=since))

    def step(self, state: State, t1: Number, aim: Number | None = None) -> StepInfo:
        """Try one step towards `t1`, no longer than `aim`. If it is rejected, the time and the states stay put."""
        old, history, h_min = state, history_of(state), self.shortest_step(state)
        h_wanted = smaller(larger(state.h, h_min), self.control.max_dt)
        h = h_wanted if aim is None else smaller(larger(aim, h_min * _SHORTEST_HOP), h_wanted)
        arrives = h >= t1 - state.t
        h = jnp.where(arrives, t1 - state.t, h)

        since = self.filling_since(state)
        floor = filling.floor_for_step(history.filling_floor, state.t + h - since, history.first_step, t1 - since)
        if history.noise is not None:
            here = Evaluation(state.y, state.slope)
            noise = tangent_errors.measured(history.noise, self.dynamics, self.field, state.t, here, h)
            history = history._replace(noise=noise)
            state = state._replace(history=history)
        attempt = self._attempt(state, h, floor)
        step, end = attempt.step, attempt.end
        test = self._error_test(state, step, end, h, floor)
        passed = test.error <= 1
        # No step passes where a rate jumps or an empty stage starts to fill, so the shortest one is let through.
        stalled = ~passed & (h <= h_min)
        accepted = passed | (stalled & test.finite)

        h_next = step_size.next_step(h, test.error, self.stepper.order)
        was_cut_short = (h < h_wanted) & accepted  # which says nothing against the size that was wanted
        h_next = jnp.where(was_cut_short, larger(h_next, h_wanted), h_next)

        if self.dynamics.pulses is not None:
            path = Path(state.t, h, Evaluation(state.y, state.slope), end)
            is_hidden, longest = self.dynamics.pulses.examined(path, self.dynamics.values, self._held)
            accepted &= ~is_hidden | (h <= h_min)
            h_next = jnp.where(passed, smaller(longest, h_next), h_next)

        settled = self._settle(state, step.y)
        penalty = jnp.where(test.harmful, _HARMFUL_STALL, 1)
        history = history._replace(
            marks=choose(accepted, settled.marks, history.marks),
            steps=jnp.where(arrives & accepted, history.steps, history.steps + 1),
            stalls=jnp.where(stalled, history.stalls + penalty, jnp.where(passed, 0, history.stalls)),
            stiffness=jnp.where(passed, self._stiffness(state, step, end, test, h), history.stiffness),
        )
        status = first_status(
            (stalled & ~test.finite, NOT_FINITE),
            (history.stalls > _STALL_LIMIT, jnp.where(test.negative, NEGATIVE, NOT_FINITE)),
            (accepted & settled.underflowed, UNDERFLOW),
            (self._should_hand_over(state, history, h_wanted), STIFF),
            (history.steps >= self.control.max_steps, MAX_STEPS),
            default=state.status,
        )
        if history.rounding_error is not None:
            stride = step_rounding.Stride(state.t, jnp.where(accepted, h, 0), state.y, settled.y)
            rounding_error, is_spoilt = step_rounding.after_step(
                self.dynamics, self.control, history.rounding_error, stride, floor
            )
            history, status = history._replace(rounding_error=rounding_error), jnp.where(is_spoilt, INACCURATE, status)
        if self.dynamics.may_fill_later:
            # A first stall may be an empty stage that begins to fill, at a kink.
            is_first_stall = stalled & (floor == 0) & (history_of(state).stalls == 0)
            history = history_of(self.refilling(state._replace(history=history), is_first_stall))
        moved = jnp.where(arrives, t1, state.t + h), settled.y, end.slope
        t, y, slope = choose(accepted, moved, (state.t, state.y, state.slope))
        new, (of_states, of_tangents) = State(t, y, status, h_next, slope, history), test.shares
        errors = Errors(self.control.rtol * of_states, self.control.rtol * self.dynamics.tangent_slack * of_tangents)
        return StepInfo(old, new, new, errors, attempt=attempt)

    def _attempt(self, state: State, h: Scalar, floor: Number) -> Attempt:
        """Run the stepper. A density that is under the underflow floor and falling fast is left out, as zero."""
        dynamics = self.dynamics
        parts = dynamics.each(state.y, state.slope)
        sitting_out = [is_density and underflow.sits_out(x, k, h) for x, k, is_density in parts]
        y = tuple(jnp.where(out, 0, x) for out, x in zip(sitting_out, state.y))
        slope = tuple(jnp.where(out, 0, k) for out, k in zip(sitting_out, state.slope))
        tolerances = self._tolerances(state, y, slope, h, floor)
        field = self._field_above_zero(state.y, sitting_out) if dynamics.has_ratios else self.stage_field
        # Under jit the field is traced once for all the stages, and if it is long it is compiled once too.
        step = self.stepper.step(StepRequest(jax.jit(field), state.t, h, y, slope, tolerances, dynamics.roles))
        if dynamics.has_ratios:
            is_any_held = joint_underflow.is_any_held(dynamics.densities(state.y))
            ends = dynamics.each(state.y, step.y)
            step = step._replace(
                y=tuple(joint_underflow.held(a, b, is_any_held) if is_density else b for a, b, is_density in ends)
            )

        # The last slope is taken with those that sat out held again, which shows when they stop falling.
        last = zip(sitting_out, dynamics.clipped(step.y))
        held = tuple(jnp.where(out & (x < underflow.HELD_AT), underflow.HELD_AT, x) for out, x in last)
        return Attempt(state.t, h, y, step, Evaluation(step.y, computed_once(self.field(state.t + h, held), state.t)))

    def _field_above_zero(self, y: Parts, sitting_out: list[Flag]) -> Field:
        def field(t: Scalar, stage: Parts) -> Parts:
            parts = zip(y, stage if self.stepper.iterates else self.dynamics.clipped(stage), sitting_out)
            raised = (x if out is False else x + joint_underflow.least_in_step(start, out) for start, x, out in parts)
            return self.field(t, tuple(raised))

        return field

    def _tolerances(self, state: State, y: Parts, slope: Parts, h: Scalar, floor: Number) -> Parts:
        """The errors allowed, as far as they can be known before the step."""
        largest_state = largest(jnp.abs(x + h * k) for x, k in zip(y, slope))
        allowed = self._allowed_errors(state, Evaluation(y, slope), h, floor)
        return tuple(jnp.where(x == 0, a + _ROUNDING * largest_state, a) for x, a in zip(state.y, allowed))

    def _allowed_errors(self, state: State, end: Evaluation, h: Scalar, filling_floor: Number) -> Parts:
        """atol + rtol·max(|y₀|, |y₁|, floor) for each part, where the floor depends on the part's role."""
        dynamics = self.dynamics
        floored = tuple(larger(x, filling_floor) if is_density else x for x, is_density in dynamics.each(end.y))
        marks, noise = history_of(state).marks, history_of(state).noise
        of_tangents = dynamics.tangent_floors(floored, end.slope, h)
        if noise is not None:
            of_tangents = tangent_errors.own_floors(dynamics, of_tangents, noise, marks, floored, h, self.control.rtol)
        floors = (
            *(_SIGNED_FLOOR * peak for peak in dynamics.states(marks)),
            *of_tangents,
            *dynamics.integral_floors(floored, end.slope, h),
        )
        allowed = []
        for old, new, floor, is_density in dynamics.each(state.y, floored, floors):
            size = larger(old, new) if is_density else larger(floor, larger(jnp.abs(old), jnp.abs(new)))
            allowed.append(self.control.rtol * size + self.control.atol)
        return tuple(allowed)

    def _error_test(self, state: State, step: Step, end: Evaluation, h: Scalar, floor: Number) -> _ErrorTest:
        """Step sizes are not differentiated: a derivative is that of the steps as they were taken."""
        y, errors = stop_gradient((step.y, step.error))
        allowed = stop_gradient(self._allowed_errors(state, end, h, floor))
        weights = tuple(1 / a for a in allowed)
        total_size, total_error = summed(map(jnp.abs, y)), summed(map(jnp.abs, errors))
        finite = total_size + total_error < jnp.inf  # a sum keeps inf and NaN
        negative = any_of(x * weight < -1 for x, weight, is_density in self.dynamics.each(y, weights) if is_density)
        ratios = tuple(jnp.abs(e) * weight for e, weight in zip(errors, weights))
        by_role = [own(ratios) for own in (self.dynamics.states, self.dynamics.tangents, self.dynamics.integrals)]
        error = largest(largest(own) for own in by_role if own)
        shares = Errors(*(smaller(largest(own), 1.0) if own else 0.0 for own in by_role[:2]))
        error = computed_once(jnp.where(finite & ~negative, error, jnp.inf), state.t)
        return _ErrorTest(
            error, shares, weights, finite, negative, harmful=total_error > self.control.rtol * total_size
        )

    def _settle(self, state: State, new: Parts) -> _Settled:
        y, marks, returned = [], [], []
        for old, x, mark, role in zip(state.y, new, history_of(state).marks, self.dynamics.roles):
            if role is Role.DENSITY:
                x = underflow.held(old, x)
                returned.append(underflow.has_returned(mark, x))
                marks.append(underflow.stays_under(mark, old, x))
            else:
                mark = tangent_errors.faded(mark) if role is Role.TANGENT else mark
                marks.append(larger(stop_gradient(jnp.abs(x)), mark))
            y.append(x)
        return _Settled(tuple(y), tuple(marks), any_of(returned))

    def _stiffness(self, state: State, step: Step, end: Evaluation, test: _ErrorTest, h: Scalar) -> Number:
        """Judged by the states alone, since tangents have the same eigenvalues and integrals have none."""
        score = history_of(state).stiffness
        if step.neighbour is None:
            return score
        start, end, neighbour = stop_gradient((state.y, end, step.neighbour))
        weights = self.dynamics.states(test.weights)
        return stiffness.updated_score(score, start, end, neighbour, weights, h, self.control.rtol)

    def _should_hand_over(self, state: State, history: History, h: Scalar) -> Flag:
        control = self.control
        worth_saving = stiffness.steps_worth_saving(sum(map(jnp.size, self.dynamics.states(state.y))))
        affordable_time = smaller(control.max_steps - history.steps, worth_saving + control.patience) * h
        is_stiff = history.stiffness > stiffness.STIFF_SCORE
        return control.stops_if_stiff & is_stiff & (control.end - state.t > affordable_time)

    def reported(self, state: State) -> Parts:
        return tuple(underflow.as_reported(x) if is_density else x for x, is_density in self.dynamics.each(state.y))

    def refreshed(self, state: State) -> State:
        return state._replace(slope=self.field(state.t, state.y))

    def paths(self, step: StepInfo) -> list[Cubic]:
        piece, h = self.piece(step.old), step.arrival.t - step.old.t
        (starts, start_rates), (ends, end_rates) = (observed_rates(piece, end) for end in (step.old, step.arrival))
        return [
            Cubic.through(start, end, h * start_rate, h * end_rate)
            for start, end, start_rate, end_rate in zip(starts, ends, start_rates, end_rates)
        ]

    def is_blowing_up(self, state: State) -> Flag:
        time = jnp.abs(state.t) + self.control.time_before
        pairs = zip(self.dynamics.states(state.y), self.dynamics.states(state.slope))
        size = largest(map(jnp.abs, self.dynamics.states(state.y)))
        return (state.status == NOT_FINITE) & (_BLOW_UP_TIME * time * largest(jnp.sign(x) * k for x, k in pairs) > size)


def observed_rates(dynamics: Dynamics, state: State) -> tuple[Parts, Parts]:
    """All that the model reports, g(t, y), and its rate of change g_t + g_y f."""
    y, slope = map(dynamics.states, (state.y, state.slope))
    return jax.jvp(dynamics.observed, (state.t, y), (jnp.ones_like(state.t), slope))
