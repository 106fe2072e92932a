"""The free values and their bounds, as the unit cube that the search works in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import errors
from ..engine import Batch
from ..model import Model
from ..model.base import conform, defaults
from ..model.equations import entry_names
from ..space import sobol

SHARED = -1
# More estimated starts than this get no intervals. Each would refit all the others, and bury the free values in print.
_MOST_LISTED_STARTS = 24


class Unknown(NamedTuple):
    """A parameter or an initial value, for all replicates or for one."""

    name: str
    low: np.ndarray  # of the value's own shape, as is the next
    high: np.ndarray
    replicate: int = SHARED
    centre: float | None = None  # where every search starts, if the data suggest a place
    has_own_bounds: bool = True  # whether the user gave them
    scale: float = np.nan  # if the data suggest one; see `scales`


def checked_unknowns(model: Model, free: Any) -> list[Unknown]:
    if not isinstance(free, Mapping) or not free:
        raise ValueError("free must give bounds for at least one name, as in free=dict(mu=(0.01, 2)).")
    unknowns = []
    for name, pair in free.items():
        bounds = conform(model, name, np.array(errors.interval(f"The bounds of {name}", pair)))
        low, high = (np.broadcast_to(bound, defaults(model)[name].shape) for bound in bounds)
        unknowns.append(Unknown(name, low, high))
    return unknowns


@dataclass(frozen=True)
class Box:
    """A *column* is one entry of one unknown.

    One with positive bounds is spaced by logarithms, and any other as asinh(x / scale).
    """

    unknowns: list[Unknown]
    replicates: tuple[str, ...] = ("",)
    chosen_scales: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of its first columns

    def _by_column(self, each: list[Any]) -> np.ndarray:
        return np.concatenate([np.ravel(np.broadcast_to(x, own.low.shape)) for x, own in zip(each, self.unknowns)])

    @cached_property
    def low(self) -> np.ndarray:
        return self._by_column([own.low for own in self.unknowns])

    @cached_property
    def high(self) -> np.ndarray:
        return self._by_column([own.high for own in self.unknowns])

    @property
    def has_own_bounds(self) -> np.ndarray:
        return self._by_column([own.has_own_bounds for own in self.unknowns])

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def listed(self) -> int:
        """The number of first columns that get intervals."""
        own = int(self.has_own_bounds.sum())
        return self.size if self.size - own <= _MOST_LISTED_STARTS else own

    @property
    def labels(self) -> list[str]:
        """As mu, beta[0] and N[north]."""
        tags = ("" if own.replicate == SHARED else f"[{self.replicates[own.replicate]}]" for own in self.unknowns)
        return [
            label + tag for own, tag in zip(self.unknowns, tags) for label in entry_names({own.name: own.low.shape})
        ]

    # Between the cube and the values.

    @cached_property
    def is_logarithmic(self) -> np.ndarray:
        return self.low > 0

    @cached_property
    def lacks_scale(self) -> np.ndarray:
        """Whether neither the bounds nor the data suggest one."""
        return ~self.is_logarithmic & np.isnan(self._by_column([own.scale for own in self.unknowns]))

    @cached_property
    def scales(self) -> np.ndarray:
        suggested = np.fmin(self._by_column([own.scale for own in self.unknowns]), self.high - self.low)
        return np.append(self.chosen_scales, suggested[len(self.chosen_scales) :])

    @cached_property
    def _asinh(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the low bound, and its rise to the high one."""
        low, high = np.arcsinh(self.low / self.scales), np.arcsinh(self.high / self.scales)
        return low, high - low

    @cached_property
    def _log_ratio(self) -> np.ndarray:
        return np.log(np.divide(self.high, self.low, out=np.ones_like(self.low), where=self.low > 0))

    def values(self, unit: np.ndarray) -> np.ndarray:
        by_logarithms = self.low * np.exp(unit * self._log_ratio)
        by_asinh = self.scales * np.sinh(self._asinh[0] + unit * self._asinh[1])
        return np.where(self.is_logarithmic, by_logarithms, by_asinh).clip(self.low, self.high)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        values = self.values(unit)
        return np.where(self.is_logarithmic, values * self._log_ratio, np.hypot(values, self.scales) * self._asinh[1])

    def unit(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            in_logarithms = np.log(values / self.low) / self._log_ratio
        in_asinh = (np.arcsinh(values / self.scales) - self._asinh[0]) / self._asinh[1]
        return np.where(self.is_logarithmic, in_logarithms, in_asinh).clip(0, 1)

    # Between columns and names.

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """For each name, its columns in its own shape. If replicates have their own, these lie along a first axis, and
        are −1 for one that has none."""
        columns: dict[str, np.ndarray] = {}
        first = 0
        for own in self.unknowns:
            numbers = first + np.arange(own.low.size).reshape(own.low.shape)
            first += own.low.size
            if own.replicate == SHARED:
                columns[own.name] = numbers
            else:
                table = columns.setdefault(own.name, np.full((len(self.replicates), *own.low.shape), -1))
                table[own.replicate] = numbers
        return columns

    @cached_property
    def unshared(self) -> frozenset[str]:
        return frozenset(own.name for own in self.unknowns if own.replicate != SHARED)

    def columns_of(self, replicate: np.ndarray) -> dict[str, np.ndarray]:
        """Each name's, with a first axis for these replicates."""
        return {
            name: x[replicate] if name in self.unshared else np.broadcast_to(x, (len(replicate), *x.shape))
            for name, x in self.columns.items()
        }

    def named(self, values: np.ndarray) -> Batch:
        """A value that a replicate lacks is NaN."""
        return {name: np.where(columns < 0, np.nan, values[..., columns]) for name, columns in self.columns.items()}

    # Places to start from.

    @cached_property
    def _centres(self) -> np.ndarray:
        return self.unit(self._by_column([np.nan if own.centre is None else own.centre for own in self.unknowns]))

    def centred(self, unit: np.ndarray) -> np.ndarray:
        """With the columns that have a centre put there."""
        return np.where(np.isnan(self._centres), unit, self._centres)

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Replicates start alike in what they have for themselves, or no sample could cover them all."""
        sizes = {own.name: math.prod(own.low.shape) for own in self.unknowns}
        firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()])))
        shared = np.concatenate([firsts[own.name] + np.arange(sizes[own.name]) for own in self.unknowns])
        return self.centred(sobol(count, sum(sizes.values()), seed)[:, shared])

    def guessed(self, guess: Any) -> np.ndarray:
        """As a value for each column, with NaN for what it leaves out."""
        if not isinstance(guess, Mapping):
            raise TypeError(f"guess must give values by name, as in guess=dict(r=0.5), not {guess!r}.")
        values = np.full(self.size + 1, np.nan)  # the last takes what no replicate has
        for name in errors.names("name in guess", list(guess), self.columns):
            value, columns = errors.floats(f"The guess of {name}", guess[name]), self.columns[name]
            if value.shape != columns.shape[columns.ndim - value.ndim :]:
                raise ValueError(f"The guess of {name} has the shape {value.shape}. Give one of {columns.shape}.")
            values[columns] = value
        values = values[:-1]
        for column in np.flatnonzero((values < self.low) | (values > self.high)):
            raise ValueError(
                f"The guess of {self.labels[column]}, {values[column]:g}, is outside its bounds "
                f"({self.low[column]:g}, {self.high[column]:g}). Change one or the other."
            )
        return values
