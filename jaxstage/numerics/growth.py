"""How the eigenvalues of a linearisation turn into growth rates, in continuous and in discrete time."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..results.categories import Kind
from .arrays import Array

# Keeps a trailing eigenvalue negative where the diagonal is all zero, and is too small to be taken for a true rate.
_BARELY_NEGATIVE = 1e-100


class GrowthLaw(ABC):
    """A disturbance along an eigenvector goes as exp(exponent·t). The exponent is growth + i·frequency."""

    neutral: ClassVar[float]  # the eigenvalue of a disturbance that stays as it is

    @abstractmethod
    def change(self, y: Array, f: Array) -> Array:
        """What is zero at an equilibrium, from the model's function f(y)."""

    @abstractmethod
    def linearisation(self, jacobian: Array) -> Array:
        """The matrix that has the eigenvalues, from the Jacobian of `Steady.change`."""

    @abstractmethod
    def growth(self, eigenvalues: Array) -> Array:
        """Below zero is stable."""

    @abstractmethod
    def frequency(self, eigenvalue: Array) -> Array:
        """In radians for a unit of time. It is never negative."""

    @abstractmethod
    def slowness(self, eigenvalues: Array) -> Array:
        """Among eigenvalues of equal growth, a score that falls as the frequency rises."""

    @abstractmethod
    def exponent_change(self, eigenvalue: Array, change: Array) -> Array:
        """What a small change in an eigenvalue does to its exponent."""

    @abstractmethod
    def relative_change(self, growth: Array) -> Array:
        """`Steady.change` of a density with that growth, as a share of the density."""

    @abstractmethod
    def deflating_shift(self, jacobian: Array) -> Array | float:
        """What to subtract from a neutral eigenvalue so that it does not lead."""

    @abstractmethod
    def trailing_eigenvalue(self, diagonal: Array) -> Array | float:
        """One that grows less than the leading one of any linearisation with this diagonal."""

    @abstractmethod
    def oscillation(self, eigenvalue: Array) -> Array:
        """The `Kind` of point at which this eigenvalue has no growth, or `none` if it starts no oscillation."""


class ContinuousGrowth(GrowthLaw):
    """Continuous time: an eigenvalue is the exponent itself."""

    neutral = 0.0

    def change(self, y: Array, f: Array) -> Array:
        return f

    def linearisation(self, jacobian: Array) -> Array:
        return jacobian

    def growth(self, eigenvalues: Array) -> Array:
        return eigenvalues.real

    def frequency(self, eigenvalue: Array) -> Array:
        return jnp.abs(eigenvalue.imag)

    def slowness(self, eigenvalues: Array) -> Array:
        return -jnp.abs(eigenvalues.imag)

    def exponent_change(self, eigenvalue: Array, change: Array) -> Array:
        return change

    def relative_change(self, growth: Array) -> Array:
        return growth

    def deflating_shift(self, jacobian: Array) -> Array:
        return _beyond_the_trace(jnp.diagonal(jacobian))

    def trailing_eigenvalue(self, diagonal: Array) -> Array:
        return -_beyond_the_trace(diagonal) - _BARELY_NEGATIVE

    def oscillation(self, eigenvalue: Array) -> Array:
        return jnp.where(eigenvalue.imag != 0, Kind.hopf, Kind.none)


def _beyond_the_trace(diagonal: Array) -> Array:
    """The eigenvalues add up to the trace, so the leading one cannot lie as far to the left as this."""
    return 2 * jnp.abs(diagonal).sum()


class DiscreteGrowth(GrowthLaw):
    """Discrete time: an eigenvalue multiplies a disturbance at each step, and the exponent is its logarithm."""

    neutral = 1.0

    def change(self, y: Array, f: Array) -> Array:
        return f - y

    def linearisation(self, jacobian: Array) -> Array:
        return jacobian + np.eye(len(jacobian))

    def growth(self, eigenvalues: Array) -> Array:
        return 0.5 * jnp.log(eigenvalues.real**2 + eigenvalues.imag**2)

    def frequency(self, eigenvalue: Array) -> Array:
        return jnp.arctan2(jnp.abs(eigenvalue.imag), eigenvalue.real)

    def slowness(self, eigenvalues: Array) -> Array:
        return eigenvalues.real

    def exponent_change(self, eigenvalue: Array, change: Array) -> Array:
        return change / eigenvalue

    def relative_change(self, growth: Array) -> Array:
        return jnp.expm1(growth)

    def deflating_shift(self, jacobian: Array) -> float:
        return self.neutral

    def trailing_eigenvalue(self, diagonal: Array) -> float:
        return 0.0

    def oscillation(self, eigenvalue: Array) -> Array:
        if_real = jnp.where(eigenvalue.real < 0, Kind.flip, Kind.none)
        return jnp.where(eigenvalue.imag != 0, Kind.torus, if_real)
