"""How orbits come back to themselves: what differs between continuous and discrete time, for cycles and tori."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..arrays import Matrix, Number, Scalar, Vector
from ..trees import TINY
from .returns import EveryStep, PoincareSection, Return, Section
from .window import Window


class ReturnMap(NamedTuple):
    """The return map near a cycle, linearised: a start y₀ + δy returns to y₀ + r + M δy, after T + dT + dT_dy0·δy."""

    r: Vector
    M: Matrix
    dT: Scalar
    dT_dy0: Vector

    @staticmethod
    def of(r: Vector, M: Matrix, f: Vector) -> "ReturnMap":
        """Given r = φ(y₀, T) − y₀, M = ∂φ/∂y₀ and f = ∂φ/∂T, which is zero if the period cannot change.

        The phase condition f·(r + M δy + f δT) = 0 gives δT. That also removes the multiplier 1 along the orbit.
        """
        dT, dT_dy0 = (-(f @ x) / (f @ f + TINY) for x in (r, M))
        return ReturnMap(r + f * dT, M + jnp.outer(f, dT_dy0), dT, dT_dy0)


class Recurrence(ABC):
    section: ClassVar[type[Section]]
    rest_period: ClassVar[float]  # a return after no longer than this is an equilibrium, not a cycle
    torus_dimension: ClassVar[int]  # the fewest independent states that can move quasiperiodically
    # If the first return's gap is under this, the motion is a slow spiral or nearly a cycle, and not yet aperiodic.
    settling_gap: ClassVar[float]

    @abstractmethod
    def recent_size(self, window: Window) -> Vector:
        """The size of each entry by which it is judged to be rare."""

    @abstractmethod
    def phase_velocity(self, f: Vector) -> Vector:
        """∂φ/∂T as far as a cycle's period is free to change."""

    @abstractmethod
    def cycle_exponent(self, log_multiplier: Scalar, period: Scalar) -> Number:
        """A stable cycle's largest Lyapunov exponent, given its return map's largest multiplier."""

    @abstractmethod
    def has_repeated(self, best: Return) -> np.ndarray:
        """Whether a return is so close that the motion is a cycle yet to be confirmed, and no torus."""


class ContinuousRecurrence(Recurrence):
    """An ODE returns to a Poincaré section, after a time that is one more unknown."""

    section = PoincareSection
    rest_period = -np.inf
    torus_dimension = 3  # a plane holds no torus, by the Poincaré–Bendixson theorem
    settling_gap = 1e-2
    # A gap of a few blurs is a repeat if it comes within a few laps. A torus comes as close only after many.
    _REPEAT_GAP, _REPEAT_LAPS = 1e-3, 8

    def recent_size(self, window: Window) -> Vector:
        """The greatest, since a window may end in a deep trough of a cycle."""
        return window.high

    def phase_velocity(self, f: Vector) -> Vector:
        return f

    def cycle_exponent(self, log_multiplier: Scalar, period: Scalar) -> Number:
        """Zero, which is that along the orbit."""
        return 0.0

    def has_repeated(self, best: Return) -> np.ndarray:
        return np.asarray((best.gap < self._REPEAT_GAP) & (best.laps <= self._REPEAT_LAPS))


class DiscreteRecurrence(Recurrence):
    """A map returns after a whole number of steps, and a model with a period after a whole number of those."""

    section = EveryStep
    rest_period = 1
    torus_dimension = 1  # as a rotation of a circle has
    settling_gap = 1e-3

    def recent_size(self, window: Window) -> Vector:
        """The last, since a map can lose many orders of magnitude within one window."""
        return window.y

    def phase_velocity(self, f: Vector) -> Vector:
        return jnp.zeros_like(f)

    def cycle_exponent(self, log_multiplier: Scalar, period: Scalar) -> Number:
        return log_multiplier / period

    def has_repeated(self, best: Return) -> np.ndarray:
        return np.asarray(best.gap < EveryStep.resolution)
