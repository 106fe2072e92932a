"""From cells to numbers. A column's cells are read together, since one may settle another's meaning."""

import numbers
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

Complaint = Callable[[int, str], ValueError]  # the error for a cell's position and a cause

# What programs write for a missing value. Even as a replicate's label, these are missing.
NOT_AVAILABLE = {"", "na", "n/a", "nan", "#n/a", "<na>"}
# What people write for one. As a label, each of these may name a treatment.
_MISSING = NOT_AVAILABLE | {"n.a.", "null", "none", "nd", "n.d.", "missing", "-", "--", "–", "—", ".", "?"}
_SPACES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "'": " ", "’": " ", "．": "."})
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#+)|Err:\d+")
# A number such as 1.1 or 10.2020 may be a plot or a month, and so says little of how the file writes decimals.
_MAY_BE_LABEL = re.compile(r"([1-9]\d?|0\d|\d{4})\.\d\d?|\d\d?\.(19|20)\d\d")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} ]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|[+-]?[iI]nf")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class CellFormula:
    """A workbook's, which no spreadsheet has calculated."""

    text: str

    def __repr__(self) -> str:
        return repr(self.text)


def is_missing(cell: Any) -> bool:
    return cell.casefold() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def is_missing_label(cell: Any) -> bool:
    return cell.casefold() in NOT_AVAILABLE if isinstance(cell, str) else bool(pd.isna(cell))


def readings(cell: Any, marks: Iterable[str] = ".,") -> dict[str, float]:
    """Its value with each of those decimal marks that it can be read with."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, numbers.Real | np.bool_) and not isinstance(cell, np.timedelta64)
        return dict.fromkeys(marks, float(cell)) if is_number else {}
    text = cell.translate(_SPACES)
    return {
        mark: float(text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
        for mark in marks
        if _NUMBER[mark].fullmatch(text)
    }


def looks_numeric(cell: Any) -> bool:
    return bool(readings(cell))


def is_below_limit(cell: Any) -> bool:
    """As `<1` is."""
    return isinstance(cell, str) and cell.startswith("<") and looks_numeric(cell[1:].strip())


def without_limit_sign(cell: Any) -> Any:
    return cell[1:].strip() if is_below_limit(cell) else cell


def is_meant_as_number(cell: Any) -> bool:
    """A number, a detection limit, or a formula that has failed or was never calculated."""
    has_failed = isinstance(cell, CellFormula) or bool(_SPREADSHEET_ERROR.fullmatch(str(cell)))
    return has_failed or looks_numeric(without_limit_sign(cell))


def _needed_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for marks in map(readings, cells) if len(marks) == 1 for mark in marks}


def decimal_marks(cells: list[Any], others: Iterable[Any], delimiter: str | None, decimal: str | None) -> set[str]:
    """Those that a column may use. Its own cells decide, or the user, or the table's other cells, or the delimiter."""
    if found := _needed_marks(cells) | set(decimal or ""):
        return found
    texts = [cell for cell in cells if isinstance(cell, str) and looks_numeric(cell)]
    marked = [text for text in texts if "." in text or "," in text]  # each is like 1.200 or 1,200
    if not marked:
        return {"."}
    has_comma = any("," in text for text in marked)
    trusts_all = has_comma and delimiter != ";"
    if found := _needed_marks(x for x in others if trusts_all or not _MAY_BE_LABEL.fullmatch(str(x))):
        return found
    # A program that writes decimals pads all of them or none, so 950 beside 1.200 is a sign of thousands.
    is_padded = any(text.isdigit() and int(text) > 0 for text in texts) and any(text[-1] == "0" for text in marked)
    return {".", ","} if is_padded or has_comma != (delimiter == ";") else {"," if has_comma else "."}


def to_numbers(cells: list[Any], marks: set[str], complain: Complaint) -> np.ndarray:
    """Floats, with NaN where missing. `marks` are the decimal marks that the column may use."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        found = set(readings(cell if isinstance(cell, numbers.Real | np.bool_) else str(cell), marks).values())
        if isinstance(cell, CellFormula):
            raise complain(i, f"{cell!r} is not a number, but a formula with no value. Save it in a spreadsheet.")
        if not found:
            remedy = f"Correct it, or if the value is missing give js.read missing={str(cell)!r} (--missing)."
            raise complain(i, f"{cell!r} is not a number. {remedy}")
        if len(found) > 1:
            remedy = "Give js.read the file's decimal mark, as decimal='.' or decimal=',' (--decimal)."
            raise complain(i, f"{cell!r} may hold a decimal mark or a thousands separator. {remedy}")
        values[i] = found.pop()
    return values
