"""read: a table from any source, and the DataFrame of what was understood."""

import contextlib
import copy
import itertools
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import errors
from ..keywords import explaining_keywords
from . import cells as cell
from .opening import file_table
from .sheet import SAMPLED_CELLS, Column, Sheet, as_label, is_measured, is_numeric, tidy, without_unit
from .summary_rows import without_totals
from .times import FORMATS, is_clock, is_date, is_winter, packed_order

# Under such a header, 20210125 is a date and 2001/02 a year. Elsewhere they are only so for a fit's `time`.
_TIME = re.compile(r"t|time|date|day|week|month|year", re.I)


def _values(column: pd.Series | pd.Index) -> np.ndarray:
    return (pd.PeriodIndex(column).start_time if isinstance(column.dtype, pd.PeriodDtype) else column).to_numpy()


def _from_frame(source: Any) -> Sheet:
    if isinstance(source, Mapping):
        listed = {name: x if isinstance(x, list) else list(np.atleast_1d(x)) for name, x in source.items()}
        source = pd.DataFrame(listed)
    if isinstance(source, pd.Series) and source.name is not None:
        source = source.to_frame()
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"A table is a path, a DataFrame or a dict of columns, not {type(source).__name__}.")
    # An unnamed index of whole numbers only counts the rows.
    levels = (source.index.get_level_values(i) for i in range(source.index.nlevels) if len(source))
    levels = (x for x in levels if x.name is not None or _values(x[:1]).dtype.kind in "fMm" or is_date(x[0]))
    index = {tidy(level.name or ""): _values(level) for level in levels}
    names, columns = list(map(tidy, source.columns)), [_values(column) for _, column in source.items()]
    known = source.attrs.get("jaxstage", {})
    return Sheet("The table", names, columns, source.index, "row", None, index, **copy.deepcopy(known))


def _blanked(cells: Any, missing: list[str]) -> np.ndarray:
    """A code stands for its number however that is written, so -999 is -999.0 too."""
    words = {word.casefold() for word in missing}
    codes = [value for word in missing for value in list(cell.readings(word).values())[:1]]
    if is_numeric(cells):
        return np.where(np.isin(cells, codes), np.nan, cells)
    column = Column.of(cells)
    is_code = (str(x).casefold() in words or {*codes} >= {*cell.readings(x).values()} > set() for x in column.distinct)
    return column.spread("" if is_blank else x for is_blank, x in zip(is_code, column.distinct))


