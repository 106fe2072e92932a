"""From a workbook to columns of cells, as its spreadsheet shows them."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from ..errors import unknown
from .cells import CellFormula, looks_numeric
from .layout import Row, rows_of, table_in
from .sheet import Sheet

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

Mark = tuple[int, int, int, str]  # a cell's row and column from 0, the rows that it is merged over, and its formula


def _ods_marks(content: bytes, title: str) -> Iterator[Mark]:
    table = next(x for x in ElementTree.fromstring(content).iter(f"{_ODS}table") if x.get(f"{_ODS}name") == title)
    row = 0
    for cells in table.iter(f"{_ODS}table-row"):
        column = 0
        for cell in cells:
            formula = cell.get(f"{_ODS}formula", "").removeprefix("of:")
            yield row, column, int(cell.get(f"{_ODS}number-rows-spanned", 1)), formula
            column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
        row += int(cells.get(f"{_ODS}number-rows-repeated", 1))


def _xlsx_marks(data: bytes, title: str) -> Iterator[Mark]:
    import openpyxl

    sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    sheet.reset_dimensions()  # or every row would be padded to the farthest cell that has a format
    for cell in (cell for cells in sheet.iter_rows() for cell in cells if cell.data_type == "f"):
        yield cell.row - 1, cell.column - 1, 1, str(getattr(cell.value, "text", cell.value))


def _rows(book: Any, title: str, data: bytes, parts: dict[str, bytes]) -> list[Row]:
    """A merged cell's value is in each of its rows, and a formula that was never calculated is no empty cell."""
    is_ods = "content.xml" in parts
    sheet = book.get_sheet_by_name(title, load_merged_cells=not is_ods)
    grid = sheet.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
    cells = {(i, j): getattr(x, "value", x) for i, row in enumerate(grid) for j, x in enumerate(row) if x is not None}
    merged = [] if is_ods else [(top, left, low - top + 1, "") for (top, left), (low, _) in sheet.merged_cell_ranges]
    # A program that cannot calculate writes no value for a formula, or 0 and a request for the spreadsheet to do it.
    has_zeros = b"fullCalcOnLoad" in parts.get("xl/workbook.xml", b"")
    is_doubtful = any(re.search(rb"</(\w+:)?f>(?!\s*<(\w+:)?v>(?!0?<))", part) for part in parts.values())
    marks = list(_ods_marks(parts["content.xml"], title) if is_ods else _xlsx_marks(data, title) if is_doubtful else ())
    has_zeros &= not any(cells.get((row, column)) for row, column, _, formula in marks if formula)
    for row, column, height, formula in (*marks, *merged):
        if formula and (has_zeros or (row, column) not in cells):
            cells[row, column] = CellFormula(formula)
        if (row, column) in cells:
            cells.update({(i, column): cells[row, column] for i in range(row + 1, min(row + height, len(grid)))})
    rows: dict[int, list[Any]] = {}
    margin = min((column for _, column in cells), default=0)
    for (row, column), value in sorted(cells.items()):
        own = rows.setdefault(row + 1, [])
        own += [*[""] * (column - margin - len(own)), value]
    return rows_of((line, own, False) for line, own in rows.items())


def workbook_table(name: str, data: bytes, parts: dict[str, bytes], wanted: str | int | None) -> Sheet:
    """`parts` are the files that are zipped in it."""
    from python_calamine import CalamineError, SheetTypeEnum, SheetVisibleEnum, load_workbook

    try:
        book = load_workbook(io.BytesIO(data))
        grids = (x for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet)  # and not charts
        shown = {x.name: x.visible == SheetVisibleEnum.Visible for x in grids}
        titles = [title for title, is_shown in shown.items() if is_shown]
        if wanted is not None:
            titles = [x for i, x in enumerate(shown) if wanted in (i, x)]
            if not titles:
                raise ValueError(f"{name}: {unknown('sheet', wanted, shown)}")
        sheets = {title: _rows(book, title, data, parts) for title in titles}
    except CalamineError as cause:
        raise csv.Error(cause) from cause
    tables = {title: rows for title, rows in sheets.items() if any(any(map(looks_numeric, x.cells)) for x in rows)}
    if len(tables) > 1:
        raise ValueError(
            f"{name} has numbers on several sheets ({', '.join(tables)}). "
            f"Give js.read the one that you mean, as sheet={next(iter(tables))!r} (--sheet)."
        )
    return Sheet.of_rows(name, *table_in(name, next(iter((tables or sheets).values()), []), None), None)
