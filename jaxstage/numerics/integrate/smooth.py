"""Integrates a smooth ODE with any stepper, under error control that is relative however small a density gets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ...model.drivers import just_inside
from ...model.equations import Parts
from ...model.switches import Held
from ...status import INACCURATE, MAX_STEPS, NEGATIVE, NOT_FINITE, OK, STIFF, UNDERFLOW, UNLOCATED
from .. import rounding
from ..trees import (
    Flag,
    Number,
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
from . import collapse, filling, step_size, stiffness, tangent_errors, underflow
from .control import Control
from .dynamics import Dynamics, Field, Role
from .hermite import Cubic
from .integrator import History, Integrator, Observer, Point
from .pulses import Path
from .steppers import Evaluation, Step, Stepper, StepRequest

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
# A little under the score at which a member counts as stiff, since the score swings about its level.
_LIMITED_SCORE = 20
# A state that goes to infinity in finite time stops the steps when it doubles in some 1e-13 of the time so far. One
# that doubles in under this share is taken to do so.
_SUDDEN = 1e-10


class Attempt(NamedTuple):
    """A step as the stepper took it, from `y` at the time `t`."""

    t: jax.Array
    h: jax.Array
    y: Parts
    step: Step
    end_slope: Parts  # with which the next step begins

    @property
    def end(self) -> Evaluation:
        return Evaluation(self.step.y, self.end_slope)


class _Assessment(NamedTuple):
    """How good a step is."""

    error: jax.Array  # the largest, as a multiple of what is allowed; infinite if the step is unusable
    weights: Parts  # one over the error allowed in each part
    finite: jax.Array
    negative: jax.Array  # whether a density fell below zero by more than its allowed error
    harmful: jax.Array  # whether the error is too large even beside all the parts together


class _Settled(NamedTuple):
    """The parts after a step, once dying densities are held up."""

    y: Parts
    marks: Parts
    underflowed: jax.Array


class SmoothIntegrator(Integrator):
    """Accepts a step if each part's estimated error is under `rtol` of that part's own size, plus `atol`."""

    flags_underflow = True

    def __init__(self, dynamics: Dynamics, control: Control, stepper: Stepper, held: Held | None = None) -> None:
        super().__init__(dynamics, control)
        self.stepper = stepper
        self._held = held or Held(np.zeros(0))  # type: ignore[arg-type]

    def field(self, t: jax.Array, y: Parts) -> Parts:
        """The derivatives of all the parts."""
        dynamics = self.dynamics
        return dynamics.field(t, dynamics.without_integrals(y)) + dynamics.integrands(t, dynamics.states(y))

    def stage_field(self, t: jax.Array, stage: Parts) -> Parts:
        """The field as the stepper gets it. A stage may dip below zero, where the model need not be defined."""
        return self.field(t, stage if self.stepper.iterates else self.dynamics.clipped(stage))

    def start(self, y: Parts, h: Number = 0.0) -> Point:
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
            doubt=0.0 if self.dynamics.has_doubts else None,
        )
        lacks_derivative = self.dynamics.has_bisection and bool(self.dynamics.causes)
        status = jnp.asarray(UNLOCATED) if lacks_derivative else jnp.where(all_finite(slope), OK, NOT_FINITE)
        return strongly_typed(Point(t, y, status, first, slope, history))

    def step(self, point: Point, until: Number) -> Point:
        return self.detailed_step(point, until)[0]

    def shortest_step(self, point: Point) -> jax.Array:
        return step_size.shortest_step(point.t + self.control.time_before, history_of(point).first_step)

    def filling_since(self, point: Point) -> Number:
        since = history_of(point).filling_since
        return self.control.start if since is None else since

    def refilling(self, point: Point, wanted: Flag) -> Point:
        """If `wanted`, with a new filling floor, since an empty stage may begin to fill from here."""
        history, densities = history_of(point), self.dynamics.densities(point.y)
        floor = only_if(wanted, filling.floor_from, densities, history.filling_floor)
        since = jnp.where(wanted, point.t, self.filling_since(point))
        return point._replace(history=history._replace(filling_floor=floor, filling_since=since))

    def detailed_step(self, point: Point, until: Number, aim: Number | None = None) -> tuple[Point, Attempt]:
        """A step no longer than `aim`, and how it was taken."""
        history, shortest = history_of(point), self.shortest_step(point)
        wanted = smaller(larger(point.h, shortest), self.control.max_dt)
        h = wanted if aim is None else smaller(larger(aim, shortest * _SHORTEST_HOP), wanted)
        arrives = h >= until - point.t
        h = jnp.where(arrives, until - point.t, h)

        since = self.filling_since(point)
        floor = filling.floor_for_step(history.filling_floor, point.t + h - since, history.first_step, until - since)
        if history.noise is not None:
            here = Evaluation(point.y, point.slope)
            noise = tangent_errors.measured(history.noise, self.dynamics, self.field, point.t, here, h)
            history = history._replace(noise=noise)
            point = point._replace(history=history)
        attempt = self._attempt(point, h, floor)
        step, end = attempt.step, attempt.end
        assessment = self._assess(point, step, end, h, floor)
        passed = assessment.error <= 1
        # No step passes where a rate jumps or an empty stage starts to fill, so the shortest one is let through.
        stalled = ~passed & (h <= shortest)
        accepted = passed | (stalled & assessment.finite)

        following = step_size.next_step(h, assessment.error, self.stepper.order)
        was_cut_short = (h < wanted) & accepted  # which says nothing against the size that was wanted
        following = jnp.where(was_cut_short, larger(following, wanted), following)

        if self.dynamics.pulses is not None:
            path = Path(point.t, h, Evaluation(point.y, point.slope), end)
            is_hidden, longest = self.dynamics.pulses.examined(path, self.dynamics.values, self._held)
            accepted &= ~is_hidden | (h <= shortest)
            following = jnp.where(passed, smaller(longest, following), following)

        settled = self._settle(point, step.y)
        penalty = jnp.where(assessment.harmful, _HARMFUL_STALL, 1)
        history = history._replace(
            marks=choose(accepted, settled.marks, history.marks),
            steps=jnp.where(arrives & accepted, history.steps, history.steps + 1),
            stalls=jnp.where(stalled, history.stalls + penalty, jnp.where(passed, 0, history.stalls)),
            stiffness=jnp.where(passed, self._stiffness(point, step, end, assessment, h), history.stiffness),
        )
        status = first_status(
            (stalled & ~assessment.finite, NOT_FINITE),
            (history.stalls > _STALL_LIMIT, jnp.where(assessment.negative, NEGATIVE, NOT_FINITE)),
            (accepted & settled.underflowed, UNDERFLOW),
            (self._should_hand_over(point, history, wanted), STIFF),
            (history.steps >= self.control.max_steps, MAX_STEPS),
            default=point.status,
        )
        if history.doubt is not None:
            stride = rounding.Stride(point.t, jnp.where(accepted, h, 0), point.y, settled.y)
            doubt, is_spoilt = rounding.after_step(self.dynamics, self.control, history.doubt, stride, floor)
            history, status = history._replace(doubt=doubt), jnp.where(is_spoilt, INACCURATE, status)
        if self.dynamics.may_fill_later:
            # A first stall may be an empty stage that begins to fill, at a kink.
            is_first_stall = stalled & (floor == 0) & (history_of(point).stalls == 0)
            history = history_of(self.refilling(point._replace(history=history), is_first_stall))
        moved = jnp.where(arrives, until, point.t + h), settled.y, end.slope
        t, y, slope = choose(accepted, moved, (point.t, point.y, point.slope))
        return Point(t, y, status, following, slope, history), attempt

    def _attempt(self, point: Point, h: jax.Array, floor: Number) -> Attempt:
        dynamics = self.dynamics
        parts = dynamics.each(point.y, point.slope)
        sitting_out = [is_density and underflow.sits_out(x, k, h) for x, k, is_density in parts]
        y = tuple(jnp.where(out, 0, x) for out, x in zip(sitting_out, point.y))
        slope = tuple(jnp.where(out, 0, k) for out, k in zip(sitting_out, point.slope))
        tolerances = self._tolerances(point, y, slope, h, floor)
        field = self._field_above_zero(point.y, sitting_out) if dynamics.has_ratios else self.stage_field
        step = self.stepper.step(StepRequest(field, point.t, h, y, slope, tolerances, dynamics.roles))
        if dynamics.has_ratios:
            is_any_held = collapse.is_any_held(dynamics.densities(point.y))
            ends = dynamics.each(point.y, step.y)
            step = step._replace(
                y=tuple(collapse.held(a, b, is_any_held) if is_density else b for a, b, is_density in ends)
            )

        # The last slope is taken with those that sat out held again, which shows when they stop falling.
        last = zip(sitting_out, dynamics.clipped(step.y))
        held = tuple(jnp.where(out & (x < underflow.HELD_AT), underflow.HELD_AT, x) for out, x in last)
        return Attempt(point.t, h, y, step, computed_once(self.field(point.t + h, held), point.t))

    def _field_above_zero(self, y: Parts, sitting_out: list[Flag]) -> Field:
        def field(t: jax.Array, stage: Parts) -> Parts:
            parts = zip(y, stage if self.stepper.iterates else self.dynamics.clipped(stage), sitting_out)
            raised = (x if out is False else x + collapse.least_in_step(start, out) for start, x, out in parts)
            return self.field(t, tuple(raised))

        return field

    def _tolerances(self, point: Point, y: Parts, slope: Parts, h: jax.Array, floor: Number) -> Parts:
        """The errors allowed, as far as they can be known before the step."""
        largest_state = largest(jnp.abs(x + h * k) for x, k in zip(y, slope))
        allowed = self._allowed_errors(point, Evaluation(y, slope), h, floor)
        return tuple(jnp.where(x == 0, a + _ROUNDING * largest_state, a) for x, a in zip(point.y, allowed))

    def _allowed_errors(self, point: Point, end: Evaluation, h: jax.Array, filling_floor: Number) -> Parts:
        dynamics = self.dynamics
        floored = tuple(larger(x, filling_floor) if is_density else x for x, is_density in dynamics.each(end.y))
        marks, noise = history_of(point).marks, history_of(point).noise
        of_tangents = dynamics.tangent_floors(floored, end.slope, h)
        if noise is not None:
            of_tangents = tangent_errors.own_floors(dynamics, of_tangents, noise, marks, floored, h, self.control.rtol)
        floors = (
            *(_SIGNED_FLOOR * peak for peak in dynamics.states(marks)),
            *of_tangents,
            *dynamics.integral_floors(floored, end.slope, h),
        )
        allowed = []
        for old, new, floor, is_density in dynamics.each(point.y, floored, floors):
            size = larger(old, new) if is_density else larger(floor, larger(jnp.abs(old), jnp.abs(new)))
            allowed.append(self.control.rtol * size + self.control.atol)
        return tuple(allowed)

    def _assess(self, point: Point, step: Step, end: Evaluation, h: jax.Array, floor: Number) -> _Assessment:
        """Step sizes are not differentiated: a derivative is that of the steps as they were taken."""
        y, errors = stop_gradient((step.y, step.error))
        allowed = stop_gradient(self._allowed_errors(point, end, h, floor))
        weights = tuple(1 / a for a in allowed)
        total_size, total_error = summed(map(jnp.abs, y)), summed(map(jnp.abs, errors))
        finite = total_size + total_error < jnp.inf  # a sum keeps inf and NaN
        negative = any_of(x * weight < -1 for x, weight, is_density in self.dynamics.each(y, weights) if is_density)
        error = largest(jnp.abs(e) * weight for e, weight in zip(errors, weights))
        error = computed_once(jnp.where(finite & ~negative, error, jnp.inf), point.t)
        return _Assessment(error, weights, finite, negative, harmful=total_error > self.control.rtol * total_size)

    def _settle(self, point: Point, new: Parts) -> _Settled:
        y, marks, returned = [], [], []
        for old, x, mark, role in zip(point.y, new, history_of(point).marks, self.dynamics.roles):
            if role is Role.DENSITY:
                x = underflow.held(old, x)
                returned.append(underflow.has_returned(mark, x))
                marks.append(underflow.stays_under(mark, old, x))
            else:
                mark = tangent_errors.faded(mark) if role is Role.TANGENT else mark
                marks.append(larger(stop_gradient(jnp.abs(x)), mark))
            y.append(x)
        return _Settled(tuple(y), tuple(marks), any_of(returned))

    def _stiffness(self, point: Point, step: Step, end: Evaluation, assessment: _Assessment, h: jax.Array) -> Number:
        """Judged by the states alone, since tangents have the same eigenvalues and integrals have none."""
        score = history_of(point).stiffness
        if step.neighbour is None:
            return score
        start, end, neighbour = stop_gradient((point.y, end, step.neighbour))
        weights = self.dynamics.states(assessment.weights)
        return stiffness.updated_score(score, start, end, neighbour, weights, h, self.control.rtol)

    def _should_hand_over(self, point: Point, history: History, h: jax.Array) -> Flag:
        control = self.control
        worth_saving = stiffness.steps_worth_saving(sum(map(jnp.size, self.dynamics.states(point.y))))
        affordable_time = smaller(control.max_steps - history.steps, worth_saving + control.patience) * h
        is_stiff = history.stiffness > stiffness.STIFF_SCORE
        return control.stops_if_stiff & is_stiff & (control.end - point.t > affordable_time)

    def reported(self, point: Point) -> Parts:
        return tuple(underflow.as_reported(x) if is_density else x for x, is_density in self.dynamics.each(point.y))

    def refreshed(self, point: Point) -> Point:
        return point._replace(slope=self.field(point.t, point.y))

    def between(self, old: Point, new: Point, observe: Observer) -> list[Cubic]:
        states, h, new = self.dynamics.states, new.t - old.t, self.before_events(new)
        first, last = just_inside(old.t, new.t)
        starts, start_rates = jax.jvp(observe, (states(old.y), first), (states(old.slope), 1.0))
        ends, end_rates = jax.jvp(observe, (states(new.y), last), (states(new.slope), 1.0))
        return [
            Cubic.through(start, end, h * start_rate, h * end_rate)
            for start, end, start_rate, end_rate in zip(starts, ends, start_rates, end_rates)
        ]

    def is_blowing_up(self, point: Point) -> Flag:
        time = jnp.abs(point.t) + self.control.time_before
        pairs = zip(self.dynamics.states(point.y), self.dynamics.states(point.slope))
        size = largest(map(jnp.abs, self.dynamics.states(point.y)))
        return (point.status == NOT_FINITE) & (_SUDDEN * time * largest(jnp.sign(x) * k for x, k in pairs) > size)

    def is_limited_by_stability(self, point: Point) -> Flag:
        return history_of(point).stiffness > _LIMITED_SCORE


def history_of(point: Point) -> History:
    assert point.history is not None, "this point was not made by the integrator of an ODE"
    return point.history
