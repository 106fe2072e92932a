"""Finds the points at which a test function changes within a step, and says what kind each is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ....numerics.arrays import Column, Indices, RowMask
from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....results.categories import Kind
from ...ragged import concatenated, either, overwrite, select
from ..diagram_arrays import Unknowns
from ..diagram_problem import Members
from .corrector import FINEST, CycleSolution, corrected
from .cycle_tests import FLIPPED, INVADING, UNSTABLE
from .following import Rows
from .identity import between
from .rings import norms, units_of

# A bracket this narrow, in units of arclength, is interpolated to within its square. That needs multipliers that are
# within the second number of the circle at both its ends. Others jump, or all but, and are bracketed to the third.
_NARROW, _ON_CIRCLE, _NARROWEST = 1e-5, 1e-2, 1e-9
# Beside a branch point the corrector fails. A bracket this narrow still places it to six digits.
_NARROW_ENOUGH = 2e-3
# Interpolation closes in on a smooth change in three or four trials. After twice that it is not smooth: bisect.
_MOST_INTERPOLATIONS, _MOST_TRIALS = 8, 40
# A step seldom holds more than two changes. More than this many are rounding error's.
_MOST_CHANGES = 6
# A multiplier is complex if its argument is this far from those of the real ones, which rounding may split a pair by.
_COMPLEX = 1e-4


class LocatedCycles(NamedTuple):
    """A row for each point on a half branch at which a test function changes."""

    row: Indices  # the last of the `Rows` before it
    solution: CycleSolution
    kind: Indices  # `Kind.none` where stability jumps at a kink, or the change could not be placed
    is_invasion: RowMask  # whether the multiplier is one of the absent entries'
    is_placed: RowMask
    unstable_count: Indices  # of the present entries' multipliers, on the side of the point that has fewer


class _Brackets(NamedTuple):
    """A row for each pair of cycles, within one step, between which a test function changes."""

    row: Indices
    before: CycleSolution
    after: CycleSolution
    watched: Bool[np.ndarray, "rows tests"]  # the test functions that must change within the whole step


def locate(members: Members, rows: Rows) -> LocatedCycles | None:
    """The first change within each step, then the next, and so on. None if there is none."""
    counts = rows.solution.tests.counts
    is_step = (rows.half[1:] == rows.half[:-1]) & ~rows.is_repeat[1:]
    row = np.flatnonzero(is_step & (counts[1:] != counts[:-1]).any(axis=1))
    watched = counts[row] != counts[row + 1]
    watched[:, UNSTABLE] |= watched[:, FLIPPED]  # a flip changes that count too, though a fold in the step may undo it
    waiting = _Brackets(row, select(rows.solution, row), select(rows.solution, row + 1), watched)
    found: list[LocatedCycles] = []
    while len(waiting.row) and len(found) < _MOST_CHANGES:
        narrow = _narrowed(members, waiting)
        found.append(
            _classified(members, narrow, *select((rows.solution,), narrow.row), select(rows.solution, narrow.row + 1))
        )
        rest = waiting._replace(before=narrow.after)
        waiting = select(rest, _has_changes(rest))
    return concatenated(found) if found else None


def _changes(brackets: _Brackets) -> Bool[np.ndarray, "rows tests"]:
    return brackets.watched & (brackets.before.tests.counts != brackets.after.tests.counts)


def _has_changes(brackets: _Brackets) -> RowMask:
    return np.asarray(_changes(brackets).any(axis=1))


def _widths(members: Members, brackets: _Brackets) -> tuple[Column, Unknowns]:
    """The arclength across each bracket, and the units that it is in."""
    units = units_of(members, brackets.before.orbits)
    return norms((brackets.after.orbits.x - brackets.before.orbits.x) / units), units


def _crossing(brackets: _Brackets) -> tuple[Column, Column]:
    """How far through each bracket its first change lies, and that test function's larger margin.

    With the margins m₀ and m₁ at the two ends, linear interpolation gives m₀/(m₀ + m₁).
    """
    before, after = brackets.before.tests.margins, brackets.after.tests.margins
    shares = np.where(_changes(brackets), np.nan_to_num(before / (before + after + TINY), nan=0.5), np.inf)
    first = np.arange(len(shares)), shares.argmin(axis=1)
    return shares[first], np.maximum(before, after)[first]


def _narrowed(members: Members, whole: _Brackets) -> _Brackets:
    """Shrink each bracket round its first change.

    This is by false position, truncated as in the ITP method (Oliveira and Takahashi 2020), and then by bisection.
    """
    narrow = select(whole, np.arange(len(whole.row)))
    active, failures = np.arange(len(whole.row)), np.zeros(len(whole.row), int)
    for trial in range(_MOST_TRIALS):
        brackets = select(narrow, active)
        width, units = _widths(members, brackets)
        share, margin = _crossing(brackets)
        is_open = (width > np.where(margin < _ON_CIRCLE, _NARROW, _NARROWEST)) & (failures[active] < 2)
        if not is_open.any():
            break
        active, brackets, width, units, share = select((active, brackets, width, units, share), is_open)

        # The trial is moved towards the middle, so that it lands beyond the change and the farther end closes in too.
        truncation = np.maximum(width, 0.4 * _NARROW / width)
        from_middle = np.sign(share - 0.5) * np.maximum(np.abs(share - 0.5) - truncation, 0)
        interpolates = (trial < _MOST_INTERPOLATIONS) & (failures[active] == 0)
        guesses = between(brackets.before, brackets.after, 0.5 + from_middle * interpolates, units)
        new = corrected(members, guesses, brackets.after.orbits.x - brackets.before.orbits.x, units, FINEST)

        is_near = norms((new.solution.orbits.x - guesses.x) / units) < width
        failures[active] += ~(new.converged & is_near)
        shortened = brackets._replace(after=new.solution)
        updated = either(_has_changes(shortened), shortened, brackets._replace(before=new.solution))
        overwrite(narrow, active, either(new.converged & is_near, updated, brackets))
    return narrow


def _classified(
    members: Members, brackets: _Brackets, step_start: CycleSolution, step_end: CycleSolution
) -> LocatedCycles:
    """A point for each narrow bracket, and two where a fold and a flip are too close to part."""
    before, after = brackets.before.tests, brackets.after.tests
    width, units = _widths(members, brackets)
    share, margin = _crossing(brackets)
    solution = brackets.after._replace(orbits=between(brackets.before, brackets.after, share, units))
    angle = before.angle + share * (after.angle - before.angle)
    solution = solution._replace(
        tests=after._replace(angle=angle, growth=before.growth + share * (after.growth - before.growth))
    )

    changes = _changes(brackets)
    rise = (after.counts - before.counts)[:, UNSTABLE] * changes[:, UNSTABLE]
    passes_one = (rise + changes[:, FLIPPED]) % 2 == 1
    # A flow's multipliers move continuously, however fast. A map's jump at a kink, where only a fold is a point.
    is_continuous = members.timing.if_sliding(step_start.tests.is_decided[:, UNSTABLE])
    crosses = (margin < _ON_CIRCLE) | is_continuous
    turns = step_start.tangent[PARAMETER] * step_end.tangent[PARAMETER] < 0
    meets_another = step_start.tests.orientation != step_end.tests.orientation
    is_pair = (rise != 0) & ~passes_one & ~changes[:, FLIPPED] & (margin < _ON_CIRCLE)

    is_placed = width < _NARROW_ENOUGH
    candidates = (
        (changes[:, INVADING] & (margin < _ON_CIRCLE), Kind.cycle_branch),
        ((changes[:, FLIPPED] & crosses) | (is_pair & (angle > np.pi - _COMPLEX)), Kind.flip),
        (passes_one & ~meets_another & (crosses | turns), Kind.cycle_fold),
        ((passes_one & meets_another & crosses) | (is_pair & (angle < _COMPLEX)), Kind.cycle_branch),
        (is_pair & (angle >= _COMPLEX) & (angle <= np.pi - _COMPLEX), Kind.torus),
    )
    holds = np.column_stack([condition & is_placed for condition, _ in candidates])
    bracket, candidate = np.nonzero(np.column_stack([holds, ~holds.any(axis=1)]))
    kind = np.array([*(kind for _, kind in candidates), Kind.none])[candidate]
    fewer = np.minimum(before.counts, after.counts)[:, UNSTABLE]
    return LocatedCycles(
        brackets.row[bracket], select(solution, bracket), kind, candidate == 0, is_placed[bracket], fewer[bracket]
    )
