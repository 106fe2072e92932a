"""Parameter spaces: which values each member has."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from . import errors
from .ranges import looks_like_range, warn_of_range
from .sobol import points as sobol_points
from .tables import read_table
from .tables.sheet import matching, without_unit

Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Axis:
    """One dimension of a space. Its columns vary together; a grid's axis has one."""

    columns: dict[str, np.ndarray]
    is_table: bool
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # a table's columns of text, which name its members
    # Only a model can tell labels from numbers with a slip among them. This reads one as numbers, or names the slip.
    as_numbers: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def named_as(self, names: Collection[str]) -> Axis:
        """A table whose headers are spelt as the model's `names` are, whatever their letter case and units."""
        if not self.is_table:
            return self
        own = {}
        for header in (*self.columns, *self.labels):
            found = matching(header, names) or matching(without_unit(header), names)
            is_taken = len(found) != 1 or (found[0] != header and found[0] in (*self.columns, *self.labels))
            own[header] = header if is_taken else found[0]
        if len(set(own.values())) < len(own):
            raise ValueError(f"Two of the columns {', '.join(own)} name the same value. Leave one out.")
        numbers = {header: _column(header, self.as_numbers[header]()) for header in self.labels if own[header] in names}
        labels = {header: words for header, words in self.labels.items() if header not in numbers}
        return Axis({own[header]: column for header, column in (self.columns | numbers).items()}, True, labels)


