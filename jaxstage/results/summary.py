"""What the command prints of a result: a table if it is small, and otherwise a line for each variable."""

import json
import math
import sys
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from .digests import cell, digests, listed
from .dimensions import Fitted, as_dataset, member_dims, own_dims, varied
from .spelling import printable
from .tidy import row_dims, table, tabled

# A table is printed whole if it fits on a screen or two.
_MOST_ROWS, _MOST_COLUMNS = 25, 40
# Padding may make a small table look this many times as long, so up to that length it is made and then measured.
_PADDING = 20
# Of one member's longer table, so many rows are printed at each end.
_END_ROWS = 3
# Along these, each row is a finding, of which its neighbours tell nothing. One member's are all printed.
_FINDINGS = {"equilibrium", "point", "wrt"}
# These coordinates only count from 0, which is not worth a line.
_NUMBERINGS = ("member", "member_2", "equilibrium", "point")
_WIDTH = 120
_GAP = "  "


def _heading(result: xr.Dataset) -> str:
    sizes = {dim: result.sizes[dim] for dim in member_dims(result)}
    axes = " × ".join(f"{dim} ({size})" for dim, size in sizes.items())
    count = math.prod(sizes.values())
    members = f"{count:,} member{'s' * (count != 1)}, {axes}" if sizes else "one member"
    attrs = result.attrs
    asked = f"{attrs['verb']} of {attrs['model']}: " if {"verb", "model"} <= attrs.keys() else ""
    return asked + members + (f", on {attrs['backend']}" if attrs.get("backend") else "")


def _asked(result: xr.Dataset) -> dict[str, str]:
    """What the values are at, where no coordinate says it."""
    options, lines = json.loads(result.attrs.get("options", "{}")), {}
    if result.attrs.get("verb") in ("simulate", "sensitivity") and isinstance(options.get("t"), float):
        lines["time"] = cell(options["t"])
    if "along" in options:
        lines["along"] = "{}, from {:g} to {:g}".format(options["along"], *options["span"])
    return {name: line for name, line in lines.items() if name not in result.variables}


def _aligned(lines: dict[str, str]) -> list[str]:
    width = max(map(len, lines), default=0)
    return [f"{_GAP}{name:<{width}}{_GAP}{line}" for name, line in lines.items()]


def _table_lines(frame: pd.DataFrame, keys: list[str], is_whole: bool) -> Iterator[str]:
    """In blocks that fit the width. Each begins with the `keys`, which say what a row is."""
    columns = {}
    for name, column in frame.items():
        cells = [cell(name), *map(cell, column.tolist())]
        if not is_whole:
            cells = [*cells[: 1 + _END_ROWS], "...", *cells[-_END_ROWS:]]
        columns[name] = [text.rjust(max(map(len, cells))) for text in cells]
    leading = [columns.pop(key) for key in keys if key in columns]
    blocks = [list(leading)]
    for cells in columns.values():
        width = sum(len(_GAP + column[0]) for column in (*blocks[-1], cells))
        if width > _WIDTH and len(blocks[-1]) > len(leading):
            blocks.append(list(leading))
        blocks[-1].append(cells)
    for block in blocks:
        yield ""
        yield from (_GAP + _GAP.join(row) for row in zip(*block))


def _small_table(result: xr.Dataset, rows: list[str]) -> pd.DataFrame | None:
    """None if it has too much in it to print. One member's may be long, since only its ends are printed then."""
    members = member_dims(result)
    dims = [*members, *rows]
    length = math.prod(result.sizes[dim] for dim in dims)
    width = sum(math.prod(n for dim, n in x.sizes.items() if dim not in dims) for x in result.data_vars.values())
    if not dims or width > _MOST_COLUMNS or (members and length > _PADDING * _MOST_ROWS):
        return None
    frame = table(result, rows)
    return None if frame.empty or (members and len(frame) > _MOST_ROWS) else frame


def _shadowed(result: xr.Dataset) -> list[str]:
    """A model's own names that a dot does not reach."""
    names = [name for name in map(str, result.variables) if hasattr(xr.Dataset, name)]
    return [f'{_GAP}In Python write result["{name}"], since result.{name} is xarray\'s own.' for name in names]


def summary_text(result: xr.Dataset) -> str:
    rows, has_members = row_dims(result), bool(member_dims(result))
    shown = tabled(result, rows)
    frame = _small_table(shown, rows)
    is_whole = frame is not None and (len(frame) <= _MOST_ROWS or _FINDINGS.issuperset(rows))

    inputs = [*varied(result), *rows]
    # What a lone member has only once, such as its status, is not repeated in each row.
    once = [] if has_members else [str(k) for k, x in shown.data_vars.items() if set(rows).isdisjoint(x.dims)]
    if is_whole:
        lines = digests(shown, ["status"] if has_members and "status" in shown else once)
    else:
        lines = {cell(name): listed(result[name].values) for name in inputs if name not in _NUMBERINGS}
        lines |= digests(shown, list(map(str, shown.data_vars)))
    if "ending" in result and "branch" in own_dims(result):
        lines |= digests(result.drop_dims("step", errors="ignore"), ["ending"])

    text = [_heading(result), *_aligned(_asked(result) | lines)]
    if frame is not None:
        text += _table_lines(frame.drop(columns=once, errors="ignore"), inputs, is_whole)
    return "\n".join([*text, *_shadowed(result)])


def summary(result: xr.Dataset | xr.DataArray | Fitted) -> None:
    """Print a result as the command does, with the varied values and the times beside what was found.

    A small result is printed whole. A larger one gets a line for each variable: the count of each category, or the
    least and the greatest value and where they are. A store is read a piece at a time, and so may be of any size.

    Args:
        result: What a verb or a fit returned, a selection from it, or one of its variables.

    Returns:
        Nothing. `tidy` gives the values as a table.

    Example:
        >>> prey_alone = js.catalog.rosenzweig_macarthur.replace(C=0)
        >>> js.summary(js.simulate(prey_alone, js.grid(K=[2, 5]), t=50).R.round(3))
        2 members, K (2)
        <BLANKLINE>
          K  R
          2  2
          5  5
    """
    is_fit = not isinstance(result, xr.Dataset | xr.DataArray) and isinstance(result, Fitted)
    print(printable(str(result) if is_fit else summary_text(as_dataset(result, "summary")), sys.stdout))
