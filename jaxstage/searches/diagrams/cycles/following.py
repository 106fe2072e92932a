"""Follows branches of cycles one way from their first cycles, by pseudo-arclength continuation (Keller 1977).

Each round takes one step on every branch that is still running. Lengths are in the units that `units_of` gives.
"""

from typing import Any, NamedTuple

import numpy as np

from ....numerics.arrays import Column, Indices, RowMask
from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....results.categories import Ending
from ...ragged import concatenated, either, overwrite, select
from ..diagram_arrays import NodeScalars, Unknowns
from ..diagram_problem import Members
from . import endings, remeshing
from .corrector import CorrectedCycles, CycleSolution, along_parameter, corrected
from .endings import PITCHFORK_STEP, Approach, BranchEnd
from .identity import passes_through
from .rings import dots, normalised, norms, units_of

# As for equilibria, at least fifty steps cross the span.
_LONGEST_STEP = 0.02
# The first step, before anything is known of the branch's curvature or its end.
_FIRST_STEP = 1e-3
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
    """A row for each cycle on half branches, each half's in order. Neighbours share a mesh, but for a repeat."""

    half: Indices
    solution: CycleSolution
    is_repeat: RowMask  # the cycle before it, with its nodes moved


class _Heads(NamedTuple):
    """A row for each half branch that is still running: its latest cycle, and what the next step needs."""

    half: Indices
    solution: CycleSolution
    curvature: Unknowns  # d²x/ds², from the last two tangents
    ds: Column  # the length of the next step
    approach: Approach


def follow(members: Members, first: CorrectedCycles, may_close: RowMask, may_refine: bool) -> tuple[Rows, BranchEnd]:
    """From each cycle along its tangent. A half that `may_close` ends if it comes round to that cycle.

    If the caller `may_refine`, a half is given up as soon as it wants more segments.
    """
    count, orbits = len(first.converged), first.solution.orbits
    curvature, ds = np.zeros_like(orbits.x), np.full(count, _FIRST_STEP)
    heads = _Heads(np.arange(count), first.solution, curvature, ds, endings.first_approach(members, first))
    rows = [Rows(heads.half, first.solution, np.zeros(count, bool))]
    y, vanishes = orbits.states(members)[:, 0], np.zeros_like(orbits.present)
    ends = BranchEnd(np.full(count, Ending.max_steps), orbits.parameter.copy(), y, vanishes)

    for _ in range(members.problem.max_steps):
        old = heads.solution
        heads, new, succeeded, end, stretches = _step(members, heads)
        rows.append(select(Rows(heads.half, new, np.zeros_like(succeeded)), succeeded))
        if may_close.any():
            start = select(first.solution, heads.half)
            is_closed = _closes(members, start, old, new, succeeded & may_close[heads.half])
            end.ending[is_closed] = Ending.closed
        goes_on = succeeded & (end.ending == Ending.none)
        if (movable := members.timing.if_sliding(goes_on)).any():
            monitor = remeshing.monitor_function(members, new.orbits, stretches)
            if (uneven := np.flatnonzero(movable & remeshing.is_uneven(monitor))).size:
                rows.append(_remesh(members, heads, uneven, monitor[uneven]))
                goes_on[uneven] = False
        if may_refine:
            can_be_cut = new.orbits.period > members.segments * members.timing.axis.step
            end.ending[goes_on & can_be_cut & (stretches.max(axis=1) > _GREATEST_STRETCH)] = TOO_FEW_SEGMENTS
        has_ended = end.ending != Ending.none
        if has_ended.any():
            overwrite(ends, heads.half[has_ended], select(end, has_ended))
            heads = select(heads, ~has_ended)
        if has_ended.all():
            break
    table = concatenated(rows)
    return select(table, np.argsort(table.half, kind="stable")), ends


class _Stepped(NamedTuple):
    heads: _Heads
    solution: CycleSolution  # where the step led, if it succeeded
    succeeded: RowMask
    end: BranchEnd
    stretches: NodeScalars  # of each segment there


