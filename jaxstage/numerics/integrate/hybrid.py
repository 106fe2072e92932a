"""Integrates an ODE through its events and switches. Between them the steps are those of `SmoothFlow`."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...model.switches import Anchor
from ...model.tracing import Parts
from ...status import PILED_UP
from ..arrays import Array, Flag, Number, Scalar
from ..protocols import StepInfo
from ..trees import TINY, any_of, choose, first_status, larger, largest, smaller, strongly_typed
from . import location, margins, underflow
from .control import Control
from .dynamics import Dynamics
from .fields import Field
from .hermite import Cubic
from .pieces import ROUNDING, LevelMask, Motion, PerLevel, Piece, SwitchLevels
from .smooth import SmoothFlow
from .state import State, SwitchMemory, history_of, memory_of
from .steppers import Stepper
from .transitions import Transitions

# The last of the way to a threshold is a straight line, whose error may be about this share of a step's.
_LANDING_ERROR = 1e-2
# Levels cross together if the times between them are under this many times that error.
_TOGETHER = 10


class _Landing(NamedTuple):
    """From the end of a step to the nearest threshold."""

    has_arrived: LevelMask  # of each level, whether its bound is within reach of a straight line
    crossing: PerLevel  # the direction of each level that is on its bound afterwards; 0 for the others
    time_to_bound: Scalar  # the duration of that line


class HybridFlow(SmoothFlow):
    """A step ends at the next event or switch, and carries it out. A model with neither pays nothing for that."""

    def __init__(self, dynamics: Dynamics, control: Control, stepper: Stepper) -> None:
        super().__init__(dynamics, control, stepper)
        if dynamics.hybrid is not None:
            self._motion = motion = Motion(dynamics)
            self._transitions = Transitions(dynamics, motion, control.rtol)
            switches = motion.switches
            # The levels that are straight lines in time, so that a step can be aimed at them beforehand.
            self._is_linear_in_t = motion.padded(switches.is_of_time & switches.is_affine)

    def smooth_from(self, state: State) -> SmoothFlow:
        """The smooth flow of the piece that this state is in."""
        return self if self.dynamics.hybrid is None else self._smooth_in(memory_of(state).piece)

    def _smooth_in(self, piece: Piece) -> SmoothFlow:
        dynamics = replace(self.dynamics.holding(piece.held), field=partial(self._motion.field, piece), hybrid=None)
        if self._motion.slide_count:
            dynamics = replace(dynamics, one_sided_field=partial(self._motion.field, self._motion.free(piece.held)))
        return SmoothFlow(dynamics, self.control, self.stepper, piece.held)

    def piece(self, state: State) -> Dynamics:
        return self.dynamics if self.dynamics.hybrid is None else self.dynamics.holding(memory_of(state).piece.held)

    def slide(self, state: State) -> tuple[Flag, Field] | None:
        if self.dynamics.hybrid is None or not self._motion.slide_count:
            return None
        return jnp.any(memory_of(state).piece.is_used), self.smooth_from(state).field

    # The first state.

    def init(self, y: Parts, h: Number = 0.0) -> State:
        return super().init(y, h) if self.dynamics.hybrid is None else self._first_state(y, h, is_before=False)[0]

    def begin(self, y: Parts) -> State:
        if self.dynamics.hybrid is None:
            return self.init(y)
        state, crossing = self._first_state(y, 0.0, is_before=True)
        return self.refilling(self._transitions.settle(state, crossing, self.shortest_step(state))[0], True)

    def _first_state(self, y: Parts, h: Number, is_before: bool) -> tuple[State, PerLevel]:
        """Before or after what happens at the start, and the directions of the levels that have yet to cross there."""
        t, motion = jnp.asarray(self.control.start, float), self._motion
        piece, crossing = self._first_piece(t, self.dynamics.states(y), is_before)
        state = self._smooth_in(piece).init(y, h)
        tables = self._transitions.timetables
        memory = SwitchMemory(
            piece=piece,
            levels=self._switch_levels(piece, state),
            upcoming=self._transitions.upcoming(t, inclusive=is_before),
            h_event=jnp.inf,
            last_acted=jnp.full(motion.switches.count, -jnp.inf),
            has_left_zero=jnp.ones(motion.switches.count, bool),
            last_jump=-jnp.inf,
            zeno_count=0.0,
        )
        is_endless = any_of(table.is_endless for table in tables if table)
        status = first_status((is_endless, PILED_UP), default=state.status)
        return strongly_typed(state._replace(status=status, memory=memory)), crossing

    def _first_piece(self, t: jax.Array, y: Parts, is_before: bool) -> tuple[Piece, PerLevel]:
        """A level that starts on its bound has crossed already, but for one of the time if `is_before`."""
        motion, switches, values = self._motion, self._motion.switches, self.dynamics.values
        count, held = switches.count, switches.natural(t, y, values)
        levels = motion.switch_levels(motion.free(held), t, y, motion.rates(motion.free(held), t, y, values))
        direction, noise = jnp.sign(levels.rate), levels.noise(t)
        is_about_to, has_just = (levels.gap(side) <= noise for side in (direction, -direction))
        is_pending = motion.padded(is_before & switches.is_of_time & ~switches.is_condition)
        change = direction * jnp.where(is_pending, -1.0 * has_just, 1.0 * is_about_to)
        is_tied = is_about_to | has_just
        slack = jnp.where(change != 0, jnp.inf, noise)
        held = held._replace(modes=held.modes + change[:count])
        held = held._replace(modes=switches.settled(t, y, values, held, levels.value[:count], slack[:count]))
        after = switches.levels(t, y, values, held).value
        is_unchanged = jnp.pad(jnp.abs(after - levels.value[:count]) <= noise[:count], (0, motion.slide_count))
        return motion.free(held), jnp.where(is_pending & is_tied & is_unchanged, direction, 0)

    def _switch_levels(self, piece: Piece, state: State) -> SwitchLevels:
        return self._motion.switch_levels(
            piece, state.t, self.dynamics.states(state.y), self.dynamics.states(state.slope)
        )

    def refreshed(self, state: State) -> State:
        if self.dynamics.hybrid is None:
            return super().refreshed(state)
        upcoming = self._transitions.upcoming(state.t, inclusive=False)
        state = state._replace(memory=memory_of(state)._replace(upcoming=upcoming))
        return self._transitions.after_change(state, self.shortest_step(state))

    # A step.

    def step(self, state: State, t1: Number, h_event: Number | None = None) -> StepInfo:
        if self.dynamics.hybrid is None:
            return super().step(state, t1, h_event)
        old, memory, shortest = state, memory_of(state), self.shortest_step(state)
        stop = reduce(smaller, (occurrence.time for occurrence in memory.upcoming if occurrence), t1)
        h_event = jnp.append(
            jnp.where(self._is_linear_in_t, memory.levels.time_to_bound, jnp.inf), memory.h_event
        ).min()
        step = self.smooth_from(old).step(old, stop, h_event if self._motion.count else None)
        crossing: PerLevel
        arrival, crossing = step.new._replace(memory=memory), jnp.zeros(0)
        if self._motion.count:
            arrival, crossing = self._located(old, arrival, stop, shortest)

        new, jumps = self._transitions.settle(arrival, crossing, shortest)
        before, after = memory_of(arrival), memory_of(new)
        has_jumped = (after.last_jump != before.last_jump) | (after.zeno_count != before.zeno_count)
        # A step that ends at an event was not counted, and events may be more than any budget allows.
        history = history_of(new)
        new = new._replace(history=history._replace(steps=history.steps + has_jumped))
        return step._replace(arrival=arrival, new=self.refilling(new, has_jumped), jumps=jumps)

    def _located(self, old: State, new: State, stop: Number, shortest: Scalar) -> tuple[State, PerLevel]:
        """The state to go on from, which is `old` if the step passed a threshold, and the levels that cross there."""
        memory, h = memory_of(old), new.t - old.t
        is_taken = h > 0
        levels = self._switch_levels(memory.piece, new)
        landing = self._landing(old, new, levels, stop, shortest)
        crossing = jnp.where(is_taken, landing.crossing, 0)
        moved = memory._replace(levels=levels, h_event=jnp.where(is_taken, jnp.inf, memory.h_event))
        landed = self._landed(old, new._replace(memory=moved), jnp.where(is_taken, landing.time_to_bound, 0), shortest)
        if self._is_linear_in_t.all():
            return landed, crossing

        count, level_error = self._motion.switches.count, self._transitions.level_error(levels, new.t)
        step_levels = location.StepLevels(memory.levels, levels, h, self._samples(old, new), level_error)
        found = location.first_crossing(step_levels, landing.has_arrived, shortest)
        has_left_zero = memory.has_left_zero | (is_taken & (found.max_abs > level_error)[:count])
        landed = landed._replace(memory=memory_of(landed)._replace(has_left_zero=has_left_zero))

        at_start = jnp.where(is_taken, found.at_start, 0)
        crosses_at_start = (at_start != 0).any()
        is_dropped = crosses_at_start | (is_taken & (found.cut < 1))
        retry = old._replace(
            status=new.status,
            memory=memory._replace(h_event=jnp.where(crosses_at_start, jnp.inf, found.cut * h)),
            history=history_of(old)._replace(steps=history_of(old).steps + 1),
        )
        if self._motion.switches.has_anchor:
            retry, is_needed = self._with_other_margins(retry, new, found.cut, is_taken & ~crosses_at_start)
            is_dropped |= is_needed
        return choose(is_dropped, (retry, at_start), (landed, crossing))

    def _with_other_margins(self, retry: State, new: State, cut: Scalar, is_open: Flag) -> tuple[State, Flag]:
        """Whether the step must be taken again for a margin that was not watched, and if so from what state."""
        memory, h, shortest = memory_of(retry), new.t - retry.t, self.shortest_step(retry)
        points = [self._within(retry, new, share) for share in margins.SAMPLES]
        found = margins.first_breach(
            self._motion.switches, memory.piece.held, points, self.dynamics.values, self.control.rtol
        )
        is_sooner = is_open & (found.share < smaller(cut, 2.0))
        is_unresolved = is_open & ~is_sooner & found.is_unresolved & (cut > 1 / 2) & (h > 2 * shortest)

        anchor = cast(Anchor, memory.piece.anchor)
        piece = memory.piece._replace(anchor=anchor._replace(watched=found.number))
        h_event = jnp.where(found.share * h > shortest, found.share * h, jnp.inf)
        watching = memory._replace(piece=piece, levels=self._switch_levels(piece, retry), h_event=h_event)
        retry = retry._replace(h=jnp.where(is_unresolved, h / 2, retry.h), memory=choose(is_sooner, watching, memory))
        return retry, is_sooner | is_unresolved

    def _within(self, old: State, new: State, share: Number) -> tuple[Scalar, Parts]:
        """The time and the states at that fraction of a step, by Hermite's cubic."""
        h, ends = new.t - old.t, zip(*map(self.dynamics.states, (old.y, new.y, old.slope, new.slope)))
        y = tuple(Cubic.through(start, end, h * first, h * last).at(share) for start, end, first, last in ends)
        return old.t + share * h, self.dynamics.clipped(y)

    def _samples(self, old: State, new: State) -> Float[Array, "2 levels"] | None:
        """The levels at `location.SAMPLES` of the step, or None if all are affine and there are no slides."""
        motion = self._motion
        if motion.switches.is_affine.all() and not motion.slide_count:
            return None

        def levels(share: Scalar) -> PerLevel:
            return motion.levels(memory_of(old).piece, *self._within(old, new, share), self.dynamics.values).value

        return jnp.stack([levels(share) for share in location.SAMPLES])

    def _landing(self, old: State, new: State, levels: SwitchLevels, stop: Number, shortest: Scalar) -> _Landing:
        """Which bounds one Euler step from `new` can reach, and how long that step is.

        Over a time δ its relative error is about (δ/τ)², where τ = min(√|y/y″|, |ġ/g̈|, h) for the level g. So δ may be
        up to τ·√(rtol/100).
        """
        states, h, rtol = self.dynamics.states, new.t - old.t, self.control.rtol
        ends = zip(*map(states, (old.y, new.y, old.slope, new.slope)))
        curvature = largest(jnp.abs(k1 - k0) / (jnp.abs(x0) + jnp.abs(x1) + TINY) for x0, x1, k0, k1 in ends) / h
        timescale = smaller(jax.lax.rsqrt(curvature), old.h)
        level_timescale = h * jnp.abs(levels.rate / (levels.rate - memory_of(old).levels.rate))
        # After a stiff step a slope is much less accurate than its state, so a line along it must be shorter.
        fraction = rtol if self.stepper.implicit else jnp.sqrt(_LANDING_ERROR * rtol)
        reach = larger(fraction * smaller(level_timescale, timescale), shortest)

        time_to_bound = levels.time_to_bound
        is_near = (time_to_bound <= smaller(reach, stop - new.t + shortest)) & (
            self._is_linear_in_t | (time_to_bound >= -reach)
        )
        has_arrived = is_near & (self._is_linear_in_t | (jnp.abs(levels.rate) * old.h > levels.rounding))
        first = jnp.min(jnp.where(has_arrived, time_to_bound, jnp.inf))
        is_first = has_arrived & (time_to_bound <= first + shortest + _TOGETHER * _LANDING_ERROR * rtol * timescale)
        return _Landing(
            has_arrived, jnp.where(is_first, jnp.sign(levels.rate), 0), jnp.where(first < jnp.inf, first, 0)
        )

    def _landed(self, old: State, new: State, time_to_bound: Scalar, shortest: Scalar) -> State:
        """Take the Euler step y + δ·f. A δ below the time's rounding moves only y, so that no output is missed."""
        y = []
        for x, slope, is_density in self.dynamics.each(new.y, new.slope):
            moved = x + time_to_bound * slope
            if is_density:
                moved = jnp.where(jnp.abs(moved) < ROUNDING * x, 0, underflow.held(x, moved))
            y.append(jnp.where(time_to_bound == 0, x, moved))
        t = jnp.where(jnp.abs(time_to_bound) > shortest, larger(new.t + time_to_bound, old.t), new.t)
        landed, memory = new._replace(t=t, y=tuple(y)), memory_of(new)
        value = self._motion.switches.levels(t, landed.y, self.dynamics.values, memory.piece.held).value
        alpha = (memory.levels.value + time_to_bound * memory.levels.rate)[len(value) :]
        levels = memory.levels._replace(value=jnp.concatenate([value, alpha]))
        return landed._replace(memory=memory._replace(levels=levels))
