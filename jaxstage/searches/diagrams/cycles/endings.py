"""Where and why a branch of cycles ends.

Most ends are limits that no step can reach. Each test here knows one by how the last steps have gone, and says at what
value of the parameter it lies.
"""

from typing import Any, NamedTuple

import numpy as np

from ....numerics.arrays import Column, Indices, RowMask, Vectors
from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....results.categories import Ending
from ..diagram_arrays import NodeMasks, NodeScalars, NodeVectors, Unknowns
from ..diagram_problem import Members
from .corrector import CorrectedCycles, CycleSolution
from .cycle_tests import UNSTABLE
from .rings import Orbits, dots, norms, sizes_of

# A cycle has shrunk to a point, or onto one of half its period, once that is this near in units of arclength. Any
# nearer, the corrector's matrix is too nearly singular.
_MERGED = 2e-4
# It is heading there if the cosine between the gap y(T/2) − y(0) and minus its last change is over this.
_HEADING_STRAIGHT = 0.8
# A step goes at most this share of the way, so that the distance falls fourfold each time.
_SHARE_OF_DISTANCE = 0.75
# A gap that falls to this share of itself in one step is therefore only the corrector's error.
_COLLAPSED = 0.01
# Densities are vanishing if their logarithms fall this many times faster than all else changes. The rest of the cycle
# is then that near its limit.
_VANISHING = 1e6
# They vanish together if their rates are within this factor, as where one falls as the square or the cube of another.
_TOGETHER = 10
# A homoclinic orbit's place is known once the parameter moves by less than this, in units of arclength, while the
# period grows e-fold. It is also known if the extrapolated limit moves that little, and is within the second.
_SETTLED, _FARTHEST_LIMIT = 1e-7, 1e-3
# The slope dies away at least as the inverse of the period does. A power under half that is no such trend.
_SLOWEST_POWER = 0.5
# It must also linger: at its slowest speed, a whole period would take it less than this share of the way across. The
# parameter stands still in a canard explosion too, but those cycles keep moving.
_LINGERING = 1e-2
# An entry's range round a cycle counts as at least this share of its size, so that a constant one is not all noise.
_LEAST_RANGE = 1e-6
# A state this many times its floor is on its way to infinity. So is a map's if it rises while the parameter moves by
# less than the second share of each step, unless the whole branch is a family at one value of the parameter.
_UNBOUNDED_GROWTH, _VERTICAL = 1e9, 1e-9
# A trough this deep is near the least density that the integrator follows, which is 1e-280.
_DEEPEST_TROUGH = np.log(1e-200)
# A step over a branch point at which the parameter turns is shortened to this, which places that point to its cube.
PITCHFORK_STEP = 1e-3


class Approach(NamedTuple):
    """A row for each branch: what the tests for its end remember of its last cycle."""

    half_gap: Vectors  # y(T/2) − y(0), in relative terms
    slope: Column  # dp/d(log T), for the parameter p and the period T
    limit: Column  # of p, if that slope were to die away as it has been doing
    origin: Column  # the parameter at the first cycle


class BranchEnd(NamedTuple):
    """A row for each half branch: why it ends, and where."""

    ending: Indices  # `Ending.none` where the branch goes on
    parameter: Column  # its value at that end
    y: Vectors  # the state at the slowest node
    vanishes: NodeMasks  # the densities that reach zero, if it ends at a boundary


def half_gaps(members: Members, new: CorrectedCycles) -> Vectors:
    """y(T/2) − y(0), in relative terms. It is zero at an equilibrium, and on a cycle that is taken twice."""
    orbits = new.solution.orbits
    first, halfway = orbits.states(members)[:, 0], new.geometry.halfway
    sizes = np.where(members.system.densities, first + halfway + TINY, sizes_of(members, orbits))
    return (halfway - first) / sizes


def first_approach(members: Members, first: CorrectedCycles) -> Approach:
    unknown = np.full(len(first.converged), np.nan)
    return Approach(half_gaps(members, first), unknown, unknown.copy(), first.solution.orbits.parameter.copy())


def passes_pitchfork(old: CycleSolution, new: CycleSolution) -> RowMask:
    """Whether the step has turned round at a branch point, where a multiplier touches 1 and does not cross."""
    turns = old.tangent[PARAMETER] * new.tangent[PARAMETER] < 0
    same_parity = (old.tests.counts - new.tests.counts)[:, UNSTABLE] % 2 == 0
    return turns & same_parity & (old.tests.orientation != new.tests.orientation)


def has_collapsed(old: Approach, new: Approach) -> RowMask:
    """Whether the step has overshot the branch's end, onto the equilibrium or the shorter cycle taken twice.

    Over a narrow span the two branches meet at so slight an angle that such a step hardly turns.
    """
    return norms(new.half_gap) < _COLLAPSED * norms(old.half_gap)


def pitchfork_ending(old: Approach, new: Approach) -> Indices:
    """If the cycle's two halves have changed places, it has passed through one of half the period, at that one's flip.

    Far down a cascade the halves are so close that a step can do so before `detect_end` sees them merging.
    """
    opposition = -dots(old.half_gap, new.half_gap)
    are_swapped = opposition > _HEADING_STRAIGHT * norms(old.half_gap) * norms(new.half_gap)
    return np.where(are_swapped, Ending.merged, Ending.branch)


