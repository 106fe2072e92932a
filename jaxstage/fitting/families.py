"""The distributions of an observation about its prediction.

Arrays have a row for each point of the search, and a column for each observation. A *deviance* here is −2 times the
logarithm of a density, with every constant. An observation that is a limit has the chance of falling under it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

SCALES = ("linear", "log", "sqrt")
# A mean count is at least this, so that an impossible count is a very bad fit and no failure.
_LEAST_MEAN = 1e-100
# The negative binomial's size lies in this range. Beyond the top it is Poisson's distribution, for any but huge counts.
_SIZES = (1e-3, 1e7)
_LOG_TWO_PI = np.log(2 * np.pi)


class Slopes(NamedTuple):
    """Of half the deviance, by the prediction."""

    score: np.ndarray
    root_weight: np.ndarray  # the root of a curvature that is never negative


def transformed(scale: str, x: np.ndarray) -> tuple[np.ndarray, Any]:
    """On a scale, and the slope of that."""
    if scale == "linear":
        return x, 1.0
    return (np.log(x), 1 / x) if scale == "log" else (np.sqrt(x), np.where(x > 0, 0.5 / np.sqrt(x), 0))


@dataclass(frozen=True)
class Family(ABC):
    observed: np.ndarray
    is_limit: np.ndarray

    has_size: ClassVar[bool] = True

    @abstractmethod
    def deviances(self, predicted: np.ndarray, size: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, predicted: np.ndarray, size: np.ndarray) -> Slopes: ...

    @abstractmethod
    def standardised(self, predicted: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The observed less the predicted, in standard deviations."""

    def size_range(self, predicted: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """For each point, bounds on the likeliest size. They are equal if it has a closed form."""
        return np.ones(len(predicted)), np.ones(len(predicted))

    @property
    def resolution(self) -> float:
        """The least sum of squares that the solver's error leaves meaningful. Zero for counts."""
        return 0.0


@dataclass(frozen=True)
class Normal(Family):
    """On a scale. The size is the standard deviation there."""

    scale: str
    is_of_data: bool  # whether the density is that of the values themselves, and not of their logarithms

    # Seven digits of a prediction are trusted, and fourteen of its transform.
    _TRUSTED, _ROUNDING = 1e-7, 1e-14
    # Limits change the likeliest size by less than this factor from that which the residuals alone give.
    _EFFECT_OF_LIMITS = 300.0

    def _residuals(self, predicted: np.ndarray) -> np.ndarray:
        return transformed(self.scale, predicted)[0] - transformed(self.scale, self.observed)[0]

    def deviances(self, predicted: np.ndarray, size: np.ndarray) -> np.ndarray:
        z = self._residuals(predicted) / size
        exact = z * z + (2 * np.log(size) + _LOG_TWO_PI)
        if self.is_of_data:
            exact = exact + 2 * np.log(self.observed)
        return np.where(self.is_limit, -2 * special.log_ndtr(-z), exact) if self.is_limit.any() else exact

    def slopes(self, predicted: np.ndarray, size: np.ndarray) -> Slopes:
        z, stretch = self._residuals(predicted) / size, transformed(self.scale, predicted)[1] / size
        # (√x − 0)² is x, which has a slope at 0 though √x has none.
        from_zero = 0.5 / size**2 * ((predicted == 0) & (self.observed == 0)) if self.scale == "sqrt" else 0
        if not self.is_limit.any():
            return Slopes(z * stretch + from_zero, np.broadcast_to(stretch, z.shape))
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # the inverse of Mills's ratio
        is_idle = self.is_limit & (hazard == 0)  # so far under its limit that even its slope may be undefined
        stretch = np.where(is_idle, 0, stretch)
        weight = np.where(is_idle, 0, hazard * (hazard - z)).clip(0, 1)
        score = np.where(self.is_limit, hazard, z) * stretch + from_zero
        return Slopes(score, np.where(self.is_limit, np.sqrt(weight), 1) * stretch)

    def standardised(self, predicted: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -self._residuals(predicted) / size

    def size_range(self, predicted: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        residuals = self._residuals(predicted)
        if has_limits := self.is_limit.any():
            residuals = np.where(self.is_limit, np.maximum(residuals, 0), residuals)
        size = np.sqrt((np.einsum("ij,ij->i", residuals, residuals) + floor) / len(self.observed))
        return (size / self._EFFECT_OF_LIMITS, size * self._EFFECT_OF_LIMITS) if has_limits else (size, size)

    @property
    def resolution(self) -> float:
        sizes = np.maximum(np.abs(self.observed), 1e-100)
        scaled, stretch = transformed(self.scale, sizes)
        return float(((self._TRUSTED * stretch * sizes) ** 2).sum() + ((self._ROUNDING * scaled) ** 2).sum())


class _OfCounts(Family):
    @abstractmethod
    def _log_chance(self, count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _chance_up_to(self, count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _dispersion(self, mean: np.ndarray, size: np.ndarray) -> Any:
        """The variance over the mean."""

    @property
    def _counts(self) -> np.ndarray:
        """For a limit, the greatest count under it."""
        return np.where(self.is_limit, np.ceil(self.observed) - 1, self.observed)

    def _log_chances(self, mean: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of exactly those counts, and of what was observed. Far in the tail the two are alike."""
        exactly = self._log_chance(self._counts, mean, size)
        if not self.is_limit.any():
            return exactly, exactly
        up_to = np.maximum(np.log(self._chance_up_to(self._counts, mean, size)), exactly)
        return exactly, np.where(self.is_limit, up_to, exactly)

    def deviances(self, predicted: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -2 * self._log_chances(np.maximum(predicted, _LEAST_MEAN), size)[1]

    def slopes(self, predicted: np.ndarray, size: np.ndarray) -> Slopes:
        """Fisher's weights, raised where the count is far over its mean so that a step is right in the logarithm."""
        mean, counts = np.maximum(predicted, _LEAST_MEAN), self._counts
        per_variance = (predicted > _LEAST_MEAN) / (mean * self._dispersion(mean, size))
        excess, typical = mean - counts, np.where(counts > 2 * mean, (counts - mean) / np.log(counts / mean), mean)
        if self.is_limit.any():
            exactly, observed = self._log_chances(mean, size)
            pull = mean * np.exp(exactly - observed) * self._dispersion(counts, size)
            excess, typical = np.where(self.is_limit, pull, excess), np.where(self.is_limit, pull, typical)
        # The log of the chance of no count falls as the mean does, from a mean of 0 too.
        score = np.where((predicted == 0) & (counts == 0), 1, excess * per_variance)
        return Slopes(score, np.sqrt(typical / mean * per_variance))

    def standardised(self, predicted: np.ndarray, size: np.ndarray) -> np.ndarray:
        mean = np.maximum(predicted, _LEAST_MEAN)
        return (self.observed - mean) / np.sqrt(mean * self._dispersion(mean, size))


class Poisson(_OfCounts):
    has_size = False

    def _log_chance(self, count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return count * np.log(mean) - mean - special.gammaln(count + 1)

    def _chance_up_to(self, count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.gammaincc(count + 1, mean)

    def _dispersion(self, mean: np.ndarray, size: np.ndarray) -> Any:
        return 1.0


class NegativeBinomial(_OfCounts):
    """Its variance is mean + mean² / size."""

    def _log_chance(self, count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
        return ways - size * np.log1p(mean / size) - count * np.log1p(size / mean)

    def _chance_up_to(self, count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.betainc(size, count + 1, size / (size + mean))

    def _dispersion(self, mean: np.ndarray, size: np.ndarray) -> Any:
        return 1 + mean / size

    def size_range(self, predicted: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(predicted), _SIZES[0]), np.full(len(predicted), _SIZES[1])
