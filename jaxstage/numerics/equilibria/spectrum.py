"""A linearisation's eigenvalues as growth rates, and which of them leads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Complex

from ...model.tracing import Values
from ..arrays import Array, ComplexVector, Flag, Mask, Number, Scalar, Vector
from ..growth import GrowthLaw
from ..linalg import EPS, magnitude

# As a share of the largest eigenvalue: the QR algorithm's error of some ulp, times a generous condition number. A
# smaller growth is exactly zero, so that no centre or line of equilibria is called stable or unstable by rounding.
EIGENVALUE_ERROR = 1e3 * EPS
# Complex arithmetic leaves a real eigenvalue an imaginary part up to this share of itself, if it is ill-conditioned.
_SPURIOUS_IMAGINARY = 1e-10
# Growths that agree to this share tie, as the two of a conjugate pair or the roots of a cyclic matrix do.
_TIE = 1e-12
# Rounding splits a double eigenvalue by about √ulp of itself, or if it is zero by some ulp of the largest. Two that
# are within a hundred times that or so count as one repeated eigenvalue.
_REPEATED, _REPEATED_AT_ZERO = 1e-6, 1e-12


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, and the growth that each stands for. Below zero is stable, for every kind of model.

    A growth that is within its own error of zero is exactly zero, so no reader needs a threshold of its own.
    """

    values: ComplexVector
    growths: Vector
    law: GrowthLaw

    @staticmethod
    def of(values: ComplexVector, law: GrowthLaw) -> Spectrum:
        """With what is only rounding error set to exactly zero."""
        rounding = EIGENVALUE_ERROR * jnp.max(magnitude(values))
        is_real = jnp.abs(values.imag) < _SPURIOUS_IMAGINARY * magnitude(values) + rounding
        values = jnp.where(is_real, values.real, values)
        growths = law.growth(values)
        return Spectrum(values, jnp.where(jnp.abs(growths) < rounding, 0, growths), law)

    def pick(self, score: Vector) -> Complex[Array, ""]:
        """The eigenvalue with the highest score."""
        return self.values[jnp.argmax(score)]

    @property
    def growth(self) -> Scalar:
        return jnp.max(self.growths)

    @property
    def is_steady(self) -> Mask:
        """Of each eigenvalue, whether a disturbance along it neither grows, decays nor turns."""
        return (self.growths == 0) & (self.law.frequency(self.values) == 0)

    @property
    def leading(self) -> Complex[Array, ""]:
        """The eigenvalue with the greatest growth. Of those that tie, the one that turns slowest."""
        tied = self.growths >= self.growth - _TIE * jnp.abs(self.growth)
        return self.pick(jnp.where(tied, self.law.frequency_rank(self.values), -jnp.inf))

    @property
    def is_repeated(self) -> Bool[Array, ""]:
        """Whether the leading eigenvalue is, in which case it has no derivative."""
        near = _REPEATED * magnitude(self.leading) + _REPEATED_AT_ZERO * jnp.max(magnitude(self.values))
        return jnp.sum(magnitude(self.values - self.leading) <= near) > 1


Measures = dict[str, Array]  # by their names in a result: growth, frequency, and any that a kind of model adds


class Perturbation(NamedTuple):
    """First-order perturbation theory for the measures of stability."""

    surrogate: Callable[[Vector, Values], Measures]  # of (y, values); it has their derivatives, not their values
    is_repeated: Flag  # whether the leading eigenvalue is, and so has no derivative


class Stability(NamedTuple):
    measures: Measures
    status: Number
    perturbation: Callable[[], Perturbation]  # a function, since it is costly and seldom wanted
