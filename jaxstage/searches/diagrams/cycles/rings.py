"""Cycles, or guesses at them, as the unknowns of multiple shooting: x = (u₀, τ₀, u₁, τ₁, …, p).

Segment i starts at the node uᵢ and lasts for τᵢ, and p is the parameter. A node's coordinates are u = log y for a
density, and u = y for a signed entry.
"""

from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Column, Indices, RowMask, Vectors
from ....numerics.branches.curve import PARAMETER
from ....numerics.trees import TINY
from ..diagram_arrays import NodeMasks, NodeScalars, NodeVectors, Unknowns
from ..diagram_problem import Members

# One unit of arclength changes every node by this many times its size, or every duration. The longest step then
# changes them by a sixth.
_NODE_UNIT = 8.0


class Orbits(NamedTuple):
    """A row for each cycle."""

    member: Indices
    x: Unknowns  # each node's coordinates and then its duration, and last the parameter
    present: NodeMasks  # by node and entry, since a map's stages may take turns
    is_stiff: RowMask

    def by_node(self, vector: Unknowns) -> np.ndarray:
        """A view of a vector like x, without the parameter and with an axis for the nodes."""
        count, segments, size = self.present.shape
        return vector[:, :-1].reshape(count, segments, size + 1)

    @property
    def coordinates(self) -> NodeVectors:
        return self.by_node(self.x)[..., :-1]

    @property
    def durations(self) -> NodeScalars:
        return self.by_node(self.x)[..., -1]

    @property
    def times(self) -> NodeScalars:
        """Of the nodes, from the first."""
        return np.cumsum(self.durations, axis=1) - self.durations

    @property
    def period(self) -> Column:
        return self.durations.sum(axis=1)

    @property
    def parameter(self) -> Column:
        return self.x[PARAMETER]

    def states(self, members: Members) -> NodeVectors:
        return states_at(members, self.coordinates, self.present)


def packed(coordinates: NodeVectors, durations: NodeScalars | float, parameter: Column | float) -> Unknowns:
    """A vector laid out like x, from its parts."""
    count, segments, size = coordinates.shape
    vector = np.empty((count, segments * (size + 1) + 1))
    nodes = vector[:, :-1].reshape(count, segments, size + 1)
    nodes[..., :-1], nodes[..., -1], vector[PARAMETER] = coordinates, durations, parameter
    return vector


def states_at(members: Members, coordinates: NodeVectors, present: NodeMasks) -> NodeVectors:
    """The states y that have these coordinates u, with zero for what is absent."""
    return np.where(members.system.densities, np.exp(coordinates), coordinates) * present


def orbits_through(
    members: Members, member: Indices, y: NodeVectors, durations: NodeScalars, parameter: Column
) -> Orbits:
    """The orbits with these states at their nodes, and these values of the parameter."""
    densities = members.system.densities
    present = (y > 0) | ~densities
    coordinates = np.where(densities, np.log(np.where(y > 0, y, 1)), y)
    return Orbits(member, packed(coordinates, durations, parameter), present, np.zeros(len(member), bool))


def even_durations(members: Members, period: Column) -> NodeScalars:
    """The period cut into equal segments, as nearly as whole steps allow for a map."""
    times = period[:, None] * np.arange(members.segments + 1) / members.segments
    return np.diff(members.timing.axis.floor(times), axis=1)


def sizes_of(members: Members, orbits: Orbits) -> Vectors:
    """The scale of each entry: floor + max |y| round the cycle if it is signed, and the floor for a density.

    A density's floor serves where it is absent.
    """
    floors = members.floors[orbits.member]
    is_signed = ~members.system.densities
    return floors + is_signed * np.abs(orbits.coordinates).max(axis=1) if is_signed.any() else floors


def units_of(members: Members, orbits: Orbits) -> Unknowns:
    """The change in each entry of x that is one unit of arclength there.

    Under its floor a density's logarithm is measured against its own depth, so that a deep trough costs few steps.
    """
    sizes = sizes_of(members, orbits)[:, None]
    depths = np.maximum(np.log(sizes) - orbits.coordinates, 0) * orbits.present
    scale = _NODE_UNIT * members.segments**0.5
    of_states = scale * np.where(members.system.densities, 1 + depths, sizes)
    of_durations = members.timing.duration_units(scale * orbits.durations)
    of_parameter = members.frames(orbits.member).parameter_unit(orbits.x, np)
    return packed(of_states, of_durations, np.asarray(of_parameter))


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / (norms(vectors)[..., None] + TINY)
