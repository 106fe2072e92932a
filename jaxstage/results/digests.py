"""One line for each variable of a result of any size, which is read a piece at a time."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .dimensions import is_filled, member_dims, pieces, spread
from .spelling import visible

# So many values fit on a line. More are given as a range.
_MOST_LISTED = 8
# A member of a table with more columns than this goes by its number.
_MOST_IN_A_PLACE = 3


def cell(value: Any) -> str:
    """A single value, with the ten digits that a solver may have got right."""
    if not isinstance(value, float):
        return visible(str(value)).replace("\n", "\\n")
    return "NaN" if np.isnan(value) else f"{value + 0.0:.10g}"  # adding 0 takes the sign off -0


def listed(values: np.ndarray) -> str:
    """The values of a coordinate."""
    if values.size <= _MOST_LISTED:
        return ", ".join(map(cell, values.ravel().tolist()))
    if values.dtype.kind not in "iuf":
        return f"{values.size:,} values: {listed(values.ravel()[: _MOST_LISTED - 1])} and more"
    return f"{values.size:,} values from {values.min():.6g} to {values.max():.6g}"


class _Extreme(NamedTuple):
    value: float
    place: str  # its coordinates, as they are printed


def _place(piece: xr.Dataset, dims: list[str], index: tuple[Any, ...]) -> str:
    marks = []
    for dim, i in zip(dims, index):
        columns = [name for name, x in piece.coords.items() if x.dims == (dim,) and name != dim]  # a table's
        names = columns if 0 < len(columns) <= _MOST_IN_A_PLACE else [dim]
        marks += [(name, piece[name].values[i]) for name in names]
    return ", ".join(f"{dim}={x:.6g}" if isinstance(x, float) else f"{cell(dim)}={cell(x)}" for dim, x in marks)


@dataclass
class _Tally:
    """What has been seen of one variable, padding aside."""

    name: str
    count: int = 0
    first: list[Any] = field(default_factory=list)
    words: Counter[str] = field(default_factory=Counter)
    true: int | None = None
    missing: int = 0
    low: _Extreme | None = None
    high: _Extreme | None = None

    def include(self, piece: xr.Dataset) -> None:
        variable = piece[self.name].variable
        dims = list(dict.fromkeys([*member_dims(piece), *map(str, variable.dims)]))
        everything, filled = spread(variable, {dim: piece.sizes[dim] for dim in dims}), is_filled(piece, dims)
        values = everything[filled]
        self.count += values.size
        if values.dtype.kind not in "biuf":
            for word, count in Counter(values.tolist()).most_common():
                self.words["masked" if pd.isna(word) or word == "" else str(word)] += count
            return
        self.first += values[: _MOST_LISTED - len(self.first)].tolist()
        if values.dtype == bool:
            self.true = (self.true or 0) + int(values.sum())
            return
        known = np.flatnonzero(filled & ~np.isnan(everything))
        self.missing += values.size - known.size
        if known.size:
            numbers = everything.ravel()[known]
            low, high = (
                _Extreme(float(numbers[i]), _place(piece, dims, np.unravel_index(known[i], everything.shape)))
                for i in (numbers.argmin(), numbers.argmax())
            )
            self.low = low if self.low is None or low.value < self.low.value else self.low
            self.high = high if self.high is None or high.value > self.high.value else self.high

    def __str__(self) -> str:
        if self.words:
            return ", ".join(f"{count:,} {word}" for word, count in self.words.items() if word != "none") or "none"
        if 0 < self.count <= _MOST_LISTED:
            return ", ".join(map(cell, self.first))
        if self.true is not None:
            return f"true for {self.true:,} of {self.count:,}"
        if self.low is None or self.high is None:
            return "no values"
        missing = f"; {self.missing:,} NaN" if self.missing else ""
        if self.low.value == self.high.value:
            return f"all {self.low.value:.6g}{missing}"
        return f"from {self.low.value:.6g} ({self.low.place}) to {self.high.value:.6g} ({self.high.place}){missing}"


def digests(result: xr.Dataset, names: list[str]) -> dict[str, str]:
    """A category's counts, a few values in full, or else the least and the greatest and where they are."""
    tallies = [_Tally(name) for name in names]
    for piece in pieces(result) if names else ():
        for tally in tallies:
            tally.include(piece)
    return {tally.name: str(tally) for tally in tallies}
