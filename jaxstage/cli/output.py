"""Writes results to files, each whole or not at all, and prints their summaries."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jaxstage as js

PICTURES = (".png", ".pdf", ".svg", ".jpg")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_destination(flag: str, path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Before the work, so that none is lost."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: cannot write there. Name a file in a folder that exists and is writable.")


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    print(f"Wrote {path}")


def as_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _member_rows(result: Any) -> Any:
    """A row a member. A variable's own dimensions, such as time, spread into columns like R[time=10]."""
    import numpy as np
    import pandas as pd

    members, columns = result.status.dims, {}
    inputs = [name for name, coordinate in result.coords.items() if set(coordinate.dims) & set(members)]
    for name in (*inputs, *result.data_vars):
        array = result[name]
        own = [dim for dim in array.dims if dim not in members]
        cells = array.variable.set_dims({dim: result.sizes[dim] for dim in (*members, *own)}).values
        marks = [
            [f"{dim}={x:.12g}" if isinstance(x, float) else f"{dim}={x}" for x in result[dim].values] for dim in own
        ]
        for at in np.ndindex(*map(len, marks)):
            place = " ".join(mark[i] for mark, i in zip(marks, at))
            columns[as_text(f"{name}[{place}]" if own else name)] = cells[(..., *at)].ravel()
    return pd.DataFrame(columns)


def write_long(tables: Iterable[Any], path: Path) -> None:
    """Tidy tables with the same columns, one under another, in the spelling that R's read.csv takes.

    A missing number is NaN, for R would take a column of empty cells or of NA for one of logicals.
    """
    import pandas as pd

    with path.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            cells = {as_text(str(name)): _spelled_for_r(column) for name, column in table.items()}
            pd.DataFrame(cells).to_csv(file, header=number == 0, index=False, na_rep="NaN")


def _spelled_for_r(column: Any) -> Any:
    if column.dtype.kind == "b":
        return column.map({True: "TRUE", False: "FALSE"})
    if column.dtype.kind in "iuf":
        return column
    distinct = column.dropna().unique()
    return column.map({cell: as_text(cell) if isinstance(cell, str) else cell for cell in distinct}).fillna("NA")


def _write_wide(result: Any, path: Path) -> int:
    """Returns the number of columns."""
    from ..results.dimensions import pieces

    for number, piece in enumerate(pieces(result)):
        table = _member_rows(piece)
        table.to_csv(path, mode="a", header=number == 0, index=False)
    return len(table.columns)


def check_layout(layout: str | None, rows: list[str] | None, path: Path | None) -> None:
    """Before the work."""
    from ..errors import one_of

    if layout is not None:
        one_of("layout", layout, ("wide", "long"))
    if rows and layout == "wide":
        raise ValueError("--rows chooses the rows of the long layout. Give --layout long.")
    if (layout or rows) and (path is None or path.suffix.lower() != ".csv"):
        raise ValueError(f"{'--layout' if layout else '--rows'} applies to a CSV file. Give one, as in -o result.csv.")


def _write_netcdf(result: Any, path: Path) -> None:
    """xarray writes Dask's arrays a chunk at a time. Without Dask it reads a store whole."""
    from ..engine.room import check_memory

    if "source" in result.encoding and all(array.chunks is None for array in result.data_vars.values()):
        remedy = "The store has the whole result. Write a CSV file, or install Dask and give the same command again."
        check_memory("Copying the store to NetCDF", result.nbytes, remedy)
    result.to_netcdf(path, engine="h5netcdf")


def write(result: Any, path: Path, layout: str | None = None, rows: list[str] | None = None) -> None:
    from ..results.dimensions import own_dims
    from ..results.tidy import row_dims, tables

    try:
        row_dims(result, rows)
    except ValueError as mistake:
        write(result, path, "long")  # so that the scan is not lost
        raise ValueError(f"{mistake} The file was written as without --rows.") from None
    advice = ""
    with atomically(path) as draft:
        if path.suffix.lower() != ".csv":
            _write_netcdf(result, draft)
        elif layout == "long" or rows:
            write_long(tables(result, rows), draft)
            if "step" in own_dims(result) and not rows:
                advice = "It has a row for each bifurcation point. For the branches, give --rows step."
        else:
            width = _write_wide(result, draft)
            if layout is None and (across := row_dims(result)):
                each = " and ".join("parameter in --wrt" if dim == "wrt" else dim for dim in across)
                advice = f"It has a row for each member, in {width:,} columns. --layout long gives one for each {each}."
            elif layout is None and own_dims(result):
                advice = "Its columns have names such as N[N_index=0]. --layout long gives names that R keeps."
    if advice:
        print(advice)


def save_picture(draw: Callable[[Any], Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.6), layout="constrained")
    draw(figure.subplots())
    with atomically(path) as draft:
        figure.savefig(draft, dpi=150)


def summarise(result: Any) -> None:
    js.summary(result)