def _step(members: Members, heads: _Heads) -> _Stepped:
    """Try one predictor–corrector step on each half. One that fails stays where it is, and halves its ds."""
    low, high = members.problem.span
    units = units_of(members, heads.solution.orbits)
    old = heads.solution._replace(tangent=normalised(heads.solution.tangent / units) * units)

    def predictor(ds: Column) -> Unknowns:
        """x + ds·x′ + ds²·x″/2."""
        return old.orbits.x + ds[:, None] * (old.tangent + ds[:, None] / 2 * heads.curvature)

    # A step that would leave the span is cut to land on its end.
    p_predicted = predictor(heads.ds)[PARAMETER]
    p_next = p_predicted.clip(low, high)
    lands = p_next != p_predicted
    ds = heads.ds * np.where(lands, (p_next - old.orbits.parameter) / (p_predicted - old.orbits.parameter), 1)
    guesses = old.orbits._replace(x=predictor(ds))
    guesses.parameter[:] = p_next
    direction = np.where(lands[:, None], along_parameter(guesses, np.sign(p_predicted - p_next)), old.tangent)
    result = corrected(members, guesses, direction, units)
    new = result.solution

    turn = np.arccos(dots(normalised(new.tangent / units), old.tangent / units).clip(-1, 1))
    correction = norms((new.orbits.x - guesses.x) / units)
    is_smooth = ((turn < _SHARPEST_TURN) & (correction < _SHARPEST_TURN * ds + _SHORTEST_STEP)) | (ds < _KINK_STEP)
    is_inside = lands | ((new.orbits.parameter > low) & (new.orbits.parameter < high))
    new.orbits.parameter[lands] = p_next[lands]
    end, approach, ds_max = endings.detect_end(members, old, heads.approach, result, ds, units)
    is_on_branch = result.converged & is_smooth & is_inside & ~endings.has_collapsed(heads.approach, approach)
    is_past_pitchfork = is_on_branch & endings.passes_pitchfork(old, new)
    succeeded = is_on_branch & ~is_past_pitchfork

    at_pitchfork = is_past_pitchfork & (ds <= PITCHFORK_STEP)
    is_lost = ~succeeded & ~(ds > _SHORTEST_STEP)
    pitchfork = endings.pitchfork_ending(heads.approach, approach)
    cases = [at_pitchfork, is_lost, ~succeeded, lands]
    outcomes: list[Any] = [pitchfork, Ending.lost, Ending.none, Ending.span]
    # At a pitchfork dp/ds falls linearly to zero, from a to b over the step. So p turns at p₀ + ds·a²/(2(a − b)).
    dp_ds = old.tangent[PARAMETER], new.tangent[PARAMETER]
    turning_point = old.orbits.parameter + ds / 2 * dp_ds[0] ** 2 / (dp_ds[0] - dp_ds[1])
    end = end._replace(
        ending=np.select(cases, outcomes, end.ending), parameter=np.where(at_pitchfork, turning_point, end.parameter)
    )

    curvature = np.where((turn < _SHARPEST_TURN)[:, None], (new.tangent - old.tangent) / (ds[:, None] + TINY), 0)
    next_ds = np.minimum(_next_ds(old, result, ds, turn), ds_max)
    advanced = _Heads(heads.half, new, curvature, next_ds, approach)
    halved = heads._replace(ds=ds / 2, curvature=heads.curvature * (ds > _KINK_STEP)[:, None])
    return _Stepped(either(succeeded, advanced, halved), new, succeeded, end, result.geometry.stretches)


def _next_ds(old: CycleSolution, new: CorrectedCycles, ds: Column, turn: Column) -> Column:
    """The next ds: one that should turn the tangent by the usual angle, and go little past a multiplier's crossing."""
    max_factor = np.where(new.iterations < _MANY_ITERATIONS, _MOST_LENGTHENING, 1)
    factor = np.where(turn < _SHARPEST_TURN, np.minimum(_USUAL_TURN / (turn + TINY), max_factor), max_factor)
    before, margins = old.tests.margins, new.solution.tests.margins
    is_closing = (margins < before) & (old.tests.counts == new.solution.tests.counts)
    steps_to_change = np.where(is_closing, margins / (before - margins), np.inf).min(axis=1)
    past_change = np.fmax(_OVERSHOOT * steps_to_change * ds, _LEAST_PREDICTED_STEP)
    return np.minimum(np.minimum(factor * ds, past_change), _LONGEST_STEP)


def _closes(
    members: Members, start: CycleSolution, old: CycleSolution, new: CycleSolution, is_wanted: RowMask
) -> RowMask:
    """Whether each step has passed its half's first cycle, in the direction in which that set out."""
    sign, p_start = np.sign(start.tangent[PARAMETER]), start.orbits.parameter
    crosses = is_wanted & ((old.orbits.parameter - p_start) * sign < 0) & ((new.orbits.parameter - p_start) * sign >= 0)
    if crosses.any():
        crosses[crosses] = passes_through(members, *select((old, new, start.orbits), crosses))
    return crosses


def _remesh(members: Members, heads: _Heads, chosen: Indices, monitor: NodeScalars) -> Rows:
    """Move the nodes of the chosen heads, in place. Returns their new rows."""
    solution, worked = remeshing.remeshed(members, select(heads.solution, chosen), monitor)
    chosen, solution = select((chosen, solution), worked)
    overwrite(heads.solution, chosen, solution)
    heads.curvature[chosen] = 0
    return Rows(heads.half[chosen], solution, np.ones(len(chosen), bool))
