"""Chooses the picture that suits a result, and draws a model's phase plane."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxstage as js

from . import imports, models, output
from . import options as o

# A dimension of a variable's own that is longer than this is shown at its first value.
_MOST_PANELS_ACROSS = 4
_FLAG_COLOURS = {"yes": "#56B4E9", "no": "#E69F00", "no value": "#BBBBBB"}


def _numbers(flag: str, texts: o.Words) -> dict[str, float]:
    """From R=1,C=0.5. A comma within an index, as in N[1,2], parts nothing."""
    pairs = [pair for text in texts or () for pair in re.split(r",(?![^\[]*\])", text)]
    return {name: o.number(f"{flag} {name}", text) for name, text in o.assignments(flag, pairs, "R=1,C=0.5")}


def phase_plane(
    model: o.ModelName,
    x: Annotated[str | None, Argument(metavar="[X]", help="The state across the picture.")] = None,
    y: Annotated[str | None, Argument(metavar="[Y]", help="The state up it.")] = None,
    plot: Annotated[Path, Option("--plot", "-o", help="The picture: .png, .pdf or .svg.")] = Path("phase_plane.png"),
    settings: o.Set = None,
    xlim: Annotated[str | None, Option(metavar="LOW:HIGH", help="The range across.")] = None,
    ylim: Annotated[str | None, Option(metavar="LOW:HIGH", help="The range up.")] = None,
    starts: Annotated[
        o.Words, Option("--start", "--starts", metavar="R=1,C=2", help="Where one trajectory starts, or none.")
    ] = None,
    t: Annotated[float | None, Option("--t", help="How long each trajectory lasts.")] = None,
    t0: Annotated[float, Option("--t0", help="The time of the starts, and of the rates.")] = 0,
    held: Annotated[o.Words, Option(metavar="NAME=VALUE", help="Where a state off the axes is held.")] = None,
    nullclines: Annotated[o.Words, Option(metavar="NAMES", help="Whose to draw. By default the axes'.")] = None,
    equilibria: Annotated[bool, Option(help="Mark the equilibria.")] = True,
    flow: Annotated[bool, Option(help="Draw the arrows.")] = True,
) -> None:
    """Draw two states' nullclines, flow, equilibria and trajectories."""
    output.check_destination("--plot", plot, output.PICTURES)
    options = o.given(
        xlim=xlim and o.bounds("--xlim", xlim),
        ylim=ylim and o.bounds("--ylim", ylim),
        starts=[_numbers("--start", [text]) for text in starts if text != "none"] if starts else None,
        held=_numbers("--held", held),
        nullclines=o.names(nullclines),
        t=t,
        t0=t0,
        equilibria=equilibria,
        flow=flow,
    )
    with output.reading_inputs(plot):
        loaded = models.load(model, settings)
    imports.without_dask()
    output.save_picture(lambda ax: js.plot.phase_plane(loaded, x, y, ax=ax, **options), plot)


def _usual_variable(result: Any) -> str:
    names = [name for name, array in result.data_vars.items() if array.dtype.kind == "f"]
    slopes = [name for name in names if "wrt" in result[name].dims]
    usual = dict(invasion=["growth"], equilibria=["equilibrium_count"], sensitivity=slopes)
    return usual.get(result.attrs["verb"], names)[0]


def check_drawable(verb: str, axes: int, has_curve: bool) -> None:
    """Before the work. `axes` counts the varied dimensions. Up to two beyond a picture's own make its panels."""
    least = 0 if verb in ("continuation", "sensitivity") or has_curve else 1
    most = 1 if verb == "continuation" else 3 if has_curve else 4
    if not least <= axes <= most:
        hint = ", or give several times, as in --t 0:100:500" if verb == "simulate" and not axes else ""
        raise ValueError(f"--plot needs from {least} to {most} varied axes here, not {axes}. Change --vary{hint}.")


def _panels(spare: list[str], room: int, row: str | None, col: str | None) -> dict[str, Any]:
    """`row` and `col`. If the picture has no room for all the `spare` dimensions, the last ones fill them."""
    left = [dim for dim in spare if dim not in (row, col)]
    col = col or (left.pop() if len(left) > room else None)
    return dict(col=col, row=row or (left.pop() if len(left) > room else None))


def draw(result: Any, show: str | None, ax: Any, row: str | None = None, col: str | None = None) -> None:
    from ..errors import one_of
    from ..plot.bifurcations import boundary_points

    for dim in filter(None, (row, col)):
        one_of("dimension", dim, result.dims)
    verb, dims = result.attrs["verb"], [dim for dim in result.status.dims if dim not in (row, col)]
    is_curve = any(dim in result.dims and (show not in result or dim in result[show].dims) for dim in ("time", "age"))
    if verb == "continuation":
        boundary_points(result, ax) if dims else js.plot.branches(result, show, ax=ax)
    elif verb == "attractor" and len(dims) > 1 and show in (None, "regime", "persists"):
        js.plot.regimes(result, by=show or "regime", ax=ax, **_panels(dims, 2, row, col))
    elif verb == "attractor" and len(result.status.dims) == 1 and show not in result:
        js.plot.orbit_diagram(result, show, ax=ax)
    elif is_curve:
        along = "time" if "time" in result.dims else "age"
        usual = "density" if along == "age" else _usual_variable(result) if dims or verb != "simulate" else None
        js.plot.series(result, show or usual, along=along, ax=ax, **_panels(dims, 1, row, col))
    elif verb == "sensitivity" and dims in ([], ["member"]):
        js.plot.sensitivities(result, show, ax=ax)
    else:
        _draw_variable(result, one_of("variable", show or _usual_variable(result), result.data_vars), ax, row, col)


def _draw_variable(result: Any, name: str, ax: Any, row: str | None, col: str | None) -> None:
    """Along one varied axis, or over two. Its own dimensions, such as wrt, get lines or panels."""
    import numpy as np

    from ..plot.notation import Notation

    array = result[name]
    dims = [dim for dim in result.status.dims if dim not in (row, col)]
    own = [dim for dim in array.dims if dim not in (*dims, row, col) and array.sizes[dim] > 1]
    is_number = array.dtype.kind == "f"
    if not dims:
        raise ValueError(f"{name} cannot be drawn with no varied axis across the picture. Add a --vary.")
    if len(dims) == 1:
        style = dict(linestyle="none", marker=".") if dims[0] == "member" or not is_number else {}
        js.plot.series(result if is_number else result[[name]], name, along=dims[0], row=row, col=col, ax=ax, **style)
        if array.dtype.kind in "bi" and not (row or col):
            ax.locator_params(axis="y", integer=True)
        return

    panels = _panels(dims, 2, row, col)
    for dim in [dim for dim in own if array.sizes[dim] <= _MOST_PANELS_ACROSS]:
        if free := [key for key, taken in panels.items() if taken is None]:
            panels[free[0]] = dim
            own.remove(dim)
    first, figure = result.isel(dict.fromkeys(own, 0)), ax.figure
    notes = [Notation.of(first).equation(dim, first[dim].item()) for dim in own]
    if is_number:
        js.plot.heatmap(first, name, ax=ax, **panels)
    else:
        words = first[name].astype(str)
        if array.dtype == bool:
            words = words.copy(data=np.where(first[name], "yes", "no"))
        words = words if name == "status" else words.where(first.status == "ok", "no value")
        js.plot.regimes(words, colours=_FLAG_COLOURS, ax=ax, **panels)
        notes.insert(0, Notation.of(first).label(name))
    if notes:
        figure.suptitle(", ".join(notes))
