"""Opens a file as text or as a workbook, whatever its name ends in."""

import csv
import io
import zipfile
import zlib
from pathlib import Path

from .sheet import Sheet
from .text import text_table
from .workbooks import workbook_table

# In bytes, once unpacked. Its cells may then take some gigabytes as Python's objects.
LARGEST_FILE = 200_000_000
_ZIPPED, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"{path.name} holds {size / 1e6:,.0f} MB, and the most that can be read is {LARGEST_FILE / 1e6:,.0f} MB. "
            "Save only the rows and columns that you need, or read it with pandas and pass the DataFrame."
        )


def file_table(path: Path, decimal: str | None, sheet: str | int | None) -> Sheet:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and the folder you are in.")
    _check_size(path, path.stat().st_size)
    data, parts = path.read_bytes(), {}
    try:
        if data.startswith(_ZIPPED):
            archive = zipfile.ZipFile(io.BytesIO(data))
            _check_size(path, sum(part.file_size for part in archive.infolist()))
            parts = {name: archive.read(name) for name in archive.namelist() if name.endswith(".xml")}
        if data.startswith((_ZIPPED, _OLD_EXCEL)):
            return workbook_table(path.name, data, parts, sheet)
        if sheet is not None:
            raise ValueError(f"{path.name} is a file of text, and has no sheets. Leave out sheet= (--sheet).")
        return text_table(path, data, decimal)
    except (zipfile.BadZipFile, zlib.error, KeyError, csv.Error, SyntaxError) as cause:
        raise ValueError(f"{path.name} is damaged, or is not a table ({cause}). Save it as CSV or .xlsx.") from cause
