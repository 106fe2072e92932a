"""Names the points that were located on branches, and keeps each once."""

from typing import NamedTuple

import numpy as np

from ...numerics.branches.detectors import AT_BOUNDARY, Located, detect
from ...numerics.trees import Array
from ...results.categories import Kind
from .branches import Branches
from .problem import Members, Seeds
from .ragged import concatenated, marked, matches, select

# A point's neighbours are at least this many rows away, and this far in units of arclength. Rows may be far closer, as
# they are before a corner, and would then not show which way the branch runs.
_NEIGHBOUR_ROWS, _NEIGHBOUR_DISTANCE = 2, 1e-6
# Points of one kind that are this near in every entry are one, in units of arclength. A branch point is met on both of
# its branches, and the corrector's singular matrix leaves it uncertain by a good deal more than √ulp.
_SAME_POINT = 1e-5


class Points(NamedTuple):
    """A table."""

    member: np.ndarray
    branch: np.ndarray
    kind: np.ndarray
    z: np.ndarray
    reported: tuple[Array, ...]
    frequency: np.ndarray


class Examined(NamedTuple):
    points: Points  # all so far
    departures: Seeds  # from the new ones


def no_points(branches: Branches) -> Points:
    no_indices = np.zeros(0, int)
    rows = select(branches.rows, no_indices)
    return Points(no_indices, no_indices, no_indices, rows.z, rows.reported, np.zeros(0))


def examine_changes(members: Members, branches: Branches, first_branch: int, known: Points) -> Examined | None:
    """Add the points located on the branches from `first_branch` on. None if there is none."""
    row, monitor = np.nonzero(branches.rows.changed & (branches.of_row >= first_branch)[:, None])
    return _examine(members, branches, row, monitor, known) if len(row) else None


def examine_ends(members: Members, branches: Branches, known: Points) -> Points:
    """Add the points at which branches end. This comes last, since most are known from the face that they end on."""
    row = np.flatnonzero(branches.rows.at_boundary)
    return _examine(members, branches, row, np.full(len(row), AT_BOUNDARY), known).points if len(row) else known


def _examine(members: Members, branches: Branches, row: np.ndarray, monitor: np.ndarray, known: Points) -> Examined:
    branch = branches.of_row[row]
    member = branches.member[branch]
    located = _located(members, branches, branch, row, monitor)
    detection, reported = members.run(members.kernel(detect), *members.arguments(member), located)

    points = Points(member, branch, detection.kind, detection.z, reported, detection.frequency)
    is_new = (points.kind != Kind.none) & ~_are_repeats(members, points, known)
    seeds = Seeds(member, detection.departure, is_two_way=detection.ways == 2, parent=branch)
    return Examined(concatenated([known, select(points, is_new)]), select(seeds, is_new & (detection.ways > 0)))


def _located(members: Members, branches: Branches, branch: np.ndarray, row: np.ndarray, monitor: np.ndarray) -> Located:
    z = branches.rows.z
    units = members.units(branches.member[branch], z[row])
    first_row = branches.first_row[branch]
    last_row = first_row + branches.length[branch] - 1

    def neighbour(way: int) -> np.ndarray:
        other = (row + way * _NEIGHBOUR_ROWS).clip(first_row, last_row)
        while True:
            is_too_near = np.abs((z[other] - z[row]) / units).max(axis=1) < _NEIGHBOUR_DISTANCE
            farther = (other + way * is_too_near).clip(first_row, last_row)
            if (farther == other).all():
                return z[other]
            other = farther

    return Located(
        z=z[row],
        present=branches.present[branch],
        monitor=monitor,
        earlier=neighbour(-1),
        later=neighbour(1),
        growth_scale=np.maximum.reduceat(np.abs(branches.rows.growth), branches.first_row)[branch],
    )


def _are_repeats(members: Members, points: Points, known: Points) -> np.ndarray:
    """Whether each point is the same as a known one, or as an earlier one of these."""
    every = concatenated([known, points])
    point, other = matches(points.member, every.member)
    point, other = select(
        (point, other), (other < len(known.member) + point) & (every.kind[other] == points.kind[point])
    )
    z = points.z[point]
    separation = (every.z[other] - z) / members.units(points.member[point], z)
    return marked(point[np.abs(separation).max(axis=1) < _SAME_POINT], len(points.member))
