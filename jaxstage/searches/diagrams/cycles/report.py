"""Numbers each member's branches of cycles after those of its equilibria, and thins long ones, for a result."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ....numerics.arrays import Array, Column, Indices, RowMask
from ....numerics.summaries.extremes import Summaries
from ....results.categories import Kind
from ...ragged import ranks, select
from ..diagram_problem import Members
from ..sampling import Bifurcations, Samples, are_sampled
from .corrector import reported_on, summaries_of
from .cycle_search import CyclePoints, Cycles


class Ends(NamedTuple):
    """A row for each branch of cycles: how it ends on either side."""

    member: Indices
    branch: Indices  # among its member's
    endings: Int[np.ndarray, "rows 2"]  # before its first step, and after its last


class CycleReport(NamedTuple):
    samples: Samples
    period: Column  # for each of them, as are the summaries
    summaries: Summaries
    ends: Ends
    bifurcations: Bifurcations


def report(members: Members, cycles: Cycles, is_wanted: RowMask, first_number: Indices) -> CycleReport:
    """Of the members that are wanted. `first_number` is that of each member's first branch of cycles."""
    halves, rows = cycles.halves, cycles.rows
    ahead = select(halves, ~halves.is_back)
    member = ahead.last.member
    number = first_number[member] + ranks(member)
    endings = np.column_stack([ahead.origin, ahead.end.ending])
    endings[halves.branch[halves.is_back], 0] = halves.end.ending[halves.is_back]

    # A half that runs back comes first, reversed, and without the first cycle, which both halves have.
    is_back, position = halves.is_back[rows.half], ranks(rows.half)
    row = np.flatnonzero(~rows.is_repeat & ~(is_back & (position == 0)))
    row = row[np.lexsort((np.where(is_back, -position, position)[row], halves.branch[rows.half[row]]))]
    lengths = np.bincount(halves.branch[rows.half[row]])
    row = row[are_sampled(lengths, cycles.is_located[row], members.problem.samples)]
    row = row[is_wanted[rows.solution.orbits.member[row]]]

    branch, (orbits, _, tests) = halves.branch[rows.half[row]], select(rows.solution, row)
    time_unit = members.time_units(orbits.member, orbits.parameter)
    samples = Samples(
        member=orbits.member,
        branch=number[branch],
        step=ranks(branch),
        parameter=orbits.parameter,
        reported=reported_on(members, orbits.member, orbits.parameter, orbits.states(members)[:, 0]),
        growth=tests.growth / time_unit,
        stable=(tests.counts == 0).all(axis=1) & ~cycles.is_located[row],
    )
    points = select(cycles.points, is_wanted[cycles.points.orbits.member])
    none_reported = select(samples.reported, np.zeros(0, int))
    reported = (
        reported_on(members, points.orbits.member, points.parameter, points.y)
        if len(points.parameter)
        else none_reported
    )
    own = len(members.system.equations.reported)
    if reported[own:] and len(points.parameter):  # those are one period's summaries, but the cycle has several periods
        reported = sum(summaries_of(members, points.orbits), reported[:own])
    bifurcations = _bifurcations(members, points, reported, number)
    ends = select(Ends(member, number, endings.astype(np.int8)), is_wanted[member])
    return CycleReport(samples, orbits.period * time_unit, summaries_of(members, orbits), ends, bifurcations)


def _bifurcations(members: Members, points: CyclePoints, reported: tuple[Array, ...], number: Indices) -> Bifurcations:
    member = points.orbits.member
    period = points.orbits.period * members.time_units(member, points.orbits.parameter)
    return Bifurcations(
        member=member,
        kind=points.kind,
        parameter=points.parameter,
        reported=reported,
        frequency=points.angle / period,
        period=np.where(points.kind == Kind.homoclinic, np.inf, period),
        supercritical=points.supercritical,
        lyapunov_coefficient=np.full(len(member), np.nan),
        branch=number[points.branch],
    )
