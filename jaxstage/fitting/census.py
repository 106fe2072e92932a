"""A table as a census: for each replicate, the counts of each observed name and the course of each given parameter."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .. import errors
from ..numerics.arrays import Column, Indices, RowMask
from ..tables import Sheet
from .columns import Readings, as_stamp, check_one_spelling, listed, readings

_SUMS = ("total", "totals", "sum", "mean", "average", "all")
_CODES_FOR_MISSING = (-9, -99, -999, -9999, -9.9, -9.99, -99.9, -99.99, -999.9, -999.99)
# A table may have a code for "not counted" and another for "lost". More negative values than that are rounded noise.
_MOST_CODES = 2


class Counts(NamedTuple):
    """A table, in order of time. Here and below, times are as the user's table has them: numbers, or datetime64."""

    time: np.ndarray
    previous: np.ndarray  # the time of the row before, or else that at which the replicate starts
    value: Column
    is_limit: RowMask
    sd: Column  # NaN unless it is known

    def mean_at(self, time: Any) -> float | None:
        """The mean of the counts at that time that are not detection limits, if there are any."""
        values = self.value[(self.time == time) & ~self.is_limit]
        return float(values.mean()) if values.size else None


class Course(NamedTuple):
    """The time course of a given parameter. Each value holds until the next, and the first also before its time."""

    time: np.ndarray
    value: Column


@dataclass(frozen=True)
class Series:
    """One replicate."""

    label: str
    first: Any  # the time of its first row, or t0
    counts: dict[str, Counts]
    given: dict[str, Course]

    @property
    def counted_times(self) -> np.ndarray:
        return np.unique(np.concatenate([counts.time for counts in self.counts.values()]))


@dataclass(frozen=True)
class TableLayout:
    """Which columns hold what."""

    time: Any
    observe: dict[str, Any]
    given: dict[str, Any] = field(default_factory=dict)
    by: Any = None
    long: Any = None
    sd: dict[str, Any] = field(default_factory=dict)  # a column or a number, for the names that have one


class Census(NamedTuple):
    replicates: list[Series]
    origin: Any  # the time at which the model's own is zero
    row_times: list[np.ndarray]  # of each replicate's rows, whether or not they hold counts
    doubts: list[str]


def read_census(sheet: Sheet, layout: TableLayout, t0: Any = None, is_used: RowMask | None = None) -> Census:
    """The counts in rows that are not used are left out."""
    is_used = np.ones(len(sheet.lines), bool) if is_used is None else is_used
    keys, sd_columns = listed(layout.by), [x for x in layout.sd.values() if isinstance(x, str)]
    used = [*listed(layout.time), *keys, *layout.given.values(), *sd_columns]
    observed = readings(sheet, layout.observe, layout.long, used)
    observed = {name: x._replace(values=np.where(is_used, x.values, np.nan)) for name, x in observed.items()}
    has_count = ~np.isnan(np.stack([own.values for own in observed.values()])).all(0)
    if not has_count.any():
        columns = ", ".join(map(str, layout.observe.values()))
        raise ValueError(f"{sheet.source} has no values in {columns}. Check observe.")
    given = {name: sheet.numbers(column) for name, column in layout.given.items()}
    has_values = np.any([has_count, *(~np.isnan(column) for column in given.values())], axis=0)
    times, labels = complete_times(sheet, layout.time, has_values), replicate_labels(sheet, keys, has_values)
    for key in keys:
        check_one_spelling(sheet, key, times.tolist())
    start = None if t0 is None else _checked_start(sheet, layout.time, as_stamp("t0", t0, times), times, has_count)
    sds = {name: _known_sds(sheet, layout.sd.get(name), own) for name, own in observed.items()}

    replicates, row_times = [], []
    for label in dict.fromkeys(labels[has_count].tolist()):
        rows = np.flatnonzero((labels == label) & np.isfinite(times))
        rows = rows[np.argsort(times[rows], kind="stable")]
        own_times = times[rows[is_used[rows]]]
        first = own_times[0] if start is None else start
        counts = {name: _counts(own, sds[name], rows, times, first) for name, own in observed.items()}
        courses = {name: course(sheet, layout.given[name], rows, times, column) for name, column in given.items()}
        for name in (name for name, own in courses.items() if not own.time.size):
            raise sheet.complaint(layout.given[name], rows[0], f"{name} has no value here or later. Fill it in.")
        replicates.append(Series(label, first, counts, courses))
        row_times.append(np.unique(np.append(own_times[own_times > first], first)))
    doubts = _unnamed_replicates(sheet, times, labels, observed.values(), used)
    for label in (series.label for series in replicates if len(replicates) > 1 and series.label.casefold() in _SUMS):
        doubts.append(f"The rows of {label!r} are fitted as one more replicate. If they sum up the others, use where=.")
    return Census(replicates, min(series.first for series in replicates), row_times, doubts)


