"""A data table as a census: for each replicate and time, the observed values and the given parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import errors
from ..tables import Sheet
from ..tables.sheet import matching


@dataclass(frozen=True)
class Series:
    """One replicate, in order of time. Each column has NaN where a value is missing."""

    label: str
    times: np.ndarray
    stamps: np.ndarray  # the times as the table has them
    columns: dict[str, np.ndarray]


def pairs(what: str, given: Any) -> dict[str, Any]:
    """Names of the model's, each with a column. A list of names means columns of the same names."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, str) or not isinstance(given, list | tuple):
        raise TypeError(f"{what} must pair the model's names with columns, as in {what}=dict(H='Hare'), not {given!r}.")
    return {name: name for name in given}


def _long_columns(sheet: Sheet, long: Any, observe: dict[str, Any]) -> dict[str, np.ndarray]:
    if not isinstance(long, list | tuple) or len(long) != 2:
        raise ValueError("long must name the column of labels and that of values, as in long=('Species', 'Count').")
    labels, values, columns = np.array(sheet.words(long[0])), sheet.numbers(long[1]), {}
    known = [label for label in dict.fromkeys(labels.tolist()) if label]
    for name, wanted in observe.items():
        if not (found := matching(wanted, known)):
            raise ValueError(f"{sheet.source}: {errors.unknown(f'label in column {long[0]}', wanted, known)}")
        alike = [label for label in known if label.casefold() == found[0].casefold()]
        others = {str(other) for other in observe.values()} - {str(wanted)}
        columns[name] = np.where(np.isin(labels, [label for label in alike if label not in others]), values, np.nan)
    return columns


def _find_long_layout(sheet: Sheet, observe: dict[str, Any], used: list[Any]) -> tuple[str, str] | None:
    """The columns of labels and of values, if what is to be observed are labels and not columns."""
    if any(matching(column, sheet.names) for column in observe.values()):
        return None
    holders = [k for k in sheet.names if all(matching(wanted, set(sheet.words(k))) for wanted in observe.values())]
    if not holders:
        return None
    taken = {sheet.find(column) for column in (*used, holders[0])}
    counts = [name for name in sheet.names if name not in taken and sheet.varies_in_number(name)]
    if len(counts) != 1:
        raise ValueError(
            f"{sheet.source} has a long layout, with labels in {holders[0]!r}, but its values may be in "
            f"{' or '.join(counts) or 'no column'}. Name both, as in long=({holders[0]!r}, 'Count') or --long."
        )
    return holders[0], counts[0]


def _merged(sheet: Sheet, time: Any, rows: np.ndarray, slots: np.ndarray, column: np.ndarray, once: bool) -> np.ndarray:
    """One value for each distinct time. An observation may stand only once at each."""
    known = ~np.isnan(column[rows])
    rows, values, merged = rows[known], column[rows[known]], np.full(slots.max() + 1, np.nan)
    slots = slots[known]
    merged[slots] = values
    repeats = np.bincount(slots, minlength=1)[slots] > 1 if once else merged[slots] != values
    if repeats.any():
        first = np.flatnonzero(slots == slots[repeats][0])
        cause = (
            f"this time is repeated from {sheet.unit} {sheet.lines[rows[first[0]]]}. If the table holds several "
            "replicates, name the column that tells them apart with by= (--by); otherwise delete one row."
        )
        raise sheet.complaint(time, rows[first[1]], cause)
    return merged


def read_census(
    sheet: Sheet, time: Any, observe: dict[str, Any], given: dict[str, Any], by: Any, long: Any
) -> list[Series]:
    if not matching(time, sheet.names):
        message = errors.unknown("column", time, sheet.names)
        raise ValueError(f"{sheet.source}: {message} Name the column of times with time= (--time).")
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    long = long or _find_long_layout(sheet, observe, [time, *keys, *given.values()])
    columns = _long_columns(sheet, long, observe) if long else {k: sheet.numbers(c) for k, c in observe.items()}
    has_data = ~np.isnan(np.stack(list(columns.values()))).all(0)
    columns |= {name: sheet.numbers(column) for name, column in given.items()}
    stamps = sheet.times(time)
    if not has_data.any():
        raise ValueError(f"{sheet.source} has no values in {', '.join(map(str, observe.values()))}. Check observe.")
    times = (stamps - np.nanmin(stamps)) / np.timedelta64(1, "D") if stamps.dtype.kind == "M" else stamps
    words = [np.array(sheet.words(key)) for key in keys]
    for column, missing in ((time, ~np.isfinite(times)), *((key, labels == "") for key, labels in zip(keys, words))):
        if (missing & has_data).any():
            raise sheet.complaint(
                column, (missing & has_data).argmax(), "a value is missing. Fill it in, or delete the row."
            )
    labels = np.array([", ".join(parts) for parts in zip(*words)] if keys else [""] * len(times))
    census = []
    for label in dict.fromkeys(labels[has_data].tolist()):
        first, last = np.quantile(times[has_data & (labels == label)], [0, 1])
        rows = np.flatnonzero((labels == label) & (times >= first) & (times <= last))
        distinct, at, slots = np.unique(times[rows], return_index=True, return_inverse=True)
        own = {name: _merged(sheet, time, rows, slots, column, name in observe) for name, column in columns.items()}
        for name in given:  # a value holds until the next
            if np.isnan(own[name]).all():
                raise sheet.complaint(given[name], rows[0], f"{name} has no value here or later. Fill it in.")
            known = ~np.isnan(own[name])
            own[name] = own[name][np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]
        census.append(Series(label, distinct, stamps[rows[at]], own))
    return census
