"""The subcommands that fit."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxstage as js

from . import models, output
from . import options as o

Free = Annotated[
    list[str], Option(metavar="NAME=LOW:HIGH", help="A parameter or initial value to fit, and its bounds.")
]
Observe = Annotated[o.Words, Option(metavar="NAME=COLUMN", help="The column of a state or a derived quantity.")]
Given = Annotated[o.Words, Option(metavar="NAME=COLUMN", help="The column that sets a parameter.")]
Scale = Annotated[str, Option(help="linear, log or sqrt.")]
Seed = Annotated[int, Option(help="The same seed gives the same fit.")]
Samples = Annotated[int | None, Option(help="The parameter sets to screen.")]
Starts = Annotated[int | None, Option(help="The best of them to descend from.")]
Json = Annotated[Path | None, Option("--output", "-o", help="Write the result as .json, or the fitted values as .csv.")]
Layout = Annotated[
    str | None, Option(metavar="HOW", help="long: write the CSV file for R, and without the mark that Excel needs.")
]


def _bounds(free: list[str]) -> dict[str, tuple[float, float]]:
    return {name: o.bounds(f"--free {name}", text) for name, text in o.assignments("--free", free, "mu=0.01:2")}


def _columns(flag: str, texts: o.Words) -> dict[str, str] | None:
    return dict(o.assignments(flag, texts, "H=Hare")) or None


def _for_all_or_each(flag: str, texts: o.Words, read: Callable[[str], Any]) -> Any:
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return read(texts[0])
    return {name: read(text) for name, text in o.assignments(flag, texts, "NAME=VALUE")} or None


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _rows(texts: o.Words) -> dict[str, Any] | None:
    def wanted(text: str) -> Any:
        low, colon, high = text.partition(":")
        return slice(low or None, high or None) if colon and ":" not in high else text.split(",")

    return {column: wanted(text) for column, text in o.assignments("--where", texts, "site=north")} or None


def _report(fitting: Callable[[], Any], destination: Path | None, layout: str | None, plot: Path | None) -> None:
    output.check_destination("-o", destination, (".json", ".csv"))
    output.check_layout(layout, None, destination)
    if layout == "wide":
        raise ValueError("A fit's table has a row for each observation. Give --layout long, or leave it out.")
    output.check_destination("--plot", plot, output.PICTURES)
    with output.reading_inputs(destination, plot), warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxstageWarning)  # the printed fit has them
        result = fitting()
    js.summary(result)
    if destination and destination.suffix.lower() == ".json":
        with output.atomically(destination) as draft:
            draft.write_text(json.dumps(result.to_dict(), indent=2) + "\n", encoding="utf-8")
    elif destination:
        output.write_csv([js.tidy(result)], destination, "utf-8" if layout else "utf-8-sig")  # with a mark for Excel
    if plot:
        output.save_picture(lambda ax: js.plot.fit(result, ax=ax), plot)


def fit(
    model: o.ModelName,
    data: Annotated[Path, Argument(metavar="DATA", help="A CSV file or a workbook.")],
    free: Free,
    observe: Observe = None,
    time: Annotated[str, Option(metavar="COLUMN", help="The column of times or dates, or two as Year,Month.")] = "time",
    errors: Annotated[
        o.Words, Option(metavar="[NAME=]KIND", help="normal, lognormal, poisson or negative_binomial.")
    ] = None,
    sd: Annotated[o.Words, Option(metavar="[NAME=]SIZE", help="Known errors: a number, or a column.")] = None,
    increments: Annotated[o.Words, Option(metavar="NAMES", help="Those counted since the previous row.")] = None,
    t0: Annotated[
        str | None, Option("--t0", metavar="TIME", help="When the model starts, in the table's terms.")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="HOW",
            help="By default fitted for each replicate. observed: first counts are exact. estimated: free states too.",
        ),
    ] = None,
    known: Annotated[o.Words, Option(metavar="NAMES", help="States that start at the model's own values.")] = None,
    each: Annotated[o.Words, Option(metavar="NAMES", help="Free values that every replicate has for itself.")] = None,
    where: Annotated[o.Words, Option(metavar="COLUMN=VALUES", help="The rows to use: a,b or low:high.")] = None,
    guess: Annotated[o.Words, Option(metavar="NAME=VALUE", help="One more place to start from.")] = None,
    by: Annotated[o.Words, Option(metavar="COLUMN", help="The column that tells replicates apart.")] = None,
    compare: Annotated[o.Words, Option(metavar="NAMES", help="The observed names that count in the loss.")] = None,
    given: Given = None,
    long: Annotated[o.Words, Option(metavar="LABELS,VALUES", help="The two columns of a long layout.")] = None,
    scale: Scale = "linear",
    method: Annotated[str, Option(help="trajectory or one_step.")] = "trajectory",
    step: Annotated[float | None, Option(help="The model's unit of time, in the table's.")] = None,
    decimal: o.Decimal = None,
    dates: o.Dates = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    settings: o.Set = None,
    seed: Seed = 0,
    samples: Samples = None,
    starts: Starts = None,
    rtol: o.Rtol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    resolution: o.Resolution = None,
    destination: Json = None,
    layout: Layout = None,
    plot: o.Plot = None,
    backend: o.Backend = "auto",
    progress: o.Progress = None,
) -> None:
    """Fit a model to time series."""
    guessed = {name: o.values(f"--guess {name}", text) for name, text in o.assignments("--guess", guess, "r=0.5")}
    options = o.given(
        **dict(observe=_columns("--observe", observe), given=_columns("--given", given), by=by, step=step),
        **dict(time=time, where=_rows(where), guess=guessed or None, resolution=resolution),
        **dict(errors=_for_all_or_each("--errors", errors, str), sd=_for_all_or_each("--sd", sd, _number_or_column)),
        **dict(increments=o.names(increments), t0=t0, start=start, known=o.names(known), each=o.names(each)),
        **dict(compare=o.names(compare), long=o.names(long), scale=scale, method=method, seed=seed, samples=samples),
        **dict(starts=starts, rtol=rtol, solver=o.solver(solver), max_steps=max_steps),
        **dict(backend=backend, progress=progress),
    )

    def fitting() -> Any:
        loaded = models.load(model, settings)
        return js.fit(loaded, o.table(data, decimal, dates, missing, sheet), _bounds(free), **options)

    _report(fitting, destination, layout, plot)


def fit_equilibrium(
    model: o.ModelName,
    free: Free,
    data: Annotated[Path | None, Argument(metavar="[DATA]", help="A table of targets, a row a treatment.")] = None,
    target: Annotated[o.Words, Option(metavar="NAME=VALUE", help="A target, if there is no table.")] = None,
    observe: Observe = None,
    given: Given = None,
    absent: o.Absent = None,
    scale: Scale = "linear",
    decimal: o.Decimal = None,
    dates: o.Dates = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    settings: o.Set = None,
    seed: Seed = 0,
    samples: Samples = None,
    starts: Starts = None,
    destination: Json = None,
    layout: Layout = None,
    plot: o.Plot = None,
    backend: o.Backend = "auto",
    progress: o.Progress = None,
) -> None:
    """Fit a model to target equilibria."""
    if bool(data) == bool(target):
        raise ValueError("Give either a table of targets or --target NAME=VALUE, and not both.")
    targets = {k: o.values(f"--target {k}", text) for k, text in o.assignments("--target", target, "J=0.4")}
    options = o.given(
        **dict(observe=_columns("--observe", observe), given=_columns("--given", given), absent=o.names(absent)),
        **dict(scale=scale, seed=seed, samples=samples, starts=starts, backend=backend, progress=progress),
    )

    def fitting() -> Any:
        loaded, table = models.load(model, settings), o.table(data, decimal, dates, missing, sheet)
        return js.fit_equilibrium(loaded, table or targets, _bounds(free), **options)

    _report(fitting, destination, layout, plot)
