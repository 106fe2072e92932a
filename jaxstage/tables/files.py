"""From a file to rows of cells: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from .cells import is_missing, looks_numeric

Row = tuple[int, list[Any]]  # a line number and its cells
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_DELIMITERS = "\t;,|"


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


def _trimmed(cells: list[Any]) -> list[Any]:
    return ["" if cell is None else cell.strip() if isinstance(cell, str) else cell for cell in cells]


def _is_content(cells: list[Any]) -> bool:
    is_comment = bool(cells) and isinstance(cells[0], str) and cells[0].startswith("#") and not is_missing(cells[0])
    is_units = all(isinstance(cell, str) and re.fullmatch(r"-?|[(\[].*[)\]]", cell) for cell in cells)  # or is empty
    return not (is_comment or is_units)


def _parse(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, cells) for cells in map(_trimmed, reader) if _is_content(cells)]


def _text_rows(text: str) -> tuple[list[Row], str]:
    lines = io.StringIO(text.replace("\ufeff", ""), newline=None).readlines()
    # A comment may hold an unpaired quote, which would swallow the lines after it.
    lines = ["\n" if re.match(r"\s*(#(?!N/A)|sep=.\s*$)", line) else line for line in lines]

    def fit(delimiter: str) -> tuple[bool, bool, float]:
        rows = [cells for _, cells in _parse(lines[:500], delimiter)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        first = next((cells for cells in rows if len(cells) >= width), [])
        # Decimal commas also split lines evenly, but they leave no header of that width.
        return width > 1 and not all(map(looks_numeric, first)), count > len(rows) / 2, count * (delimiter != ",")

    delimiter = max(_DELIMITERS, key=fit)
    if fit(delimiter)[0]:
        return _parse(lines, delimiter), delimiter
    rows = _parse(lines, "\t")
    if rows and len(words := rows[-1][1][0].split()) > 1 and any(map(looks_numeric, words)):
        return _parse([line.strip() for line in lines], " "), " "
    return rows, "\t"


def _workbook_rows(path: Path) -> list[Row]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True)
    sheets = {
        sheet.title: [(i, cells) for i, row in enumerate(sheet.values, 1) if _is_content(cells := _trimmed(list(row)))]
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    tables = {name: rows for name, rows in sheets.items() if any(any(map(looks_numeric, cells)) for _, cells in rows)}
    if len(tables) > 1:
        raise ValueError(
            f"{path.name} has numbers on several sheets ({', '.join(tables)}). Save the one you mean as its own file, "
            "or pass pandas.read_excel(path, sheet_name=...)."
        )
    return next(iter(tables.values()), [])


def _filled(cells: list[Any]) -> int:
    return sum(cell != "" for cell in cells)


def _header_position(name: str, rows: list[Row]) -> int:
    """Titles come first, then the header, and then the first line that holds a number."""
    widest = max(_filled(cells) for _, cells in rows[:200])
    for position, (line, cells) in enumerate(rows):
        is_note = _filled(cells) <= widest / 2 and not any(_filled(above) >= widest - 1 for _, above in rows[:position])
        if any(map(looks_numeric, cells)) and not is_note:
            if not position:
                raise ValueError(f"{name}, line {line}: numbers come before any header. Add a line of column names.")
            return max(range(position), key=lambda i: (_filled(rows[i][1]), i))
    return max(range(len(rows)), key=lambda i: _filled(rows[i][1]))


def read_rows(path: Path) -> tuple[Row, list[Row], str | None]:
    """The header, the rows under it, and the delimiter, which a workbook lacks."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and the folder you are in.")
    data, delimiter = path.read_bytes(), None
    try:
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path.name} is an old Excel workbook. Save it as .xlsx or as CSV.")
        if data.startswith(b"PK\x03\x04"):
            rows = _workbook_rows(path)
        else:
            rows, delimiter = _text_rows(_decode(data))
    except (zipfile.BadZipFile, KeyError, UnicodeDecodeError, csv.Error, OSError) as cause:
        raise ValueError(f"{path.name} is damaged, or is not a table ({cause}). Save it as CSV or .xlsx.") from cause
    position = _header_position(path.name, rows) if rows else 0
    if len(rows) < position + 2:
        raise ValueError(f"{path.name} has no rows of data. It needs a line of column names, and then the rows.")
    return rows[position], rows[position + 1 :], delimiter
