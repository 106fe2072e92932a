"""The distributions of an observation about its prediction.

Arrays have a row for each point of the search, and a column for each observation. A *deviance* here is −2 times the
logarithm of a density, with every constant. A detection limit is left-censored: its likelihood is the probability of
falling under it. μ is the prediction and y the observation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..numerics.arrays import Column, RowMask
from .fit_arrays import PerObservation, PerPoint, Sizes

SCALES = ("linear", "log", "sqrt")
# A mean count is at least this, so that an impossible count is a very bad fit and no failure.
_LEAST_MEAN = 1e-100
# The negative binomial's size lies in this range. Beyond the top it is Poisson's distribution, for any but huge counts.
_SIZES = (1e-3, 1e7)
_LOG_TWO_PI = np.log(2 * np.pi)


class ScoreAndWeight(NamedTuple):
    """The derivatives of the deviance D that a step of Fisher scoring needs."""

    score: PerObservation  # s = ½ ∂D/∂μ
    root_weight: PerObservation  # √w, where w ≥ 0 stands for ½ ∂²D/∂μ²


def transformed(scale: str, x: np.ndarray) -> tuple[np.ndarray, Any]:
    """g(x) and g′(x), where the scale's g is the identity, the logarithm or the square root."""
    if scale == "linear":
        return x, 1.0
    return (np.log(x), 1 / x) if scale == "log" else (np.sqrt(x), np.where(x > 0, 0.5 / np.sqrt(x), 0))


@dataclass(frozen=True)
class Family(ABC):
    observed: Column
    is_limit: RowMask

    has_size: ClassVar[bool] = True

    @abstractmethod
    def deviances(self, predicted: PerObservation, size: Sizes) -> PerObservation: ...

    @abstractmethod
    def score_and_weight(self, predicted: PerObservation, size: Sizes) -> ScoreAndWeight: ...

    @abstractmethod
    def standardised(self, predicted: PerObservation, size: Sizes) -> PerObservation:
        """Pearson residuals: the observed less the predicted, in standard deviations."""

    def size_range(self, predicted: PerObservation, floor: float) -> tuple[PerPoint, PerPoint]:
        """For each point, bounds on the size's maximum-likelihood estimate. They are equal if it has a closed form."""
        return np.ones(len(predicted)), np.ones(len(predicted))

    @property
    def resolution(self) -> float:
        """The least sum of squares that the solver's error leaves meaningful. Zero for counts."""
        return 0.0


@dataclass(frozen=True)
class Normal(Family):
    """g(y) is normal with the mean g(μ) and the standard deviation σ, which is the size. z = (g(μ) − g(y)) / σ."""

    scale: str
    is_of_data: bool  # whether the density is that of the values themselves, and not of their logarithms

    # Seven digits of a prediction are trusted, and fourteen of its transform.
    _TRUSTED, _ROUNDING = 1e-7, 1e-14
    # Limits change the likeliest size by less than this factor from that which the residuals alone give.
    _EFFECT_OF_LIMITS = 300.0

    def _residuals(self, predicted: PerObservation) -> PerObservation:
        return transformed(self.scale, predicted)[0] - transformed(self.scale, self.observed)[0]

    def deviances(self, predicted: PerObservation, size: Sizes) -> PerObservation:
        """z² + log 2πσ², plus 2 log y for the density of y itself. For a detection limit, −2 log Φ(−z)."""
        z = self._residuals(predicted) / size
        exact = z * z + (2 * np.log(size) + _LOG_TWO_PI)
        if self.is_of_data:
            exact = exact + 2 * np.log(self.observed)
        return np.where(self.is_limit, -2 * special.log_ndtr(-z), exact) if self.is_limit.any() else exact

    def score_and_weight(self, predicted: PerObservation, size: Sizes) -> ScoreAndWeight:
        """s = z z′ and w = z′², with z′ = ∂z/∂μ. For a limit with the hazard h, s = h z′ and w = h (h − z) z′²."""
        z, dz_dmu = self._residuals(predicted) / size, transformed(self.scale, predicted)[1] / size
        # (√μ − 0)² is μ, which has a derivative at 0 though √μ has none.
        score_at_zero = 0.5 / size**2 * ((predicted == 0) & (self.observed == 0)) if self.scale == "sqrt" else 0
        if not self.is_limit.any():
            return ScoreAndWeight(z * dz_dmu + score_at_zero, np.broadcast_to(dz_dmu, z.shape))
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # φ(z) / Φ(−z), the inverse Mills ratio
        is_far_under = self.is_limit & (hazard == 0)  # so far under its limit that even its slope may be undefined
        dz_dmu = np.where(is_far_under, 0, dz_dmu)
        weight = np.where(is_far_under, 0, hazard * (hazard - z)).clip(0, 1)
        score = np.where(self.is_limit, hazard, z) * dz_dmu + score_at_zero
        return ScoreAndWeight(score, np.where(self.is_limit, np.sqrt(weight), 1) * dz_dmu)

    def standardised(self, predicted: PerObservation, size: Sizes) -> PerObservation:
        return -self._residuals(predicted) / size

    def size_range(self, predicted: PerObservation, floor: float) -> tuple[PerPoint, PerPoint]:
        """σ² = (Σ r² + floor) / n for the residuals r, or a bracket about that if some observations are limits."""
        residuals = self._residuals(predicted)
        if has_limits := self.is_limit.any():
            residuals = np.where(self.is_limit, np.maximum(residuals, 0), residuals)
        size = np.sqrt((np.einsum("ij,ij->i", residuals, residuals) + floor) / len(self.observed))
        return (size / self._EFFECT_OF_LIMITS, size * self._EFFECT_OF_LIMITS) if has_limits else (size, size)

    @property
    def resolution(self) -> float:
        y = np.maximum(np.abs(self.observed), 1e-100)
        g, dg = transformed(self.scale, y)
        return float(((self._TRUSTED * dg * y) ** 2).sum() + ((self._ROUNDING * g) ** 2).sum())


