"""Finds the rows at the foot of a table that sum up the others."""

import contextlib
import re

import numpy as np

from .cells import is_meant_as_number, is_missing, is_missing_label
from .sheet import Sheet

_TOTAL = re.compile(r"(grand |column )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|Σ)\b.*|", re.I)
_MEAN = re.compile(r"mean|average|avg", re.I)
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|{_MEAN.pattern}|median|sd|se|stdev|min|max|n", re.I)
# A total is often shown rounded, or is of cells that are.
_ROUNDING = 0.01
_MOST_ROWS = 8


def _label(sheet: Sheet, row: int) -> str | None:
    """Its word for a summary, or "" if the other rows begin with a label and it does not."""
    words = (x.strip() for cells in sheet.columns if isinstance(x := cells[row], str))
    top, own = sheet.columns[0][[0, row]]
    lacks_first = is_missing_label(own) and not (is_missing(top) or is_meant_as_number(top))
    return next((word for word in words if word and _SUMMARY.fullmatch(word)), "" if lacks_first else None)


def without_totals(sheet: Sheet) -> Sheet:
    """A word is not enough, since a treatment may be called "total": the row must also add up."""
    labels: dict[int, str] = {}
    count = len(sheet.lines)
    while count > 1 and len(labels) < _MOST_ROWS and sheet.columns and (label := _label(sheet, count - 1)) is not None:
        count -= 1
        labels[count] = label
    columns, doubt = [], ""
    for name in sheet.names if labels else ():
        with contextlib.suppress(ValueError):
            columns.append(sheet.counts(name)[0])
    for row, label in sorted(labels.items()):
        filled = [x for x in columns if np.isfinite(x[row]) and np.nansum(np.abs(x[:count])) > 0]
        sums = [np.isclose(x[row], np.nansum(x[:count]), _ROUNDING, 0) for x in filled]
        means = [np.isclose(x[row], np.nanmean(x[:count]), _ROUNDING, 0) for x in filled]
        adds_up = any(sums) and (np.mean(np.logical_or(sums, means)) >= 0.5 if label else all(sums) and count > 1)
        if _TOTAL.fullmatch(label) and adds_up:
            sheet.notes.append(f"The totals from {sheet.unit} {sheet.lines[count]} on are left out.")
            return sheet.rows(slice(count))
        if _MEAN.fullmatch(label) and count > 2 and means and all(means):
            doubt = f"{sheet.unit} {sheet.lines[row]}: {label!r} is the mean of the rows above it"
    if doubt:
        raise ValueError(f"{sheet.source}, {doubt}. Delete it, or if it is a row like the others, rename it.")
    return sheet
