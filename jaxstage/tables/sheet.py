"""A table whose columns are found by name and read on demand, so that an unused column cannot get in the way."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import unknown
from . import cells as cell
from .files import read_rows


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

    def find(self, name: Any) -> str:
        found = matching(name, self.names)
        if not found:
            raise ValueError(f"{self.source}: {unknown('column', name, self.names)}")
        if len(found) > 1:
            raise ValueError(f"{self.source}: the header has {len(found)} columns called {name!r}. Rename all but one.")
        return found[0]

    def _cells(self, name: Any) -> Any:
        return self.columns[self.names.index(self.find(name))]

    def complaint(self, name: Any, position: int, cause: str) -> ValueError:
        return ValueError(f"{self.source}, {self.unit} {self.lines[position]}, column {self.find(name)!r}: {cause}")

    def _decimal_marks(self, own: Sequence[Any]) -> set[str]:
        """Settled by the column, or else by the rest of the table, or else by its delimiter."""
        found = cell.decimal_marks(own) or {mark for column in self.columns for mark in cell.decimal_marks(column)}
        if found:
            return found
        has_commas = any(isinstance(text, str) and "," in text for text in own)
        return {"."} if not has_commas else {","} if self.delimiter == ";" else {".", ","}

    def numbers(self, name: Any, complete: bool = False) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        own = self._cells(name)
        if isinstance(own, np.ndarray) and own.dtype.kind in "fiub":
            values = own.astype(float)
        else:
            values = cell.to_numbers(own, self._decimal_marks(own), lambda i, cause: self.complaint(name, i, cause))
        if complete and np.isnan(values).any():
            cause = "the value is missing (NaN). Fill it in, or delete the row."
            raise self.complaint(name, int(np.isnan(values).argmax()), cause)
        return values

    def varies_in_number(self, name: Any) -> bool:
        known = [value for value in self._cells(name) if not cell.is_missing(value)]
        return len(set(known)) > 1 and all(map(cell.looks_numeric, known))

    def times(self, name: Any) -> np.ndarray:
        """A column as floats, or as datetime64 if it holds dates."""
        own = self._cells(name)
        if isinstance(own, np.ndarray) and own.dtype.kind == "m":
            return own / np.timedelta64(1, "D")
        if cell.is_date(next((value for value in own if not cell.is_missing(value)), None)):
            return cell.to_dates(own, lambda i, cause: self.complaint(name, i, cause))
        return self.numbers(name)

    def words(self, name: Any) -> list[str]:
        """A column as labels, with "" where one is missing. 1 and 1.0 are the same label."""
        labels = ("" if cell.is_missing(value) else _tidy(value) for value in self._cells(name))
        return [re.sub(r"^(\d+)[.,]0*$", r"\1", label) for label in labels]


def _from_file(path: Path) -> Sheet:
    (header_line, header), rows, delimiter = read_rows(path)
    rows = [(line, cells) for line, cells in rows if cells != header]  # files that were joined repeat it
    if len(header) > 1:  # a footnote is a line of text alone, after the last row
        while len(rows) > 1 and not any(rows[-1][1][1:]) and _is_prose(rows[-1][1]):
            rows.pop()
    if delimiter and all(len(cells) == len(header) + 1 and cells[0] == str(i) for i, (_, cells) in enumerate(rows, 1)):
        header = ["", *header]  # R's write.table leaves its row numbers unnamed
    width = max(i for i, name in enumerate(header, 1) if name != "")
    for line, cells in rows:
        if delimiter and (any(cells[width:]) or len(cells) < width):
            raise ValueError(
                f"{path.name}, line {line}: there are {len(cells)} cells, but the header on line {header_line} has "
                f"{width}. Write NA for a missing value, and put quotes round a value that holds {delimiter!r}."
            )
    named = [i for i, name in enumerate(header) if name != ""]
    columns = [[cells[i] if i < len(cells) else "" for _, cells in rows] for i in named]
    lines = [line for line, _ in rows]
    return Sheet(
        path.name, [_tidy(header[i]) for i in named], columns, lines, "line" if delimiter else "row", delimiter
    )


def _is_prose(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and not any(map(cell.looks_numeric, cells)) and not cell.is_date(cells[0])


def read_table(source: pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]) -> Sheet:
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser())
    if isinstance(source, Mapping):
        source = pd.DataFrame({name: list(np.atleast_1d(values)) for name, values in source.items()})
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"A table is a path, a DataFrame or a dict of columns, not {type(source).__name__}.")
    columns = [column.to_numpy() for _, column in source.items()]
    return Sheet("The table", [_tidy(name) for name in source.columns], columns, source.index, "row")
