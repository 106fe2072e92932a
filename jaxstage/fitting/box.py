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
from ..numerics.arrays import Indices
from ..space import sobol
from .fit_arrays import Point, PointMask, Points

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
    """Maps a point u of the unit cube to the free values x. A *column* is one entry of one unknown.

    u is linear in log x for a column with positive bounds, and in asinh(x / scale) for any other.
    """

    unknowns: list[Unknown]
    replicates: tuple[str, ...] = ("",)
    chosen_scales: Point = field(default_factory=lambda: np.zeros(0))  # of its first columns

    def _by_column(self, each: list[Any]) -> np.ndarray:
        return np.concatenate(
            [np.ravel(np.broadcast_to(x, unknown.low.shape)) for x, unknown in zip(each, self.unknowns)]
        )

    @cached_property
    def low(self) -> Point:
        return self._by_column([unknown.low for unknown in self.unknowns])

    @cached_property
    def high(self) -> Point:
        return self._by_column([unknown.high for unknown in self.unknowns])

    @property
    def has_own_bounds(self) -> PointMask:
        return self._by_column([unknown.has_own_bounds for unknown in self.unknowns])

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def listed(self) -> int:
        """How many columns, counted from the first, get confidence intervals."""
        bounded = int(self.has_own_bounds.sum())
        return self.size if self.size - bounded <= _MOST_LISTED_STARTS else bounded

    @property
    def labels(self) -> list[str]:
        """As mu, beta[0] and N[north]."""
        tags = (
            "" if unknown.replicate == SHARED else f"[{self.replicates[unknown.replicate]}]"
            for unknown in self.unknowns
        )
        return [
            label + tag
            for unknown, tag in zip(self.unknowns, tags)
            for label in entry_names({unknown.name: unknown.low.shape})
        ]

    # Between the cube and the values.

    @cached_property
    def is_logarithmic(self) -> PointMask:
        return self.low > 0

    @cached_property
    def lacks_scale(self) -> PointMask:
        """Whether neither the bounds nor the data suggest a column's order of magnitude."""
        return ~self.is_logarithmic & np.isnan(self._by_column([unknown.scale for unknown in self.unknowns]))

    @cached_property
    def scales(self) -> Point:
        suggested = np.fmin(self._by_column([unknown.scale for unknown in self.unknowns]), self.high - self.low)
        return np.append(self.chosen_scales, suggested[len(self.chosen_scales) :])

    @cached_property
    def _asinh(self) -> tuple[Point, Point]:
        """a = asinh(low / scale), and b = asinh(high / scale) − a."""
        low, high = np.arcsinh(self.low / self.scales), np.arcsinh(self.high / self.scales)
        return low, high - low

    @cached_property
    def _log_ratio(self) -> Point:
        return np.log(np.divide(self.high, self.low, out=np.ones_like(self.low), where=self.low > 0))

    def values(self, u: np.ndarray) -> np.ndarray:
        """x = low·(high / low)ᵘ, or x = scale·sinh(a + b u)."""
        by_logarithms = self.low * np.exp(u * self._log_ratio)
        by_asinh = self.scales * np.sinh(self._asinh[0] + u * self._asinh[1])
        return np.where(self.is_logarithmic, by_logarithms, by_asinh).clip(self.low, self.high)

    def dx_du(self, u: np.ndarray) -> np.ndarray:
        """x·log(high / low), or b·√(x² + scale²)."""
        values = self.values(u)
        return np.where(self.is_logarithmic, values * self._log_ratio, np.hypot(values, self.scales) * self._asinh[1])

    def to_cube(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`, clipped to the cube."""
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
        for unknown in self.unknowns:
            numbers = first + np.arange(unknown.low.size).reshape(unknown.low.shape)
            first += unknown.low.size
            if unknown.replicate == SHARED:
                columns[unknown.name] = numbers
            else:
                table = columns.setdefault(unknown.name, np.full((len(self.replicates), *unknown.low.shape), -1))
                table[unknown.replicate] = numbers
        return columns

    @cached_property
    def unshared(self) -> frozenset[str]:
        return frozenset(unknown.name for unknown in self.unknowns if unknown.replicate != SHARED)

    def columns_of(self, replicate: Indices) -> dict[str, np.ndarray]:
        """Each name's columns, with a first axis for these replicates."""
        return {
            name: x[replicate] if name in self.unshared else np.broadcast_to(x, (len(replicate), *x.shape))
            for name, x in self.columns.items()
        }

    def named(self, values: np.ndarray) -> Batch:
        """A value that a replicate lacks is NaN."""
        return {name: np.where(columns < 0, np.nan, values[..., columns]) for name, columns in self.columns.items()}

    # Places to start from.

    @cached_property
    def _centres(self) -> Point:
        return self.to_cube(
            self._by_column([np.nan if unknown.centre is None else unknown.centre for unknown in self.unknowns])
        )

    def centred(self, u: np.ndarray) -> np.ndarray:
        """With the columns that have a centre put there."""
        return np.where(np.isnan(self._centres), u, self._centres)

    def sample(self, count: int, seed: int) -> Points:
        """Sobol points. The replicates' own copies of a value all start equal, or no sample could cover them all."""
        sizes = {unknown.name: math.prod(unknown.low.shape) for unknown in self.unknowns}
        firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()])))
        shared = np.concatenate([firsts[unknown.name] + np.arange(sizes[unknown.name]) for unknown in self.unknowns])
        return self.centred(sobol(count, sum(sizes.values()), seed)[:, shared])

    def guessed(self, guess: Any) -> Point:
        """The user's guess as a value for each column, with NaN for what it leaves out."""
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
