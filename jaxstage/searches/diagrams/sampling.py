"""Numbers each member's branches of equilibria, and thins long branches, for a result."""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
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
    """A table of the rows of branches that are reported."""

    member: np.ndarray
    branch: np.ndarray  # among its member's
    step: np.ndarray  # among its branch's
    parameter: np.ndarray
    reported: tuple[Array, ...]
    growth: np.ndarray
    stable: np.ndarray


class Bifurcations(NamedTuple):
    """A table."""

    member: np.ndarray
    kind: np.ndarray
    parameter: np.ndarray
    reported: tuple[Array, ...]
    frequency: np.ndarray
    period: np.ndarray  # NaN at an equilibrium
    supercritical: np.ndarray
    lyapunov_coefficient: np.ndarray
    branch: np.ndarray  # among its member's


def sampled(members: Members, status: np.ndarray, branches: Branches, points: Points) -> tuple[Samples, Bifurcations]:
    """Of the members that have not failed."""
    problem, rows = members.problem, branches.rows
    branch_number = ranks(branches.member)
    parameter = rows.z[PARAMETER].clip(*problem.span)  # a branch ends just outside
    is_located = rows.changed.any(axis=1)

    branch_of_row = branches.of_row
    is_wanted = (status[branches.member] == OK)[branch_of_row]
    row = np.flatnonzero(is_wanted & are_sampled(branches.length, is_located, problem.samples))
    branch = branch_of_row[row]
    samples = Samples(
        member=branches.member[branch],
        branch=branch_number[branch],
        step=ranks(branch),
        parameter=parameter[row],
        reported=select(rows.reported, row),
        growth=rows.growth[row] / members.time_units(branches.member[branch], parameter[row]),
        stable=(rows.growth[row] < 0) & ~is_located[row],  # at a located point the sign of growth is rounding error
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


def are_sampled(lengths: np.ndarray, is_located: np.ndarray, most: int) -> np.ndarray:
    """The mask of each branch's located rows, and of as many evenly spaced ones as there is then room for."""
    located, branch_of_row = np.flatnonzero(is_located), np.repeat(np.arange(len(lengths)), lengths)
    located = located[ranks(branch_of_row[located]) < most - _ENDS]
    room = most - np.bincount(branch_of_row[located], minlength=len(lengths))

    count = np.minimum(room, lengths)
    spacing = (lengths - 1) / np.maximum(count - 1, 1)
    branch = np.repeat(np.arange(len(count)), count)
    even = starts(lengths)[branch] + np.round(ranks(branch) * spacing[branch]).astype(int)
    return marked(np.append(located, even), len(is_located))
