"""Moves a flow's nodes along its cycle, so that each segment is about as hard as any other."""

import numpy as np

from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ....status import OK
from ..diagram_problem import Members
from .corrector import Station, segments_from
from .rings import Orbits, joined, lengths_of, normalised, units_of

# Nodes are moved once a segment has this many times its fair share of the difficulty, or this share of it.
_TOO_HARD, _TOO_EASY = 2.0, 0.2
# A segment that magnifies disturbances by e to this power is as hard as one with an even share of the period.
_STRETCH_WORTH = 2.0


def difficulties(members: Members, orbits: Orbits, stretches: np.ndarray) -> np.ndarray:
    """Of each segment, with a mean of 1: from its duration, its length, and how much it magnifies disturbances."""
    chords = np.roll(orbits.coordinates, -1, axis=1) - orbits.coordinates
    lengths = lengths_of(chords / orbits.by_node(units_of(members, orbits))[..., :-1])
    return _relative(_relative(orbits.durations) + _relative(lengths) + np.log(stretches.clip(1)) / _STRETCH_WORTH)


def _relative(amounts: np.ndarray) -> np.ndarray:
    return amounts / (amounts.mean(axis=1, keepdims=True) + TINY)


def is_uneven(difficulty: np.ndarray) -> np.ndarray:
    return (difficulty.max(axis=1) > _TOO_HARD) | (difficulty.min(axis=1) < _TOO_EASY)


def remeshed(members: Members, station: Station, difficulty: np.ndarray) -> tuple[Station, np.ndarray]:
    """The same cycles and tangents, with the difficulty shared evenly, and the mask of those for which that worked.

    The first node stays where it is. Each other is reached from the old one before it.
    """
    old, tangent = station.orbits, station.orbits.by_node(station.tangent)
    orbit, wanted = np.arange(len(old.member))[:, None], np.arange(members.segments)
    so_far = np.cumsum(difficulty, axis=1) - difficulty
    node = (so_far[:, None, :] <= wanted[:, None]).sum(axis=2).clip(1) - 1
    share = (wanted - so_far[orbit, node]) / difficulty[orbit, node]
    segments = segments_from(members, old, node, share * old.durations[orbit, node])

    def new_durations(durations: np.ndarray) -> np.ndarray:
        ends = np.cumsum(durations, axis=1)
        return np.diff(ends[orbit, node] - (1 - share) * durations[orbit, node], axis=1, append=ends[:, -1:])

    carried = (
        (segments.transition @ tangent[orbit, node, :-1, None])[..., 0]
        + segments.drift * station.tangent[:, -1:, None]
        + segments.last_velocity * (share * tangent[orbit, node, -1])[..., None]
    )
    new = old._replace(x=joined(segments.end, new_durations(old.durations), old.parameter))
    direction = joined(carried * new.present, new_durations(tangent[..., -1]), station.tangent[PARAMETER])
    worked = (segments.status == OK).all(axis=1) & (segments.present == old.present).all(axis=(1, 2))
    units = units_of(members, new)
    direction = members.timing.without_sliding(direction, segments.last_velocity, units)
    worked &= np.isfinite(direction).all(axis=1)
    return Station(new, normalised(direction / units) * units, station.reading), worked
