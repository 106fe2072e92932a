"""Follows seeds a generation at a time: the first seeds, then those that leave their branches, until none is left."""

from typing import NamedTuple

import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...numerics.arrays import Indices, RowMask
from ...numerics.branches.curve import PARAMETER, STATE
from ...numerics.equilibria.root_rounding import linearised
from ...status import INACCURATE, MAX_STEPS, NOT_FOUND, OK, TOO_MANY
from .. import blocks
from ..ragged import concatenated, ranks, select
from .branches import Branches, face_keys, follow, lie_on
from .cycles import CycleReport, find_cycles
from .diagram_problem import DiagramProblem, Members, Seeds
from .initial import initial_seeds
from .junctions import seeds_beside_junctions
from .points import Points, examine_changes, examine_ends, no_points
from .sampling import Bifurcations, Samples, sampled
from .seeding import first_seeds

# A member may follow this many seeds for each of `max_branches`, since some seeds lead nowhere.
_SEEDS_A_BRANCH = 3
# The corrector's own tolerance. With more noise than this in the rates it loses branches, and the points on them.
_WORST_NOISE = 1e-9


class Diagrams(NamedTuple):
    """The tables hold only the members that have not failed, and are None if they would be empty."""

    status: Indices
    samples: Samples | None = None
    bifurcations: Bifurcations | None = None  # in no set order
    cycles: CycleReport | None = None
    has_all_cycles: RowMask | bool = False  # for each member: whether each that was met was followed to its end


def find_diagrams(problem: DiagramProblem, run: Runner, values: Batch) -> Diagrams:
    seed, explore = (initial_seeds, _connected_branches) if problem.faces is None else (first_seeds, _all_branches)
    seeds, floors, status = seed(problem, run, values)
    search = _Search(Members(problem, run, values, floors), status)
    first = search.follow_generation(seeds)
    if first is None:
        return Diagrams(np.where(search.status == OK, NOT_FOUND, search.status))
    branches, points = explore(search, first)
    status = search.final_status(branches, points)
    samples, bifurcations = sampled(search.members, status, branches, points)
    diagrams = Diagrams(status, samples, bifurcations)
    if not problem.has_cycles:
        return diagrams
    cycles, is_complete = find_cycles(search.members, branches, points, status == OK)
    diagrams = diagrams._replace(cycles=cycles, has_all_cycles=is_complete)
    if cycles is None:
        return diagrams
    # Points beyond `max_points` are dropped, which only marks the member incomplete. Those of equilibria come first.
    every = concatenated([bifurcations, cycles.bifurcations])
    fits = ranks(every.member) < problem.max_points
    is_complete[every.member[~fits]] = False
    return diagrams._replace(bifurcations=select(every, fits))


def _all_branches(search: "_Search", branches: Branches) -> tuple[Branches, Points]:
    """Every face has been seeded. So the ends come last, since most are known from the face that they end on."""
    members = search.members
    branches, points = _with_descendants(search, branches, 0, no_points(branches))
    if (seeds := seeds_beside_junctions(members, branches)) is not None:
        branches, points = _with_descendants(search, search.extended(branches, seeds), len(branches.member), points)
    ends = examine_ends(members, branches, 0, points)
    return branches, points if ends is None else ends.points


def _with_descendants(search: "_Search", branches: Branches, first: int, points: Points) -> tuple[Branches, Points]:
    """Add the points on the branches from `first` on, the branches that leave those, and so on."""
    while (examined := examine_changes(search.members, branches, first, points)) is not None:
        points, first = examined.points, len(branches.member)
        branches = search.extended(branches, examined.departures)
    return branches, points


def _connected_branches(search: "_Search", branches: Branches) -> tuple[Branches, Points]:
    """All that the first branch meets, and from there on only what a stable stretch meets.

    That traces the stable community across the span. To follow all that those meet would reach nearly every face.
    """
    points, examined_count = no_points(branches), 0
    while examined_count < len(branches.member):
        departures = []
        for examine in (examine_changes, examine_ends):
            if (examined := examine(search.members, branches, examined_count, points)) is not None:
                points = examined.points
                departures.append(select(examined.departures, examined.borders_stability | (examined_count == 0)))
        examined_count = len(branches.member)
        if departures:
            branches = search.extended(branches, concatenated(departures))
    return branches, points


class _Search:
    """Keeps each member's status, and counts the seeds that it has followed."""

    def __init__(self, members: Members, status: Indices) -> None:
        self.members = members
        self.status = status
        self._followed = np.zeros(len(status), int)

    def extended(self, branches: Branches, departures: Seeds) -> Branches:
        """With the branches through those seeds that lie on none of these."""
        is_known = lie_on(self.members, departures, branches, departures.parent)
        newest = self.follow_generation(select(departures, ~is_known))
        return branches if newest is None else concatenated([branches, newest])

    def follow_generation(self, seeds: Seeds) -> Branches | None:
        """The branches through the seeds, each once, in the order of the seeds. None if no seed was to be followed.

        Seeds on different faces lie on different branches, so a round follows the first that is waiting on each face.
        """
        waiting = np.arange(len(seeds.member))
        keys = face_keys(seeds.member, seeds.seed.present)
        rounds, origins = [], []
        while (waiting := waiting[self.status[seeds.member[waiting]] == OK]).size:
            is_next = ranks(keys[waiting]) == 0
            chosen, waiting = waiting[is_next], waiting[~is_next]
            followed = follow(self.members, select(seeds, chosen))
            rounds.append(followed.branches)
            origins.append(chosen[followed.seed])
            self._account_for(seeds.member[chosen], seeds.member[chosen[followed.unfinished]])
            waiting = waiting[~lie_on(self.members, select(seeds, waiting), followed.branches)]
        if len(rounds) > 1:
            return concatenated(rounds).chosen(np.argsort(np.concatenate(origins)))
        return rounds[0] if rounds else None

    def _account_for(self, followed: Indices, unfinished: Indices) -> None:
        """Each argument lists a member once for each of its seeds."""
        self._followed += np.bincount(followed, minlength=len(self.status))
        self.status[unfinished] = MAX_STEPS
        has_too_many = self._followed > _SEEDS_A_BRANCH * self.members.problem.max_branches
        self.status[has_too_many & (self.status == OK)] = TOO_MANY

    def final_status(self, branches: Branches, points: Points) -> Indices:
        problem, count = self.members.problem, len(self.status)
        branch_count = np.bincount(branches.member, minlength=count)
        point_count = np.bincount(points.member, minlength=count)
        has_too_many = (branch_count > problem.max_branches) | (point_count > problem.max_points)
        failures = [self.status != OK, has_too_many, branch_count == 0, self._is_inaccurate(branches)]
        return np.select(failures, [self.status, TOO_MANY, NOT_FOUND, INACCURATE], OK)

    def _is_inaccurate(self, branches: Branches) -> RowMask:
        """Whether rounding error in the rates is too large, beside the Jacobian.

        The Jacobian vanishes at some points, so its size is the greatest over all of a member's.
        """
        members, (error, size) = self.members, np.zeros((2, len(self.status)))
        if members.system.may_cancel:
            member, z, residual = branches.member[branches.of_row], branches.rows.z, members.problem.residual
            values = {**take(members.values, member), members.problem.along: z[PARAMETER]}
            rows = members.run(
                Kernel(linearised, (residual,), blocks.of(members.system, blocks.BRANCH)), values, z[STATE]
            )
            np.fmax.at(error, member, np.fmax(rows.row_error, rows.F_error).max(1))
            np.fmax.at(size, member, rows.size.max(1))
        return error > _WORST_NOISE * size
