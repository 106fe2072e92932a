"""Tells a file's header and its rows of data from its titles, comments, units and footnotes."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from . import cells as cell
from .times import is_clock, is_date

# The width of a table is told from so many rows.
_SAMPLED_ROWS = 200
_UNIT = re.compile(
    r"-?|.*[/%°µ].*|.*\bper\b.*|s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?|wk|weeks?|months?|y|yr|years?"
    r"|[mck]?m[23²³]?|[mk]?g|m?l|t|tonnes|ha|ind\.?|individuals|cells|counts?|number|no\.?",
    re.IGNORECASE,
)
# Whole numbers in this range that head columns are years. Other times must be three or more, to tell them from data.
_YEARS, _FEWEST_TIMES_ACROSS = (1000, 2999), 3


class Row(NamedTuple):
    line: int
    cells: list[Any]
    is_quoted: bool = False  # whether its line begins with a quotation mark

    @property
    def has_hash(self) -> bool:
        """Such a row is a comment, unless it proves to be the header or to hold data."""
        return str(self.cells[0]).startswith("#") and not cell.is_missing(self.cells[0]) and not self.is_quoted

    @property
    def filled(self) -> int:
        return sum(value != "" for value in self.cells)


def rows_of(lines: Iterable[tuple[int, list[Any], bool]]) -> list[Row]:
    """With their cells trimmed, and without those that are empty or hold only units in brackets."""
    rows = (Row(line, [x.strip() if isinstance(x, str) else x for x in cells], quoted) for line, cells, quoted in lines)
    return [row for row in rows if not all(re.fullmatch(r"-?|[(\[].*[)\]]|```\w*", str(x)) for x in row.cells)]


def _is_datum(value: Any) -> bool:
    # A title may be "March 2021", so here a date must begin with a digit.
    return cell.is_meant_as_number(value) or is_clock(value) or (is_date(value) and str(value)[0].isdigit())


def _holds_data(row: Row) -> bool:
    return any(map(_is_datum, row.cells))


def _names_a_column_of_data(row: Row, later: list[Row]) -> bool:
    """Whether it has a word where the rows under it have numbers, as a header does even if some names are numbers."""

    def is_over_data(i: int) -> bool:
        below = [other.cells[i] for other in later if i < len(other.cells) and not cell.is_missing(other.cells[i])]
        return bool(below) and all(map(_is_datum, below))

    return any(
        not _is_datum(name) and not cell.is_missing(name) and is_over_data(i) for i, name in enumerate(row.cells)
    )


def _has_times_across(row: Row) -> bool:
    times = [name for name in row.cells if _is_datum(name)]
    if _is_datum(row.cells[0]) or len(times) < 2:
        return False
    if all(map(is_date, times)):
        return True
    if not all(re.fullmatch(r"\d+(\.\d+)?", str(time)) for time in times):
        return False
    numbers = list(map(float, times))
    are_years = all(_YEARS[0] <= x <= _YEARS[1] and x % 1 == 0 for x in numbers)
    return all(a < b for a, b in itertools.pairwise(numbers)) and (are_years or len(times) >= _FEWEST_TIMES_ACROSS)


def _first_data(rows: list[Row]) -> int:
    """The position of the first row that holds a number or a date, and is no note."""
    widest = max(row.filled for row in rows[:_SAMPLED_ROWS])
    is_under_header = False
    for position, row in enumerate(rows):
        if _holds_data(row) and (row.filled > widest / 2 or is_under_header):
            return position
        is_under_header |= row.filled >= widest - 1
    return len(rows)


def _commented_header(rows: list[Row], first: Row) -> Row | None:
    """The comment just above the first row, if it has a name for each column."""
    above = [row for row in rows if row.line < first.line and not _holds_data(row)]
    if not above:
        return None
    line, (mark, *names), _ = above[-1]
    for cells in ([mark.lstrip("# ") or mark, *names], names if not mark.strip("#") else []):
        if len(cells) == len(first.cells):
            return Row(line, cells)
    return None


def _header(name: str, rows: list[Row]) -> tuple[Row, int]:
    """Also the last line of the heading, which may be one of units."""
    plain = [row for row in rows if not row.has_hash] or rows
    position = _first_data(plain)
    above = plain[:position]
    if position < len(plain):
        first, later = plain[position], plain[position + 1 :][:_SAMPLED_ROWS]
        if not any(row.filled >= first.filled - 1 and row.filled >= min(2, first.filled) for row in above):
            commented = _commented_header([row for row in rows if row.has_hash], first)
            if _names_a_column_of_data(first, later) or (not commented and _has_times_across(first)):
                return first, first.line
            if commented and not above:
                return commented, commented.line
        if not above:
            raise ValueError(f"{name}, line {first.line}: numbers come before any header. Add a line of column names.")

    # A first row of data may hold nothing but labels and marks of missing values.
    above = [row for row in above if not any(x and cell.is_missing_label(x) for x in row.cells[1:])] or above
    header = max(reversed(above), key=lambda row: row.filled)
    if len(above) > 1 and all(_UNIT.fullmatch(str(x)) for x in above[-1].cells) and above[-2].filled >= header.filled:
        return above[-2], above[-1].line
    return header, header.line


def _is_comment(row: Row, width: int) -> bool:
    """A row whose label begins with # has a cell for each column, and some are data."""
    if not row.has_hash or _is_datum(row.cells[0]):
        return False
    has_values = any(_is_datum(x) or (x != "" and cell.is_missing(x)) for x in row.cells[1:])
    return not (has_values and len(row.cells) >= width and not any(row.cells[width:]))


