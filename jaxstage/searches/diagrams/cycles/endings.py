"""Where and why a branch of cycles ends.

Most ends are limits that no step can reach. Each test here knows one by how the last steps have gone, and says at what
value of the parameter it lies.
"""

from typing import Any, NamedTuple

import numpy as np

from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....results.categories import Ending
from ..diagram_problem import Members
from .corrector import CorrectedCycles, Station
from .cycle_tests import UNSTABLE
from .rings import Orbits, dots, lengths_of, sizes_of

# A cycle has shrunk to a point, or onto one of half its period, once that is this near in units of arclength. Any
# nearer, the corrector's matrix is too nearly singular.
_MERGED = 2e-4
# It is heading there if the gap between its two halves shrinks to within this angle's cosine of straight.
_HEADING_STRAIGHT = 0.8
# A step goes at most this share of the way, so that the distance falls fourfold each time.
_SHARE_OF_ROOM = 0.75
# A gap that falls to this share of itself in one step is therefore only the corrector's error.
_COLLAPSED = 0.01
# Densities are vanishing if their logarithms fall this many times faster than all else changes. The rest of the cycle
# is then that near its limit.
_VANISHING = 1e6
# They vanish together if their rates are within this factor, as where one falls as the square or the cube of another.
_TOGETHER = 10
# A homoclinic orbit's place is known once the parameter moves by less than this, in units of arclength, while the
# period grows e-fold. So it is if the limit that is extrapolated from that movement does, and is within the second.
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
    """A table of what the tests remember of each branch's last cycle."""

    half_gap: np.ndarray  # from its first node to its state half a period later, in relative terms
    slope: np.ndarray  # of the parameter against the logarithm of the period
    limit: np.ndarray  # of the parameter, if that slope were to die away as it has been doing
    origin: np.ndarray  # the parameter at the first cycle


class BranchEnd(NamedTuple):
    """A table."""

    ending: np.ndarray  # `Ending.none` where the branch goes on
    at: np.ndarray  # the parameter's value at that end
    y: np.ndarray  # the state at the slowest node
    vanishes: np.ndarray  # by node and entry, at a boundary


def half_gaps(members: Members, new: CorrectedCycles) -> np.ndarray:
    orbits = new.station.orbits
    first, halfway = orbits.states(members)[:, 0], new.shape.halfway
    sizes = np.where(members.system.densities, first + halfway + TINY, sizes_of(members, orbits))
    return (halfway - first) / sizes


def first_trend(members: Members, first: CorrectedCycles) -> Approach:
    unknown = np.full(len(first.converged), np.nan)
    return Approach(half_gaps(members, first), unknown, unknown.copy(), first.station.orbits.parameter.copy())


def passes_pitchfork(old: Station, new: Station) -> np.ndarray:
    """Whether the step has turned round at a branch point, where a multiplier touches 1 and does not cross."""
    turns = old.tangent[PARAMETER] * new.tangent[PARAMETER] < 0
    same_parity = (old.reading.counts - new.reading.counts)[:, UNSTABLE] % 2 == 0
    return turns & same_parity & (old.reading.orientation != new.reading.orientation)


def has_collapsed(old: Approach, new: Approach) -> np.ndarray:
    """Whether the step has overshot the branch's end, onto the equilibrium or the shorter cycle taken twice.

    Over a narrow span the two branches meet at so slight an angle that such a step hardly turns.
    """
    return lengths_of(new.half_gap) < _COLLAPSED * lengths_of(old.half_gap)


def pitchfork_ending(old: Approach, new: Approach) -> np.ndarray:
    """If the cycle's two halves have changed places, it has passed through one of half the period, at that one's flip.

    Far down a cascade the halves are so close that a step can do so before `judge` sees them merging.
    """
    opposition = -dots(old.half_gap, new.half_gap)
    are_swapped = opposition > _HEADING_STRAIGHT * lengths_of(old.half_gap) * lengths_of(new.half_gap)
    return np.where(are_swapped, Ending.merged, Ending.branch)


