"""Follows branches of cycles one way from their first cycles, by pseudo-arclength continuation (Keller 1977).

Each round takes one step on every branch that is still running. Lengths are in the units that `units_of` gives.
"""

from typing import Any, NamedTuple

import numpy as np

from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....results.categories import Ending
from ...ragged import concatenated, either, overwrite, select
from ..diagram_problem import Members
from . import endings, remeshing
from .corrector import CorrectedCycles, Station, along_parameter, corrected
from .endings import PITCHFORK_STEP, Approach, BranchEnd
from .identity import passes_through
from .rings import dots, lengths_of, normalised, units_of

# As for equilibria, at least fifty steps cross the span.
_LONGEST_STEP = 0.02
# The first step, where no trend is known.
_CAUTIOUS_STEP = 1e-3
# A branch is lost where a step this short fails, since the corrector may be out by nearly as much.
_SHORTEST_STEP = 3e-7
# A turn that is still sharp over a step this short is a kink, which no shorter step would smooth, and is let through.
_KINK_STEP = 10 * _SHORTEST_STEP
# Steps aim to turn the tangent by the first angle, in radians. The second suggests a jump to another branch.
_USUAL_TURN, _SHARPEST_TURN = 0.15, 0.35
# A step is at most this many times the last, and no longer at all after one that took Newton this many iterations.
_MOST_LENGTHENING, _MANY_ITERATIONS = 2.0, 5
# A step goes at most this far past a multiplier's predicted crossing, as a multiple of the way there, so that it seldom
# passes two changes that cancel. But one that only nears the circle cuts no step to less than the second.
_OVERSHOOT, _LEAST_PREDICTED_STEP = 1.5, 2e-3
# A segment that magnifies disturbances by more than this is so nonlinear that steps become very short.
_GREATEST_STRETCH = 3e3

# In place of an `Ending`, for a branch that is to be followed afresh with more segments.
TOO_FEW_SEGMENTS = -1


class Rows(NamedTuple):
    """A table of the cycles on half branches, each half's in order. Neighbours share a mesh, but for a repeat."""

    half: np.ndarray
    station: Station
    is_repeat: np.ndarray  # the cycle before it, with its nodes moved


class _Heads(NamedTuple):
    """A table of the running halves."""

    half: np.ndarray
    station: Station
    curvature: np.ndarray  # the tangent's rate of change
    length: np.ndarray  # of the next step
    trend: Approach


def follow(members: Members, first: CorrectedCycles, may_close: np.ndarray, may_refine: bool) -> tuple[Rows, BranchEnd]:
    """From each cycle along its tangent. A half that `may_close` ends if it comes round to that cycle.

    If the caller `may_refine`, a half is given up as soon as it wants more segments.
    """
    count, orbits = len(first.converged), first.station.orbits
    curvature, length = np.zeros_like(orbits.x), np.full(count, _CAUTIOUS_STEP)
    heads = _Heads(np.arange(count), first.station, curvature, length, endings.first_trend(members, first))
    rows = [Rows(heads.half, first.station, np.zeros(count, bool))]
    y, vanishes = orbits.states(members)[:, 0], np.zeros_like(orbits.present)
    verdicts = BranchEnd(np.full(count, Ending.max_steps), orbits.parameter.copy(), y, vanishes)

    for _ in range(members.problem.max_steps):
        old = heads.station
        heads, new, succeeded, verdict, stretches = _step(members, heads)
        rows.append(select(Rows(heads.half, new, np.zeros_like(succeeded)), succeeded))
        if may_close.any():
            start = select(first.station, heads.half)
            is_closed = _closes(members, start, old, new, succeeded & may_close[heads.half])
            verdict.ending[is_closed] = Ending.closed
        goes_on = succeeded & (verdict.ending == Ending.none)
        if (movable := members.timing.if_sliding(goes_on)).any():
            difficulty = remeshing.difficulties(members, new.orbits, stretches)
            if (uneven := np.flatnonzero(movable & remeshing.is_uneven(difficulty))).size:
                rows.append(_remesh(members, heads, uneven, difficulty[uneven]))
                goes_on[uneven] = False
        if may_refine:
            can_be_cut = new.orbits.period > members.segments * members.timing.axis.step
            verdict.ending[goes_on & can_be_cut & (stretches.max(axis=1) > _GREATEST_STRETCH)] = TOO_FEW_SEGMENTS
        has_ended = verdict.ending != Ending.none
        if has_ended.any():
            overwrite(verdicts, heads.half[has_ended], select(verdict, has_ended))
            heads = select(heads, ~has_ended)
        if has_ended.all():
            break
    table = concatenated(rows)
    return select(table, np.argsort(table.half, kind="stable")), verdicts


class _Stepped(NamedTuple):
    heads: _Heads
    station: Station  # where the step led, if it succeeded
    succeeded: np.ndarray
    verdict: BranchEnd
    stretches: np.ndarray  # of each segment there