def _is_footnote(row: Row) -> bool:
    """A line of words alone. One of numbers has lost its delimiters."""
    first, *others = row.cells
    return (
        isinstance(first, str)
        and not _is_datum(first)
        and not all(map(_is_datum, first.split()))
        and all(x == "" for x in others)
    )


def _has_row_names(header: Row, rows: list[Row]) -> bool:
    """R's write.table leaves them unnamed. They are in quotes, or else count from 1."""
    if not all(len(row.cells) == len(header.cells) + 1 for row in rows):
        return False
    are_quoted = header.is_quoted and all(row.is_quoted for row in rows) and any(row.cells[-1] for row in rows)
    return are_quoted or all(row.cells[0] == str(i) for i, row in enumerate(rows, 1))


def table_in(name: str, rows: list[Row], delimiter: str | None) -> tuple[list[Any], list[Row]]:
    """The columns' names, with "" for one that has none, and the rows of data."""
    no_rows = ValueError(f"{name} has no rows of data. It needs a line of column names, and then the rows.")
    if not rows:
        raise no_rows
    header, last_line = _header(name, rows)
    width = max(i for i, column in enumerate(header.cells, 1) if column != "")
    least_width = width if delimiter else 2  # a workbook's row ends with its last value
    rows = [row for row in rows if row.line > last_line and row.cells != header.cells]  # joined files repeat it
    rows = [row for row in rows if not _is_comment(row, width) or not _is_comment(row, least_width)]
    while width > 1 and len(rows) > 1 and _is_footnote(rows[-1]):
        rows.pop()
    if not rows:
        raise no_rows

    names = header.cells
    if delimiter and _has_row_names(header, rows):
        names, width = ["", *names], width + 1
    for line, cells, _ in rows if delimiter else ():
        if width > 1 and any(part.count(str(delimiter)) >= width - 1 for x in cells for part in x.split("\n")[1:]):
            raise ValueError(
                f"{name}, line {line}: a quotation mark above it has made one cell of several rows. "
                "Take out any that stands alone, as a ditto mark does."
            )
        if any(cells[width:]) or len(cells) < width:
            raise ValueError(
                f"{name}, line {line}: there are {len(cells)} cells, but the header on line {header.line} has "
                f"{width}. Write NA for a missing value, and put quotes round a value that holds {delimiter!r}."
            )
    return names, rows
