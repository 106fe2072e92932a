"""The deviance D = −2 log L of all the observations, with each fitted size of error at its maximum-likelihood value.

The sizes are thus profiled out, and never enter the search. By the envelope theorem they need no derivatives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .. import errors
from ..numerics.arrays import Column, Indices, RowMask
from .families import SCALES, Family, NegativeBinomial, Normal, Poisson, ScoreAndWeight
from .fit_arrays import PerObservation, PerPoint, Sizes

ERRORS = ("normal", "lognormal", "poisson", "negative_binomial")
ALL_NAMES = "all"  # the group of a least-squares fit, whose errors have one size
# Golden-section steps in log(size): to within a tenth while the search is rough, and then to √ε.
_ROUGH_SECTIONS, _SECTIONS = 12, 36
_GOLDEN = (5**0.5 - 1) / 2
# While the search is rough so is the solver, and sums of squares are resolved this much less finely.
_ROUGH_RESOLUTION = 1e8


class Observations(NamedTuple):
    """A table."""

    name: np.ndarray
    value: Column
    is_limit: RowMask
    sd: Column  # NaN unless it is known

    @staticmethod
    def plain(name: np.ndarray, value: Column) -> "Observations":
        return Observations(name, value, np.zeros(len(value), bool), np.full(len(value), np.nan))


@dataclass(frozen=True)
class _Group:
    """Observations whose errors are of one family and one size, or of known sizes."""

    rows: Indices | slice
    family: Family
    known: Column | None

    @property
    def is_fitted(self) -> bool:
        return self.family.has_size and self.known is None

    @cached_property
    def _resolution(self) -> float:
        return self.family.resolution if self.is_fitted else 0.0

    def deviance(self, predicted: PerObservation, rough: bool) -> tuple[PerPoint, Sizes]:
        """D at each point, and the sizes that give it. A floor under the sum of squares keeps an exact fit finite."""
        floor = self._resolution * (_ROUGH_RESOLUTION if rough else 1)

        def at(size: Sizes) -> PerPoint:
            return self.family.deviances(predicted, size).sum(1) + floor / size[:, 0] ** 2

        if self.known is not None:
            return at(self.known[None]), self.known[None]
        low, high = (x[:, None] for x in self.family.size_range(predicted, floor))
        size = _golden_section(at, low, high, _ROUGH_SECTIONS if rough else _SECTIONS) if (low < high).any() else low
        return at(size), size


def _golden_section(function: Callable[[Sizes], PerPoint], low: Sizes, high: Sizes, count: int) -> Sizes:
    """The minimiser of each of several functions, by `count` steps of golden-section search in the logarithm."""
    near, far = np.log(low), np.log(high)
    best = far + _GOLDEN * (near - far)  # the nearer of the two inner points
    value = function(np.exp(best))
    for _ in range(count):
        trial = near + _GOLDEN * (far - near)
        trial_value = function(np.exp(trial))
        is_better = (trial_value < value)[:, None]
        near, far = np.where(is_better, best, trial), np.where(is_better, far, near)
        best, value = np.where(is_better, trial, best), np.where(is_better[:, 0], trial_value, value)
    return np.exp(best)


@dataclass(frozen=True)
class Likelihood:
    observations: Observations
    scale: str
    families: dict[str, str] | None = None  # by observed name; None for least squares

    @cached_property
    def _groups(self) -> dict[str, _Group]:
        name, value, is_limit, sd = self.observations
        if self.families is None:
            return {ALL_NAMES: _Group(slice(None), Normal(value, is_limit, self.scale, False), None)}
        groups = {}
        for own, kind in self.families.items():
            if (rows := np.flatnonzero(name == own)).size:
                known = None if np.isnan(sd[rows]).all() else sd[rows]
                groups[own] = _Group(rows, self._family(kind, value[rows], is_limit[rows]), known)
        return groups

    def _family(self, kind: str, value: Column, is_limit: RowMask) -> Family:
        if kind in ("poisson", "negative_binomial"):
            return (Poisson if kind == "poisson" else NegativeBinomial)(value, is_limit)
        scale = "log" if kind == "lognormal" else self.scale
        return Normal(value, is_limit, scale, is_of_data=scale == "log")

    def __len__(self) -> int:
        return len(self.observations.value)

    def subset(self, rows: Indices) -> "Likelihood":
        return replace(self, observations=Observations._make(column[rows] for column in self.observations))

    def deviance(self, predicted: PerObservation, rough: bool = False) -> PerPoint:
        return np.sum([group.deviance(predicted[:, group.rows], rough)[0] for group in self._groups.values()], axis=0)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the null model, which predicts each name by its median."""
        name, value = self.observations.name, self.observations.value
        medians = {own: np.median(value[name == own]) for own in set(name)}
        with np.errstate(all="ignore"):
            return self.deviance(np.array([[medians[own] for own in name]])).item()

    def deviance_and_score(self, predicted: PerObservation, rough: bool) -> tuple[PerPoint, ScoreAndWeight]:
        total, derivatives = (
            np.zeros(len(predicted)),
            ScoreAndWeight(np.empty_like(predicted), np.empty_like(predicted)),
        )
        for group in self._groups.values():
            own = predicted[:, group.rows]
            deviance, size = group.deviance(own, rough)
            total += deviance
            derivatives.score[:, group.rows], derivatives.root_weight[:, group.rows] = group.family.score_and_weight(
                own, size
            )
        return total, derivatives

    def sizes(self, predicted: Column) -> dict[str, float]:
        """The fitted sizes of error, for one set of predictions."""
        fitted = {name: group for name, group in self._groups.items() if group.is_fitted}
        return {name: group.deviance(predicted[None, group.rows], False)[1].item() for name, group in fitted.items()}

    def dispersions(self, predicted: Column) -> dict[str, tuple[float, int]]:
        """For each name whose errors have a set size: Pearson's χ², and the number of its terms."""
        found = {}
        for name, group in self._groups.items():
            if not group.is_fitted:
                own, is_exact = predicted[None, group.rows], ~group.family.is_limit
                squares = group.family.standardised(own, group.deviance(own, False)[1])[0, is_exact] ** 2
                found[name] = float(squares.sum()), len(squares)
        return found

    def standardised(self, predicted: Column) -> Column:
        """Pearson's residuals for one set of predictions, with NaN for a limit."""
        residuals = np.empty_like(predicted)
        for group in self._groups.values():
            own = predicted[None, group.rows]
            residuals[group.rows] = group.family.standardised(own, group.deviance(own, False)[1])[0]
        return np.where(self.observations.is_limit, np.nan, residuals)

    @property
    def fitted_sizes(self) -> int:
        return sum(group.is_fitted for group in self._groups.values())

    def magnitude(self, deviance: Any) -> Any:
        """The scale for changes in D: the number n of observations, plus |D| unless every size is fitted.

        With a fitted σ, D = n log SS + constant, so δD / n is the relative change in the sum of squares SS.
        """
        return len(self) + (0 if self.fitted_sizes == len(self._groups) else np.abs(deviance))

    def threshold(self, free: int, level: float) -> float:
        """The rise in D at which a likelihood-ratio test rejects one value: the quantile of χ²(1) at `level`.

        If a size is fitted it is n log(1 + F(1, ν) / ν), for ν residual degrees of freedom (Bates and Watts 1988).
        """
        if not self.fitted_sizes:
            return float(special.chdtri(1, 1 - level))
        n = sum(len(group.family.observed) for group in self._groups.values())
        dof = n - free - (self.fitted_sizes - 1)
        return float(n * np.log1p(special.fdtri(1, dof, level) / dof if dof > 0 else 1))


