"""What differs between a branch of cycles whose period is free, as an ODE's is, and one in whole steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from ...model.time_axis import RealTimes, TimeAxis, WholeTimes
from ...numerics.arrays import RowMask
from ...numerics.cycles import newton, segment
from ...numerics.integrate.dynamics import Dynamics
from .diagram_arrays import NodeScalars, NodeVectors, Unknowns


@dataclass(frozen=True)
class Timing(ABC):
    axis: ClassVar[TimeAxis]  # on which a segment's duration lies

    @property
    @abstractmethod
    def phase_conditions(self) -> newton.PhaseConditions: ...

    @property
    @abstractmethod
    def extension(self) -> Callable[[Dynamics, jax.Array], Dynamics] | None:
        """What a segment integrates besides the state and its derivatives."""

    @abstractmethod
    def duration_units(self, relative: NodeScalars) -> NodeScalars | float:
        """One unit of arclength in each duration: `relative`, which is in proportion to it, or else one step."""

    @abstractmethod
    def without_sliding(self, direction: Unknowns, velocities: NodeVectors, units: Unknowns) -> Unknowns:
        """The shortest of the directions that differ from these only by nodes sliding along their cycles."""

    @abstractmethod
    def if_sliding(self, mask: RowMask) -> RowMask:
        """The mask, for what holds only where nodes can slide. Multipliers then move continuously, even at a kink."""

    def if_stepping(self, mask: RowMask) -> RowMask:
        """The mask, for what holds only in whole steps, where generations can take turns."""
        return np.asarray(mask & ~self.if_sliding(mask))


@dataclass(frozen=True)
class FreePeriod(Timing):
    axis = RealTimes()

    @property
    def phase_conditions(self) -> newton.PhaseConditions:
        return newton.shortest_slides

    @property
    def extension(self) -> Callable[[Dynamics, jax.Array], Dynamics]:
        return segment.with_divergence

    def duration_units(self, relative: NodeScalars) -> NodeScalars:
        return relative

    def if_sliding(self, mask: RowMask) -> RowMask:
        return mask

    def without_sliding(self, direction: Unknowns, velocities: NodeVectors, units: Unknowns) -> Unknowns:
        """Sliding a node by a time moves it by its velocity, lengthens the segment before it and shortens its own.

        With those slides as the rows of S, the direction d becomes d − Sᵀ(S Sᵀ)⁻¹ S d, in units of arclength.
        """
        count, segments, size = velocities.shape
        S, node = np.zeros((count, segments, segments, size + 1)), np.arange(segments)
        S[:, node, node, :-1], S[:, node, node, -1], S[:, node, node - 1, -1] = velocities, -1, 1
        S = np.nan_to_num(S.reshape(count, segments, -1) / units[:, None, :-1])
        d = direction[:, :-1] / units[:, :-1]
        times = np.linalg.solve(S @ S.swapaxes(1, 2), S @ d[..., None])
        return direction - np.column_stack([(times * S).sum(axis=1), np.zeros(len(direction))]) * units


@dataclass(frozen=True)
class WholeSteps(Timing):
    """Of a map, or of a model with a period."""

    axis = WholeTimes()

    @property
    def phase_conditions(self) -> newton.PhaseConditions:
        return newton.fixed_durations

    @property
    def extension(self) -> None:
        return None

    def duration_units(self, relative: NodeScalars) -> float:
        return 1.0

    def without_sliding(self, direction: Unknowns, velocities: NodeVectors, units: Unknowns) -> Unknowns:
        return direction

    def if_sliding(self, mask: RowMask) -> RowMask:
        return np.zeros_like(mask)