@dataclass(frozen=True, eq=False, repr=False)
class Space:
    """Which values each member has: every combination of some axes, which is never built whole.

    Make one with `grid`, `table` or `sample`. The product `a * b` pairs each member of one with each of the other.

    Example:
        >>> space = js.table(r=[1, 2, 3], m=[0.1, 0.2, 0.3]) * js.grid(K=[2, 4])
        >>> space.names, space.shape, space.size
        (('r', 'm', 'K'), (3, 2), 6)
    """

    axes: tuple[Axis, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters and initial values that vary."""
        return tuple(name for axis in self.axes for name in axis.columns)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.size

    def __mul__(self, other: Space) -> Space:
        if not isinstance(other, Space):
            return NotImplemented
        if shared := [name for name in other.names if name in self.names]:
            raise ValueError(f"Both spaces vary {shared[0]!r}. Leave it out of one of them.")
        return Space(self.axes + other.axes)

    def __repr__(self) -> str:
        sizes = [f"{len(axis)} ({', '.join(axis.columns)})" for axis in self.axes]
        return f"<space of {' × '.join(sizes)} members>"


def part(space: Space, region: Region) -> Space:
    """The members inside a box, one slice an axis."""
    cut = zip(space.axes, region)
    return Space(tuple(Axis({k: v[piece] for k, v in axis.columns.items()}, axis.is_table) for axis, piece in cut))


def members(space: Space) -> dict[str, np.ndarray]:
    """Each name's values, a row a member, in C order."""
    shape, values = space.shape, {}
    for position, axis in enumerate(space.axes):
        before, after = math.prod(shape[:position]), math.prod(shape[position + 1 :])
        for name, column in axis.columns.items():
            spread = np.empty((before, len(column), after, *column.shape[1:]))
            spread[:] = column[:, None]
            values[name] = spread.reshape(-1, *column.shape[1:])
    return values


def _column(name: str, values: Any) -> np.ndarray:
    if isinstance(values, slice) or (isinstance(values, str) and ":" in values):
        raise ValueError(f"{name} must be made of numbers, not {values!r}. Write np.linspace(low, high, count).")
    column = np.atleast_1d(errors.floats(name, values))
    if not column.size:
        raise ValueError(f"The axis {name} is empty. Give it at least one value.")
    return column


def grid(**axes: Any) -> Space:
    """Make a space of every combination of some values. Each combination is a member, and gets its own answer.

    Args:
        **axes: The values of each parameter, or of a state's initial value. Each name becomes a dimension of a result.
            For a range, give `np.linspace(low, high, count)`.

    Returns:
        The space, to pass to a verb as `over`.

    Example:
        >>> js.grid(K=np.linspace(1, 5, 100), m=[0.1, 0.2])
        <space of 100 (K) × 2 (m) members>
    """
    if not axes:
        raise ValueError("A grid needs at least one axis, as in js.grid(mu=[0.1, 0.2]).")
    space = Space(tuple(Axis({name: _column(name, values)}, False) for name, values in axes.items()))
    for name, values in axes.items():
        warn_of_range(name, values)
    return space


def _holds_text(values: Any) -> bool:
    is_listed = isinstance(values, list | tuple) or getattr(getattr(values, "dtype", None), "kind", "") in ("O", "U")
    return is_listed and getattr(values, "ndim", 1) == 1 and any(isinstance(value, str) for value in values)


def table(source: pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str] | None = None, /, **columns: Any) -> Space:
    """Make a space with one member in each row of a table.

    Args:
        source: A DataFrame, a dict of columns, or the path of a CSV file or a workbook. A column that holds text
            names the rows, and becomes a coordinate of the result. A last row of totals is left out.
        **columns: Columns by name, all of one length, besides those of the source or in place of one.

    Returns:
        The space, to pass to a verb as `over`. Its dimension in a result is `member`.

    Example:
        >>> js.table(K=[2, 3, 4], m=[0.1, 0.3, 0.2])
        <space of 3 (K, m) members>
    """
    sheets = [] if source is None else [read_table(source)]
    if shared := [name for sheet in sheets for name in columns if name in sheet.names]:
        raise ValueError(f"{shared[0]!r} is both a column of the table and a keyword. Leave one out.")
    texts = [name for name, values in columns.items() if _holds_text(values)]
    sheets += [read_table({name: columns.pop(name)}) for name in texts]
    readers = {name: partial(sheet.numbers, name, True) for sheet in sheets for name in sheet.names}
    labels = {name: words for sheet in sheets for name in sheet.names if (words := sheet.labels(name)) is not None}
    if len(labels) == len(readers) and not columns and labels:  # so its last column is meant as numbers
        labels.popitem()
    columns = {name: read() for name, read in readers.items() if name not in labels} | columns
    if not columns:
        raise ValueError("A table needs at least one column of numbers, as in js.table(mu=[0.1, 0.2]).")
    checked = {name: _column(name, values) for name, values in columns.items()}
    if len({len(column) for column in (checked | labels).values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in (checked | labels).items())
        raise ValueError(f"A table's columns must have the same length, but {lengths}. For every pair, use js.grid.")
    if source is None and all(map(looks_like_range, columns.values())):
        warn_of_range(*next(iter(columns.items())))
    return Space((Axis(checked, True, labels, {name: readers[name] for name in labels}),))


def sobol(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Points that fill the unit cube evenly."""
    return sobol_points(count, dimensions, errors.whole("seed", seed, 0))


def sample(count: int, bounds: Mapping[str, Any], seed: int = 0, log: Iterable[str] = ()) -> Space:
    """Make a space that fills a box evenly: a scrambled Sobol sample.

    Args:
        count: The number of members. A power of two is the most even.
        bounds: Each name's `(low, high)`.
        seed: The same seed gives the same sample.
        log: The names that are uniform in their logarithm.

    Returns:
        The space, to pass to a verb as `over`. Its dimension in a result is `member`.

    Example:
        >>> js.sample(256, dict(K=(1, 100), m=(0.1, 0.4)), log="K")
        <space of 256 (K, m) members>
    """
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError("A sample needs bounds, as in js.sample(1024, dict(mu=(0.01, 1))).")
    logged, columns = errors.names("name in log", log, bounds), {}
    for name, unit in zip(bounds, sobol(errors.whole("The sample's size", count), len(bounds), seed).T):
        low, high = errors.interval(f"The bounds of {name}", bounds[name])
        if name in logged and low <= 0:
            raise ValueError(f"{name} is sampled on a log scale, so its bounds must be positive. Raise the low one.")
        columns[name] = low * (high / low) ** unit if name in logged else low + (high - low) * unit
    return table(**columns)
