"""Writes results to files, each whole or not at all, and prints their summaries."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jaxstage as js

PICTURES = (".png", ".pdf", ".svg", ".jpg")
_CELLS_AT_ONCE = 2_000_000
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
        array = js.labels(result[name]) if "flag_meanings" in result[name].attrs else result[name]
        own = [dim for dim in array.dims if dim not in members]
        cells = array.variable.set_dims({dim: result.sizes[dim] for dim in (*members, *own)}).values
        marks = [
            [f"{dim}={x:.12g}" if isinstance(x, float) else f"{dim}={x}" for x in result[dim].values] for dim in own
        ]
        for at in np.ndindex(*map(len, marks)):
            place = " ".join(mark[i] for mark, i in zip(marks, at))
            columns[as_text(f"{name}[{place}]" if own else name)] = cells[(..., *at)].ravel()
    return pd.DataFrame(columns)


def _write_csv(result: Any, path: Path, header: bool = True) -> None:
    """In pieces, since a stored result may be larger than memory."""
    dim = next((dim for dim in result.status.dims if result.sizes[dim] > 1), None)
    if dim is None or result.nbytes < 8 * _CELLS_AT_ONCE:
        _member_rows(result).to_csv(path, mode="a", header=header, index=False)
        return
    half = result.sizes[dim] // 2
    _write_csv(result.isel({dim: slice(half)}), path, header)
    _write_csv(result.isel({dim: slice(half, None)}), path, False)


def write(result: Any, path: Path) -> None:
    with atomically(path) as draft:
        if path.suffix.lower() == ".csv":
            _write_csv(result, draft)
        else:
            result.to_netcdf(draft, engine="h5netcdf")


def save_picture(draw: Callable[[Any], Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.6), layout="constrained")
    draw(figure.subplots())
    with atomically(path) as draft:
        figure.savefig(draft, dpi=150)


def _digest(array: Any) -> str:
    import numpy as np

    if "flag_meanings" in array.attrs:
        meanings = zip(array.attrs["flag_values"], array.attrs["flag_meanings"].split())
        return ", ".join(f"{count:,} {word}" for code, word in meanings if (count := int((array == code).sum())))
    if array.size <= 8:
        return ", ".join(str(x) if isinstance(x, bool) else f"{x:.10g}" for x in np.ravel(array).tolist())
    if array.dtype == bool:
        return f"true for {int(array.sum()):,} of {array.size:,}"
    return f"from {float(array.min()):.6g} to {float(array.max()):.6g}" if array.notnull().any() else "no values"


def summarise(result: Any) -> None:
    sizes = " × ".join(f"{dim} ({size})" for dim, size in result.status.sizes.items())
    members = f"{result.status.size:,} members, {sizes}" if sizes else "one member"
    print(f"{result.attrs['verb']} of {result.attrs['model']}: {members}, on {result.attrs['backend']}")
    lines = {name: _digest(array) for name, array in result.data_vars.items() if "step" not in array.dims}
    if "kind" in result and not sizes:
        lines["kind"] = ", ".join(js.labels(result["kind"]).values)
    if "wrt" in result.coords:
        lines = {"wrt": ", ".join(result["wrt"].values), **lines}
    for name, line in lines.items():
        print(f"  {name:<{max(map(len, lines))}}  {line}")
