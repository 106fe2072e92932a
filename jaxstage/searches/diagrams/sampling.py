"""Numbers each member's branches of equilibria, and thins long branches, for a result."""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Column, Indices, RowMask
from ...numerics.branches.curve import PARAMETER
from ...status import OK
from ..ragged import marked, ranks, select, starts
from .branches import Branches
from .criticality import lyapunov_coefficients
from .diagram_problem import Members
from .points import Points

# Both ends of a branch are always among its samples.
_ENDS = 2


class Samples(NamedTuple):
    """A row for each reported point along a branch."""

    member: Indices
    branch: Indices  # among its member's
    step: Indices  # among its branch's
    parameter: Column
    reported: tuple[Array, ...]
    growth: Column
    stable: RowMask


class Bifurcations(NamedTuple):
    """A row for each bifurcation point."""

    member: Indices
    kind: Indices
    parameter: Column
    reported: tuple[Array, ...]
    frequency: Column
    period: Column  # NaN at an equilibrium
    supercritical: RowMask
    lyapunov_coefficient: Column
    branch: Indices  # among its member's


def sampled(members: Members, status: Indices, branches: Branches, points: Points) -> tuple[Samples, Bifurcations]:
    """The samples and the bifurcations of the members that have not failed."""
    problem, rows = members.problem, branches.rows
    branch_number = ranks(branches.member)
    parameter = np.asarray(rows.z)[PARAMETER].clip(*problem.span)  # a branch ends just outside
    is_located = np.asarray(rows.changed.any(axis=1))

    branch_of_row = branches.of_row
    is_wanted = (status[branches.member] == OK)[branch_of_row]
    row = np.flatnonzero(is_wanted & are_sampled(branches.length, is_located, problem.samples))
    branch = branch_of_row[row]
    growth = np.asarray(rows.growth[row])
    samples = Samples(
        member=branches.member[branch],
        branch=branch_number[branch],
        step=ranks(branch),
        parameter=parameter[row],
        reported=select(rows.reported, row),
        growth=growth / members.time_units(branches.member[branch], parameter[row]),
        stable=(growth < 0) & ~is_located[row],  # at a located point the sign of growth is rounding error
    )

    points = select(points, status[points.member] == OK)
    coefficients = lyapunov_coefficients(members, points, branches.present[points.branch])
    bifurcations = Bifurcations(
        member=points.member,
        kind=points.kind,
        parameter=points.z[PARAMETER].clip(*problem.span),
        reported=points.reported,
        frequency=points.frequency / members.time_units(points.member, points.z[PARAMETER]),
        period=np.full(len(coefficients), np.nan),
        supercritical=coefficients < 0,
        lyapunov_coefficient=coefficients,
        branch=branch_number[points.branch],
    )
    return samples, bifurcations


def are_sampled(lengths: Indices, is_located: RowMask, most: int) -> RowMask:
    """The mask of each branch's located rows, and of evenly spaced ones that bring it up to at most `most`."""
    located, branch_of_row = np.flatnonzero(is_located), np.repeat(np.arange(len(lengths)), lengths)
    located = located[ranks(branch_of_row[located]) < most - _ENDS]
    remaining = most - np.bincount(branch_of_row[located], minlength=len(lengths))

    count = np.minimum(remaining, lengths)
    spacing = (lengths - 1) / np.maximum(count - 1, 1)
    branch = np.repeat(np.arange(len(count)), count)
    even = starts(lengths)[branch] + np.round(ranks(branch) * spacing[branch]).astype(int)
    return marked(np.append(located, even), len(is_located))
