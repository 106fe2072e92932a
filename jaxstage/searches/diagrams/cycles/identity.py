"""Whether two cycles are the same, whatever their meshes and their phases."""

import numpy as np

from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ...ragged import select
from ..diagram_problem import Members
from .corrector import Station, along_parameter, corrected, summaries_of
from .rings import Orbits, lengths_of, units_of

# Cycles at one value of the parameter are the same if their periods, extremes and means agree to this share. That is
# a hundred times their error beside a fold.
_SAME_CYCLE = 1e-5
# A cycle may lie within a step if its period is between those at the ends, give or take this share.
_PERIOD_MARGIN = 0.02
# Bisection finds a value of the parameter within a step to a millionth of it, which is near enough for a guess.
_BISECTIONS = 20


def between(first: Station, last: Station, share: np.ndarray, units: np.ndarray) -> Orbits:
    """Guesses at the cycles part of the way from each to another on the same mesh, by Hermite's cubic."""
    return first.orbits._replace(x=_hermite(share[:, None], *_ends(first, last, units)))


def _ends(first: Station, last: Station, units: np.ndarray) -> tuple[np.ndarray, ...]:
    """Their values, and their slopes as shares of the way."""
    length = lengths_of((last.orbits.x - first.orbits.x) / units)[:, None]
    slopes = (each.tangent * length / lengths_of(each.tangent / units)[:, None] for each in (first, last))
    return first.orbits.x, last.orbits.x, *slopes


def _hermite(s: np.ndarray, a: np.ndarray, b: np.ndarray, slope_a: np.ndarray, slope_b: np.ndarray) -> np.ndarray:
    rise = b - a
    return a + s * (rise + (1 - s) * ((1 - s) * (slope_a - rise) + s * (rise - slope_b)))


def passes_through(members: Members, first: Station, last: Station, cycles: Orbits) -> np.ndarray:
    """Whether each step holds its cycle, whose parameter it brackets. The step's own cycle there is solved for."""
    periods = np.stack([first.orbits.period, last.orbits.period])
    holds = (cycles.period > periods.min(0) * (1 - _PERIOD_MARGIN)) & (
        cycles.period < periods.max(0) * (1 + _PERIOD_MARGIN)
    )
    if not holds.any():
        return holds
    first, last, cycles = select((first, last, cycles), holds)
    units = units_of(members, first.orbits)
    ends = [end[PARAMETER] for end in _ends(first, last, units)]
    share = np.full(len(units), 0.5)
    for halvings in range(2, _BISECTIONS + 2):
        share += np.sign((cycles.parameter - _hermite(share, *ends)) * (ends[1] - ends[0])) / 2**halvings
    guesses = between(first, last, share, units)
    guesses.parameter[:] = cycles.parameter
    own = corrected(members, guesses, along_parameter(guesses), units)
    solved = own.station.orbits._replace(x=np.where(own.converged[:, None], own.station.orbits.x, guesses.x))
    holds[holds] = differences(members, solved, cycles) < np.where(own.converged, _SAME_CYCLE, _PERIOD_MARGIN)
    return holds


def differences(members: Members, some: Orbits, others: Orbits) -> np.ndarray:
    """The largest relative difference between each pair's periods, and their states' extremes and means."""
    a, b = (signatures(members, orbits) for orbits in (some, others))
    sizes = np.maximum(np.abs(a), np.abs(b)).max(axis=1, keepdims=True) + members.floors[some.member, None]
    return np.maximum((np.abs(a - b) / sizes).max(axis=(1, 2)), np.abs(some.period / (others.period + TINY) - 1))


def signatures(members: Members, orbits: Orbits) -> np.ndarray:
    """The least, the greatest and the mean of each entry: by orbit, summary and entry."""
    count, state_count = len(orbits.member), len(members.system.states)
    summaries = summaries_of(members, orbits)
    return np.stack([np.hstack([part.reshape(count, -1) for part in parts[:state_count]]) for parts in summaries], 1)
