"""A table whose columns are found by name and read on demand, so that an unused column cannot get in the way."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import unknown
from . import cells as cell
from .layout import Row
from .times import to_dates, to_times

_MONTH = re.compile(r"months?|mon?|m|mm|monat|mois|mes|mese|maand")
# So many distinct cells of a column tell what kind it is, and how it writes decimals.
SAMPLED_CELLS = 1000


def tidy(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def without_unit(name: Any) -> str:
    """An index, as in N[2], is no unit."""
    return re.sub(r"\s*(?!\[[\d, ]+\])[(\[].*[)\]]$", "", tidy(name))


def matching(name: Any, candidates: Iterable[str]) -> list[str]:
    """The candidates that `name` may mean: exactly, or but for letter case, or but for a unit in brackets."""
    wanted, listed = tidy(name), list(candidates)
    return (
        [c for c in listed if tidy(c) == wanted]
        or [c for c in listed if tidy(c).casefold() == wanted.casefold()]
        or [c for c in listed if without_unit(c).casefold() == wanted.casefold()]
    )


def as_label(value: Any) -> str:
    """Of a replicate, with "" if it is missing. 1 and 1.0 are the same label, but 1,000 is another."""
    if cell.is_missing_label(value):
        return ""
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return re.sub(r"^(\d+)[.,]0?0?$", r"\1", tidy(value))


def is_numeric(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub"


class Column(NamedTuple):
    """Each distinct cell is read once. The rows hold `distinct[codes]`."""

    distinct: list[Any]  # in the order in which they first appear
    codes: np.ndarray

    @staticmethod
    def of(cells: Any) -> "Column":
        codes, distinct = pd.factorize(cells)
        if len(codes) and codes.min() < 0:  # NaN is wanted among them, which takes pandas twice as long
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        listed = distinct.tolist() if distinct.dtype.kind not in "Mm" else list(distinct)
        return Column([x.strip() if isinstance(x, str) else x for x in listed], codes)

    def spread(self, values: Iterable[Any]) -> np.ndarray:
        """From a value for each distinct cell to one for each row."""
        return np.fromiter(values, object, len(self.distinct))[self.codes]


@dataclass(frozen=True)
class Sheet:
    """Columns of raw cells, and where each row came from."""

    source: str
    names: list[str]
    columns: list[np.ndarray]
    lines: Sequence[Any]
    unit: str = "line"
    delimiter: str | None = None
    index: dict[str, Any] = field(default_factory=dict)  # a DataFrame's, by level; "" is an unnamed one of times
    notes: list[str] = field(default_factory=list)  # what has had to be assumed in reading it
    witnesses: Sequence[str] = ()  # some cells as typed of the columns that are numbers already
    decimal: str | None = None  # these two are read's keywords
    dates: str | None = None
    # By column, what a frame of read's recalls of its file: the labels that became numbers, and what was assumed.
    typed: dict[str, dict[str, str]] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    _factored: dict[str, Column] = field(default_factory=dict, init=False)

    @staticmethod
    def of_rows(source: str, header: list[Any], rows: list[Row], delimiter: str | None) -> "Sheet":
        """A column with no name is left out."""
        named = {i: tidy(x if isinstance(x, str) else as_label(x)) for i, x in enumerate(header) if x != ""}
        columns = [np.array([row.cells[i] if i < len(row.cells) else "" for row in rows], object) for i in named]
        lines = [row.line for row in rows]
        return Sheet(source, list(named.values()), columns, lines, "line" if delimiter else "row", delimiter)

    def find(self, name: Any) -> str:
        found = matching(name, self.names)
        if not found:
            raise ValueError(f"{self.source}: {unknown('column', name, self.names)}")
        if len(found) > 1:
            raise ValueError(f"{self.source}: the header has {len(found)} columns called {name!r}. Rename all but one.")
        return found[0]

    def cells(self, name: Any) -> Any:
        return self.columns[self.names.index(self.find(name))]

    def column(self, name: Any) -> Column:
        if (name := self.find(name)) not in self._factored:
            self._factored[name] = Column.of(self.cells(name))
        return self._factored[name]

    def complaint(self, name: Any, position: int, cause: str) -> ValueError:
        return ValueError(f"{self.source}, {self.unit} {self.lines[position]}, column {self.find(name)!r}: {cause}")

    def _complaining(self, name: Any, column: Column) -> cell.Complaint:
        return lambda i, cause: self.complaint(name, int(np.argmax(column.codes == i)), cause)

    def with_column(self, name: str, cells: Any) -> "Sheet":
        cells = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
        return replace(self, names=[*self.names, name], columns=[*self.columns, cells])

    def rows(self, chosen: np.ndarray | slice) -> "Sheet":
        """With only the rows at those positions, which may repeat."""
        lines = self.lines[chosen] if isinstance(chosen, slice) else [self.lines[i] for i in chosen]
        index = {name: level[chosen] for name, level in self.index.items()}
        return replace(self, columns=[cells[chosen] for cells in self.columns], lines=lines, index=index)

    def marks(self, own: list[Any]) -> set[str]:
        """The decimal marks that a column with these cells may use."""
        texts = (cells[:SAMPLED_CELLS] for cells in self.columns if not is_numeric(cells))
        others = (x.strip() for x in itertools.chain(self.witnesses, *texts) if isinstance(x, str))
        return cell.decimal_marks(own, others, self.delimiter, self.decimal)

    def _as_numbers(self, name: Any, column: Column) -> np.ndarray:
        return cell.to_numbers(column.distinct, self.marks(column.distinct), self._complaining(name, column))

    def numbers(self, name: Any, complete: bool = False) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        if is_numeric(own := self.cells(name)):
            values = own.astype(float, copy=False)
        else:
            values = self._as_numbers(name, column := self.column(name))[column.codes]
        if complete and np.isnan(values).any():
            cause = "the value is missing (NaN). Fill it in, or delete the row."
            raise self.complaint(name, int(np.isnan(values).argmax()), cause)
        return values

    def counts(self, name: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same, where `<1` is 1, and the mask of such values, which are detection limits."""
        if is_numeric(own := self.cells(name)):
            return own.astype(float), np.zeros(len(own), bool)
        distinct, codes = self.column(name)
        values = self._as_numbers(name, Column(list(map(cell.without_limit_sign, distinct)), codes))
        return values[codes], np.array(list(map(cell.is_below_limit, distinct)), bool)[codes]

    def varies_in_number(self, name: Any) -> bool:
        """Whether it may hold measurements. One that is mostly numbers does, whatever else has strayed into it."""
        column = self.column(name)
        known = column.spread(np.nan if cell.is_missing(x) else cell.is_meant_as_number(x) for x in column.distinct)
        return sum(not cell.is_missing(x) for x in column.distinct) > 1 and np.nanmean(known.astype(float)) > 0.5

    def times(self, name: Any) -> np.ndarray:
        """A column as floats, or as datetime64 if it holds dates. Several columns hold a date's parts."""
        if isinstance(name, list | tuple):
            return self._with_date(*name).times(name[1])
        own, note = self.cells(name), self.assumed.get(self.find(name))
        if own.dtype.kind != "M":
            column = self.column(name)
            complain = self._complaining(name, column)
            read = to_times(*column, lambda: self._as_numbers(name, column), self.dates, complain)
            own, note = read.stamps[column.codes], note or read.note
        if note and note not in self.notes:
            self.notes.append(note)
        return own.astype("datetime64[s]", copy=False) if own.dtype.kind == "M" else own

    def _with_date(self, year: Any, within: Any, *day: Any) -> "Sheet":
        """A table of the one column `within`, which now holds the whole date."""
        unit = without_unit(self.find(within)).casefold()
        if not unit.endswith("week") and not day and not _MONTH.fullmatch(unit):
            raise ValueError(f"{self.source}: {within!r} may hold months or weeks. Call it Month or Week.")
        rows = zip(*map(self.words, (year, within, *day)))
        column = Column.of(np.array(["" if any(map(cell.is_missing, row)) else " ".join(row) for row in rows], object))
        order = "yw" if unit.endswith("week") else "ymd" if day else "ym"
        complain = self._complaining(within, column)
        cause = "{} is not a date. Give a year of four digits, then its month or week, then any day."
        stamps, note = to_dates(column.distinct, order, lambda i, _: complain(i, cause.format(column.distinct[i])))
        name = self.find(within)
        return replace(self, names=[name], columns=[stamps[column.codes]], assumed={name: note})

    def words(self, name: Any) -> list[str]:
        """A column as the labels of replicates."""
        column, typed = self.column(name), self.typed.get(self.find(name), {})
        return column.spread(typed.get(label, label) for label in map(as_label, column.distinct)).tolist()

    def labels(self, name: Any) -> np.ndarray | None:
        """A column's cells as they were typed, if it names the rows: if it is not `is_measured`."""
        if is_numeric(own := self.cells(name)):
            return np.full(len(own), "", object) if np.isnan(own).all() else None
        column = self.column(name)
        if is_measured(column.distinct) and not any(map(cell.is_below_limit, column.distinct)):
            return None
        return column.spread(x if isinstance(x, str) else as_label(x) for x in column.distinct)


def is_measured(cells: list[Any]) -> bool:
    """Whether they are all numbers or missing, with at least one number, and none such as 007."""
    are_numbers = all(cell.is_missing(x) or cell.is_meant_as_number(x) for x in cells)
    return (
        are_numbers and not all(map(cell.is_missing, cells)) and not any(re.fullmatch(r"0\d+", str(x)) for x in cells)
    )
