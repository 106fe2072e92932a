"""How orbits come back to themselves: what differs between flows and maps in the search for cycles and tori."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg import norm
from ..trees import Array, Number
from .returns import EveryStep, PoincareSection, Return, Section
from .window import Window


class ReturnMap(NamedTuple):
    """The return map near a cycle, linearised, in relative terms."""

    gap: jax.Array  # from the start of a lap to its end
    monodromy: jax.Array
    lateness: Number = 0.0  # how much longer the lap was than the time of return
    lateness_gradient: jax.Array | None = None  # with respect to the start; None if the period cannot change
    slide: Number = 0.0  # how far the end was moved along the orbit to make up for the lateness

    @property
    def period_spread(self) -> Number:
        """The most that the time of return changes with the start. It is huge for a cycle that passes by a saddle."""
        return 0.0 if self.lateness_gradient is None else norm(self.lateness_gradient)

    def period_excess(self, move: jax.Array) -> Number:
        """By how much the period is to be shortened, if the start is moved so."""
        return 0.0 if self.lateness_gradient is None else self.lateness + self.lateness_gradient @ move


class Recurrence(ABC):
    section: ClassVar[type[Section]]
    rest_period: ClassVar[float]  # a return after no longer than this is an equilibrium, not a cycle
    torus_dimension: ClassVar[int]  # the fewest independent states that can move quasiperiodically
    # Shooting has converged when Newton's move is under this share of the amplitude. The error left is its square.
    shooting_tolerance: ClassVar[float]
    # If the first return's gap is under this, the motion is a slow spiral or nearly a cycle, and not yet aperiodic.
    settling_gap: ClassVar[float]

    @abstractmethod
    def recent_size(self, window: Window) -> Array:
        """The size of each entry by which it is judged to be rare."""

    @abstractmethod
    def noise(self, rtol: Number) -> Number:
        """The relative gap that numerical error alone leaves after one lap of a cycle."""

    @abstractmethod
    def return_map(self, gap: jax.Array, monodromy: jax.Array, velocity: jax.Array) -> ReturnMap:
        """From a lap of a set duration. `velocity` is the relative rate at its end, which is empty for a map."""

    @abstractmethod
    def cycle_exponent(self, multiplier: jax.Array, period: jax.Array) -> Number:
        """A stable cycle's largest Lyapunov exponent, given its return map's largest multiplier."""

    @abstractmethod
    def has_repeated(self, best: Return) -> np.ndarray:
        """Whether a return is so close that the motion is a cycle yet to be confirmed, and no torus."""


class FlowRecurrence(Recurrence):
    """A flow returns to a Poincaré section, after a time that is one more unknown."""

    section = PoincareSection
    rest_period = -np.inf
    torus_dimension = 3  # a plane holds no torus, by the Poincaré–Bendixson theorem
    shooting_tolerance = 3e-5  # whose square is about the integrator's error
    settling_gap = 1e-2
    _LAP_ERROR = 30  # in units of rtol: the errors of the steps in one lap add up
    # A gap of a few blurs is a repeat if it comes within a few laps. A torus comes as close only after many.
    _REPEAT_GAP, _REPEAT_LAPS = 1e-3, 8

    def recent_size(self, window: Window) -> Array:
        """The greatest, since a window may end in a deep trough of a cycle."""
        return window.high

    def noise(self, rtol: Number) -> Number:
        return self._LAP_ERROR * rtol

    def return_map(self, gap: jax.Array, monodromy: jax.Array, velocity: jax.Array) -> ReturnMap:
        """Slide the end along the orbit onto the section. That also removes the multiplier 1 along the orbit."""
        timing = velocity / (velocity @ velocity)
        lateness, gradient = timing @ gap, timing @ monodromy
        return ReturnMap(
            gap=gap - lateness * velocity,
            monodromy=monodromy - jnp.outer(velocity, gradient),
            lateness=lateness,
            lateness_gradient=gradient,
            slide=norm(lateness * velocity),
        )

    def cycle_exponent(self, multiplier: jax.Array, period: jax.Array) -> Number:
        """Zero, which is that along the orbit."""
        return 0.0

    def has_repeated(self, best: Return) -> np.ndarray:
        return np.asarray((best.gap < self._REPEAT_GAP) & (best.laps <= self._REPEAT_LAPS))


class MapRecurrence(Recurrence):
    """A map returns after a whole number of steps, and has no error but rounding."""

    section = EveryStep
    rest_period = 1
    torus_dimension = 1  # as a rotation of a circle has
    shooting_tolerance = 3e-7  # whose square is about the rounding error of a lap
    settling_gap = 1e-3
    _LAP_ERROR = 1e-13  # some hundreds of ulp

    def recent_size(self, window: Window) -> Array:
        """The last, since a map can lose many orders of magnitude within one window."""
        return window.y

    def noise(self, rtol: Number) -> Number:
        return self._LAP_ERROR

    def return_map(self, gap: jax.Array, monodromy: jax.Array, velocity: jax.Array) -> ReturnMap:
        return ReturnMap(gap, monodromy)

    def cycle_exponent(self, multiplier: jax.Array, period: jax.Array) -> Number:
        return jnp.log(multiplier) / period

    def has_repeated(self, best: Return) -> np.ndarray:
        return np.asarray(best.gap < EveryStep.blur)
