"""How the eigenvalues of a linearisation turn into growth rates, in continuous and in discrete time."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..results.categories import Kind
from .arrays import Array, Matrix, Number, Scalar, Vector

# Keeps a trailing eigenvalue negative where the diagonal is all zero, and is too small to be taken for a true rate.
_BARELY_NEGATIVE = 1e-100


class GrowthLaw(ABC):
    """A disturbance along an eigenvector goes as exp(exponent·t). The exponent is growth + i·frequency."""

    neutral: ClassVar[float]  # the eigenvalue of a disturbance that stays as it is

    @abstractmethod
    def change(self, y: Vector, f: Vector) -> Vector:
        """What is zero at an equilibrium, from the model's function f(y)."""

    @abstractmethod
    def linearisation(self, jacobian: Matrix) -> Matrix:
        """The matrix that has the eigenvalues, from the Jacobian of `Steady.change`."""

    @abstractmethod
    def growth(self, eigenvalues: Array) -> Array:
        """Re λ in continuous time, and log|λ| in discrete time. Below zero is stable."""

    @abstractmethod
    def frequency(self, eigenvalue: Array) -> Array:
        """|Im λ| in continuous time, and |arg λ| in discrete time, in radians for a unit of time."""

    @abstractmethod
    def frequency_rank(self, eigenvalues: Array) -> Array:
        """Among eigenvalues of equal growth, a score that falls as the frequency rises."""

    @abstractmethod
    def exponent_change(self, eigenvalue: Array, change: Array) -> Array:
        """The change in the exponent for a small change δλ: δλ in continuous time, and δλ/λ in discrete time."""

    @abstractmethod
    def relative_change(self, growth: Array) -> Array:
        """`Steady.change` of a density with that growth, as a share of the density."""

    @abstractmethod
    def deflating_shift(self, jacobian: Matrix) -> Number:
        """What to subtract from a neutral eigenvalue so that it does not lead."""

    @abstractmethod
    def trailing_eigenvalue(self, diagonal: Vector) -> Number:
        """One that grows less than the leading one of any linearisation with this diagonal."""

    @abstractmethod
    def oscillation(self, eigenvalue: Array) -> Array:
        """The `Kind` of point at which this eigenvalue has no growth, or `none` if it starts no oscillation."""


class ContinuousGrowth(GrowthLaw):
    """Continuous time: an eigenvalue is the exponent itself."""

    neutral = 0.0

    def change(self, y: Vector, f: Vector) -> Vector:
        return f

    def linearisation(self, jacobian: Matrix) -> Matrix:
        return jacobian

    def growth(self, eigenvalues: Array) -> Array:
        return eigenvalues.real

    def frequency(self, eigenvalue: Array) -> Array:
        return jnp.abs(eigenvalue.imag)

    def frequency_rank(self, eigenvalues: Array) -> Array:
        return -jnp.abs(eigenvalues.imag)

    def exponent_change(self, eigenvalue: Array, change: Array) -> Array:
        return change

    def relative_change(self, growth: Array) -> Array:
        return growth

    def deflating_shift(self, jacobian: Matrix) -> Scalar:
        return _trace_bound(jnp.diagonal(jacobian))

    def trailing_eigenvalue(self, diagonal: Vector) -> Scalar:
        return -_trace_bound(diagonal) - _BARELY_NEGATIVE

    def oscillation(self, eigenvalue: Array) -> Array:
        return jnp.where(eigenvalue.imag != 0, Kind.hopf, Kind.none)


def _trace_bound(diagonal: Vector) -> Scalar:
    """2 Σ|Jᵢᵢ|. The eigenvalues add up to the trace, so the leading one cannot lie this far left of zero."""
    return 2 * jnp.abs(diagonal).sum()


class DiscreteGrowth(GrowthLaw):
    """Discrete time: an eigenvalue multiplies a disturbance at each step, and the exponent is its logarithm."""

    neutral = 1.0

    def change(self, y: Vector, f: Vector) -> Vector:
        return f - y

    def linearisation(self, jacobian: Matrix) -> Matrix:
        return jacobian + np.eye(len(jacobian))

    def growth(self, eigenvalues: Array) -> Array:
        return 0.5 * jnp.log(eigenvalues.real**2 + eigenvalues.imag**2)

    def frequency(self, eigenvalue: Array) -> Array:
        return jnp.arctan2(jnp.abs(eigenvalue.imag), eigenvalue.real)

    def frequency_rank(self, eigenvalues: Array) -> Array:
        return eigenvalues.real

    def exponent_change(self, eigenvalue: Array, change: Array) -> Array:
        return change / eigenvalue

    def relative_change(self, growth: Array) -> Array:
        return jnp.expm1(growth)

    def deflating_shift(self, jacobian: Matrix) -> float:
        return self.neutral

    def trailing_eigenvalue(self, diagonal: Vector) -> float:
        return 0.0

    def oscillation(self, eigenvalue: Array) -> Array:
        if_real = jnp.where(eigenvalue.real < 0, Kind.flip, Kind.none)
        return jnp.where(eigenvalue.imag != 0, Kind.torus, if_real)