def detect_end(
    members: Members, old: CycleSolution, approach: Approach, new: CorrectedCycles, ds: Column, units: Unknowns
) -> tuple[BranchEnd, Approach, Column]:
    """After a step of length ds: whether each branch ends, its new `Approach`, and the longest next step allowed."""
    orbits, tangent = new.solution.orbits, new.solution.tangent
    parameter, dp_ds = orbits.parameter, tangent[PARAMETER]

    half_gap = half_gaps(members, new)
    distance_to_merge = _steps_to_merge(approach.half_gap, half_gap) * ds
    vanishes, decay_rate = _vanishing(members, orbits, tangent, units)
    at_boundary = vanishes.any(axis=(1, 2))
    is_settled, slope, limit = _homoclinic_limit(old.orbits, approach, new.solution, units)
    speeds = _relative_speeds(members, orbits, new.geometry.velocities)
    is_homoclinic = is_settled & (speeds.min(axis=1) < _LINGERING)
    y = orbits.states(members)

    is_too_deep = (orbits.coordinates < _DEEPEST_TROUGH) & members.system.densities
    cases = (
        # The parameter goes as the square of the amplitude, and in proportion to a vanishing density.
        (distance_to_merge < _MERGED, Ending.merged, parameter + dp_ds * distance_to_merge / 2),
        (at_boundary, Ending.boundary, parameter + dp_ds / (decay_rate + TINY)),
        (is_homoclinic, Ending.homoclinic, limit),
        (_is_unbounded(members, old, approach, new.solution, units), Ending.unbounded, parameter),
        (is_too_deep.any(axis=(1, 2)), Ending.underflow, parameter),
    )
    conditions, endings, parameters = map(list[Any], zip(*cases))
    end = BranchEnd(
        ending=np.select(conditions, endings, Ending.none),
        parameter=np.select(conditions, parameters, parameter),
        y=y[np.arange(len(y)), speeds.argmin(axis=1)],
        vanishes=vanishes,
    )
    return end, Approach(half_gap, slope, limit, approach.origin), _SHARE_OF_DISTANCE * distance_to_merge


def _steps_to_merge(old: Vectors, new: Vectors) -> Column:
    """How many more steps like the last would close the gap between a cycle's halves."""
    change = new - old
    is_heading = -dots(new, change) > _HEADING_STRAIGHT * norms(new) * norms(change)
    return np.where(is_heading, norms(new) / (norms(change) + TINY), np.inf)


def _vanishing(members: Members, orbits: Orbits, tangent: Unknowns, units: Unknowns) -> tuple[NodeMasks, Column]:
    """The mask of the densities that have all but reached zero, and the rate at which the slowest's logarithm falls."""
    decay_rates = -orbits.by_node(tangent)[..., :-1] * members.system.densities
    fastest = decay_rates.max(axis=(1, 2))
    is_falling = (decay_rates * _TOGETHER > fastest[:, None, None]) & (decay_rates > 0)
    others = tangent / units
    orbits.by_node(others)[..., :-1][is_falling] = 0
    vanishes = is_falling & (norms(others) * _VANISHING < fastest)[:, None, None]
    return vanishes, np.where(vanishes, decay_rates, np.inf).min(axis=(1, 2))


def _homoclinic_limit(
    old: Orbits, approach: Approach, new: CycleSolution, units: Unknowns
) -> tuple[RowMask, Column, Column]:
    """Whether the parameter p has settled while the period T grows; the slope dp/d(log T); and the limit of p.

    Towards a saddle the slope dies away exponentially in T, and towards a saddle-node as 1/T². Over one step either is
    a power T⁻ᵏ, whose integral gives the limit p + slope/k.
    """
    period, unit = new.orbits.period, units[PARAMETER]
    d_log_T = np.log(period / old.period)
    slope = new.tangent[PARAMETER] * period / old.by_node(new.tangent)[..., -1].sum(axis=1)
    k = np.log(approach.slope / slope) / d_log_T
    is_still = np.maximum(np.abs(slope), np.abs(approach.slope)) < _SETTLED * unit
    limit = new.orbits.parameter + np.select([k > _SLOWEST_POWER, is_still], [slope / k, 0], np.nan)
    is_steady = np.abs(limit - approach.limit) < _SETTLED * unit * d_log_T
    is_near = np.abs(limit - new.orbits.parameter) < _FARTHEST_LIMIT * unit
    return (d_log_T > 0) & (is_still | (is_steady & is_near)), slope, limit


def _relative_speeds(members: Members, orbits: Orbits, velocities: NodeVectors) -> NodeScalars:
    """At each node, the greatest over the entries of T·|dy/dt| / (the range of y round the cycle)."""
    y = orbits.states(members)
    speeds = np.abs(velocities * np.where(members.system.densities, y, 1))
    ranges = np.ptp(y, axis=1) + _LEAST_RANGE * (np.abs(y).max(axis=1) + members.floors[orbits.member])
    return (speeds / ranges[:, None]).max(axis=2) * orbits.period[:, None]


def _is_unbounded(
    members: Members, old: CycleSolution, approach: Approach, new: CycleSolution, units: Unknowns
) -> RowMask:
    floors = members.floors[new.orbits.member, None]
    greatest = np.abs(new.orbits.states(members) / floors).max(axis=(1, 2))
    is_vertical = np.maximum(*(np.abs(each.tangent[PARAMETER]) for each in (old, new))) < _VERTICAL * units[PARAMETER]
    is_rising = greatest > np.abs(old.orbits.states(members) / floors).max(axis=(1, 2))
    has_moved = np.abs(new.orbits.parameter - approach.origin) > _SETTLED * units[PARAMETER]
    return (greatest > _UNBOUNDED_GROWTH) | members.timing.if_stepping(is_vertical & is_rising & has_moved)