class _CountFamily(Family):
    @abstractmethod
    def _log_pmf(self, count: Column, mean: np.ndarray, size: Sizes) -> PerObservation: ...

    @abstractmethod
    def _cdf(self, count: Column, mean: np.ndarray, size: Sizes) -> PerObservation: ...

    @abstractmethod
    def _dispersion(self, mean: np.ndarray, size: Sizes) -> Any:
        """The variance over the mean."""

    @property
    def _counts(self) -> Column:
        """For a limit, the greatest count under it."""
        return np.where(self.is_limit, np.ceil(self.observed) - 1, self.observed)

    def _log_probabilities(self, mean: np.ndarray, size: Sizes) -> tuple[PerObservation, PerObservation]:
        """log P(Y = k) for k = `_counts`, and the log-likelihood, which for a limit is log P(Y ≤ k).

        Far in the tail the two are alike.
        """
        log_pmf = self._log_pmf(self._counts, mean, size)
        if not self.is_limit.any():
            return log_pmf, log_pmf
        log_cdf = np.maximum(np.log(self._cdf(self._counts, mean, size)), log_pmf)
        return log_pmf, np.where(self.is_limit, log_cdf, log_pmf)

    def deviances(self, predicted: PerObservation, size: Sizes) -> PerObservation:
        return -2 * self._log_probabilities(np.maximum(predicted, _LEAST_MEAN), size)[1]

    def score_and_weight(self, predicted: PerObservation, size: Sizes) -> ScoreAndWeight:
        """s = (μ − y) / V and Fisher's weight w = 1 / V, for the variance V.

        Where y > 2μ, w is raised by the factor (y − μ) / (μ log(y / μ)), so that a step is right in log μ.
        """
        mean, counts = np.maximum(predicted, _LEAST_MEAN), self._counts
        per_variance = (predicted > _LEAST_MEAN) / (mean * self._dispersion(mean, size))
        excess, effective_mean = (
            mean - counts,
            np.where(counts > 2 * mean, (counts - mean) / np.log(counts / mean), mean),
        )
        if self.is_limit.any():
            log_pmf, log_likelihood = self._log_probabilities(mean, size)
            censored = mean * np.exp(log_pmf - log_likelihood) * self._dispersion(counts, size)
            excess, effective_mean = (
                np.where(self.is_limit, censored, excess),
                np.where(self.is_limit, censored, effective_mean),
            )
        # −log P(0) has the derivative 1 at μ = 0.
        score = np.where((predicted == 0) & (counts == 0), 1, excess * per_variance)
        return ScoreAndWeight(score, np.sqrt(effective_mean / mean * per_variance))

    def standardised(self, predicted: PerObservation, size: Sizes) -> PerObservation:
        mean = np.maximum(predicted, _LEAST_MEAN)
        return (self.observed - mean) / np.sqrt(mean * self._dispersion(mean, size))


class Poisson(_CountFamily):
    """P(y) = μʸ exp(−μ) / y!"""

    has_size = False

    def _log_pmf(self, count: Column, mean: np.ndarray, size: Sizes) -> PerObservation:
        return count * np.log(mean) - mean - special.gammaln(count + 1)

    def _cdf(self, count: Column, mean: np.ndarray, size: Sizes) -> PerObservation:
        return special.gammaincc(count + 1, mean)

    def _dispersion(self, mean: np.ndarray, size: Sizes) -> Any:
        return 1.0


class NegativeBinomial(_CountFamily):
    """P(y) = Γ(y + k) / (Γ(k) y!) · (1 + μ/k)⁻ᵏ (1 + k/μ)⁻ʸ for the size k. Its variance is μ + μ² / k."""

    def _log_pmf(self, count: Column, mean: np.ndarray, size: Sizes) -> PerObservation:
        log_coefficient = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
        return log_coefficient - size * np.log1p(mean / size) - count * np.log1p(size / mean)

    def _cdf(self, count: Column, mean: np.ndarray, size: Sizes) -> PerObservation:
        return special.betainc(size, count + 1, size / (size + mean))

    def _dispersion(self, mean: np.ndarray, size: Sizes) -> Any:
        return 1 + mean / size

    def size_range(self, predicted: PerObservation, floor: float) -> tuple[PerPoint, PerPoint]:
        return np.full(len(predicted), _SIZES[0]), np.full(len(predicted), _SIZES[1])
