"""Follows seeds into branches, and tells which seeds lie on a branch that is already known."""

from typing import NamedTuple

import jax
import numpy as np

from ...numerics.arrays import Array, Column, Indices, RowMask
from ...numerics.branches import arclength
from ...numerics.branches.arclength import CLOSED, RUNNING, BranchPoint, Seed
from ...numerics.branches.curve import PARAMETER
from ...numerics.trees import TINY
from ..ragged import concatenated, marked, matches, ranges, select, starts
from .diagram_arrays import CurvePoints, Masks
from .diagram_problem import Members, Seeds

# The steps that a kernel takes in one call, after which only the branches still running go on. Half a branch has about
# this many, so few rows are wasted and few calls made.
_STEPS_A_CALL = 64
# A seed that gives fewer rows than this has led nowhere: the first step each way may only find the seed itself.
_FEWEST_ROWS = 3
# A branch must come this far into the span, in units of arclength, which is the corrector's own accuracy. Where a span
# ends at a rate of zero, there is often a whole line of equilibria at that one value.
_INSIDE_SPAN = 1e-9
# A seed this near a branch's polygon lies on it, in units of arclength. A chord of the longest step, over which the
# tangent turns as far as it may, strays by a fifth of this.
_SAME_BRANCH = 2e-3


class Branches(NamedTuple):
    """A row for each branch. `rows` holds the points of them all: branch after branch, each in order along it."""

    member: Indices
    present: Masks
    length: Indices  # in rows
    rows: BranchPoint

    @property
    def first_row(self) -> Indices:
        return starts(self.length)

    @property
    def of_row(self) -> Indices:
        """The branch that each row belongs to."""
        return np.repeat(np.arange(len(self.length)), self.length)

    def chosen(self, which: np.ndarray) -> "Branches":
        rows = select(self.rows, ranges(self.first_row[which], self.length[which]))
        return Branches(self.member[which], self.present[which], self.length[which], rows)


class Followed(NamedTuple):
    branches: Branches
    seed: Indices  # the one that each branch came from
    unfinished: Indices  # the seeds whose branches had not ended after the most steps allowed


class _Steps(NamedTuple):
    """A row for each point found on a half branch."""

    half: Indices
    number: Indices  # of the step, from the seed
    row: BranchPoint


def follow(members: Members, seeds: Seeds) -> Followed:
    """Follow each seed ahead, and back if it is two-way, and join the halves."""
    count = len(seeds.member)
    seed_of_half = np.append(np.arange(count), np.flatnonzero(seeds.is_two_way))
    is_back = np.arange(len(seed_of_half)) >= count
    halves = select(seeds.seed, seed_of_half)
    halves = halves._replace(direction=np.where(is_back[:, None], -halves.direction, halves.direction))
    outcome, steps = _follow_halves(members, seeds.member[seed_of_half], halves)

    # A closed loop is whole already, and the way back would go round it again.
    is_wanted = ~is_back | (outcome[seed_of_half] != CLOSED)
    seed_of_step = seed_of_half[steps.half]
    lengths = np.bincount(seed_of_step[is_wanted[steps.half]], minlength=count)
    is_inside = members.frames(seeds.member[seed_of_step]).depth(steps.row.z, np) > _INSIDE_SPAN
    is_branch = (lengths >= _FEWEST_ROWS) & marked(seed_of_step[is_inside], count)

    kept = np.flatnonzero(is_wanted[steps.half] & is_branch[seed_of_step])
    position = np.where(is_back[steps.half], -1 - steps.number, steps.number)
    in_order = kept[np.lexsort((position[kept], seed_of_step[kept]))]
    rows = select(steps.row, in_order)
    branches = Branches(seeds.member[is_branch], np.asarray(seeds.seed.present)[is_branch], lengths[is_branch], rows)
    return Followed(branches, np.flatnonzero(is_branch), unfinished=seed_of_half[is_wanted & (outcome == RUNNING)])


def _follow_halves(members: Members, member: Indices, seeds: Seed) -> tuple[Indices, _Steps]:
    """The outcome of following each seed in its own direction, and every row that was found."""
    kernel, max_steps = members.kernel(arclength.follow), members.problem.max_steps
    outcome = np.full(len(member), RUNNING)
    running = np.arange(len(member))
    progress = arclength.at_seeds(members.problem.residual, seeds)
    pieces = []
    for taken in range(0, max_steps, _STEPS_A_CALL):
        items = np.arange(min(_STEPS_A_CALL, max_steps - taken))
        arguments = members.arguments(member[running])
        progress, rows = members.run(kernel, *arguments, select(seeds, running), progress, items=items)
        lane, step = np.nonzero(rows.found)
        pieces.append(_Steps(running[lane], taken + step, _at(rows, lane, step)))

        outcome[running] = progress.outcome
        goes_on = progress.outcome == RUNNING
        if not goes_on.any():
            break
        running, progress = running[goes_on], select(progress, goes_on)
    return outcome, concatenated(pieces)


def _at(rows: BranchPoint, lane: Indices, step: Indices) -> BranchPoint:
    return jax.tree.map(lambda column: column[lane, step], rows)


def face_keys(member: Indices, present: Array) -> np.ndarray:
    """Strings of bytes that are equal where both the member and the face are."""
    parts = np.column_stack([member.astype(np.int64)[:, None].view(np.uint8), np.packbits(present, axis=1)])
    return np.ascontiguousarray(parts).view(f"S{parts.shape[1]}")[:, 0]


def lie_on(members: Members, seeds: Seeds, branches: Branches, parent: Indices | None = None) -> RowMask:
    """Whether each seed lies on one of its member's branches on the same face, other than its `parent` among them."""
    seed, branch = matches(face_keys(seeds.member, seeds.seed.present), face_keys(branches.member, branches.present))
    if parent is not None:
        seed, branch = select((seed, branch), branch != parent[seed])
    # Pair each seed with every chord of those branches. A chord goes by its first row.
    chords = branches.length[branch] - 1
    seed, row = np.repeat(seed, chords), ranges(branches.first_row[branch], chords)

    # Most chords are too far off in the parameter alone.
    z, units = seeds.seed.z, members.units(seeds.member, seeds.seed.z)
    ends = branches.rows.z[PARAMETER]
    middle, half_width = (ends[1:] + ends[:-1]) / 2, np.abs(np.diff(ends)) / 2
    gap = np.abs(z[PARAMETER][seed] - middle[row]) - half_width[row]
    seed, row = select((seed, row), gap < _SAME_BRANCH * units[PARAMETER][seed])

    first = (branches.rows.z[row] - z[seed]) / units[seed]
    last = (branches.rows.z[row + 1] - z[seed]) / units[seed]
    return marked(seed[_distances_from_origin(first, last) < _SAME_BRANCH], len(z))


def _distances_from_origin(a: CurvePoints, b: CurvePoints) -> Column:
    """To each segment from a to b: the least ‖a + s(b − a)‖ for s between 0 and 1."""
    chord = b - a
    s = -(a * chord).sum(axis=1) / ((chord * chord).sum(axis=1) + TINY)
    return np.linalg.norm(a + s.clip(0, 1)[:, None] * chord, axis=1)
