"""A table of cycles, or of guesses at them."""

from typing import NamedTuple

import numpy as np

from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ..diagram_problem import Members

# One unit of arclength changes every node by this many times its size, or every duration. The longest step then
# changes them by a sixth.
_NODE_UNIT = 8.0


class Orbits(NamedTuple):
    member: np.ndarray
    x: np.ndarray  # each node's coordinates and then its duration, and last the parameter
    present: np.ndarray  # by node and entry, since a map's stages may take turns
    is_stiff: np.ndarray

    def by_node(self, vector: np.ndarray) -> np.ndarray:
        """A view of a vector like x, without the parameter and with an axis for the nodes."""
        count, segments, size = self.present.shape
        return vector[:, :-1].reshape(count, segments, size + 1)

    @property
    def coordinates(self) -> np.ndarray:
        return self.by_node(self.x)[..., :-1]

    @property
    def durations(self) -> np.ndarray:
        return self.by_node(self.x)[..., -1]

    @property
    def times(self) -> np.ndarray:
        """Of the nodes, from the first."""
        return np.cumsum(self.durations, axis=1) - self.durations

    @property
    def period(self) -> np.ndarray:
        return self.durations.sum(axis=1)

    @property
    def parameter(self) -> np.ndarray:
        return self.x[PARAMETER]

    def states(self, members: Members) -> np.ndarray:
        return states_at(members, self.coordinates, self.present)


def joined(coordinates: np.ndarray, durations: np.ndarray | float, parameter: np.ndarray | float) -> np.ndarray:
    """A vector like x."""
    count, segments, size = coordinates.shape
    vector = np.empty((count, segments * (size + 1) + 1))
    nodes = vector[:, :-1].reshape(count, segments, size + 1)
    nodes[..., :-1], nodes[..., -1], vector[PARAMETER] = coordinates, durations, parameter
    return vector


def states_at(members: Members, coordinates: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.where(members.system.densities, np.exp(coordinates), coordinates) * present


def through(members: Members, member: np.ndarray, y: np.ndarray, durations: np.ndarray, at: np.ndarray) -> Orbits:
    """The orbits with these states at their nodes, and these values of the parameter."""
    densities = members.system.densities
    present = (y > 0) | ~densities
    coordinates = np.where(densities, np.log(np.where(y > 0, y, 1)), y)
    return Orbits(member, joined(coordinates, durations, at), present, np.zeros(len(member), bool))


def even_durations(members: Members, period: np.ndarray) -> np.ndarray:
    times = period[:, None] * np.arange(members.segments + 1) / members.segments
    return np.diff(members.timing.axis.floor(times), axis=1)


def sizes_of(members: Members, orbits: Orbits) -> np.ndarray:
    """Of each signed entry round its cycle. A density has its floor, which serves where it is absent."""
    floors = members.floors[orbits.member]
    is_signed = ~members.system.densities
    return floors + is_signed * np.abs(orbits.coordinates).max(axis=1) if is_signed.any() else floors


def units_of(members: Members, orbits: Orbits) -> np.ndarray:
    """The change in each entry of x that is one unit of arclength there.

    Under its floor a density's logarithm is measured against its own depth, so that a deep trough costs few steps.
    """
    sizes = sizes_of(members, orbits)[:, None]
    depths = np.maximum(np.log(sizes) - orbits.coordinates, 0) * orbits.present
    scale = _NODE_UNIT * members.segments**0.5
    of_states = scale * np.where(members.system.densities, 1 + depths, sizes)
    of_durations = members.timing.duration_units(scale * orbits.durations)
    return joined(of_states, of_durations, members.frames(orbits.member).parameter_unit(orbits.x, np))


def lengths_of(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / (lengths_of(vectors)[..., None] + TINY)
