"""A subcommand for each verb. Each declares its own options; `scanning` adds those of every scan."""

import functools
import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxstage as js

from . import imports, models, output, pictures
from . import options as o

COMMANDS: list[Callable[..., None]] = []
Options = dict[str, Any]
On = Annotated[str | None, Option(metavar="WHAT", help="equilibrium, or the attractor that each member reaches.")]
Eigenvalues = Annotated[bool, Option("--eigenvalues", help="Give every eigenvalue.")]


@dataclass(frozen=True)
class _Outputs:
    """What is to be made of a result. It is checked before the work."""

    destination: Path | None
    layout: str | None
    rows: list[str] | None
    plot: Path | None
    show: str | None
    row: str | None
    col: str | None

    def __post_init__(self) -> None:
        output.check_destination("-o", self.destination, (".nc", ".csv"))
        output.check_layout(self.layout, self.rows, self.destination)
        output.check_destination("--plot", self.plot, output.PICTURES)
        if (self.row or self.col) and not self.plot:
            remedy = "For the rows of a table, write --rows." if self.destination else "Add --plot FILE."
            raise ValueError(f"--row and --col arrange the panels of a picture. {remedy}")

    def give(self, result: Any) -> None:
        if self.destination:
            output.write(result, self.destination, self.layout, self.rows)
        else:
            js.summary(result)
        if self.plot:
            draw = functools.partial(pictures.draw, result, self.show, row=self.row, col=self.col)
            output.save_picture(draw, self.plot)


def _scan(
    verb: str,
    own: Options,
    model: o.ModelName,
    vary: o.Vary = None,
    table: o.Table = None,
    decimal: o.Decimal = None,
    dates: o.Dates = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    settings: o.Set = None,
    destination: o.Output = None,
    layout: o.Layout = None,
    rows: o.Rows = None,
    plot: o.Plot = None,
    show: o.Show = None,
    row: o.Row = None,
    col: o.Col = None,
    backend: o.Backend = "auto",
    store: o.Store = None,
    scheduler: o.Scheduler = None,
    progress: o.Progress = None,
) -> None:
    outputs = _Outputs(destination, layout, o.names(rows), plot, show, row, col)
    axes = {name: o.values(f"--vary {name}", text) for name, text in o.assignments("--vary", vary, "K=50:300:256")}
    if both := [name for name, _ in o.assignments("--set", settings, "r=0.5") if name in axes]:
        raise ValueError(f"{both[0]} is given to both --vary and --set. Leave it out of one.")
    if plot:
        has_curve = any(getattr(own.get(name), "ndim", 0) for name in ("t", "ages"))
        pictures.check_drawable(verb, len(axes) + bool(table), has_curve)
    if store and Path(store).expanduser().resolve() in (path.resolve() for path in (destination, plot) if path):
        raise ValueError(f"--store {store} names a file that is to be written too. Give the store another name.")
    with output.reading_inputs(destination, plot):
        loaded = models.load(model, settings)
        if store is None and scheduler is None:
            imports.without_dask()
        source = o.table(table, decimal, dates, missing, sheet)
        spaces = ([js.table(source)] if source else []) + ([js.grid(**axes)] if axes else [])
    over = functools.reduce(operator.mul, spaces) if spaces else None
    where = dict(backend=backend, store=store, client=scheduler, progress=progress)
    outputs.give(getattr(js, verb)(loaded, over, **o.given(**own), **where))


def open_saved(
    path: Annotated[str, Argument(metavar="FILE", help="A NetCDF file or a store, of any release.")],
    destination: o.Output = None,
    layout: o.Layout = None,
    rows: o.Rows = None,
    plot: o.Plot = None,
    show: o.Show = None,
    row: o.Row = None,
    col: o.Col = None,
) -> None:
    """Print, convert or draw a saved result, without its model."""
    outputs = _Outputs(destination, layout, o.names(rows), plot, show, row, col)
    with output.reading_inputs(destination, plot):
        result = js.open(path)
    if plot and ("verb" not in result.attrs or "status" not in result):
        raise ValueError(f"{path} is only part of a result, so no picture can be chosen for it. Draw it with js.plot.")
    outputs.give(result)


def scanning(own_options: Callable[..., Options]) -> Callable[..., Options]:
    """Make a command of a function that is named for a verb and returns that verb's keywords."""
    own = list(inspect.signature(own_options).parameters.values())
    model, *shared = list(inspect.signature(_scan).parameters.values())[2:]

    @functools.wraps(own_options)
    def command(**values: Any) -> None:
        _scan(own_options.__name__, own_options(**{p.name: values.pop(p.name) for p in own}), **values)

    parameters = [model, *own, *shared]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    COMMANDS.append(command)
    return own_options


