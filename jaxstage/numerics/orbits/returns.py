"""Watches a trajectory for its closest return to where it began."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Flag, Mask, Number, Scalar, Vector
from ..integrate.hermite import Cubic
from ..integrate.state import State
from ..protocols import Flow, Monitor, StepInfo, Update
from ..trees import choose, largest
from .window import NEGLIGIBLE

# A later return counts only if its gap is under this share of the best so far, or every multiple of the period would.
_MUCH_CLOSER = 0.3
# A rare density is fading if it comes back lower by more than this many times `Section.resolution`.
_CLEARLY_LOWER = 3
# A rare density's rate has this little weight in the section's normal. Its steady fall would else tilt the plane.
_RARE_WEIGHT = 1e-6


class Return(NamedTuple):
    """The closest return so far."""

    gap: Scalar  # max |y − y₀| / scale, in units of the amplitude
    time: Scalar
    laps: Scalar  # the crossings of the section up to this return
    crossings: Scalar  # all of them so far
    first_gap: Scalar  # the gap at the first crossing
    fading: Mask  # rare entries that came back lower still, which the gap leaves out
    normal: Array = cast(Array, ())  # of the section

    @staticmethod
    def none(size: int) -> "Return":
        never, zero = jnp.asarray(jnp.inf), jnp.zeros(())
        return Return(gap=never, time=zero, laps=zero, crossings=zero, first_gap=never, fading=jnp.zeros(size, bool))


class SectionCrossing(NamedTuple):
    happened: Flag
    time: Scalar
    y: Vector


class Section(Monitor[Return]):
    """The places at which a trajectory is compared with its start, which is at the time 0."""

    resolution: ClassVar[float]  # the relative error in a crossing's state, under which gaps cannot be told apart

    def __init__(
        self, densities: np.ndarray, y0: Vector, peak: Vector, rare: Flag, amplitude: Number, before: Number = np.inf
    ) -> None:
        """Only a return that is earlier than the time `before` counts."""
        self._densities, self._y0, self._peak = densities, y0, peak
        self._rare, self._amplitude, self._before = rare & densities, amplitude, before

    @abstractmethod
    def crossing(self, flow: Flow, normal: Array, old: State, new: State) -> SectionCrossing:
        """Whether a step crossed the section, and when and where."""

    def normal(self, flow: Flow, start: State) -> Array:
        return jnp.zeros(0)

    def init(self, flow: Flow, state: State) -> Return:
        return Return.none(len(self._y0))._replace(normal=self.normal(flow, state))

    def update(self, flow: Flow, record: Return, step: StepInfo) -> Update[Return]:
        best, y0, densities = record, self._y0, self._densities
        crossed, time, y = self.crossing(flow, best.normal, step.old, step.arrival)
        lower_still = self._rare & (y < y0 * (1 - _CLEARLY_LOWER * self.resolution))
        fading = lower_still | (densities & (y0 < NEGLIGIBLE) & (y < NEGLIGIBLE))
        scale = jnp.where(densities, 0.5 * (jnp.abs(y) + y0), self._peak) + NEGLIGIBLE
        gap = largest(jnp.where(fading, 0, jnp.abs(y - y0) / scale)) / self._amplitude

        first_gap = jnp.where(crossed & (best.crossings == 0), gap, best.first_gap)
        crossings = best.crossings + crossed
        is_closer = (gap < _MUCH_CLOSER * best.gap) & (best.gap > self.resolution)
        counts = crossed & is_closer & (time < self._before) & ~fading.all()
        this = Return(gap, time, crossings, crossings, first_gap, fading, best.normal)
        return Update(choose(counts, this, best._replace(crossings=crossings, first_gap=first_gap)))


class EveryStep(Section):
    """A map may return after any step."""

    resolution = 1e-11  # rounding error, as some thousands of steps may grow it

    def crossing(self, flow: Flow, normal: Array, old: State, new: State) -> SectionCrossing:
        return SectionCrossing(True, new.t, flow.dynamics.flat_states(new.y))


class PoincareSection(Section):
    """The plane n·W (y − y₀) = 0, with the normal n = W f(y₀). The diagonal W makes each entry relative to its size."""

    resolution = 3e-4  # the error of a cubic through one of the long steps of a high-order method

    @property
    def _weights(self) -> Vector:
        return 1 / (jnp.where(self._densities, self._y0, self._peak) + NEGLIGIBLE)

    def normal(self, flow: Flow, start: State) -> Array:
        return flow.dynamics.flat_states(start.slope) * self._weights * jnp.where(self._rare, _RARE_WEIGHT, 1)

    def crossing(self, flow: Flow, normal: Array, old: State, new: State) -> SectionCrossing:
        """An upward crossing, at the root θ of n·W (y(t + θh) − y₀) on the step's cubic Hermite interpolant."""
        h = new.t - old.t
        start, end, f_start, f_end = map(flow.dynamics.flat_states, (old.y, new.y, old.slope, new.slope))
        path = Cubic.through(start, end, h * f_start, h * f_end)
        offset = path._replace(start=start - self._y0, end=end - self._y0)
        signed_distance = Cubic(*((coefficient * self._weights) @ normal for coefficient in offset))
        theta = signed_distance.root()
        return SectionCrossing(
            (signed_distance.start < 0) & (signed_distance.end >= 0), old.t + theta * h, path.at(theta)
        )
