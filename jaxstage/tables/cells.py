"""From cells to numbers. A column's cells are read together, since one may settle another's meaning."""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

Complaint = Callable[[int, str], ValueError]  # the error for a row's position and a cause

# What programs write for a missing value. Even as a label, these are missing.
_NOT_AVAILABLE = {"", "na", "n/a", "nan", "#n/a", "<na>"}
# What people write for one. As a label, each of these may name a treatment.
_MISSING = _NOT_AVAILABLE | {"n.a.", "null", "none", "nd", "n.d.", "missing", "-", "--", "–", "—", ".", "?"}
_SPACES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "'": " ", "’": " "})
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#+)")
_BELOW = re.compile(r"\s*<\s*(.+)")
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} ]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|[+-]?[iI]nf")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: Any) -> bool:
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_missing_label(cell: Any) -> bool:
    return cell.strip().casefold() in _NOT_AVAILABLE if isinstance(cell, str) else bool(pd.isna(cell))


def is_spreadsheet_error(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_SPREADSHEET_ERROR.fullmatch(cell))


def _read(text: str, decimal: str) -> float | None:
    text = text.strip().translate(_SPACES)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(text.replace(" ", "").replace("," if decimal == "." else ".", "").replace(",", "."))


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, numbers.Real)
    return any(_read(cell, mark) is not None for mark in _NUMBER)


def is_below_limit(cell: Any) -> bool:
    """As `<1` is."""
    found = _BELOW.fullmatch(cell) if isinstance(cell, str) else None
    return found is not None and looks_numeric(found[1])


def without_limit_sign(cell: Any) -> Any:
    return cell.strip()[1:].strip() if is_below_limit(cell) else cell


def decimal_marks(cells: Sequence[Any]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    readable = ([mark for mark in _NUMBER if _read(cell, mark) is not None] for cell in cells if isinstance(cell, str))
    return {marks[0] for marks in readable if len(marks) == 1}


def may_group_with_points(cells: Sequence[Any], delimiter: str | None) -> bool:
    """Whether 1.200 may be twelve hundred, in a column whose every point has three digits after it.

    It may where semicolons part the cells. Elsewhere the sign is a final zero beside a bare whole number: a program
    that writes decimals pads all of them or none.
    """
    texts = [cell for cell in cells if isinstance(cell, str)]
    pointed = [text for text in texts if "." in text and looks_numeric(text)]
    if not pointed or not all(map(_MAY_BE_GROUPED.fullmatch, pointed)):
        return False
    has_whole = any(text.isdigit() and int(text) > 0 for text in texts)
    return delimiter == ";" or (has_whole and any(text.endswith("0") for text in pointed))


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
