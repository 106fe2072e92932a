"""Whether two cycles are the same, whatever their meshes and their phases."""

import numpy as np
from jaxtyping import Float

from ....numerics.arrays import Column, RowMask
from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ...ragged import select
from ..diagram_arrays import Unknowns
from ..diagram_problem import Members
from .corrector import CycleSolution, along_parameter, corrected, summaries_of
from .rings import Orbits, norms, units_of

# Cycles at one value of the parameter are the same if their periods, extremes and means agree to this share. That is
# a hundred times their error beside a fold.
_SAME_CYCLE = 1e-5
# A cycle may lie within a step if its period is between those at the ends, give or take this share.
_PERIOD_MARGIN = 0.02
# Bisection finds a value of the parameter within a step to a millionth of it, which is near enough for a guess.
_BISECTIONS = 20


def between(first: CycleSolution, last: CycleSolution, s: Column, units: Unknowns) -> Orbits:
    """Guesses at the cycles part of the way from each to another on the same mesh, by Hermite's cubic."""
    return first.orbits._replace(x=_hermite(s[:, None], *_ends(first, last, units)))


def _ends(first: CycleSolution, last: CycleSolution, units: Unknowns) -> tuple[Unknowns, ...]:
    """x at both ends of each step, and then dx/ds at both, where s runs from 0 to 1 over the step."""
    length = norms((last.orbits.x - first.orbits.x) / units)[:, None]
    slopes = (each.tangent * length / norms(each.tangent / units)[:, None] for each in (first, last))
    return first.orbits.x, last.orbits.x, *slopes


def _hermite(s: np.ndarray, a: np.ndarray, b: np.ndarray, slope_a: np.ndarray, slope_b: np.ndarray) -> np.ndarray:
    """The cubic in s that has the values a and b, and these slopes, at s = 0 and s = 1."""
    rise = b - a
    return a + s * (rise + (1 - s) * ((1 - s) * (slope_a - rise) + s * (rise - slope_b)))


def passes_through(members: Members, first: CycleSolution, last: CycleSolution, cycles: Orbits) -> RowMask:
    """Whether each of `cycles` lies on the step from `first` to `last`, which must bracket its parameter.

    The branch's own cycle at that value of the parameter is solved for, and compared.
    """
    periods = np.stack([first.orbits.period, last.orbits.period])
    is_on_step = (cycles.period > periods.min(0) * (1 - _PERIOD_MARGIN)) & (
        cycles.period < periods.max(0) * (1 + _PERIOD_MARGIN)
    )
    if not is_on_step.any():
        return is_on_step
    first, last, cycles = select((first, last, cycles), is_on_step)
    units = units_of(members, first.orbits)
    ends = [end[PARAMETER] for end in _ends(first, last, units)]
    s = np.full(len(units), 0.5)
    for halvings in range(2, _BISECTIONS + 2):
        s += np.sign((cycles.parameter - _hermite(s, *ends)) * (ends[1] - ends[0])) / 2**halvings
    guesses = between(first, last, s, units)
    guesses.parameter[:] = cycles.parameter
    own = corrected(members, guesses, along_parameter(guesses), units)
    solved = own.solution.orbits._replace(x=np.where(own.converged[:, None], own.solution.orbits.x, guesses.x))
    is_on_step[is_on_step] = differences(members, solved, cycles) < np.where(own.converged, _SAME_CYCLE, _PERIOD_MARGIN)
    return is_on_step


def differences(members: Members, some: Orbits, others: Orbits) -> Column:
    """The largest relative difference between each pair's periods, and their states' extremes and means."""
    a, b = (signatures(members, orbits) for orbits in (some, others))
    sizes = np.maximum(np.abs(a), np.abs(b)).max(axis=1, keepdims=True) + members.floors[some.member, None]
    return np.maximum((np.abs(a - b) / sizes).max(axis=(1, 2)), np.abs(some.period / (others.period + TINY) - 1))


def signatures(members: Members, orbits: Orbits) -> Float[np.ndarray, "rows 3 n"]:
    """The least, the greatest and the mean of each entry: by orbit, summary and entry."""
    count, state_count = len(orbits.member), len(members.system.states)
    summaries = summaries_of(members, orbits)
    return np.stack([np.hstack([part.reshape(count, -1) for part in parts[:state_count]]) for parts in summaries], 1)