def _step(members: Members, heads: _Heads) -> _Stepped:
    """Try one step on each half. One that fails stays where it is, to try half the length."""
    low, high = members.problem.span
    units = units_of(members, heads.station.orbits)
    old = heads.station._replace(tangent=normalised(heads.station.tangent / units) * units)

    def predicted(length: np.ndarray) -> np.ndarray:
        return old.orbits.x + length[:, None] * (old.tangent + length[:, None] / 2 * heads.curvature)

    # A step that would leave the span is cut to land on its end.
    ahead = predicted(heads.length)[PARAMETER]
    end = ahead.clip(low, high)
    lands = end != ahead
    length = heads.length * np.where(lands, (end - old.orbits.parameter) / (ahead - old.orbits.parameter), 1)
    guesses = old.orbits._replace(x=predicted(length))
    guesses.parameter[:] = end
    direction = np.where(lands[:, None], along_parameter(guesses, np.sign(ahead - end)), old.tangent)
    result = corrected(members, guesses, direction, units)
    new = result.station

    turn = np.arccos(dots(normalised(new.tangent / units), old.tangent / units).clip(-1, 1))
    miss = lengths_of((new.orbits.x - guesses.x) / units)
    is_smooth = ((turn < _SHARPEST_TURN) & (miss < _SHARPEST_TURN * length + _SHORTEST_STEP)) | (length < _KINK_STEP)
    is_inside = lands | ((new.orbits.parameter > low) & (new.orbits.parameter < high))
    new.orbits.parameter[lands] = end[lands]
    verdict, trend, room = endings.judge(members, old, heads.trend, result, length, units)
    is_on_branch = result.converged & is_smooth & is_inside & ~endings.has_collapsed(heads.trend, trend)
    is_past_pitchfork = is_on_branch & endings.passes_pitchfork(old, new)
    succeeded = is_on_branch & ~is_past_pitchfork

    at_pitchfork = is_past_pitchfork & (length <= PITCHFORK_STEP)
    is_lost = ~succeeded & ~(length > _SHORTEST_STEP)
    pitchfork = endings.pitchfork_ending(heads.trend, trend)
    cases = [at_pitchfork, is_lost, ~succeeded, lands]
    outcomes: list[Any] = [pitchfork, Ending.lost, Ending.none, Ending.span]
    # At a pitchfork the parameter's speed falls linearly to zero.
    speeds = old.tangent[PARAMETER], new.tangent[PARAMETER]
    turning_point = old.orbits.parameter + length / 2 * speeds[0] ** 2 / (speeds[0] - speeds[1])
    verdict = verdict._replace(
        ending=np.select(cases, outcomes, verdict.ending), at=np.where(at_pitchfork, turning_point, verdict.at)
    )

    curvature = np.where((turn < _SHARPEST_TURN)[:, None], (new.tangent - old.tangent) / (length[:, None] + TINY), 0)
    wanted = np.minimum(_next_length(old, result, length, turn), room)
    advanced = _Heads(heads.half, new, curvature, wanted, trend)
    halved = heads._replace(length=length / 2, curvature=heads.curvature * (length > _KINK_STEP)[:, None])
    return _Stepped(either(succeeded, advanced, halved), new, succeeded, verdict, result.shape.stretches)


def _next_length(old: Station, new: CorrectedCycles, length: np.ndarray, turn: np.ndarray) -> np.ndarray:
    most = np.where(new.iterations < _MANY_ITERATIONS, _MOST_LENGTHENING, 1)
    factor = np.where(turn < _SHARPEST_TURN, np.minimum(_USUAL_TURN / (turn + TINY), most), most)
    before, margins = old.reading.margins, new.station.reading.margins
    is_closing = (margins < before) & (old.reading.counts == new.station.reading.counts)
    steps_to_change = np.where(is_closing, margins / (before - margins), np.inf).min(axis=1)
    past_change = np.fmax(_OVERSHOOT * steps_to_change * length, _LEAST_PREDICTED_STEP)
    return np.minimum(np.minimum(factor * length, past_change), _LONGEST_STEP)


def _closes(members: Members, start: Station, old: Station, new: Station, is_wanted: np.ndarray) -> np.ndarray:
    """Whether each step has passed its half's first cycle, in the direction in which that set out."""
    way, place = np.sign(start.tangent[PARAMETER]), start.orbits.parameter
    crosses = is_wanted & ((old.orbits.parameter - place) * way < 0) & ((new.orbits.parameter - place) * way >= 0)
    if crosses.any():
        crosses[crosses] = passes_through(members, *select((old, new, start.orbits), crosses))
    return crosses


def _remesh(members: Members, heads: _Heads, chosen: np.ndarray, difficulty: np.ndarray) -> Rows:
    """Move the nodes of the chosen heads, in place. Returns their new rows."""
    station, worked = remeshing.remeshed(members, select(heads.station, chosen), difficulty)
    chosen, station = select((chosen, station), worked)
    overwrite(heads.station, chosen, station)
    heads.curvature[chosen] = 0
    return Rows(heads.half[chosen], station, np.ones(len(chosen), bool))
