"""Carries out all that happens at one instant: switchings first, and then events in the order listed.

Each is one iteration of a loop, since it may set off others. A jump that takes a level past its bound switches it, and
sets off a `js.when` whose condition it takes across zero, unless it is that event's own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...model.switches import NO_MARGIN
from ...model.traced_resets import TracedWhen
from ...model.tracing import Parts, Values
from ...status import NEGATIVE, NOT_FINITE, PILED_UP, UNLOCATED
from ..arrays import Array, Flag, Number, Scalar
from ..derivatives import lifted
from ..trees import all_finite, any_of, choose, clamped, first_status, loop
from . import agenda, margins
from .agenda import Occurrence
from .dynamics import Dynamics
from .fields import Rates
from .pieces import ROUNDING, SAME_DELAY, Motion, PerLevel, Piece, SwitchLevels, SwitchMask, masked_dot
from .saltation import Carried, Jump, carried_through
from .state import Jumps, Side, State, SwitchMemory, memory_of

# In shortest steps, which makes it 1e-10 of the time. No model means events to follow one another so closely.
_NO_PROGRESS = 1e4
# So many jumps in a row with no progress, beyond a few for each switch, are taken to go on without end.
_MOST_AT_ONCE, _MOST_FOR_A_SWITCH = 1000, 4
# A level that was about to cross, and has lost all but this share of its speed, has been stopped by a slide.
_STOPPED = 1e-6
# Rates beside a threshold are taken no further from it than this many tolerances of the time, even if it is grazed.
_LARGEST_OFFSET = 100
# A Filippov weight that is further than this out of its range was put there by a jump, and not by its own motion.
_STRAY_WEIGHT = 1e-6


class _Instant(NamedTuple):
    state: State
    crossing: PerLevel  # the direction of each level that has yet to cross; 0 for the others
    triggered: SwitchMask  # of each switch that is an event's condition, whether that has yet to act
    delay: list[Array]  # of the last jump, and its derivatives
    sides: list[Side]


class _Transition(NamedTuple):
    """What is done next. It is either the crossing of one threshold, or one event."""

    leader: PerLevel  # the direction of the level whose crossing it is; 0 for the others
    crossing: PerLevel  # the same of all the levels that cross with it
    acts: list[Bool[Array, ""]]  # of each event


class Transitions:
    def __init__(self, dynamics: Dynamics, motion: Motion, rtol: Number) -> None:
        assert dynamics.hybrid is not None
        self._dynamics, self._motion, self._rtol = dynamics, motion, rtol
        self._switches = switches = motion.switches
        self._events = events = dynamics.hybrid.events
        self.timetables = [agenda.timetable(event, dynamics.values) for event in events]
        # Of each event, the mask of the switch that is its condition.
        places = iter(np.flatnonzero(switches.is_condition))
        self._conditions = [
            np.arange(switches.count) == (next(places) if isinstance(event, TracedWhen) else -1) for event in events
        ]
        self._directions = np.zeros(switches.count)
        self._directions[switches.is_condition] = [x.direction for x in events if isinstance(x, TracedWhen)]

    def upcoming(self, t: Scalar, inclusive: bool) -> tuple[Occurrence | None, ...]:
        return tuple(table.first_from(t, inclusive) if table else None for table in self.timetables)

    def slope(self, piece: Piece, t: Scalar, y: Parts) -> Parts:
        dynamics = self._dynamics
        integrands = dynamics.holding(piece.held).integrands_at(t, y)
        return self._motion.field(piece, t, dynamics.without_integrals(y)) + integrands

    def level_error(self, levels: SwitchLevels, t: Scalar) -> PerLevel:
        """How far the solver's error may move each level g: rtol·|g_y·δy| with δy ≈ y, plus rounding error."""
        return self._rtol * jnp.abs(levels.by_states) + levels.noise(t)

    def settle(self, state: State, crossing: PerLevel, shortest: Number) -> tuple[State, Jumps]:
        """Go on from a state at which the levels with a direction in `crossing` are on their bounds."""
        return self._finished(state, crossing, jnp.zeros(self._switches.count, bool), shortest)

    def after_change(self, state: State, shortest: Number) -> State:
        """Go on from a state that was reached under other values. Their change is a jump like any other."""
        memory, y = memory_of(state), self._dynamics.states(state.y)
        piece = self._settled(memory.piece, memory.levels, state.t, y, jnp.zeros(self._switches.count, bool))
        state = self._in_piece(state, piece)
        triggered = self._is_triggered(memory.piece, piece)
        return self._finished(state, self._stray_weights(memory_of(state).levels), triggered, shortest)[0]

    def _finished(
        self, state: State, crossing: PerLevel, triggered: SwitchMask, shortest: Number
    ) -> tuple[State, Jumps]:
        dynamics, y = self._dynamics, state.y
        delay: list[Array] = [
            jnp.zeros(jnp.shape(group[0])[: jnp.ndim(group[0]) - jnp.ndim(y[0])]) for group in dynamics.groups(y)
        ]
        count, none = 2 * len(self._events), Side(False, dynamics.without_integrals(y), tuple(delay[1:]))
        first = _Instant(state, crossing, triggered, delay, [none] * (count + 2 * bool(self._switches.count)))

        def unfinished(now: _Instant) -> Bool[Array, ""]:
            has_failed = any_of(now.state.status == failure for failure in (NOT_FINITE, NEGATIVE, PILED_UP, UNLOCATED))
            return ~has_failed & any_of([now.crossing != 0, *self._due_events(now)])

        last = loop(unfinished, partial(self._apply_next, shortest), first)
        return last.state, Jumps(tuple(last.sides[:count]), tuple(last.sides[count:]))

    def _due_events(self, now: _Instant) -> list[Bool[Array, ""]]:
        return [
            (now.triggered & condition).any() if table is None else agenda.is_due(table, upcoming, now.state.t)  # type: ignore[arg-type]
            for table, upcoming, condition in zip(self.timetables, memory_of(now.state).upcoming, self._conditions)
        ]

    def _next_transition(self, now: _Instant) -> _Transition:
        """The last level goes first, since a switch may bring to rest the levels that are computed from it."""
        levels, indices = memory_of(now.state).levels, np.arange(self._motion.count)
        is_crossing = now.crossing != 0
        leader = jnp.where(indices == jnp.append(jnp.where(is_crossing, indices, -1), -1).max(), now.crossing, 0)
        crossing = leader
        if self._motion.slide_count:
            may_slide, may_join = map(self._motion.padded, (self._switches.may_slide, self._motion.may_join))
            delays = (levels.by_states + levels.by_parameters) / levels.rate
            leaders_delay = masked_dot(jnp.abs(leader), delays)
            is_same = is_crossing & may_join & (jnp.abs(delays - leaders_delay) <= SAME_DELAY * jnp.abs(leaders_delay))
            are_one = (is_same & may_slide).any() & (is_same & (leader != 0)).any()
            crossing = jnp.where(are_one & is_same, now.crossing, leader)

        is_taken, acts = is_crossing.any(), []
        for is_due in self._due_events(now):
            acts.append(is_due & ~is_taken)
            is_taken |= is_due
        return _Transition(leader, crossing, acts)

    def _apply_next(self, shortest: Number, now: _Instant) -> _Instant:
        """Carry out one crossing or event: reset the states, choose the new piece, and apply the saltation matrix."""
        dynamics, motion, count = self._dynamics, self._motion, self._switches.count
        old, t, states = now.state, now.state.t, dynamics.states(now.state.y)
        # The slopes are those from before the straight line to the threshold, which is too far for a derivative.
        memory = memory_of(old)
        levels = motion.switch_levels(memory.piece, t, states, motion.rates(memory.piece, t, states, dynamics.values))
        memory = memory._replace(levels=levels)
        now = now._replace(state=old._replace(memory=memory))
        transition = self._next_transition(now)

        reset_states = self._reset(transition, t, states, dynamics.values)
        is_negative = any_of(
            x < -ROUNDING * before for x, before in zip(*map(dynamics.densities, (reset_states, states)))
        )
        reset_states = dynamics.clipped(reset_states)
        piece = self._crossed(memory.piece, transition)
        is_ambiguous: Flag = False
        if self._switches.has_anchor:
            is_crossed = ((transition.crossing[:count] != 0) & self._switches.is_watched).any()
            beyond, is_ambiguous = margins.anchor_beyond(dynamics, motion, old, memory.piece, levels)
            piece = piece._replace(anchor=choose(is_crossed, beyond, piece.anchor))
            is_ambiguous &= is_crossed
        piece = self._settled(piece, memory.levels, t, reset_states, transition.crossing[:count] != 0)
        piece, too_many_slides = self._with_slide(piece, transition, t, reset_states)

        rates_before, rates_after = self._one_sided_rates(old, levels, transition, memory.piece, piece)
        jump = Jump(
            t=t,
            before=rates_before,
            after=rates_after,
            reset=partial(self._reset, transition),
            trigger=partial(self._trigger, memory, transition),
            g_dot=jnp.where(
                (transition.leader != 0).any(), masked_dot(jnp.abs(transition.leader), memory.levels.rate), 1
            ),
            is_consequence=any_of(
                [transition.leader * self._stray_weights(memory.levels) != 0, self._acting_conditions(transition)]
            ),
        )
        carried = self._carried(jump, transition, now)
        y = sum(carried.y[1:], reset_states) + dynamics.integrals(old.y)
        new = self._in_piece(old._replace(y=y), piece)
        has_touched = self._has_jumped_to_zero(memory.levels, new, transition)
        new = self._off_zero(new, memory.levels, self._acting_conditions(transition), has_touched)
        levels = memory_of(new).levels

        triggered = now.triggered | self._is_triggered(memory.piece, piece) | has_touched
        makes_no_progress = ~(t - memory.last_jump > _NO_PROGRESS * shortest)
        zeno_count = jnp.where(makes_no_progress, memory.zeno_count + 1, 0)
        is_too_soon = ~memory.has_left_zero | (t - memory.last_acted <= _NO_PROGRESS * shortest)
        repeats = (triggered & (transition.crossing[:count] != 0) & is_too_soon).any()
        status = first_status(
            (~all_finite(y), NOT_FINITE),
            (is_ambiguous, UNLOCATED),
            (is_negative, NEGATIVE),
            (repeats | too_many_slides | (zeno_count > _MOST_AT_ONCE + _MOST_FOR_A_SWITCH * count), PILED_UP),
            default=old.status,
        )

        acted = self._acting_conditions(transition)
        is_clear = (jnp.abs(levels.value) > self.level_error(levels, t))[:count]
        upcoming = tuple(
            choose(acts, table.following(last), last) if table and last else None
            for table, last, acts in zip(self.timetables, memory.upcoming, transition.acts)
        )
        memory = memory_of(new)._replace(
            upcoming=upcoming,
            last_acted=jnp.where(acted, t, memory.last_acted),
            has_left_zero=jnp.where(acted, is_clear, memory.has_left_zero),
            last_jump=t,
            zeno_count=zeno_count,
        )
        before, after, delays = sum(carried.before, ()), sum(carried.after, ()), tuple(carried.delay[1:])
        latest = [
            Side(acts, y, delays)
            for acts in (*transition.acts, (transition.leader != 0).any())
            for y in (before, after)
        ]
        sides = [choose(side.happened, side, earlier) for earlier, side in zip(now.sides, latest)]
        crossing = self._still_crossing(now, transition, levels)
        return _Instant(new._replace(status=status, memory=memory), crossing, triggered & ~acted, carried.delay, sides)

    def _one_sided_rates(
        self, state: State, levels: SwitchLevels, transition: _Transition, old: Piece, new: Piece
    ) -> list[Rates]:
        """Just before the threshold and just after, whichever side the state has come to lie on.

        A held formula need not be continuous there: z^(1 − d/ν) is infinite for ν just over zero, and 0 just under.
        """
        switches, dynamics = self._switches, self._dynamics
        if switches.is_condition.all() or not dynamics.wrt:
            return [partial(self._defined_rates, piece) for piece in (old, new)]
        # Neither a condition nor a Filippov weight is a threshold of the rates.
        leader = transition.leader * self._motion.padded(~switches.is_condition)
        w = 2 * masked_dot(leader, (jnp.abs(levels.gap(transition.leader)) + levels.noise(state.t)) / levels.rate)
        furthest = _LARGEST_OFFSET * self._rtol * (jnp.abs(state.t) + state.h)
        w, slope = jax.lax.stop_gradient((clamped(w, -furthest, furthest), state.slope))

        def after(piece: Piece, w: Number, t: Scalar, y: Parts, values: Values) -> Parts:
            moved = tuple(x + w * k for x, k in zip(y, slope))
            return self._defined_rates(piece, t + w, dynamics.clipped(moved), values)

        # A rate that this switch leaves alone has no jump, though it may have one of its own at the same instant.
        here = state.t, dynamics.states(state.y), dynamics.values
        sides = [after(piece, side * w, *here) for side in (-1, 1) for piece in (old, new)]
        is_switched = [(a != b) | (c != d) for a, b, c, d in zip(*sides)]

        def limit(piece: Piece, w: Number, *at: Any) -> Parts:
            """Extrapolated back to the point, f(0) = 2 f(w) − f(2w), so that a smooth term makes no jump."""
            each = zip(is_switched, self._defined_rates(piece, *at), after(piece, w, *at), after(piece, 2 * w, *at))
            return tuple(jnp.where(switched, 2 * near - far, own) for switched, own, near, far in each)

        return [partial(limit, old, -w), partial(limit, new, w)]

    def _defined_rates(self, piece: Piece, t: Scalar, y: Parts, values: Values) -> Parts:
        """A run may end just where a table does. Any step beyond it fails, but the point itself is sound."""
        return tuple(jnp.where(jnp.isnan(x), 0, x) for x in self._motion.rates(piece, t, y, values))

    def _carried(self, jump: Jump, transition: _Transition, now: _Instant) -> Carried:
        """First derivatives pass a kink as they are. Saltation would give 0·∞ at one that is only grazed."""
        groups = self._dynamics.groups(now.state.y)
        if self._switches.is_of_time.all() and not (self._switches.has_anchor or any(self._dynamics.wrt)):
            # No disturbance of the states can move a jump that the calendar sets, so the saltation matrix is R_y.
            after = lifted(partial(jump.reset, jump.t), self._dynamics.wrt, groups, self._dynamics.values)
            return Carried(after, now.delay, groups, after)
        if len(self._dynamics.wrt) == 1 and self._switches.is_kink.any():
            if not (self._events or self._switches.has_jumps):
                return Carried(groups, now.delay, groups, groups)
            is_kink = ((transition.crossing == 0) | self._motion.padded(self._switches.is_kink)).all() & (
                transition.leader != 0
            ).any()
            jump = jump._replace(g_dot=jnp.where(is_kink, 0, jump.g_dot))
        return carried_through(jump, self._dynamics, groups, now.delay)

    def _reset(self, transition: _Transition, t: Scalar, y: Parts, values: Values) -> Parts:
        own = y[: self._switches.state_count]
        after = own
        for event, acts in zip(self._events, transition.acts):
            after = choose(acts, event.reset(jnp.asarray(t), own, values), after)
        return after + y[len(own) :]

    def _trigger(self, memory: SwitchMemory, transition: _Transition, t: Scalar, y: Parts, values: Values) -> Scalar:
        """The function g(t, y, p) whose zero is the time of this jump: level − bound, or t − the event's time."""
        levels = self._motion.levels(memory.piece, t, y, values)
        trigger = masked_dot(
            jnp.abs(transition.leader), levels.value - jnp.where(transition.leader > 0, levels.high, levels.low)
        )
        for table, occurrence, acts in zip(self.timetables, memory.upcoming, transition.acts):
            if table is not None and occurrence is not None:
                trigger = jnp.where(acts, t - table.time_of(occurrence.position, values), trigger)
        return trigger

    def _acting_conditions(self, transition: _Transition) -> SwitchMask:
        acting = jnp.zeros(self._switches.count, bool)
        for acts, condition in zip(transition.acts, self._conditions):
            acting |= acts & condition
        return acting

    def _is_triggered(self, old: Piece, new: Piece) -> SwitchMask:
        change = new.modes - old.modes
        return (change != 0) & self._switches.is_condition & (change * self._directions >= 0)

    def _crossed(self, piece: Piece, transition: _Transition) -> Piece:
        """A slide whose Filippov weight reaches 1 ends on the other side of its threshold."""
        of_switches, of_weights = (
            transition.crossing[: self._switches.count],
            transition.crossing[self._switches.count :],
        )
        modes = piece.modes + of_switches + jnp.where(of_weights[:, None] > 0, piece.mode_changes, 0).sum(0)
        return piece._replace(modes=modes).without(of_weights != 0)

    def _settled(self, piece: Piece, before: SwitchLevels, t: Scalar, y: Parts, kept: SwitchMask) -> Piece:
        """A switch whose level has jumped takes the mode that the level gives, and slides no more."""
        count, values = self._switches.count, self._dynamics.values
        old_levels, slack = before.value[:count], jnp.where(kept, jnp.inf, before.noise(t)[:count])

        def settled(piece: Piece) -> Piece:
            modes = self._switches.settled(jnp.asarray(t), y, values, piece.held, jnp.asarray(old_levels), slack)
            return piece._replace(modes=jnp.where(kept & ~self._switches.is_watched, piece.modes, modes))

        if self._switches.has_anchor:
            # An anchor that has just been put beyond a margin stays. Any other goes if the jump has breached one.
            is_new = (kept & self._switches.is_watched).any()
            breached = margins.last_breached(self._switches, settled(piece).held, (t, y), values, self._rtol)
            is_stale = ~is_new & (breached != NO_MARGIN)
            piece = piece._replace(anchor=choose(is_stale, self._switches.anchor_at(jnp.asarray(t), y), piece.anchor))
        piece = settled(piece)
        has_jumped = ~(
            jnp.abs(self._switches.levels(jnp.asarray(t), y, values, piece.held).value - old_levels) <= slack
        )
        return piece.without(((piece.normals != 0) & has_jumped).any(1))

    def _with_slide(self, piece: Piece, transition: _Transition, t: Scalar, y: Parts) -> tuple[Piece, Flag]:
        """If the new rates push the level back across its bound. Also whether there are too many slides."""
        motion, count = self._motion, self._switches.count
        if not motion.slide_count:
            return piece, False
        normal, mode_changes = transition.leader[:count], -transition.crossing[:count]
        rates = motion.switch_levels(piece, t, y, motion.rates(piece, t, y, self._dynamics.values)).rate[:count]
        slides = (masked_dot(normal, rates) < 0) & ((mode_changes != 0) & self._switches.may_slide).any()
        is_free = ~piece.is_used
        row = (slides & is_free & (jnp.cumsum(is_free) == 1))[:, None]
        sliding = piece._replace(
            mode_changes=jnp.where(row, mode_changes, piece.mode_changes), normals=jnp.where(row, normal, piece.normals)
        )
        return sliding, slides & ~is_free.any()

    def _in_piece(self, state: State, piece: Piece) -> State:
        slope = self.slope(piece, state.t, state.y)
        levels = self._motion.switch_levels(piece, state.t, *map(self._dynamics.states, (state.y, slope)))
        return state._replace(slope=slope, memory=memory_of(state)._replace(piece=piece, levels=levels))

    def _has_jumped_to_zero(self, before: SwitchLevels, state: State, transition: _Transition) -> SwitchMask:
        """Of each condition, whether a switch in it has put it on zero, as one does a remainder. It then acts.

        Rounding would otherwise decide whether it had crossed.
        """
        levels, count = memory_of(state).levels, self._switches.count
        level_error = self.level_error(levels, state.t) + self.level_error(before, state.t)
        has_landed = (
            (jnp.abs(levels.value) <= level_error) & (jnp.abs(before.value) > 2 * level_error) & (levels.rate != 0)
        )
        return has_landed[:count] & self._switches.is_condition & (transition.leader != 0).any()

    def _off_zero(self, state: State, before: SwitchLevels, acting: SwitchMask, has_touched: SwitchMask) -> State:
        """A condition that is left at zero, as by a bounce, is on the side to which it now moves."""
        if not self._switches.is_condition.any():
            return state
        memory, count = memory_of(state), self._switches.count
        levels, noise = memory.levels, memory.levels.noise(state.t) + before.noise(state.t)
        is_unchanged = (jnp.abs(levels.value - before.value) <= noise) & (
            jnp.abs(before.value) <= self.level_error(before, state.t)
        )
        is_at_zero = ((jnp.abs(levels.value) <= noise) | is_unchanged) & (levels.rate != 0)
        chosen = jnp.pad((acting & is_at_zero[:count]) | has_touched, (0, self._motion.slide_count))
        is_above = levels.rate > 0
        modes = jnp.where(chosen[:count], is_above[:count], memory.piece.modes)
        levels = levels._replace(
            low=jnp.where(chosen, jnp.where(is_above, 0, -jnp.inf), levels.low),
            high=jnp.where(chosen, jnp.where(is_above, jnp.inf, 0), levels.high),
        )
        return state._replace(memory=memory._replace(piece=memory.piece._replace(modes=modes), levels=levels))

    def _stray_weights(self, levels: SwitchLevels) -> PerLevel:
        """1 or −1 for each Filippov weight that a jump has put above 1 or below 0, which ends its slide."""
        is_weight = np.arange(self._motion.count) >= self._switches.count
        is_over, is_under = (is_weight & (levels.gap(side) < -_STRAY_WEIGHT) for side in jnp.array([1, -1]))
        return jnp.where(is_over, 1.0, jnp.where(is_under, -1.0, 0.0))

    def _still_crossing(self, now: _Instant, transition: _Transition, levels: SwitchLevels) -> PerLevel:
        """The directions of the levels that have yet to cross: those that the jump has neither moved nor stopped."""
        before = memory_of(now.state).levels
        is_unchanged = jnp.abs(levels.value - before.value) <= before.noise(now.state.t)
        goes_on = is_unchanged & (now.crossing * levels.rate >= _STOPPED * jnp.abs(before.rate))
        has_same_bound = levels.gap(now.crossing) < jnp.inf
        remaining = jnp.where((transition.crossing == 0) & goes_on & has_same_bound, now.crossing, 0)
        stray = self._stray_weights(levels)
        return jnp.where(stray != 0, stray, remaining)
