"""Watches a trajectory for its closest return to where it began."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts
from ..integrate.hermite import Cubic
from ..integrate.integrator import Point
from ..trees import Array, Flag, Number, choose, largest
from .window import GONE

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# A later return counts only if its gap is under this share of the best so far, or every multiple of the period would.
_MUCH_CLOSER = 0.3
# A rare density is fading if it comes back lower by more than this many times the blur.
_CLEARLY_LOWER = 3
# A rare density's rate has this little weight in the section's normal. Its steady fall would else tilt the plane.
_RARE_WEIGHT = 1e-6


class Return(NamedTuple):
    """The closest return so far."""

    gap: Array  # the largest relative difference from the start, in units of the amplitude
    time: Array
    laps: Array  # the crossings of the section up to this return
    crossings: Array  # all of them so far
    first_gap: Array  # the gap at the first crossing
    fading: Array  # rare entries that came back lower still, which the gap leaves out

    @staticmethod
    def none(size: int) -> Return:
        never, zero = jnp.asarray(jnp.inf), jnp.zeros(())
        return Return(gap=never, time=zero, laps=zero, crossings=zero, first_gap=never, fading=jnp.zeros(size, bool))


class Crossing(NamedTuple):
    happened: Flag
    time: jax.Array
    y: jax.Array


class Section(ABC):
    """The places at which a trajectory is compared with its start."""

    blur: ClassVar[float]  # the relative error in a crossing's state, under which gaps cannot be told apart

    def __init__(self, system: StageSystem, start: Point, peak: Array, rare: Array, amplitude: Array) -> None:
        self._system = system
        self._start = self._flattened(start.y)
        self._peak = peak
        self._rare = rare & system.densities
        self._amplitude = amplitude

    def _flattened(self, parts: Parts) -> jax.Array:
        """The states alone, without any tangents."""
        return self._system.equations.flatten(parts[: len(self._system.states)])

    @abstractmethod
    def crossing(self, old: Point, new: Point) -> Crossing:
        """Whether a step crossed the section, and when and where."""

    def update(self, best: Return, old: Point, new: Point, before: Number = jnp.inf) -> Return:
        """The closest return, given one more step. Only one earlier than the time `before` counts."""
        start, densities = self._start, self._system.densities
        crossed, time, y = self.crossing(old, new)
        lower_still = self._rare & (y < start * (1 - _CLEARLY_LOWER * self.blur))
        fading = lower_still | (densities & (start < GONE) & (y < GONE))
        scale = jnp.where(densities, 0.5 * (jnp.abs(y) + start), self._peak) + GONE
        gap = largest(jnp.where(fading, 0, jnp.abs(y - start) / scale)) / self._amplitude

        first_gap = jnp.where(crossed & (best.crossings == 0), gap, best.first_gap)
        crossings = best.crossings + crossed
        is_closer = (gap < _MUCH_CLOSER * best.gap) & (best.gap > self.blur)
        counts = crossed & is_closer & (time < before) & ~fading.all()
        this = Return(gap, time, crossings, crossings, first_gap, fading)
        return choose(counts, this, best._replace(crossings=crossings, first_gap=first_gap))


class EveryStep(Section):
    """A map may return after any step."""

    blur = 1e-11  # rounding error, as some thousands of steps may grow it

    def crossing(self, old: Point, new: Point) -> Crossing:
        return Crossing(True, new.t, self._flattened(new.y))


class PoincareSection(Section):
    """The plane through the start that is normal, in relative terms, to the flow there."""

    blur = 3e-4  # the error of a cubic through one of the long steps of a high-order method

    def __init__(self, system: StageSystem, start: Point, peak: Array, rare: Array, amplitude: Array) -> None:
        super().__init__(system, start, peak, rare, amplitude)
        self._weights = 1 / (jnp.where(system.densities, self._start, peak) + GONE)
        self._normal = self._flattened(start.slope) * self._weights * jnp.where(self._rare, _RARE_WEIGHT, 1)

    def crossing(self, old: Point, new: Point) -> Crossing:
        h = new.t - old.t
        start, end, start_slope, end_slope = map(self._flattened, (old.y, new.y, old.slope, new.slope))
        path = Cubic.through(start, end, h * start_slope, h * end_slope)
        offset = path._replace(start=start - self._start, end=end - self._start)
        height = Cubic(*((coefficient * self._weights) @ self._normal for coefficient in offset))
        place = height.root()
        return Crossing((height.start < 0) & (height.end >= 0), old.t + place * h, path.at(place))