def check_no_code_for_missing(census: Census, name: str, column: Any) -> None:
    """For a density. Noise may take one a little under zero, but not to −999, nor to −1 and nowhere else."""
    values = np.concatenate([series.counts[name].value for series in census.replicates])
    negative = np.unique(values[values < 0])
    is_code = np.isin(negative, _CODES_FOR_MISSING) | (negative < -values.max(initial=0))
    is_code |= len(negative) <= _MOST_CODES and np.all(negative % 1 == 0)
    if is_code.any():
        code = negative[is_code][0]
        raise ValueError(
            f"{name} is a density, but the column {column!r} holds {code:g}, which is too negative or too round for "
            f"noise. If it is a code for a missing value, write NA, or give js.read missing={code:g} (--missing). "
            f"If {name} may be negative, declare signed=({name!r},)."
        )


def complete_times(sheet: Sheet, time: Any, is_needed: RowMask) -> np.ndarray:
    times = sheet.times(time if len(listed(time)) > 1 else listed(time)[0])
    _check_filled(sheet, listed(time)[0], ~np.isfinite(times) & is_needed)
    return times


def replicate_labels(sheet: Sheet, keys: list[Any], is_needed: RowMask) -> np.ndarray:
    words = [np.array(sheet.words(key)) for key in keys]
    for key, labels in zip(keys, words):
        _check_filled(sheet, key, (labels == "") & is_needed)
    return np.array([", ".join(parts) for parts in zip(*words)] if keys else [""] * len(is_needed))


def _check_filled(sheet: Sheet, column: Any, is_missing: RowMask) -> None:
    if is_missing.any():
        raise sheet.complaint(column, int(is_missing.argmax()), "a value is missing. Fill it in, or delete the row.")


def _checked_start(sheet: Sheet, time: Any, start: Any, times: np.ndarray, has_count: RowMask) -> Any:
    if (is_early := has_count & (times < start)).any():
        cause = f"this count is earlier than t0 = {start}. Start the model sooner, or leave such rows out with where=."
        raise sheet.complaint(listed(time)[0], int(is_early.argmax()), cause)
    return start


def _known_sds(sheet: Sheet, sd: Any, own: Readings) -> Column:
    if not isinstance(sd, str):
        return np.full(len(own.values), np.nan if sd is None else errors.positive("sd", sd))
    sds = sheet.numbers(sd)
    if (is_bad := ~np.isnan(own.values) & ~((sds > 0) & (sds < np.inf))).any():
        raise sheet.complaint(sd, int(is_bad.argmax()), "the size of an error must be a positive number. Fill one in.")
    return sds


def _counts(own: Readings, sds: Column, rows: Indices, times: np.ndarray, first: Any) -> Counts:
    visits = np.unique(np.append(times[rows[own.is_own[rows]]], first))
    visits, rows = visits[visits >= first], rows[~np.isnan(own.values[rows])]
    previous = visits[np.maximum(np.searchsorted(visits, times[rows]) - 1, 0)]
    return Counts(times[rows], previous, own.values[rows], own.is_limit[rows], sds[rows])


def course(sheet: Sheet, column: Any, rows: Indices, times: np.ndarray, values: Column) -> Course:
    """A given parameter's time course from some rows, which are in order of time."""
    rows = rows[~np.isnan(values[rows])]
    is_repeat = times[rows[1:]] == times[rows[:-1]]
    if (clashes := np.flatnonzero(is_repeat & (values[rows[1:]] != values[rows[:-1]]))).size:
        cause = (
            f"this time is repeated from {sheet.unit} {sheet.lines[rows[clashes[0]]]}, with another value. If the "
            "table holds several replicates, name the column that tells them apart with by= (--by)."
        )
        raise sheet.complaint(column, rows[clashes[0] + 1], cause)
    return Course(times[rows], values[rows])


def _unnamed_replicates(
    sheet: Sheet, times: np.ndarray, labels: np.ndarray, observed: Iterable[Readings], used: list[Any]
) -> list[str]:
    """A warning, if times repeat and some unused column sorts the rows into whole series."""
    own = next(iter(observed))
    rows = np.flatnonzero(~np.isnan(own.values))
    visits = list(zip(labels[rows], times[rows]))
    if len(set(visits)) == len(rows):
        return []
    taken = {sheet.find(column) for column in (*used, own.column)}
    for name in (name for name in sheet.names if name not in taken and sheet.names.count(name) == 1):
        words = np.array(sheet.words(name))[rows]
        if len(set(zip(visits, words))) == len(rows) and len(set(words)) <= len(rows) / 2:
            return [
                f"Times are repeated, and are taken for several counts of one population. If the column {name!r} "
                f"tells replicates apart, give by={name!r} (--by); if not, leave that column out."
            ]
    return []
