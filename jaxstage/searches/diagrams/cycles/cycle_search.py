"""Follows seeds into branches of cycles until none is left, and drops those that lie on a branch already known."""

from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Column, Indices, RowMask, Vectors
from ....numerics.branches.curve import PARAMETER
from ....results.categories import Ending, Kind
from ...ragged import concatenated, marked, matches, overwrite, ranks, select
from ..branches import Branches, face_keys
from ..diagram_problem import Members
from ..points import Points
from . import cycle_tests, endings, following, seeds
from .corrector import FINEST, CorrectedCycles, corrected
from .endings import BranchEnd
from .following import TOO_FEW_SEGMENTS, Rows
from .identity import differences, passes_through
from .locating import LocatedCycles, locate
from .rings import Orbits, normalised, norms, units_of
from .seeds import CycleSeeds

# Where the first cycle is not found at a seed's own offset, these multiples of it are tried.
_OTHER_OFFSETS = (0.1, 0.01, 10.0)
# The first cycle's parameter is this near its seed's, in units of arclength, or else the offset is too long.
_BESIDE_SEED = 2e-3
# A doubled cycle is born with a multiplier of 1. If that one's logarithm is already beyond the first number, the cycle
# may have changed again, and these shares of the offset are tried.
_JUST_DOUBLED, _NEARER_FLIPS = 0.2, (1.0, 0.1, 0.01, 0.001)
# A seed whose two halves are within this share of each other is an equilibrium, or a shorter cycle taken twice.
_NO_GAP = 1e-7
# A branch has ended on an equilibrium if its last cycle, which is not quite there, ranges over less than this share.
_EQUILIBRIUM_RANGE = 1e-2
# Points of one kind are one if they are this near in the parameter, in units of arclength, and their cycles agree to
# the second share. The cycle at a branch's end is only near its limit.
_SAME_POINT, _SAME_LIMIT = 1e-5, 3e-2
# A homoclinic orbit this near the span's end is no point: a death rate's span may well start at 0.
_AT_END_OF_SPAN = 1e-5
# After these, more of the branch may lie beyond.
_CUT_SHORT = (Ending.lost, Ending.max_steps, Ending.underflow)


class Halves(NamedTuple):
    """A row for each half. A branch is one half that runs ahead from its seed, and perhaps one that runs back."""

    branch: Indices
    is_back: RowMask
    doublings: Indices  # of the period
    origin: Indices  # as an `Ending`
    last: Orbits
    end: BranchEnd


class CyclePoints(NamedTuple):
    """A row for each bifurcation of cycles."""

    branch: Indices
    kind: Indices
    orbits: Orbits
    parameter: Column  # at a branch's end, this is the limit and `orbits` is only near it
    y: Vectors
    angle: Column  # of the critical multiplier
    supercritical: RowMask


class Cycles(NamedTuple):
    """All that a search has found."""

    halves: Halves
    rows: Rows
    is_located: RowMask  # for each row
    points: CyclePoints