def read_table(
    source: pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str] | Sheet,
    decimal: str | None = None,
    dates: str | None = None,
    missing: Any = (),
    sheet: str | int | None = None,
) -> Sheet:
    """The keywords are those of `read`."""
    if isinstance(source, Sheet):
        return source
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if dates is not None and not (isinstance(dates, str) and (dates in FORMATS or re.search("%[YyG]", dates))):
        raise ValueError(f"{errors.unknown('order of dates', dates, FORMATS)} Or give a format, such as '%d/%m/%Y'.")

    if isinstance(source, str | os.PathLike):
        table = file_table(Path(source).expanduser(), decimal, sheet)
    else:
        table = _from_frame(source)
    table = replace(table, decimal=decimal, dates=dates or table.dates)
    if codes := [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else list(missing):
        codes = [str(code).strip() for code in codes if code is not None]
        table = replace(table, columns=[_blanked(cells, codes) for cells in table.columns])
    return table if isinstance(source, Mapping) else without_totals(table)


def _as_times(table: Sheet, name: str, first: list[Any]) -> np.ndarray | None:
    """A column that begins with those cells, if it holds dates or readings of a clock."""
    if first and all(map(is_clock, first)):
        return np.round(table.times(name) * 86_400e6).astype("timedelta64[us]")
    if not first or table.dates == "none":
        return None
    is_time, is_packed = _TIME.fullmatch(without_unit(name)), packed_order(first)
    if (all(map(is_date, first)) and (is_time or not all(map(is_winter, first)))) or (is_packed and is_time):
        return table.times(name)
    with contextlib.suppress(ValueError):
        if table.dates and (times := table.times(name)).dtype.kind == "M":
            return times
    return None


def _understood(table: Sheet, name: str) -> np.ndarray:
    """A column as times, or as numbers, or else as it was typed."""
    own = table.cells(name)
    first = [x for x in Column.of(own[:SAMPLED_CELLS]).distinct if not cell.is_missing(x)]
    if (times := _as_times(table, name, first)) is not None:
        table.assumed.update((name, note) for note in table.notes)
        return times
    if is_numeric(own):
        return own
    column = table.column(name)
    if all(map(cell.is_missing_label, column.distinct)):
        return np.full(len(own), np.nan)
    if not is_measured(column.distinct) or (table.dates != "none" and packed_order(first) in ("my", "ym")):
        if len(first) > len(words := [x for x in first if not cell.is_meant_as_number(x)]) * 2 > 0:
            table.assumed[name] = f"It is left as text, since {words[0]!r} is not a number."
        return column.spread(x if x != "" else None for x in column.distinct)
    values, is_limit = table.counts(name)
    if is_limit.any():
        return np.array([f"<{as_label(x)}" if under else x for x, under in zip(values.tolist(), is_limit)], object)
    numbers = np.empty(len(column.distinct))
    numbers[column.codes] = values
    if len(numbers) <= len(values) / 2:
        # Numbers that recur may be the labels of replicates. Then 0.50 must remain so, and 1.1 and 1.10 remain two.
        pairs = sorted(set(zip(map(as_label, numbers.tolist()), map(as_label, column.distinct))))
        if any(a[0] == b[0] != "" for a, b in itertools.pairwise(pairs)):
            return column.spread(column.distinct)
        if typed := {number: text for number, text in dict(pairs[::-1]).items() if number != text}:
            table.typed[name] = typed
    return values.astype(int) if np.all((np.abs(numbers) < 2**53) & (numbers == numbers.round())) else values


@explaining_keywords
def read(
    source: str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any],
    decimal: str | None = None,
    dates: str | None = None,
    missing: Iterable[str | float] | str | float = (),
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table as `fit` and `table` do, to see what they will see, or to settle what its file leaves ambiguous.

    Args:
        source: The path of a file of text, such as CSV, or of an .xlsx, .xls or .ods workbook. Also a DataFrame or a
            dict of columns.
        decimal: The decimal mark, "." or ",". It says what `1,200` and `1.200` are.
        dates: The order of a date's fields: "dmy", "mdy", "ymd", "my", "ym" or "yw" (a year and its week). Also a
            format such as "%d/%m/%Y", or "none" if what looks like a date is not one.
        missing: Words or codes that stand for a missing value, besides `NA` and the like.
        sheet: A workbook's sheet, by name or by position from 0. By default, the one that holds numbers.

    Returns:
        A DataFrame, to pass on in place of the file. Numbers and dates are converted. Labels, and counts such as `<1`,
        stay text.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "counts.csv")
        ...     _ = path.write_text("date;N\\n03/04/2021;950\\n10/04/2021;1.200\\n")
        ...     js.read(path, decimal=",", dates="dmy")
                date     N
        0 2021-04-03   950
        1 2021-04-10  1200
    """
    table, columns = read_table(source, decimal, dates, missing, sheet), {}
    for i, name in enumerate(table.names):  # two may have one name, so each is read as if no other had any
        columns[i] = _understood(replace(table, names=[""] * i + [name], notes=[]), name)
    frame = pd.DataFrame(columns, table.lines if isinstance(table.lines, pd.Index) else None, copy=not table.delimiter)
    frame.columns = table.names
    if known := {key: x for key in ("notes", "dates", "typed", "assumed") if (x := getattr(table, key))}:
        frame.attrs["jaxstage"] = known
    return frame