@scanning
def simulate(
    t: Annotated[
        str, Option("--t", metavar="TIMES", help="One time, a list as 1,2,5, or low:high:count as 0:200:101.")
    ],
    summary: Annotated[o.Words, Option(metavar="KINDS", help="Any of min, max and mean.")] = None,
    transient: Annotated[float | None, Option(help="The time that summaries leave out.")] = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    max_dt: o.MaxDt = None,
    t0: o.Start = None,
    resolution: o.Resolution = None,
) -> Options:
    """Follow each member through time."""
    return {**locals(), "t": o.values("--t", t), "summary": o.names(summary), "solver": o.solver(solver)}


@scanning
def equilibrium(absent: o.Absent = None, ages: o.Ages = None, eigenvalues: Eigenvalues = False) -> Options:
    """Find an equilibrium of each member, and its stability."""
    return dict(absent=o.names(absent), ages=o.values("--ages", ages), eigenvalues=eigenvalues)


@scanning
def equilibria(
    max_count: Annotated[int | None, Option(help="The most equilibria of one member.")] = None,
    eigenvalues: Eigenvalues = False,
) -> Options:
    """Find every non-negative equilibrium of each member."""
    return dict(max_count=max_count, eigenvalues=eigenvalues)


@scanning
def sensitivity(
    wrt: Annotated[list[str], Option(metavar="NAMES", help="The parameters or initial values to differentiate by.")],
    on: On = None,
    of: Annotated[o.Words, Option(metavar="NAMES", help="The results to differentiate. By default all.")] = None,
    elasticity: Annotated[bool, Option("--elasticity", help="Give relative changes.")] = False,
    absent: o.Absent = None,
    ages: o.Ages = None,
    t: Annotated[
        str | None, Option("--t", metavar="TIMES", help="Differentiate the trajectory at these times.")
    ] = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    max_dt: o.MaxDt = None,
    t0: o.Start = None,
) -> Options:
    """Differentiate each member's equilibrium, its attractor or its trajectory."""
    listed = dict(wrt=o.names(wrt), of=o.names(of), absent=o.names(absent), ages=o.values("--ages", ages))
    steps = dict(rtol=rtol, atol=atol, solver=o.solver(solver), max_steps=max_steps, max_dt=max_dt, t0=t0)
    return dict(listed, on=on, elasticity=elasticity, t=o.values("--t", t), **steps)


@scanning
def invasion(
    invader: Annotated[o.Words, Option(metavar="NAMES", help="All the invader's states.")] = None,
    absent: o.Absent = None,
    on: Annotated[
        str | None,
        Option(metavar="WHAT", help="The residents' equilibrium or attractor. By default auto: the first if stable."),
    ] = None,
    rtol: o.Rtol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
) -> Options:
    """Find how fast a rare invader grows."""
    return {**locals(), "invader": o.names(invader), "absent": o.names(absent), "solver": o.solver(solver)}


@scanning
def attractor(
    t: Annotated[float | None, Option("--t", help="The budget of time. By default only steps are limited.")] = None,
    max_steps: o.MaxSteps = None,
    rtol: o.Rtol = None,
    solver: o.Solver = None,
    resolution: o.Resolution = None,
) -> Options:
    """Find each member's long-run regime. With --plot, --show persists draws who persists."""
    return dict(t=t, max_steps=max_steps, rtol=rtol, solver=o.solver(solver), resolution=resolution)


@scanning
def continuation(
    along: Annotated[str, Option(metavar="NAME", help="The parameter to follow.")],
    span: Annotated[str, Option(metavar="LOW:HIGH", help="Its range.")],
    cycles: Annotated[bool, Option("--cycles", help="Follow cycles too, stable or not.")] = False,
    doublings: Annotated[int | None, Option(help="The most period doublings that are followed.")] = None,
    branches: Annotated[
        str | None, Option(metavar="WHICH", help="all, or connected for only those that the initial state leads to.")
    ] = None,
    max_branches: Annotated[int | None, Option(help="The most branches of one member.")] = None,
    max_steps: o.MaxSteps = None,
    samples: Annotated[int | None, Option(help="The most points kept of one branch.")] = None,
) -> Options:
    """Follow the equilibria, and perhaps the cycles, along one parameter, and locate their bifurcations."""
    return {**locals(), "span": o.bounds("--span", span.replace(",", ":"))}
