"""Moves a flow's nodes along its cycle, so that a monitor function is equidistributed over the segments."""

import numpy as np

from ....numerics.arrays import RowMask
from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....status import OK
from ..diagram_arrays import NodeScalars
from ..diagram_problem import Members
from .corrector import CycleSolution, segments_from
from .rings import Orbits, normalised, norms, packed, units_of

# Nodes are moved once a segment has a monitor over the first number or under the second. The mean is 1.
_HIGHEST_MONITOR, _LOWEST_MONITOR = 2.0, 0.2
# A segment that magnifies disturbances by e to this power adds as much to the monitor as a mean duration does.
_STRETCH_WORTH = 2.0


def monitor_function(members: Members, orbits: Orbits, stretches: NodeScalars) -> NodeScalars:
    """How hard each segment is: duration + chord + log(stretch) / `_STRETCH_WORTH`, scaled to a mean of 1.

    The duration and the length of the chord are each relative to their mean.
    """
    chords = np.roll(orbits.coordinates, -1, axis=1) - orbits.coordinates
    lengths = norms(chords / orbits.by_node(units_of(members, orbits))[..., :-1])
    return _over_mean(_over_mean(orbits.durations) + _over_mean(lengths) + np.log(stretches.clip(1)) / _STRETCH_WORTH)


def _over_mean(amounts: NodeScalars) -> NodeScalars:
    return amounts / (amounts.mean(axis=1, keepdims=True) + TINY)


def is_uneven(monitor: NodeScalars) -> RowMask:
    return (monitor.max(axis=1) > _HIGHEST_MONITOR) | (monitor.min(axis=1) < _LOWEST_MONITOR)


def remeshed(members: Members, solution: CycleSolution, monitor: NodeScalars) -> tuple[CycleSolution, RowMask]:
    """The same cycles and tangents, with the monitor equidistributed, and the mask of those for which that worked.

    The first node stays where it is. Each other is reached from the old one before it.
    """
    old, tangent = solution.orbits, solution.orbits.by_node(solution.tangent)
    orbit, targets = np.arange(len(old.member))[:, None], np.arange(members.segments)
    cumulative = np.cumsum(monitor, axis=1) - monitor
    node = (cumulative[:, None, :] <= targets[:, None]).sum(axis=2).clip(1) - 1
    share = (targets - cumulative[orbit, node]) / monitor[orbit, node]
    segments = segments_from(members, old, node, share * old.durations[orbit, node])

    def new_durations(durations: NodeScalars) -> NodeScalars:
        ends = np.cumsum(durations, axis=1)
        return np.diff(ends[orbit, node] - (1 - share) * durations[orbit, node], axis=1, append=ends[:, -1:])

    # The tangent at a new node, a time sτ after an old one: δu′ = (∂φ/∂u) δu + (∂φ/∂p) δp + f s δτ.
    du = (
        (segments.transition @ tangent[orbit, node, :-1, None])[..., 0]
        + segments.dend_dp * solution.tangent[:, -1:, None]
        + segments.last_velocity * (share * tangent[orbit, node, -1])[..., None]
    )
    new = old._replace(x=packed(np.asarray(segments.end), new_durations(old.durations), old.parameter))
    direction = packed(du * new.present, new_durations(tangent[..., -1]), solution.tangent[PARAMETER])
    worked = np.asarray(segments.status == OK).all(axis=1) & (segments.present == old.present).all(axis=(1, 2))
    units = units_of(members, new)
    direction = members.timing.without_sliding(direction, np.asarray(segments.last_velocity), units)
    worked &= np.isfinite(direction).all(axis=1)
    return CycleSolution(new, normalised(direction / units) * units, solution.tests), worked
