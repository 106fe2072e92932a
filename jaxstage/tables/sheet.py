"""A table whose columns are found by name and read on demand, so that an unused column cannot get in the way."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import unknown
from . import cells as cell
from .files import read_rows
from .layout import table_in
from .times import from_parts, is_date, to_times

_MONTH = re.compile(r"months?|mon?|m|mm|monat|mois|mes|mese|maand")


def _tidy(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", name).casefold()


def matching(name: Any, candidates: Iterable[str]) -> list[str]:
    """The candidates that `name` may mean: exactly, or but for letter case, or but for a unit in brackets."""
    wanted, listed = _tidy(name), list(candidates)
    return (
        [c for c in listed if _tidy(c) == wanted]
        or [c for c in listed if _tidy(c).casefold() == wanted.casefold()]
        or [c for c in listed if _without_unit(_tidy(c)) == wanted.casefold()]
    )


@dataclass(frozen=True)
class Sheet:
    """Columns of raw cells, and where each row came from."""

    source: str
    names: list[str]
    columns: list[Any]
    lines: Sequence[Any]
    unit: str = "line"
    delimiter: str | None = None
    index: dict[str, Any] = field(default_factory=dict)  # a DataFrame's, by level; "" is an unnamed one of times
    notes: list[str] = field(default_factory=list)  # what has had to be assumed in reading it

    def find(self, name: Any) -> str:
        found = matching(name, self.names)
        if not found:
            raise ValueError(f"{self.source}: {unknown('column', name, self.names)}")
        if len(found) > 1:
            raise ValueError(f"{self.source}: the header has {len(found)} columns called {name!r}. Rename all but one.")
        return found[0]

    def cells(self, name: Any) -> Any:
        return self.columns[self.names.index(self.find(name))]

    def complaint(self, name: Any, position: int, cause: str) -> ValueError:
        return ValueError(f"{self.source}, {self.unit} {self.lines[position]}, column {self.find(name)!r}: {cause}")

    def with_column(self, name: str, cells: Any) -> "Sheet":
        return replace(self, names=[*self.names, name], columns=[*self.columns, cells])

    def rows(self, chosen: np.ndarray) -> "Sheet":
        """With only the rows at those positions, which may repeat."""
        columns = [x[chosen] if isinstance(x, np.ndarray) else [x[i] for i in chosen] for x in self.columns]
        return replace(self, columns=columns, lines=[self.lines[i] for i in chosen], index={})

    def _decimal_marks(self, own: Sequence[Any]) -> set[str]:
        """Settled by the column, or else by the rest of the table, or else by its delimiter."""
        found = cell.decimal_marks(own) or {mark for column in self.columns for mark in cell.decimal_marks(column)}
        if found:
            return found
        if any(isinstance(text, str) and "," in text for text in own):
            return {","} if self.delimiter == ";" else {".", ","}
        return {".", ","} if cell.may_group_with_points(own, self.delimiter) else {"."}

    def _as_numbers(self, name: Any, own: Any) -> np.ndarray:
        if isinstance(own, np.ndarray) and own.dtype.kind in "fiub":
            return own.astype(float)
        return cell.to_numbers(own, self._decimal_marks(own), partial(self.complaint, name))

    def numbers(self, name: Any, complete: bool = False) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        values = self._as_numbers(name, self.cells(name))
        if complete and np.isnan(values).any():
            cause = "the value is missing (NaN). Fill it in, or delete the row."
            raise self.complaint(name, int(np.isnan(values).argmax()), cause)
        return values

    def counts(self, name: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same, where `<1` is 1, and the mask of such values, which are detection limits."""
        own = self.cells(name)
        if isinstance(own, np.ndarray) and own.dtype.kind in "fiub":
            return own.astype(float), np.zeros(len(own), bool)
        is_limit = np.array([cell.is_below_limit(value) for value in own], bool)
        return self._as_numbers(name, [cell.without_limit_sign(value) for value in own]), is_limit

    def varies_in_number(self, name: Any) -> bool:
        """Whether it may hold measurements. One that is mostly numbers does, whatever else has strayed into it."""
        known = [cell.without_limit_sign(value) for value in self.cells(name) if not cell.is_missing(value)]
        return len(set(known)) > 1 and sum(map(cell.looks_numeric, known)) > len(known) / 2

    def is_text(self, name: Any) -> bool:
        known = [value for value in self.cells(name) if not cell.is_missing(value)]
        return bool(known) and all(
            isinstance(x, str) and not cell.looks_numeric(x) and not cell.is_spreadsheet_error(x) for x in known
        )

    def times(self, name: Any) -> np.ndarray:
        """A column as floats, or as datetime64 if it holds dates. Several columns hold a date's parts."""
        if isinstance(name, list | tuple):
            is_weekly = _without_unit(self.find(name[1])).endswith("week")
            if not is_weekly and len(name) == 2 and not _MONTH.fullmatch(_without_unit(self.find(name[1]))):
                raise ValueError(f"{self.source}: {name[1]!r} may hold months or weeks. Call it Month or Week.")
            return from_parts([self.words(part) for part in name], is_weekly, partial(self.complaint, name[1]))
        stamps, note = to_times(self.cells(name), partial(self.numbers, name), partial(self.complaint, name))
        if note and note not in self.notes:
            self.notes.append(note)
        return stamps

    def words(self, name: Any) -> list[str]:
        """A column as labels, with "" where one is missing. 1 and 1.0 are the same label."""
        return [as_label(value) for value in self.cells(name)]


def as_label(value: Any) -> str:
    return "" if cell.is_missing_label(value) else re.sub(r"^(\d+)[.,]0*$", r"\1", _tidy(value))


def _from_file(path: Path) -> Sheet:
    rows, delimiter = read_rows(path)
    header, rows = table_in(path.name, rows, delimiter)
    named = [i for i, name in enumerate(header) if name != ""]
    columns = [[row.cells[i] if i < len(row.cells) else "" for row in rows] for i in named]
    names, lines = [_tidy(header[i]) for i in named], [row.line for row in rows]
    return Sheet(path.name, names, columns, lines, "line" if delimiter else "row", delimiter)


def _index_levels(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """An unnamed index of whole numbers only counts the rows."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    kept = (level for level in levels if level.name is not None or level.dtype.kind in "fMm" or is_date(level[0]))
    return {_tidy(level.name or ""): level.to_numpy() for level in kept} if len(frame) else {}


def read_table(source: pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]) -> Sheet:
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser())
    if isinstance(source, Mapping):
        source = pd.DataFrame({name: list(np.atleast_1d(values)) for name, values in source.items()})
    if isinstance(source, pd.Series) and source.name is not None:
        source = source.to_frame()
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"A table is a path, a DataFrame or a dict of columns, not {type(source).__name__}.")
    names, columns = [_tidy(name) for name in source.columns], [column.to_numpy() for _, column in source.items()]
    return Sheet("The table", names, columns, source.index, "row", index=_index_levels(source))