def judge(
    members: Members, old: Station, trend: Approach, new: CorrectedCycles, length: np.ndarray, units: np.ndarray
) -> tuple[BranchEnd, Approach, np.ndarray]:
    """After a step of that length: whether each branch ends, its new trend, and the longest that its next may be."""
    orbits, tangent = new.station.orbits, new.station.tangent
    parameter, speed = orbits.parameter, tangent[PARAMETER]

    half_gap = half_gaps(members, new)
    room = _room_to_merge(trend.half_gap, half_gap) * length
    vanishes, fall = _vanishing(members, orbits, tangent, units)
    at_boundary = vanishes.any(axis=(1, 2))
    is_settled, slope, limit = _period_trend(old.orbits, trend, new.station, units)
    slowness = _slowness(members, orbits, new.shape.velocities)
    is_homoclinic = is_settled & (slowness.min(axis=1) < _LINGERING)
    y = orbits.states(members)

    is_too_deep = (orbits.coordinates < _DEEPEST_TROUGH) & members.system.densities
    cases = (
        # The parameter goes as the square of the amplitude, and in proportion to a vanishing density.
        (room < _MERGED, Ending.merged, parameter + speed * room / 2),
        (at_boundary, Ending.boundary, parameter + speed / (fall + TINY)),
        (is_homoclinic, Ending.homoclinic, limit),
        (_is_unbounded(members, old, trend, new.station, units), Ending.unbounded, parameter),
        (is_too_deep.any(axis=(1, 2)), Ending.underflow, parameter),
    )
    conditions, endings, places = map(list[Any], zip(*cases))
    verdict = BranchEnd(
        ending=np.select(conditions, endings, Ending.none),
        at=np.select(conditions, places, parameter),
        y=y[np.arange(len(y)), slowness.argmin(axis=1)],
        vanishes=vanishes,
    )
    return verdict, Approach(half_gap, slope, limit, trend.origin), _SHARE_OF_ROOM * room


def _room_to_merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """How many more steps like the last would close the gap between a cycle's halves."""
    change = new - old
    is_heading = -dots(new, change) > _HEADING_STRAIGHT * lengths_of(new) * lengths_of(change)
    return np.where(is_heading, lengths_of(new) / (lengths_of(change) + TINY), np.inf)


def _vanishing(
    members: Members, orbits: Orbits, tangent: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mask of the densities that have all but reached zero, and the rate at which the slowest's logarithm falls."""
    falls = -orbits.by_node(tangent)[..., :-1] * members.system.densities
    fastest = falls.max(axis=(1, 2))
    is_falling = (falls * _TOGETHER > fastest[:, None, None]) & (falls > 0)
    others = tangent / units
    orbits.by_node(others)[..., :-1][is_falling] = 0
    vanishes = is_falling & (lengths_of(others) * _VANISHING < fastest)[:, None, None]
    return vanishes, np.where(vanishes, falls, np.inf).min(axis=(1, 2))


def _period_trend(old: Orbits, trend: Approach, new: Station, units: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether the parameter has settled while the period grows; its slope against log period; and its limit.

    Towards a saddle the slope dies away exponentially in the period, and towards a saddle-node as its inverse square.
    Over one step either is a power of the period, whose integral is the way that is left.
    """
    period, unit = new.orbits.period, units[PARAMETER]
    lengthening = np.log(period / old.period)
    slope = new.tangent[PARAMETER] * period / old.by_node(new.tangent)[..., -1].sum(axis=1)
    power = np.log(trend.slope / slope) / lengthening
    is_still = np.maximum(np.abs(slope), np.abs(trend.slope)) < _SETTLED * unit
    limit = new.orbits.parameter + np.select([power > _SLOWEST_POWER, is_still], [slope / power, 0], np.nan)
    is_steady = np.abs(limit - trend.limit) < _SETTLED * unit * lengthening
    is_near = np.abs(limit - new.orbits.parameter) < _FARTHEST_LIMIT * unit
    return (lengthening > 0) & (is_still | (is_steady & is_near)), slope, limit


def _slowness(members: Members, orbits: Orbits, velocities: np.ndarray) -> np.ndarray:
    """For each node, the share of the cycle's range that its speed would cover in a period."""
    y = orbits.states(members)
    speeds = np.abs(velocities * np.where(members.system.densities, y, 1))
    ranges = np.ptp(y, axis=1) + _LEAST_RANGE * (np.abs(y).max(axis=1) + members.floors[orbits.member])
    return (speeds / ranges[:, None]).max(axis=2) * orbits.period[:, None]


def _is_unbounded(members: Members, old: Station, trend: Approach, new: Station, units: np.ndarray) -> np.ndarray:
    floors = members.floors[new.orbits.member, None]
    greatest = np.abs(new.orbits.states(members) / floors).max(axis=(1, 2))
    is_vertical = np.maximum(*(np.abs(each.tangent[PARAMETER]) for each in (old, new))) < _VERTICAL * units[PARAMETER]
    is_rising = greatest > np.abs(old.orbits.states(members) / floors).max(axis=(1, 2))
    has_moved = np.abs(new.orbits.parameter - trend.origin) > _SETTLED * units[PARAMETER]
    return (greatest > _UNBOUNDED_GROWTH) | members.timing.if_stepping(is_vertical & is_rising & has_moved)
