"""Integrates an ODE through its events and switches. Between them the steps are those of `SmoothFlow`."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.tracing import Parts
from ...status import PILED_UP
from ..arrays import Array, Flag, Number
from ..protocols import StepInfo
from ..trees import TINY, any_of, choose, first_status, larger, largest, smaller, strongly_typed
from . import location, margins, underflow
from .control import Control
from .dynamics import Dynamics
from .fields import Field
from .hermite import Cubic
from .pieces import ROUNDING, Motion, Piece, SwitchLevels
from .smooth import SmoothFlow
from .state import State, SwitchMemory, course_of, history_of
from .steppers import Stepper
from .transitions import Transitions

# The last of the way to a threshold is a straight line, whose error may be about this share of a step's.
_LANDING_ERROR = 1e-2
# Levels cross together if the times between them are under this many times that error.
_TOGETHER = 10


class _Landing(NamedTuple):
    """From the end of a step to the nearest threshold."""

    has_arrived: Array  # of each level, whether its bound is within reach of a straight line
    crossing: Array  # the heading of each level that is on its bound afterwards; 0 for the others
    wait: Array  # how long the line is


class HybridFlow(SmoothFlow):
    """A step ends at the next event or switch, and carries it out. A model with neither pays nothing for that."""

    def __init__(self, dynamics: Dynamics, control: Control, stepper: Stepper) -> None:
        super().__init__(dynamics, control, stepper)
        if dynamics.hybrid is not None:
            self._motion = motion = Motion(dynamics)
            self._transitions = Transitions(dynamics, motion, control.rtol)
            switches = motion.switches
            # The levels that are straight lines in time, so that a step can be aimed at them beforehand.
            self._is_foreseen = motion.padded(switches.is_of_time & switches.is_affine)

    def smooth_from(self, state: State) -> SmoothFlow:
        """What takes the steps in that point's regime."""
        return self if self.dynamics.hybrid is None else self._smooth_in(course_of(state).regime)

    def _smooth_in(self, regime: Piece) -> SmoothFlow:
        dynamics = replace(self.dynamics.holding(regime.held), field=partial(self._motion.field, regime), hybrid=None)
        if self._motion.slide_count:
            dynamics = replace(dynamics, unmixed=partial(self._motion.field, self._motion.free(regime.held)))
        return SmoothFlow(dynamics, self.control, self.stepper, regime.held)

    def piece(self, state: State) -> Dynamics:
        return self.dynamics if self.dynamics.hybrid is None else self.dynamics.holding(course_of(state).regime.held)

    def slide(self, state: State) -> tuple[Flag, Field] | None:
        if self.dynamics.hybrid is None or not self._motion.slide_count:
            return None
        return course_of(state).regime.is_used.any(), self.smooth_from(state).field

    # The first state.

    def init(self, y: Parts, h: Number = 0.0) -> State:
        return super().init(y, h) if self.dynamics.hybrid is None else self._first_state(y, h, is_before=False)[0]

    def begin(self, y: Parts) -> State:
        if self.dynamics.hybrid is None:
            return self.init(y)
        state, crossing = self._first_state(y, 0.0, is_before=True)
        return self.refilling(self._transitions.settle(state, crossing, self.shortest_step(state))[0], True)

    def _first_state(self, y: Parts, h: Number, is_before: bool) -> tuple[State, Array]:
        """Before or after what happens at the start, and the headings of the levels that have yet to cross there."""
        t, motion = jnp.asarray(self.control.start, float), self._motion
        regime, crossing = self._first_regime(t, self.dynamics.states(y), is_before)
        state = self._smooth_in(regime).init(y, h)
        tables = self._transitions.timetables
        course = SwitchMemory(
            regime=regime,
            reading=self._reading(regime, state),
            upcoming=self._transitions.upcoming(t, inclusive=is_before),
            aim=jnp.inf,
            last_acted=jnp.full(motion.switches.count, -jnp.inf),
            has_cleared=jnp.ones(motion.switches.count, bool),
            last_jump=-jnp.inf,
            crowd=0.0,
        )
        is_endless = any_of(table.is_endless for table in tables if table)
        status = first_status((is_endless, PILED_UP), default=state.status)
        return strongly_typed(state._replace(status=status, course=course)), crossing

    def _first_regime(self, t: Array, y: Parts, is_before: bool) -> tuple[Piece, Array]:
        """A level that starts on its bound has crossed already, but for one of the time if `is_before`."""
        motion, switches, values = self._motion, self._motion.switches, self.dynamics.values
        count, held = switches.count, switches.natural(t, y, values)
        reading = motion.reading(motion.free(held), t, y, motion.rates(motion.free(held), t, y, values))
        heading, noise = jnp.sign(reading.rate), reading.noise(t)
        is_about_to, has_just = (reading.gap(side) <= noise for side in (heading, -heading))
        is_pending = motion.padded(is_before & switches.is_of_time & ~switches.is_condition)
        change = heading * jnp.where(is_pending, -1.0 * has_just, 1.0 * is_about_to)
        is_tied = is_about_to | has_just
        slack = jnp.where(change != 0, jnp.inf, noise)
        held = held._replace(modes=held.modes + change[:count])
        held = held._replace(modes=switches.settled(t, y, values, held, reading.value[:count], slack[:count]))
        after = switches.levels(t, y, values, held).value
        is_unchanged = jnp.pad(jnp.abs(after - reading.value[:count]) <= noise[:count], (0, motion.slide_count))
        return motion.free(held), jnp.where(is_pending & is_tied & is_unchanged, heading, 0)

    def _reading(self, regime: Piece, state: State) -> SwitchLevels:
        return self._motion.reading(regime, state.t, self.dynamics.states(state.y), self.dynamics.states(state.slope))

    def refreshed(self, state: State) -> State:
        if self.dynamics.hybrid is None:
            return super().refreshed(state)
        upcoming = self._transitions.upcoming(state.t, inclusive=False)
        state = state._replace(course=course_of(state)._replace(upcoming=upcoming))
        return self._transitions.after_change(state, self.shortest_step(state))

    # A step.

    def step(self, state: State, t1: Number, aim: Number | None = None) -> StepInfo:
        if self.dynamics.hybrid is None:
            return super().step(state, t1, aim)
        old, course, shortest = state, course_of(state), self.shortest_step(state)
        stop = reduce(smaller, (occurrence.time for occurrence in course.upcoming if occurrence), t1)
        aim = jnp.append(jnp.where(self._is_foreseen, course.reading.wait, jnp.inf), course.aim).min()
        step = self.smooth_from(old).step(old, stop, aim if self._motion.count else None)
        arrival, crossing = step.new._replace(course=course), jnp.zeros(0)
        if self._motion.count:
            arrival, crossing = self._located(old, arrival, stop, shortest)

        new, jumps = self._transitions.settle(arrival, crossing, shortest)
        before, after = course_of(arrival), course_of(new)
        has_jumped = (after.last_jump != before.last_jump) | (after.crowd != before.crowd)
        # A step that ends at an event was not counted, and events may be more than any budget allows.
        history = history_of(new)
        new = new._replace(history=history._replace(steps=history.steps + has_jumped))
        return step._replace(arrival=arrival, new=self.refilling(new, has_jumped), jumps=jumps)

    def _located(self, old: State, new: State, stop: Number, shortest: Array) -> tuple[State, Array]:
        """The point to go on from, which is `old` if the step passed a threshold, and the levels that cross there."""
        course, h = course_of(old), new.t - old.t
        is_taken = h > 0
        reading = self._reading(course.regime, new)
        landing = self._landing(old, new, reading, stop, shortest)
        crossing = jnp.where(is_taken, landing.crossing, 0)
        moved = course._replace(reading=reading, aim=jnp.where(is_taken, jnp.inf, course.aim))
        landed = self._landed(old, new._replace(course=moved), jnp.where(is_taken, landing.wait, 0), shortest)
        if self._is_foreseen.all():
            return landed, crossing

        count, blur = self._motion.switches.count, self._transitions.blur(reading, new.t)
        passage = location.Passage(course.reading, reading, h, self._samples(old, new), blur)
        finding = location.examined(passage, landing.has_arrived, shortest)
        has_cleared = course.has_cleared | (is_taken & (finding.reach > blur)[:count])
        landed = landed._replace(course=course_of(landed)._replace(has_cleared=has_cleared))

        at_start = jnp.where(is_taken, finding.at_start, 0)
        crosses_at_start = (at_start != 0).any()
        is_dropped = crosses_at_start | (is_taken & (finding.cut < 1))
        again = old._replace(
            status=new.status,
            course=course._replace(aim=jnp.where(crosses_at_start, jnp.inf, finding.cut * h)),
            history=history_of(old)._replace(steps=history_of(old).steps + 1),
        )
        if self._motion.switches.has_anchor:
            again, is_needed = self._with_other_margins(again, new, finding.cut, is_taken & ~crosses_at_start)
            is_dropped |= is_needed
        return choose(is_dropped, (again, at_start), (landed, crossing))

    def _with_other_margins(self, again: State, new: State, cut: Array, is_open: Flag) -> tuple[State, Flag]:
        """Whether the step must be taken again for a margin that was not watched, and if so from what point."""
        course, h, shortest = course_of(again), new.t - again.t, self.shortest_step(again)
        points = [self._within(again, new, share) for share in margins.SHARES]
        found = margins.surveyed(
            self._motion.switches, course.regime.held, points, self.dynamics.values, self.control.rtol
        )
        is_sooner = is_open & (found.share < smaller(cut, 2.0))
        is_doubtful = is_open & ~is_sooner & found.is_doubtful & (cut > 1 / 2) & (h > 2 * shortest)

        regime = course.regime._replace(anchor=course.regime.anchor._replace(watched=found.number))  # type: ignore[union-attr]
        aim = jnp.where(found.share * h > shortest, found.share * h, jnp.inf)
        watching = course._replace(regime=regime, reading=self._reading(regime, again), aim=aim)
        again = again._replace(h=jnp.where(is_doubtful, h / 2, again.h), course=choose(is_sooner, watching, course))
        return again, is_sooner | is_doubtful

    def _within(self, old: State, new: State, share: Number) -> tuple[Array, Parts]:
        """The time and the states at that share of a step, by Hermite's cubic."""
        h, ends = new.t - old.t, zip(*map(self.dynamics.states, (old.y, new.y, old.slope, new.slope)))
        y = tuple(Cubic.through(start, end, h * first, h * last).at(share) for start, end, first, last in ends)
        return old.t + share * h, self.dynamics.clipped(y)

    def _samples(self, old: State, new: State) -> Array | None:
        motion = self._motion
        if motion.switches.is_affine.all() and not motion.slide_count:
            return None

        def levels(share: Array) -> Array:
            return motion.levels(course_of(old).regime, *self._within(old, new, share), self.dynamics.values).value

        return jnp.stack([levels(share) for share in location.SAMPLES])

    def _landing(self, old: State, new: State, reading: SwitchLevels, stop: Number, shortest: Array) -> _Landing:
        states, h, rtol = self.dynamics.states, new.t - old.t, self.control.rtol
        ends = zip(*map(states, (old.y, new.y, old.slope, new.slope)))
        bending = largest(jnp.abs(k1 - k0) / (jnp.abs(x0) + jnp.abs(x1) + TINY) for x0, x1, k0, k1 in ends) / h
        timescale = smaller(jax.lax.rsqrt(bending), old.h)
        own_timescale = h * jnp.abs(reading.rate / (reading.rate - course_of(old).reading.rate))
        # After a stiff step a slope is much less accurate than its state, so a line along it must be shorter.
        share = rtol if self.stepper.implicit else jnp.sqrt(_LANDING_ERROR * rtol)
        reach = larger(share * smaller(own_timescale, timescale), shortest)

        wait = reading.wait
        is_near = (wait <= smaller(reach, stop - new.t + shortest)) & (self._is_foreseen | (wait >= -reach))
        has_arrived = is_near & (self._is_foreseen | (jnp.abs(reading.rate) * old.h > reading.rounding))
        first = jnp.min(jnp.where(has_arrived, wait, jnp.inf))
        is_first = has_arrived & (wait <= first + shortest + _TOGETHER * _LANDING_ERROR * rtol * timescale)
        return _Landing(
            has_arrived, jnp.where(is_first, jnp.sign(reading.rate), 0), jnp.where(first < jnp.inf, first, 0)
        )

    def _landed(self, old: State, new: State, wait: Array, shortest: Array) -> State:
        """A wait that is lost in the rounding of the time moves only the states, so that no output is missed."""
        y = []
        for x, slope, is_density in self.dynamics.each(new.y, new.slope):
            moved = x + wait * slope
            if is_density:
                moved = jnp.where(jnp.abs(moved) < ROUNDING * x, 0, underflow.held(x, moved))
            y.append(jnp.where(wait == 0, x, moved))
        t = jnp.where(jnp.abs(wait) > shortest, larger(new.t + wait, old.t), new.t)
        landed, course = new._replace(t=t, y=tuple(y)), course_of(new)
        value = self._motion.switches.levels(t, landed.y, self.dynamics.values, course.regime.held).value
        shares = (course.reading.value + wait * course.reading.rate)[len(value) :]
        reading = course.reading._replace(value=jnp.concatenate([value, shares]))
        return landed._replace(course=course._replace(reading=reading))
