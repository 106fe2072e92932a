"""What differs between a branch of cycles whose period is free, as an ODE's is, and one in whole steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from ...model.time_axis import RealTimes, TimeAxis, WholeTimes
from ...numerics.cycles import newton, segment
from ...numerics.integrate.dynamics import Dynamics


@dataclass(frozen=True)
class Timing(ABC):
    axis: ClassVar[TimeAxis]  # on which a segment's duration lies

    @property
    @abstractmethod
    def phase_conditions(self) -> newton.PhaseConditions: ...

    @property
    @abstractmethod
    def extension(self) -> Callable[[Dynamics, jax.Array], Dynamics] | None:
        """What a segment integrates besides."""

    @abstractmethod
    def duration_units(self, relative: np.ndarray) -> np.ndarray | float:
        """Of arclength, given those that are in proportion to the durations."""

    @abstractmethod
    def without_sliding(self, direction: np.ndarray, velocities: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The shortest of the directions that differ from these only by nodes sliding along their cycles."""

    @abstractmethod
    def if_sliding(self, mask: np.ndarray) -> np.ndarray:
        """The mask, for what holds only where nodes can slide. Multipliers then move continuously, even at a kink."""

    def if_stepping(self, mask: np.ndarray) -> np.ndarray:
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

    def duration_units(self, relative: np.ndarray) -> np.ndarray:
        return relative

    def if_sliding(self, mask: np.ndarray) -> np.ndarray:
        return mask

    def without_sliding(self, direction: np.ndarray, velocities: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Sliding a node by a time moves it by its velocity, lengthens the segment before it and shortens its own."""
        count, segments, size = velocities.shape
        slides, node = np.zeros((count, segments, segments, size + 1)), np.arange(segments)
        slides[:, node, node, :-1], slides[:, node, node, -1], slides[:, node, node - 1, -1] = velocities, -1, 1
        slides = np.nan_to_num(slides.reshape(count, segments, -1) / units[:, None, :-1])
        scaled = direction[:, :-1] / units[:, :-1]
        times = np.linalg.solve(slides @ slides.swapaxes(1, 2), slides @ scaled[..., None])
        return direction - np.column_stack([(times * slides).sum(axis=1), np.zeros(len(direction))]) * units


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

    def duration_units(self, relative: np.ndarray) -> float:
        return 1.0

    def without_sliding(self, direction: np.ndarray, velocities: np.ndarray, units: np.ndarray) -> np.ndarray:
        return direction

    def if_sliding(self, mask: np.ndarray) -> np.ndarray:
        return np.zeros_like(mask)
