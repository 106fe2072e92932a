"""The options that subcommands share, and the reading of their text."""

import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxstage as js

from ..results.spelling import SPELL_OUT

_OWN_SOLVERS = ("auto", "explicit", "implicit")

Words = list[str] | None
# Listing so many takes some GB, before any other check of size can run. A larger scan varies several names.
_MOST_IN_A_RANGE = 10**9 // 4

ModelName = Annotated[str, Argument(metavar="MODEL", help="A catalog name, or file.py:name.")]
Vary = Annotated[Words, Option(metavar="NAME=VALUES", help="An axis: low:high:count, low:high:count:log or 1,2,5.")]
Table = Annotated[Path | None, Option(help="A CSV file or a workbook, with a parameter set in each row.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The table's decimal mark: . or ,")]
Dates = Annotated[
    str | None, Option(metavar="ORDER", help="Of the table's dates: dmy, mdy, ymd, my, ym, yw, none, or a format.")
]
Missing = Annotated[Words, Option(metavar="CODE", help="A word or number that the table has for a missing value.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")]
Set = Annotated[
    Words,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter or an initial value. NAME=FILE makes it follow a table of times.",
    ),
]
Output = Annotated[Path | None, Option("--output", "-o", help="Write the result as .nc (NetCDF) or .csv.")]
Layout = Annotated[
    str | None,
    Option(metavar="HOW", help="Of a CSV file: long, the default, or wide, with a column for each time."),
]
Rows = Annotated[Words, Option(metavar="NAMES", help="The dimensions that get rows in the long layout, such as step.")]
Plot = Annotated[Path | None, Option(help="Save a picture, as .png, .pdf or .svg.")]
Show = Annotated[str | None, Option(metavar="NAME", help="The variable to plot.")]
Row = Annotated[str | None, Option(metavar="NAME", help="The varied name that gets a row of panels for each value.")]
Col = Annotated[str | None, Option(metavar="NAME", help="The varied name that gets a column of panels for each value.")]
Backend = Annotated[str, Option(help="auto, fused (the CPU), cuda (an NVIDIA GPU) or xla (any device of JAX's).")]
# Text, since a Path would turn the :// of a URL into :/, and so into the name of a folder.
Store = Annotated[
    str | None, Option(metavar="PATH", help="Write chunks to this Zarr folder as they finish, and resume from it.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")]
Progress = Annotated[bool | None, Option(help="Show a progress bar. By default, for long work in a terminal.")]
Absent = Annotated[Words, Option(metavar="NAMES", help="States held at zero.")]
Ages = Annotated[str | None, Option(metavar="VALUES", help="Report the age distribution at these ages.")]
Rtol = Annotated[float | None, Option(help="The relative error allowed in a step.")]
Atol = Annotated[float | None, Option(help="An absolute error allowed besides. By default none.")]
Solver = Annotated[str | None, Option(help="auto, explicit, implicit, or a solver of diffrax's such as Tsit5.")]
MaxSteps = Annotated[int | None, Option(help="The most steps for one member.")]
MaxDt = Annotated[float | None, Option(help="The longest step.")]
Start = Annotated[float | None, Option("--t0", help="The time of the initial state.")]
Resolution = Annotated[int | None, Option(help="The steps in a lifetime, for an age-structured model.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxstage {js.__version__}")
        raise typer.Exit


def version_option(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Carries --version, and runs before every subcommand, so that none fails on a letter that it cannot print."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def given(**options: Any) -> dict[str, Any]:
    """Those that were given, so that the library's defaults stand for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def table(path: Path | None, decimal: str | None, dates: str | None, missing: Words, sheet: str | None) -> Any:
    """The file as those flags have it read, or None if there is none."""
    if path is None:
        if decimal or dates or missing or sheet:
            raise ValueError("--decimal, --dates, --missing and --sheet say how to read a table, but none is given.")
        return None
    from ..tables import read_table

    return read_table(path, decimal, dates, missing or (), sheet)


def names(texts: Words) -> list[str] | None:
    """Commas part them, but for those within an index, as in N[1,2]."""
    listed = [name.strip() for text in texts or () for name in re.split(r",(?![^\[]*\])", text)]
    return list(filter(None, listed)) if texts else None


def assignments(flag: str, texts: Words, example: str) -> Iterator[tuple[str, str]]:
    seen = set()
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise ValueError(f"{flag} {text} needs a name and a value, as in {flag} {example}.")
        if name in seen:
            raise ValueError(f"{flag} gives {name} twice. Leave one out.")
        seen.add(name)
        yield name, value


def solver(text: str | None) -> object:
    """One of jaxstage's own choices as it stands, or the solver of diffrax's that has this name."""
    if text is None or text in _OWN_SOLVERS:
        return text
    import diffrax  # slow to import

    from ..errors import unknown

    for_noise = diffrax.AbstractSRK | diffrax.AbstractFosterLangevinSRK
    adaptive = {
        name: kind
        for name, kind in sorted(vars(diffrax).items())
        if isinstance(kind, type) and issubclass(kind, diffrax.AbstractAdaptiveSolver)
        if not issubclass(kind, for_noise | diffrax.HalfSolver) and not name.startswith("Abstract")
    }
    name = text.removeprefix("diffrax.")
    if name not in adaptive:
        raise ValueError(unknown("solver", text, [*_OWN_SOLVERS, *adaptive]))
    return adaptive[name]()


def number(what: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{what}: {text!r} is not a number. Write it as 0.5 or 1e-3.") from None


def bounds(what: str, text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise ValueError(f"{what}: write the bounds as low:high, not {text!r}.")
    low, high = (number(what, part) for part in text.split(":"))
    return low, high


def values(what: str, text: str | None) -> Any:
    """One number, a list, or a range."""
    import numpy as np

    from . import spans

    if text is None:
        return None
    if "(" in text:
        raise ValueError(f"{what}: write values as 1,2,5 or as a range low:high:count, not {text!r}.")
    if ":" not in text:
        listed = [number(what, part) for part in text.split(",") if part.strip()]
        return listed[0] if len(listed) == 1 and "," not in text else np.array(listed)
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]) or not parts[2].strip().isdigit():
        remedy = spans.remedy(parts) if len(parts) <= 3 else ""
        raise ValueError(f"{what}: write a range as low:high:count or low:high:count:log, not {text!r}.{remedy}")
    low, high = bounds(what, ":".join(parts[:2]))
    if not np.isfinite(high - low):
        raise ValueError(f"{what}: a range needs finite bounds, not {text!r}.")
    if parts[3:] and min(low, high) <= 0:
        raise ValueError(f"{what}: a log range needs positive bounds, not {text!r}.")
    if int(parts[2]) > _MOST_IN_A_RANGE:
        raise ValueError(f"{what}: {text!r} is a range of {int(parts[2]):,} values, too many to list. Ask for fewer.")
    spans.warn_of_step(what, text, low, high, int(parts[2]), are_times=what in ("--t", "--ages") and not parts[3:])
    return (np.geomspace if parts[3:] else np.linspace)(low, high, int(parts[2]))
