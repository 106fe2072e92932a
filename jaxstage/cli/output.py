"""Writes results to files, each whole or not at all, and never over an input."""

import contextlib
import io
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ..results.spelling import visible

PICTURES = (".png", ".pdf", ".svg", ".jpg")
# A spreadsheet in Japanese or Chinese takes the wide forms too.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
# Bytes. HDF5's records are smaller than this. A larger write holds values, which it does not read back.
_LARGEST_RECORD = 2**17


def check_destination(flag: str, path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Before the work, so that none is lost."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: cannot write there. Name a file in a folder that exists and is writable.")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{flag} {path}: that file is read-only. Give the output another name.")


@contextlib.contextmanager
def reading_inputs(*outputs: Path | None) -> Iterator[None]:
    """Refuse to go on if one of the outputs is opened within this block, under any name.

    A model's file may read others, which the command line does not show. Python's audit event tells of them all.
    """
    existing = {path: path.stat() for path in outputs if path is not None and path.exists()}
    refusals = []

    def watch(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and existing:
            with contextlib.suppress(OSError):
                opened = os.stat(arguments[0])
                for path in (path for path, found in existing.items() if os.path.samestat(opened, found)):
                    refusals.append(ValueError(f"{path} is an input, so it is kept. Give the output another name."))
                    raise refusals[0]

    if existing:
        sys.addaudithook(watch)
    try:
        yield
    finally:
        existing.clear()  # since a hook cannot be removed
        if refusals:  # whatever the reader made of it
            raise refusals[0]


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as cause:
        if not cause.strerror:  # and so it is not the system's, but tells of a store that was being read
            raise
        raise OSError(
            f"{path} could not be written: {cause.strerror}. {'The old file is as it was. ' * path.exists()}"
            "Make room, or name another place."
        ) from cause
    finally:
        draft.unlink(missing_ok=True)
    print(visible(f"Wrote {path}"))


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. And a bare CR, if unquoted, would end the row."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    return "'" * is_formula + re.sub("\r\n?", "\n", cell)


def _spelled_for_r(column: Any) -> Any:
    if column.dtype.kind == "b":
        return column.map({True: "TRUE", False: "FALSE"})
    if column.dtype.kind in "iuf":
        return column
    return column.map({cell: _as_text(cell) for cell in column.dropna().unique()}).astype(object).fillna("NA")


def write_csv(tables: Iterable[Any], path: Path, encoding: str = "utf-8") -> None:
    """Data frames with the same columns, one under another, in the spelling that R's read.csv takes.

    A missing number is NaN, for R would take a column of empty cells or of NA for one of logicals.
    """
    import pandas as pd

    with atomically(path) as draft, draft.open("w", encoding=encoding, newline="") as file:
        for number, table in enumerate(tables):
            cells = {_as_text(str(name)): _spelled_for_r(column) for name, column in table.items()}
            pd.DataFrame(cells).to_csv(file, header=number == 0, index=False, na_rep="NaN")


def check_layout(layout: str | None, rows: list[str] | None, path: Path | None) -> None:
    """Before the work."""
    from ..errors import one_of

    if layout is not None:
        one_of("layout", layout, ("wide", "long"))
    if rows and layout == "wide":
        raise ValueError("--rows chooses the rows of the long layout. Leave out --layout wide.")
    if (layout or rows) and (path is None or path.suffix.lower() != ".csv"):
        raise ValueError(f"{'--layout' if layout else '--rows'} applies to a CSV file. Give one, as in -o result.csv.")


class _FileThatFailsLate(io.FileIO):
    """HDF5 crashes if a write fails. So it is told that each succeeded, and the first error is kept for afterwards.

    It reads its own records back, and crashes if they differ, so from then on those are kept in memory.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start = self.tell()
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        if rest and len(whole) <= _LARGEST_RECORD:
            self._unwritten.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        view[:] = self.read(len(view)).ljust(len(view), b"\0")
        for place, record in self._unwritten:
            low, high = max(start, place), min(start + len(view), place + len(record))
            if low < high:
                view[low - start : high - start] = record[low - place : high - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


def _write_netcdf(result: Any, path: Path) -> None:
    """xarray writes Dask's arrays a chunk at a time. Without Dask it reads a store whole."""
    from ..engine.room import check_memory

    if "source" in result.encoding and all(array.chunks is None for array in result.data_vars.values()):
        remedy = "The store has the whole result. Write a CSV file, or install Dask and give the same command again."
        check_memory("Copying the store to NetCDF", result.nbytes, remedy)
    with atomically(path) as draft, _FileThatFailsLate(draft) as file:
        try:
            result.to_netcdf(file, engine="h5netcdf")
        finally:
            if file.error:
                raise file.error


def write(result: Any, path: Path, layout: str | None = None, rows: list[str] | None = None) -> None:
    from ..results.dimensions import own_dims
    from ..results.tidy import tables, wide_tables

    if path.suffix.lower() != ".csv":
        return _write_netcdf(result, path)
    if layout == "wide":
        return write_csv(wide_tables(result), path)
    try:
        pieces = tables(result, rows)
    except ValueError as mistake:
        write(result, path)  # so that the scan is not lost
        raise ValueError(f"{mistake} The file was written as without --rows.") from None
    write_csv(pieces, path)
    if "step" in own_dims(result) and not rows:
        print("It has a row for each bifurcation point. For the branches, give --rows step.")


def save_picture(draw: Callable[[Any], Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, picture = Figure(figsize=(7, 4.6), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(picture, format=path.suffix[1:], dpi=150)
    with atomically(path) as draft:
        draft.write_bytes(picture.getvalue())
