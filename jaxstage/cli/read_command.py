"""The subcommand that shows how a table is read."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxstage as js

from ..results.spelling import visible
from . import options as o
from . import output

_KINDS = dict(f="numbers", i="numbers", M="dates", m="times on the clock")
_SHOWN_ROWS = 60


def read(
    data: Annotated[Path, Argument(metavar="DATA", help="A CSV file or a workbook.")],
    decimal: o.Decimal = None,
    dates: o.Dates = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    destination: Annotated[Path | None, Option("--output", "-o", help="Write the whole table as .csv.")] = None,
) -> None:
    """Show a table as the other commands will read it."""
    output.check_destination("-o", destination, (".csv",))
    with output.reading_inputs(destination):
        frame = js.read(data, decimal, dates, missing or (), sheet)
    if destination:
        output.write_csv([frame], destination)
        return
    kinds = ", ".join(f"{name} ({_KINDS.get(dtype.kind, 'text')})" for name, dtype in frame.dtypes.items())
    rows = frame.to_string(index=False, max_rows=_SHOWN_ROWS, float_format="{:.15g}".format)
    known = frame.attrs.get("jaxstage", {})
    notes = [*known.get("notes", ()), *(f"{name}: {note}" for name, note in known.get("assumed", {}).items())]
    print(visible("\n".join([rows, f"{len(frame):,} rows of {kinds}.", *notes])))