def checked_families(given: Any, sd: Mapping[str, Any], compare: tuple[str, ...]) -> dict[str, str] | None:
    """The argument `errors`, for each name that is compared."""
    if given is None and not sd:
        return None
    if isinstance(given, Mapping):
        errors.names("name in errors", list(given), compare)
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(compare, given or "normal")
    families = {name: errors.one_of("kind of errors", chosen.get(name, "normal"), ERRORS) for name in compare}
    for name in (name for name in sd if families[name] not in ("normal", "lognormal")):
        raise ValueError(f"sd is given for {name}, but its {families[name]} errors have none. Leave it out of sd.")
    return families


def check_values(scale: str, family: str | None, what: str, values: Column, is_limit: RowMask) -> None:
    """Raise an error unless the scale and the family of errors allow these values."""
    errors.one_of("scale", scale, SCALES)
    if np.isinf(values).any():
        raise ValueError(f"{what} holds an infinite value. Correct it, or write NA.")
    if (scale == "log" or family == "lognormal") and (values <= 0).any():
        raise ValueError(
            f"{what} holds {(values <= 0).sum()} zero or negative values, which have no log. Use scale='sqrt' or "
            "'linear', or errors='negative_binomial' for counts, or write a value under a detection limit as <1."
        )
    if scale == "sqrt" and (values < 0).any():
        raise ValueError(f"{what} holds negative values, which have no square root. Use scale='linear'.")
    is_no_count = np.where(is_limit, values <= 0, (values < 0) | (values % 1 != 0))
    if family in ("poisson", "negative_binomial") and is_no_count.any():
        raise ValueError(
            f"{what} holds {values[is_no_count][0]:g}, but {family} errors are for whole counts. Give the counts "
            "themselves, and scale the model by the effort in a derived quantity; or use errors='lognormal'."
        )
    if family is not None and is_limit.all():
        raise ValueError(f"{what} holds only detection limits, which cannot tell an error's size. Leave it out.")