class CycleSearch:
    """`is_complete` says of each member that every seed was followed, and every branch to a true end.

    If the caller `may_refine`, a member whose cycles want more segments is left unfinished, and `is_given_up` says so.
    """

    def __init__(self, members: Members, max_branches: Indices, may_refine: bool) -> None:
        self.members = members
        self.found: Cycles | None = None
        self.is_complete = np.ones(len(max_branches), bool)
        self.is_given_up = np.zeros(len(max_branches), bool)
        self._may_refine = may_refine
        self._branches_left = max_branches.copy()  # the number of further branches that each member may have

    def run(self, branches: Branches, points: Points, member: Indices) -> None:
        """For these members, whose equilibria's branches and points those are."""
        members = self.members
        points = select(points, np.isin(points.member, member))
        onsets = select(points, np.isin(points.kind, (Kind.hopf, Kind.flip)))
        if members.problem.doublings == 0:
            onsets = select(onsets, onsets.kind == Kind.hopf)
        if len(onsets.member):
            self._follow_all(seeds.at_onsets(members, onsets, branches.present[onsets.branch]))
        if (may_take_turns := members.timing.if_stepping(points.kind == Kind.branch)).any():
            self._follow_all(seeds.at_synchronous_invasions(members, select(points, may_take_turns)))
        # These come last, since most lie on a branch that is by now known from its beginning.
        if (member := member[~self.is_given_up[member]]).size:
            self._follow_all(seeds.at_attractors(members, member))

    def _follow_all(self, fresh: CycleSeeds | None) -> None:
        """Follow these seeds and all that they lead to.

        A round follows only the first seed that waits on each face of each member, since the others may lie on its
        branch.
        """
        waiting: tuple[CycleSeeds, CorrectedCycles] | None = None
        while True:
            if fresh is not None and len(fresh.offset):
                started = self._started(fresh)
                waiting = started if waiting is None else concatenated([waiting, started])
            if waiting is None:
                return
            waiting = select(waiting, ~self.is_given_up[waiting[0].orbits.member])
            waiting = select(waiting, ~self._are_known(*waiting))
            orbits = waiting[0].orbits
            is_next = ranks(_keys(orbits)) == 0
            is_allowed = ranks(np.where(is_next, orbits.member, -1)) < self._branches_left[orbits.member]
            self.is_complete[orbits.member[is_next & ~is_allowed]] = False
            if not is_next.any():
                return
            chosen = is_next & is_allowed
            fresh = self._follow(*select(waiting, chosen)) if chosen.any() else None
            waiting = select(waiting, ~is_next)

    # The first cycle of each branch

    def _started(self, fresh: CycleSeeds) -> tuple[CycleSeeds, CorrectedCycles]:
        """The seeds that give a cycle within the span, with those cycles."""
        members, (low, high) = self.members, self.members.problem.span
        units = units_of(members, fresh.orbits)
        step = normalised(fresh.direction / units) * units * fresh.offset[:, None]

        def attempt(chosen: Indices, factor: float) -> CorrectedCycles:
            orbits = select(fresh.orbits, chosen)
            guesses = orbits._replace(x=orbits.x + factor * step[chosen])
            first = corrected(members, guesses, fresh.direction[chosen], units[chosen], FINEST)
            shift = np.abs(first.solution.orbits.parameter - orbits.parameter) / units[chosen][PARAMETER]
            return first._replace(converged=first.converged & (shift < _BESIDE_SEED))

        first = attempt(np.arange(len(step)), 1.0)
        for factor in _OTHER_OFFSETS:
            if (failed := np.flatnonzero(~first.converged & (fresh.offset > 0))).size:
                overwrite(first, failed, attempt(failed, factor))
        self.is_complete[fresh.orbits.member[~first.converged]] = False

        parameter = first.solution.orbits.parameter
        moves = norms(endings.half_gaps(members, first)) > _NO_GAP
        return select((fresh, first), first.converged & moves & (parameter > low) & (parameter < high))

    def _are_equilibria(self, orbits: Orbits) -> RowMask:
        """Whether each cycle is so small that it stands for an equilibrium."""
        y = orbits.states(self.members)
        sizes = np.abs(y).max(axis=1) + self.members.floors[orbits.member] * ~self.members.system.densities
        return (np.ptp(y, axis=1) <= _EQUILIBRIUM_RANGE * sizes).all(axis=1)

    def _are_known(self, waiting: CycleSeeds, first: CorrectedCycles) -> RowMask:
        """Whether a branch passes through each seed's first cycle, or ends where the seed sets out."""
        count, cycles = len(waiting.offset), first.solution.orbits
        if self.found is None or not count:
            return np.zeros(count, bool)
        members, halves, rows = self.members, self.found.halves, self.found.rows

        seed, half = matches(_keys(cycles), _keys(halves.last))
        unit = members.frames(cycles.member).parameter_unit(cycles.x, np)
        is_there = np.abs(halves.end.parameter[half] - waiting.orbits.parameter[seed]) < _SAME_POINT * unit[seed]
        is_limit = np.isin(waiting.origin[seed], (Ending.merged, Ending.boundary))
        ends_at_seed = is_there & is_limit & (halves.end.ending[half] == waiting.origin[seed])
        is_known = np.zeros(count, bool)
        if ends_at_seed.any():
            is_same = (
                differences(members, select(cycles, seed[ends_at_seed]), select(halves.last, half[ends_at_seed]))
                < _SAME_LIMIT
            )
            is_known[seed[ends_at_seed][is_same]] = True

        step = np.flatnonzero((rows.half[1:] == rows.half[:-1]) & ~rows.is_repeat[1:])
        pair, crossed = matches(half, rows.half[step])
        seed, row, parameters = seed[pair], step[crossed], rows.solution.orbits.parameter
        brackets = (parameters[row] - cycles.parameter[seed]) * (parameters[row + 1] - cycles.parameter[seed]) <= 0
        seed, row = select((seed, row), brackets & ~is_known[seed])
        is_on = passes_through(
            members, select(rows.solution, row), select(rows.solution, row + 1), select(cycles, seed)
        )
        return is_known | marked(seed[is_on], count)

    # One round

    def _follow(self, chosen: CycleSeeds, first: CorrectedCycles) -> CycleSeeds | None:
        """Add the branches through these seeds, and return the seeds that leave them."""
        members, count = self.members, len(chosen.offset)
        self._branches_left -= np.bincount(chosen.orbits.member, minlength=len(self._branches_left))
        seed = np.append(np.arange(count), np.flatnonzero(chosen.origin == Ending.none))
        is_back = np.arange(len(seed)) >= count
        first = select(first, seed)
        first.solution.tangent[is_back] *= -1
        first.solution.tests.orientation[is_back] ^= True
        rows, end = following.follow(members, first, chosen.origin[seed] == Ending.none, self._may_refine)

        last = select(rows.solution.orbits, np.searchsorted(rows.half, np.arange(len(seed)), side="right") - 1)
        # A closed loop is whole already, and the way back would go round it again.
        is_redundant = is_back & (end.ending[seed] == Ending.closed)
        end.ending[is_redundant] = Ending.closed
        rows = select(rows, ~is_redundant[rows.half])
        rows = rows._replace(
            solution=rows.solution._replace(tests=cycle_tests.with_decided_counts(rows.solution.tests, rows.half))
        )
        back = np.flatnonzero(is_back & ~is_redundant)
        cycle_tests.share_counts(rows.solution.tests, *np.searchsorted(rows.half, [seed[back], back]))
        self.is_complete[last.member[np.isin(end.ending, _CUT_SHORT)]] = False
        self.is_given_up[last.member[end.ending == TOO_FEW_SEGMENTS]] = True

        known_halves, known_branches = self._counts()
        halves = Halves(known_branches + seed, is_back, chosen.doublings[seed], chosen.origin[seed], last, end)
        points, departures = self._points_at_ends(halves), self._seeds_at_ends(halves)
        is_located = np.zeros(len(rows.half), bool)
        if (located := locate(members, rows)) is not None:
            self.is_complete[located.solution.orbits.member[~located.is_placed]] = False
            points, departures = self._examine(halves, rows, located, points, departures)
            rows, is_located = _with_points(rows, located)

        newest = Cycles(halves, rows._replace(half=known_halves + rows.half), is_located, points)
        self.found = newest if self.found is None else concatenated([self.found, newest])
        return concatenated(departures) if departures else None

    def _counts(self) -> tuple[int, int]:
        """Of the halves and the branches so far."""
        return (0, 0) if self.found is None else (len(self.found.halves.branch), self.found.halves.branch.max() + 1)

    def _points_at_ends(self, halves: Halves) -> CyclePoints:
        """The homoclinic orbits and the pitchforks."""
        end, last = halves.end, halves.last
        is_inside = self.members.frames(last.member).depth(end.parameter[:, None], np) > _AT_END_OF_SPAN
        is_homoclinic = end.ending == Ending.homoclinic
        kind = np.where(is_homoclinic, Kind.homoclinic, Kind.cycle_branch)
        none = np.zeros(len(kind))
        points = CyclePoints(halves.branch, kind, last, end.parameter, end.y, none, none.astype(bool))
        points = select(points, (is_homoclinic & is_inside) | (end.ending == Ending.branch))
        return select(points, (points.kind == Kind.homoclinic) | ~self._are_repeats(points))

    def _seeds_at_ends(self, halves: Halves) -> list[CycleSeeds]:
        """At the cycles that halves end on, where a density vanishes or the period halves."""
        halves = select(halves, np.isin(halves.end.ending, (Ending.merged, Ending.boundary)))
        halves = select(halves, ~self._are_equilibria(halves.last))
        if not len(halves.branch):
            return []
        limits = seeds.at_ends(self.members, halves.last, halves.end, halves.doublings)
        return [select(limits, ~self._are_equilibria(limits.orbits))]

    def _examine(
        self, halves: Halves, rows: Rows, located: LocatedCycles, at_ends: CyclePoints, departures: list[CycleSeeds]
    ) -> tuple[CyclePoints, list[CycleSeeds]]:
        """Add the located points that are new, and the seeds that leave them."""
        members = self.members
        located = select(located, located.kind != Kind.none)
        half, orbits = rows.half[located.row], located.solution.orbits
        doublings, y = halves.doublings[half], orbits.states(members)[:, 0]
        angle = np.select(
            [located.kind == Kind.flip, located.kind == Kind.torus], [np.pi, located.solution.tests.angle]
        )
        points = CyclePoints(
            halves.branch[half], located.kind, orbits, orbits.parameter, y, angle, np.zeros(len(y), bool)
        )
        is_new = ~self._are_repeats(points)

        if (invasions := np.flatnonzero(is_new & located.is_invasion)).size:
            invaders, is_possible = seeds.at_invasions(members, select(located, invasions), doublings[invasions])
            departures.append(select(invaders, is_possible))
            is_new[invasions[~is_possible]] = False
        if (crossings := np.flatnonzero(is_new & (located.kind == Kind.cycle_branch) & ~located.is_invasion)).size:
            x, row = rows.solution.orbits.x, located.row[crossings]
            departures.append(
                seeds.at_crossings(members, select(located, crossings), x[row + 1] - x[row], doublings[crossings])
            )
        if (flips := np.flatnonzero(is_new & (located.kind == Kind.flip))).size:
            doubled = seeds.at_flips(members, select(located, flips), doublings[flips])
            doubled, points.supercritical[flips] = self._beside_flips(doubled, located.unstable_count[flips])
            departures.append(select(doubled, doubled.doublings <= members.problem.doublings))
        return concatenated([at_ends, select(points, is_new)]), departures

    def _beside_flips(self, doubled: CycleSeeds, unstable_count: Indices) -> tuple[CycleSeeds, RowMask]:
        """The seeds, with offsets that stop short of their own next flips, and whether each is supercritical.

        It is if the doubled cycle is as stable as the single one is on its more stable side.
        """
        units = units_of(self.members, doubled.orbits)
        direction = normalised(doubled.direction / units) * units
        offset, is_supercritical = doubled.offset.copy(), np.zeros(len(direction), bool)
        waiting = np.arange(len(direction))
        for factor in _NEARER_FLIPS:
            orbits, tried = select(doubled.orbits, waiting), factor * doubled.offset[waiting]
            guesses = orbits._replace(x=orbits.x + tried[:, None] * direction[waiting])
            first = corrected(self.members, guesses, doubled.direction[waiting], units[waiting], FINEST)
            tests, found = first.solution.tests, waiting[first.converged]
            offset[found] = tried[first.converged]
            is_supercritical[found] = tests.counts[first.converged, cycle_tests.UNSTABLE] == unstable_count[found]
            is_near = (tests.margins[:, cycle_tests.UNSTABLE] < _JUST_DOUBLED) & (tests.angle < np.pi / 2)
            if not (waiting := waiting[~(first.converged & is_near)]).size:
                break
        return doubled._replace(offset=offset), is_supercritical

    def _are_repeats(self, points: CyclePoints) -> RowMask:
        """Whether each is a branch point that is known already, or is an earlier one of these, from another branch."""
        known = [] if self.found is None else [self.found.points]
        every = concatenated([*known, points])
        point, other = matches(points.orbits.member, every.orbits.member)
        unit = self.members.frames(points.orbits.member).parameter_unit(points.parameter[:, None], np)
        is_alike = (points.kind[point] == Kind.cycle_branch) & (every.kind[other] == Kind.cycle_branch)
        is_near = np.abs(points.parameter[point] - every.parameter[other]) < _SAME_POINT * unit[point]
        is_earlier = other < len(every.parameter) - len(points.parameter) + point
        point, other = select((point, other), is_alike & is_near & is_earlier)
        if point.size:
            point = point[
                differences(self.members, select(points.orbits, point), select(every.orbits, other)) < _SAME_LIMIT
            ]
        return marked(point, len(points.parameter))


def _keys(orbits: Orbits) -> np.ndarray:
    return face_keys(orbits.member, np.asarray(orbits.present.any(axis=1)))


def _with_points(rows: Rows, located: LocatedCycles) -> tuple[Rows, RowMask]:
    """With a row for each located point in its place, and the mask of those."""
    located = select(located, located.is_placed)
    added = Rows(rows.half[located.row], located.solution, np.zeros(len(located.row), bool))
    order = np.argsort(np.append(np.arange(len(rows.half)), located.row), kind="stable")
    return select(concatenated([rows, added]), order), order >= len(rows.half)
