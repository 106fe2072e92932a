"""Classifies the points that were located on branches, and keeps each once."""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Column, Indices, RowMask
from ...numerics.branches.detectors import AT_BOUNDARY, Located, detect
from ...results.categories import Kind
from ..ragged import concatenated, marked, matches, ranks, select
from .branches import Branches, face_keys
from .diagram_arrays import CurvePoints
from .diagram_problem import Members, Seeds

# A point's neighbours are at least this many rows away, and this far in units of arclength. Rows may be far closer, as
# they are before a corner, and would then not show which way the branch runs.
_NEIGHBOUR_ROWS, _NEIGHBOUR_DISTANCE = 2, 1e-6
# Points of one kind that are this near in every entry are one, in units of arclength. A branch point is met on both of
# its branches, and the corrector's singular matrix leaves it uncertain by a good deal more than √ulp.
_SAME_POINT = 1e-5


class Points(NamedTuple):
    """A row for each bifurcation point on a branch of equilibria."""

    member: Indices
    branch: Indices
    kind: Indices
    z: CurvePoints
    reported: tuple[Array, ...]
    frequency: Column


class Examined(NamedTuple):
    points: Points  # all so far
    departures: Seeds  # from the new ones
    borders_stability: RowMask  # for each departure, whether its parent is stable on either side of the point


def no_points(branches: Branches) -> Points:
    no_indices = np.zeros(0, int)
    rows = select(branches.rows, no_indices)
    return Points(no_indices, no_indices, no_indices, np.asarray(rows.z), rows.reported, np.zeros(0))


def examine_changes(members: Members, branches: Branches, first_branch: int, known: Points) -> Examined | None:
    """Add the points located on the branches from `first_branch` on. None if there is none."""
    row, monitor = np.nonzero(branches.rows.changed & (branches.of_row >= first_branch)[:, None])
    return _examine(members, branches, row, monitor, known) if len(row) else None


def examine_ends(members: Members, branches: Branches, first_branch: int, known: Points) -> Examined | None:
    """Add the points at which the branches from `first_branch` on run into a smaller face. None if none does."""
    row = np.flatnonzero(branches.rows.at_boundary & (branches.of_row >= first_branch))
    return _examine(members, branches, row, np.full(len(row), AT_BOUNDARY), known) if len(row) else None


def _examine(members: Members, branches: Branches, row: Indices, monitor: Indices, known: Points) -> Examined:
    """Classify the points at these rows, add those that are new, and seed the branches that leave them."""
    branch = branches.of_row[row]
    member = branches.member[branch]
    earlier, later = (_neighbours(members, branches, row, sign) for sign in (-1, 1))
    z, growth = branches.rows.z, branches.rows.growth
    growth_scale = np.maximum.reduceat(np.abs(growth), branches.first_row)[branch]
    located = Located(z[row], branches.present[branch], monitor, z[earlier], z[later], growth_scale)
    detection, reported = members.run(members.kernel(detect), *members.arguments(member), located)

    points = Points(member, branch, detection.kind, detection.z, reported, detection.frequency)
    is_new = (points.kind != Kind.none) & ~_are_repeats(members, points, known)
    seeds = Seeds(member, detection.departure, is_two_way=detection.directions == 2, parent=branch)
    # Invaders that share a point each leave it into a face of their own.
    is_invasion = detection.directions == 1
    is_first_on_face = ranks(face_keys(np.where(is_invasion, row, -1), detection.departure.present)) == 0
    departs = np.where(is_invasion, is_first_on_face, is_new & (detection.directions > 0))
    borders_stability = np.asarray((growth[earlier] < 0) | (growth[later] < 0))
    return Examined(concatenated([known, select(points, is_new)]), select(seeds, departs), borders_stability[departs])


def _neighbours(members: Members, branches: Branches, row: Indices, sign: int) -> Indices:
    """For each row, one a little before it on its branch if `sign` is −1, or a little after it if that is 1."""
    z, branch = branches.rows.z, branches.of_row[row]
    units = members.units(branches.member[branch], z[row])
    first_row = branches.first_row[branch]
    last_row = first_row + branches.length[branch] - 1
    other = (row + sign * _NEIGHBOUR_ROWS).clip(first_row, last_row)
    while True:
        is_too_near = np.abs((z[other] - z[row]) / units).max(axis=1) < _NEIGHBOUR_DISTANCE
        farther = (other + sign * is_too_near).clip(first_row, last_row)
        if (farther == other).all():
            return other
        other = farther


def _are_repeats(members: Members, points: Points, known: Points) -> RowMask:
    """Whether each point is the same as a known one, or as an earlier one of these."""
    every = concatenated([known, points])
    point, other = matches(points.member, every.member)
    point, other = select(
        (point, other), (other < len(known.member) + point) & (every.kind[other] == points.kind[point])
    )
    z = points.z[point]
    separation = (every.z[other] - z) / members.units(points.member[point], z)
    return marked(point[np.abs(separation).max(axis=1) < _SAME_POINT], len(points.member))
