"""From cells to numbers and dates. A column's cells are read together, since one may settle another's meaning."""

import datetime
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

Complaint = Callable[[int, str], ValueError]  # the error for a row's position and a cause
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "n.d.",
    "#n/a",
    "<na>",
    "missing",
    "-",
    "--",
    "–",
    "—",
}
_MISSING |= {".", "?"}
_SPACES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "'": " ", "’": " "})
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})( .*)?")
_NAMED_OR_ISO = re.compile(r"\d{4}[-/]\d{1,2}([-/]\d{1,2}([T ].*)?)?|(?=.*\d{4})(?=.*\b[A-Za-z]{3,9}\b)[\w ,.:-]+")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} ]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|[+-]?[iI]nf")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: Any) -> bool:
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _read(text: str, decimal: str) -> float | None:
    text = text.strip().translate(_SPACES)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(text.replace(" ", "").replace("," if decimal == "." else ".", "").replace(",", "."))


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, numbers.Real)
    return any(_read(cell, mark) is not None for mark in _NUMBER)


def decimal_marks(cells: Sequence[Any]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    readable = ([mark for mark in _NUMBER if _read(cell, mark) is not None] for cell in cells if isinstance(cell, str))
    return {marks[0] for marks in readable if len(marks) == 1}


def to_numbers(cells: Sequence[Any], marks: set[str], complain: Complaint) -> np.ndarray:
    """Floats, with NaN where missing. `marks` are the decimal marks that the column may use."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if isinstance(cell, numbers.Real | np.bool_):
            values[i] = cell
            continue
        readings = {_read(str(cell), mark) for mark in marks} - {None}
        if not readings:
            raise complain(i, f"{cell!r} is not a number. Correct it, or write NA if it is missing.")
        if len(readings) > 1:
            raise complain(i, f"{cell!r} may hold a decimal mark or a thousands separator. Save it without grouping.")
        values[i] = readings.pop()
    return values


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DAY_AND_MONTH.fullmatch(cell) or _NAMED_OR_ISO.fullmatch(cell))
    return isinstance(cell, datetime.date | np.datetime64)


def _day_comes_first(cells: Sequence[Any], complain: Complaint) -> bool:
    matches = {i: m for i, cell in enumerate(cells) if isinstance(cell, str) and (m := _DAY_AND_MONTH.fullmatch(cell))}
    day_first = [i for i, m in matches.items() if int(m[1]) > 12 or m[2] == "."]
    month_first = [i for i, m in matches.items() if int(m[3]) > 12]
    unclear = [i for i, m in matches.items() if int(m[1]) != int(m[3])]
    if unclear and bool(day_first) == bool(month_first):
        i = (month_first or unclear)[0]
        raise complain(i, f"the date {cells[i]!r} may be day/month or month/day. Write dates as 2021-03-04.")
    return bool(day_first)


def to_dates(cells: Sequence[Any], complain: Complaint) -> np.ndarray:
    """Dates as datetime64, with NaT where missing."""
    day_first, dates = _day_comes_first(cells, complain), np.full(len(cells), np.datetime64("NaT", "s"))
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        try:
            if not is_date(cell):
                raise ValueError(cell)
            if isinstance(cell, str) and (m := _DAY_AND_MONTH.fullmatch(cell)):
                day, month = (m[1], m[3]) if day_first else (m[3], m[1])
                year = datetime.datetime.strptime(m[4], "%Y" if len(m[4]) == 4 else "%y").year
                cell = f"{year}-{int(month):02}-{int(day):02}{m[5] or ''}"
            stamp = pd.Timestamp(cell)
            dates[i] = (stamp.tz_convert(None) if stamp.tzinfo else stamp).to_datetime64()
        except ValueError:
            raise complain(i, f"{cells[i]!r} is not a date. Write dates as 2021-03-04.") from None
    return dates
