"""From a file to rows of cells: its encoding, its delimiter, and its comments."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from .cells import is_missing, looks_numeric

# In bytes, once unpacked. Its cells then take some gigabytes as Python's objects.
LARGEST_FILE = 200_000_000
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_DELIMITERS = "\t;,|"
# The delimiter is told from so many lines.
_SAMPLED_LINES = 500


class Row(NamedTuple):
    line: int
    cells: list[Any]
    is_quoted: bool = False  # whether its line begins with a quotation mark

    @property
    def has_hash(self) -> bool:
        """Such a row is a comment, unless it proves to be the header or to hold data."""
        first = self.cells[0]
        return isinstance(first, str) and first.startswith("#") and not is_missing(first) and not self.is_quoted

    @property
    def filled(self) -> int:
        return sum(cell != "" for cell in self.cells)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) / 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _trimmed(cells: Iterable[Any]) -> list[Any]:
    return ["" if cell is None else cell.strip() if isinstance(cell, str) else cell for cell in cells]


def _is_content(cells: list[Any]) -> bool:
    """An empty row is not, and nor is one of units in brackets."""
    return not all(isinstance(cell, str) and re.fullmatch(r"-?|[(\[].*[)\]]", cell) for cell in cells)


def _parse(lines: list[str], delimiter: str) -> list[Row]:
    # A comment may hold an unpaired quote, which would swallow the lines after it.
    lines = [line.replace('"', "") if line.lstrip().startswith("#") and line.count('"') % 2 else line for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, cells) for cells in map(_trimmed, reader) if _is_content(cells))
    return [Row(line, cells, lines[line - 1].startswith('"')) for line, cells in rows]


def _text_rows(text: str) -> tuple[list[Row], str]:
    lines = io.StringIO(text.replace("\ufeff", ""), newline=None).readlines()
    lines = ["\n" if re.match(r"\s*sep=.\s*$", line) else line for line in lines]

    def fit(delimiter: str) -> tuple[bool, bool, float]:
        every = _parse(lines[:_SAMPLED_LINES], delimiter)
        rows = [row.cells for row in every if not row.has_hash]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        first = next(
            (row.cells for row in every if len(row.cells) == width or (not row.has_hash and len(row.cells) > width)), []
        )
        # Decimal commas also split lines evenly, but they leave no header of that width.
        return width > 1 and not all(map(looks_numeric, first)), count > len(rows) / 2, count * (delimiter != ",")

    delimiter = max(_DELIMITERS, key=fit)
    if fit(delimiter)[0]:
        return _parse(lines, delimiter), delimiter
    rows = _parse(lines, "\t")
    plain = [row for row in rows if not row.has_hash]
    for delimiter in ",;":  # most rows have more cells than the header, which is for `layout` to refuse
        if plain and not looks_numeric(plain[0].cells[0]) and all(delimiter in row.cells[0] for row in plain):
            return _parse(lines, delimiter), delimiter
    last = (plain if len(plain) > 1 else rows)[-1].cells if rows else [""]
    if len(words := last[0].split()) > 1 and any(map(looks_numeric, words)):
        return _parse([line.strip() for line in lines], " "), " "
    return rows, "\t"


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # or every row would be padded to the farthest cell that has a format
    rows = []
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if filled := len(cells) - cells.count(None):
            end = 0
            while filled:
                filled -= cells[end] is not None
                end += 1
            rows.append(Row(line, _trimmed(cells[:end])))
    return [row for row in rows if _is_content(row.cells)]


def _sheets(data: io.BytesIO, with_formulas: bool) -> dict[str, list[Row]]:
    import openpyxl

    book = openpyxl.load_workbook(data, read_only=True, data_only=not with_formulas)
    return {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _workbook_rows(path: Path) -> list[Row]:
    data = io.BytesIO(path.read_bytes())
    _check_size(path, sum(part.file_size for part in zipfile.ZipFile(data).infolist()))
    sheets = _sheets(data, with_formulas=True)
    # A workbook that a program wrote has no values for its formulas. They then stay as text, and so are refused.
    filled = [cell for rows in sheets.values() for row in rows for cell in row.cells if cell != ""]
    if formulas := sum(map(_is_formula, filled)):
        values = _sheets(data, with_formulas=False)
        if sum(row.filled for rows in values.values() for row in rows) > len(filled) - formulas:
            sheets = values
    tables = {name: rows for name, rows in sheets.items() if any(any(map(looks_numeric, row.cells)) for row in rows)}
    if len(tables) > 1:
        raise ValueError(
            f"{path.name} has numbers on several sheets ({', '.join(tables)}). Save the one you mean as its own file, "
            "or pass pandas.read_excel(path, sheet_name=...)."
        )
    return next(iter(tables.values()), [])


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"{path.name} holds {size / 1e6:,.0f} MB, and the most that can be read is {LARGEST_FILE / 1e6:,.0f} MB. "
            "Save only the rows and columns that you need, or read it with pandas and pass the DataFrame."
        )


def read_rows(path: Path) -> tuple[list[Row], str | None]:
    """Those that are not empty, and the delimiter, which a workbook lacks."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and the folder you are in.")
    _check_size(path, path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old Excel workbook. Save it as .xlsx or as CSV.")
    try:
        return (_workbook_rows(path), None) if data.startswith(b"PK\x03\x04") else _text_rows(_decode(data))
    except (zipfile.BadZipFile, KeyError, UnicodeDecodeError, csv.Error, OSError, SyntaxError) as cause:
        raise ValueError(f"{path.name} is damaged, or is not a table ({cause}). Save it as CSV or .xlsx.") from cause
