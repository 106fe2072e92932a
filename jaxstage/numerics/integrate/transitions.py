"""Carries out all that happens at one instant: switchings first, and then events in the order listed.

Each is one turn of a loop, since it may set off others. A jump that takes a level past its bound switches it, and sets
off a `js.when` whose condition it takes across zero, unless it is that event's own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.switches import NO_MARGIN
from ...model.traced_resets import TracedWhen
from ...model.tracing import Parts, Values
from ...status import NEGATIVE, NOT_FINITE, PILED_UP, UNLOCATED
from ..arrays import Array, Flag, Number
from ..trees import all_finite, any_of, choose, clamped, first_status, loop
from . import agenda, margins
from .agenda import Occurrence
from .dynamics import Dynamics
from .fields import Rates
from .pieces import ROUNDING, SAME_DELAY, Motion, Piece, SwitchLevels, picked
from .saltation import Carried, Jump, carried_through
from .state import Jumps, Side, State, SwitchMemory, course_of

# In shortest steps, which makes it 1e-10 of the time. No model means events to follow one another so closely.
_NO_PROGRESS = 1e4
# So many jumps in a row with no progress, beyond a few for each switch, are taken to go on without end.
_MOST_AT_ONCE, _MOST_FOR_A_SWITCH = 1000, 4
# A level that was about to cross, and has lost all but this share of its speed, has been stopped by a slide.
_STOPPED = 1e-6
# Rates beside a threshold are taken no further from it than this many tolerances of the time, even if it is grazed.
_FURTHEST_ASIDE = 100
# A share that is further than this out of its range was put there by a jump, and not by its own motion.
_STRAY_SHARE = 1e-6


class _Instant(NamedTuple):
    state: State
    crossing: Array  # the heading of each level that has yet to cross; 0 for the others
    triggered: Array  # of each switch that is an event's condition, whether that has yet to act
    delay: list[Array]  # of the last jump, and its derivatives
    sides: list[Side]


class _Turn(NamedTuple):
    """What is done next. It is either the crossing of one threshold, or one event."""

    leader: Array  # the heading of the level whose crossing it is; 0 for the others
    crossing: Array  # the same of all the levels that cross with it
    acts: list[Array]  # of each event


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

    def upcoming(self, t: Array, inclusive: bool) -> tuple[Occurrence | None, ...]:
        return tuple(table.first_from(t, inclusive) if table else None for table in self.timetables)

    def slope(self, regime: Piece, t: Array, y: Parts) -> Parts:
        dynamics = self._dynamics
        integrands = dynamics.holding(regime.held).integrands_at(t, y)
        return self._motion.field(regime, t, dynamics.without_integrals(y)) + integrands

    def blur(self, reading: SwitchLevels, t: Array) -> Array:
        """How far the solver's error may move each level."""
        return self._rtol * jnp.abs(reading.by_states) + reading.noise(t)

    def settle(self, state: State, crossing: Array, shortest: Number) -> tuple[State, Jumps]:
        """Go on from a state at which the levels with a heading in `crossing` are on their bounds."""
        return self._finished(state, crossing, jnp.zeros(self._switches.count, bool), shortest)

    def after_change(self, state: State, shortest: Number) -> State:
        """Go on from a point that was reached under other values. Their change is a jump like any other."""
        course, y = course_of(state), self._dynamics.states(state.y)
        regime = self._settled(course.regime, course.reading, state.t, y, jnp.zeros(self._switches.count, bool))
        state = self._in_regime(state, regime)
        triggered = self._is_triggered(course.regime, regime)
        return self._finished(state, self._stray_shares(course_of(state).reading), triggered, shortest)[0]

    def _finished(self, state: State, crossing: Array, triggered: Array, shortest: Number) -> tuple[State, Jumps]:
        dynamics, y = self._dynamics, state.y
        delay = [jnp.zeros(jnp.shape(group[0])[: jnp.ndim(group[0]) - jnp.ndim(y[0])]) for group in dynamics.groups(y)]
        count, none = 2 * len(self._events), Side(False, dynamics.without_integrals(y), tuple(delay[1:]))
        first = _Instant(state, crossing, triggered, delay, [none] * (count + 2 * bool(self._switches.count)))

        def unfinished(now: _Instant) -> Array:
            has_failed = any_of(now.state.status == failure for failure in (NOT_FINITE, NEGATIVE, PILED_UP, UNLOCATED))
            return ~has_failed & any_of([now.crossing != 0, *self._due_events(now)])

        last = loop(unfinished, partial(self._one_turn, shortest), first)
        return last.state, Jumps(tuple(last.sides[:count]), tuple(last.sides[count:]))

    def _due_events(self, now: _Instant) -> list[Array]:
        return [
            (now.triggered & condition).any() if table is None else agenda.is_due(table, upcoming, now.state.t)  # type: ignore[arg-type]
            for table, upcoming, condition in zip(self.timetables, course_of(now.state).upcoming, self._conditions)
        ]

    def _next_turn(self, now: _Instant) -> _Turn:
        """The last level goes first, since a switch may bring to rest the levels that are computed from it."""
        reading, indices = course_of(now.state).reading, np.arange(self._motion.count)
        is_crossing = now.crossing != 0
        leader = jnp.where(indices == jnp.append(jnp.where(is_crossing, indices, -1), -1).max(), now.crossing, 0)
        crossing = leader
        if self._motion.slide_count:
            may_slide, may_join = map(self._motion.padded, (self._switches.may_slide, self._motion.may_join))
            delays = (reading.by_states + reading.by_parameters) / reading.rate
            leaders_delay = picked(jnp.abs(leader), delays)
            is_same = is_crossing & may_join & (jnp.abs(delays - leaders_delay) <= SAME_DELAY * jnp.abs(leaders_delay))
            are_one = (is_same & may_slide).any() & (is_same & (leader != 0)).any()
            crossing = jnp.where(are_one & is_same, now.crossing, leader)

        is_taken, acts = is_crossing.any(), []
        for is_due in self._due_events(now):
            acts.append(is_due & ~is_taken)
            is_taken |= is_due
        return _Turn(leader, crossing, acts)

    def _one_turn(self, shortest: Number, now: _Instant) -> _Instant:
        dynamics, motion, count = self._dynamics, self._motion, self._switches.count
        old, t, states = now.state, now.state.t, dynamics.states(now.state.y)
        # The slopes are those from before the straight line to the threshold, which is too far for a derivative.
        course = course_of(old)
        reading = motion.reading(course.regime, t, states, motion.rates(course.regime, t, states, dynamics.values))
        course = course._replace(reading=reading)
        now = now._replace(state=old._replace(course=course))
        turn = self._next_turn(now)

        reset_states = self._reset(turn, t, states, dynamics.values)
        is_negative = any_of(
            x < -ROUNDING * before for x, before in zip(*map(dynamics.densities, (reset_states, states)))
        )
        reset_states = dynamics.clipped(reset_states)
        regime = self._crossed(course.regime, turn)
        is_ambiguous: Flag = False
        if self._switches.has_anchor:
            is_crossed = ((turn.crossing[:count] != 0) & self._switches.is_watched).any()
            beyond, is_ambiguous = margins.passed(dynamics, motion, old, course.regime, reading)
            regime = regime._replace(anchor=choose(is_crossed, beyond, regime.anchor))
            is_ambiguous &= is_crossed
        regime = self._settled(regime, course.reading, t, reset_states, turn.crossing[:count] != 0)
        regime, has_no_room = self._with_slide(regime, turn, t, reset_states)

        rates_before, rates_after = self._one_sided_rates(old, reading, turn, course.regime, regime)
        jump = Jump(
            t=t,
            before=rates_before,
            after=rates_after,
            reset=partial(self._reset, turn),
            trigger=partial(self._trigger, course, turn),
            speed=jnp.where((turn.leader != 0).any(), picked(jnp.abs(turn.leader), course.reading.rate), 1),
            is_consequence=any_of(
                [turn.leader * self._stray_shares(course.reading) != 0, self._acting_conditions(turn)]
            ),
        )
        carried = self._carried(jump, turn, now)
        y = sum(carried.y[1:], reset_states) + dynamics.integrals(old.y)
        new = self._in_regime(old._replace(y=y), regime)
        has_touched = self._has_jumped_to_zero(course.reading, new, turn)
        new = self._off_zero(new, course.reading, self._acting_conditions(turn), has_touched)
        reading = course_of(new).reading

        triggered = now.triggered | self._is_triggered(course.regime, regime) | has_touched
        is_crowded = ~(t - course.last_jump > _NO_PROGRESS * shortest)
        crowd = jnp.where(is_crowded, course.crowd + 1, 0)
        is_too_soon = ~course.has_cleared | (t - course.last_acted <= _NO_PROGRESS * shortest)
        repeats = (triggered & (turn.crossing[:count] != 0) & is_too_soon).any()
        status = first_status(
            (~all_finite(y), NOT_FINITE),
            (is_ambiguous, UNLOCATED),
            (is_negative, NEGATIVE),
            (repeats | has_no_room | (crowd > _MOST_AT_ONCE + _MOST_FOR_A_SWITCH * count), PILED_UP),
            default=old.status,
        )

        acted = self._acting_conditions(turn)
        is_clear = (jnp.abs(reading.value) > self.blur(reading, t))[:count]
        upcoming = tuple(
            choose(acts, table.following(last), last) if table and last else None
            for table, last, acts in zip(self.timetables, course.upcoming, turn.acts)
        )
        course = course_of(new)._replace(
            upcoming=upcoming,
            last_acted=jnp.where(acted, t, course.last_acted),
            has_cleared=jnp.where(acted, is_clear, course.has_cleared),
            last_jump=t,
            crowd=crowd,
        )
        before, after, delays = sum(carried.before, ()), sum(carried.after, ()), tuple(carried.delay[1:])
        latest = [Side(acts, y, delays) for acts in (*turn.acts, (turn.leader != 0).any()) for y in (before, after)]
        sides = [choose(side.happened, side, earlier) for earlier, side in zip(now.sides, latest)]
        crossing = self._still_crossing(now, turn, reading)
        return _Instant(new._replace(status=status, course=course), crossing, triggered & ~acted, carried.delay, sides)

    def _one_sided_rates(self, state: State, reading: SwitchLevels, turn: _Turn, old: Piece, new: Piece) -> list[Rates]:
        """Just before the threshold and just after, whichever side the point has come to lie on.

        A held formula need not be continuous there: z^(1 − d/ν) is infinite for ν just over zero, and 0 just under.
        """
        switches, dynamics = self._switches, self._dynamics
        if switches.is_condition.all() or not dynamics.wrt:
            return [partial(self._defined_rates, regime) for regime in (old, new)]
        leader = turn.leader * self._motion.padded(~switches.is_condition)  # nor is a share a threshold of the rates
        wait = 2 * picked(leader, (jnp.abs(reading.gap(turn.leader)) + reading.noise(state.t)) / reading.rate)
        furthest = _FURTHEST_ASIDE * self._rtol * (jnp.abs(state.t) + state.h)
        wait, slope = jax.lax.stop_gradient((clamped(wait, -furthest, furthest), state.slope))

        def after(regime: Piece, wait: Number, t: Array, y: Parts, values: Values) -> Parts:
            moved = tuple(x + wait * k for x, k in zip(y, slope))
            return self._defined_rates(regime, t + wait, dynamics.clipped(moved), values)

        # A rate that this switch leaves alone has no jump, though it may have one of its own at the same instant.
        here = state.t, dynamics.states(state.y), dynamics.values
        sides = [after(regime, side * wait, *here) for side in (-1, 1) for regime in (old, new)]
        is_switched = [(a != b) | (c != d) for a, b, c, d in zip(*sides)]

        def limit(regime: Piece, wait: Number, *at: Any) -> Parts:
            """Extrapolated back to the point, f(0) = 2 f(w) − f(2w), so that a smooth term makes no jump."""
            each = zip(
                is_switched, self._defined_rates(regime, *at), after(regime, wait, *at), after(regime, 2 * wait, *at)
            )
            return tuple(jnp.where(switched, 2 * near - far, own) for switched, own, near, far in each)

        return [partial(limit, old, -wait), partial(limit, new, wait)]

    def _defined_rates(self, regime: Piece, t: Array, y: Parts, values: Values) -> Parts:
        """A run may end just where a table does. Any step beyond it fails, but the point itself is sound."""
        return tuple(jnp.where(jnp.isnan(x), 0, x) for x in self._motion.rates(regime, t, y, values))

    def _carried(self, jump: Jump, turn: _Turn, now: _Instant) -> Carried:
        """First derivatives pass a kink as they are. Saltation would give 0·∞ at one that is only grazed."""
        groups = self._dynamics.groups(now.state.y)
        if len(self._dynamics.wrt) == 1 and self._switches.is_kink.any():
            if not (self._events or self._switches.has_jumps):
                return Carried(groups, now.delay, groups, groups)
            is_kink = ((turn.crossing == 0) | self._motion.padded(self._switches.is_kink)).all() & (
                turn.leader != 0
            ).any()
            jump = jump._replace(speed=jnp.where(is_kink, 0, jump.speed))
        return carried_through(jump, self._dynamics, groups, now.delay)

    def _reset(self, turn: _Turn, t: Array, y: Parts, values: Values) -> Parts:
        own = y[: self._switches.state_count]
        after = own
        for event, acts in zip(self._events, turn.acts):
            after = choose(acts, event.reset(t, own, values), after)
        return after + y[len(own) :]

    def _trigger(self, course: SwitchMemory, turn: _Turn, t: Array, y: Parts, values: Values) -> Array:
        levels = self._motion.levels(course.regime, t, y, values)
        trigger = picked(jnp.abs(turn.leader), levels.value - jnp.where(turn.leader > 0, levels.high, levels.low))
        for table, occurrence, acts in zip(self.timetables, course.upcoming, turn.acts):
            if table is not None and occurrence is not None:
                trigger = jnp.where(acts, t - table.time_of(occurrence.place, values), trigger)
        return trigger

    def _acting_conditions(self, turn: _Turn) -> Array:
        acting = jnp.zeros(self._switches.count, bool)
        for acts, condition in zip(turn.acts, self._conditions):
            acting |= acts & condition
        return acting

    def _is_triggered(self, old: Piece, new: Piece) -> Array:
        change = new.modes - old.modes
        return (change != 0) & self._switches.is_condition & (change * self._directions >= 0)

    def _crossed(self, regime: Piece, turn: _Turn) -> Piece:
        """A slide whose share reaches 1 ends on the other side of its threshold."""
        of_switches, of_shares = turn.crossing[: self._switches.count], turn.crossing[self._switches.count :]
        modes = regime.modes + of_switches + jnp.where(of_shares[:, None] > 0, regime.flips, 0).sum(0)
        return regime._replace(modes=modes).without(of_shares != 0)

    def _settled(self, regime: Piece, before: SwitchLevels, t: Array, y: Parts, kept: Array) -> Piece:
        """A switch whose level has jumped takes the mode that the level gives, and slides no more."""
        count, values = self._switches.count, self._dynamics.values
        old_levels, slack = before.value[:count], jnp.where(kept, jnp.inf, before.noise(t)[:count])

        def settled(regime: Piece) -> Piece:
            modes = self._switches.settled(t, y, values, regime.held, old_levels, slack)
            return regime._replace(modes=jnp.where(kept & ~self._switches.is_watched, regime.modes, modes))

        if self._switches.has_anchor:
            # An anchor that has just been put beyond a margin stays. Any other goes if the jump has breached one.
            is_new = (kept & self._switches.is_watched).any()
            breached = margins.last_breached(self._switches, settled(regime).held, (t, y), values, self._rtol)
            is_stale = ~is_new & (breached != NO_MARGIN)
            regime = regime._replace(anchor=choose(is_stale, self._switches.anchor_at(t, y), regime.anchor))
        regime = settled(regime)
        has_jumped = ~(jnp.abs(self._switches.levels(t, y, values, regime.held).value - old_levels) <= slack)
        return regime.without(((regime.normals != 0) & has_jumped).any(1))

    def _with_slide(self, regime: Piece, turn: _Turn, t: Array, y: Parts) -> tuple[Piece, Flag]:
        """If the new rates push the level back across its bound. Also whether there are too many slides."""
        motion, count = self._motion, self._switches.count
        if not motion.slide_count:
            return regime, False
        normal, flips = turn.leader[:count], -turn.crossing[:count]
        rates = motion.reading(regime, t, y, motion.rates(regime, t, y, self._dynamics.values)).rate[:count]
        slides = (picked(normal, rates) < 0) & ((flips != 0) & self._switches.may_slide).any()
        is_free = ~regime.is_used
        row = (slides & is_free & (jnp.cumsum(is_free) == 1))[:, None]
        sliding = regime._replace(
            flips=jnp.where(row, flips, regime.flips), normals=jnp.where(row, normal, regime.normals)
        )
        return sliding, slides & ~is_free.any()

    def _in_regime(self, state: State, regime: Piece) -> State:
        slope = self.slope(regime, state.t, state.y)
        reading = self._motion.reading(regime, state.t, *map(self._dynamics.states, (state.y, slope)))
        return state._replace(slope=slope, course=course_of(state)._replace(regime=regime, reading=reading))

    def _has_jumped_to_zero(self, before: SwitchLevels, state: State, turn: _Turn) -> Array:
        """Of each condition, whether a switch in it has put it on zero, as one does a remainder. It then acts.

        Rounding would otherwise decide whether it had crossed.
        """
        reading, count = course_of(state).reading, self._switches.count
        blur = self.blur(reading, state.t) + self.blur(before, state.t)
        has_landed = (jnp.abs(reading.value) <= blur) & (jnp.abs(before.value) > 2 * blur) & (reading.rate != 0)
        return has_landed[:count] & self._switches.is_condition & (turn.leader != 0).any()

    def _off_zero(self, state: State, before: SwitchLevels, acting: Array, has_touched: Array) -> State:
        """A condition that is left at zero, as by a bounce, is on the side to which it now moves."""
        if not self._switches.is_condition.any():
            return state
        course, count = course_of(state), self._switches.count
        reading, noise = course.reading, course.reading.noise(state.t) + before.noise(state.t)
        is_unchanged = (jnp.abs(reading.value - before.value) <= noise) & (
            jnp.abs(before.value) <= self.blur(before, state.t)
        )
        is_at_zero = ((jnp.abs(reading.value) <= noise) | is_unchanged) & (reading.rate != 0)
        chosen = jnp.pad((acting & is_at_zero[:count]) | has_touched, (0, self._motion.slide_count))
        is_above = reading.rate > 0
        modes = jnp.where(chosen[:count], is_above[:count], course.regime.modes)
        reading = reading._replace(
            low=jnp.where(chosen, jnp.where(is_above, 0, -jnp.inf), reading.low),
            high=jnp.where(chosen, jnp.where(is_above, jnp.inf, 0), reading.high),
        )
        return state._replace(course=course._replace(regime=course.regime._replace(modes=modes), reading=reading))

    def _stray_shares(self, reading: SwitchLevels) -> Array:
        """The headings of the slides that a jump has ended."""
        is_share = np.arange(self._motion.count) >= self._switches.count
        is_over, is_under = (is_share & (reading.gap(side) < -_STRAY_SHARE) for side in jnp.array([1, -1]))
        return jnp.where(is_over, 1.0, jnp.where(is_under, -1.0, 0.0))

    def _still_crossing(self, now: _Instant, turn: _Turn, reading: SwitchLevels) -> Array:
        before = course_of(now.state).reading
        is_unchanged = jnp.abs(reading.value - before.value) <= before.noise(now.state.t)
        goes_on = is_unchanged & (now.crossing * reading.rate >= _STOPPED * jnp.abs(before.rate))
        has_same_bound = reading.gap(now.crossing) < jnp.inf
        remaining = jnp.where((turn.crossing == 0) & goes_on & has_same_bound, now.crossing, 0)
        stray = self._stray_shares(reading)
        return jnp.where(stray != 0, stray, remaining)
