"""Lines through time and age."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D

from .common import (
    COLOURS,
    axes,
    chosen,
    instability,
    is_logarithmic,
    labelled,
    legend_beside,
    log_scale,
    merged,
    require,
    slices,
    whole_ticks,
)
from .notation import Notation, plain
from .panels import Panels

_NEEDS_TIMES = "Give simulate an array of times, as in t=np.linspace(0, 100, 500)."
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (1, 4)), (0, (5, 1, 1, 1, 1, 1)), (0, (3, 5)))
# More dashes than these are hard to tell apart in one colour.
_CLEAR_DASHES = 4
# Yellow comes last, since a thin line of it is hard to see.
_LINE_COLOURS = (*COLOURS[:6], COLOURS[7], COLOURS[6])
_GRADED = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
_LARGEST_LEGEND = 16
_MOST_NAMES_ON_AN_AXIS = 4
# The opacity of the white that is laid over an unstable stretch.
_VEIL = 0.7


def _grading(result: xr.Dataset, names: list[str], along: str, apart: list[str]) -> xr.DataArray | None:
    """The one parameter in which the lines differ, if they are more than there are colours."""
    others = [dim for dim, size in result[names[0]].sizes.items() if size > 1 and dim not in (along, *apart)]
    is_graded = len(names) == len(others) == 1 and result.sizes[others[0]] > len(_LINE_COLOURS)
    return result[others[0]] if is_graded and result[others[0]].dtype.kind in "fi" else None


def _look(number: int) -> dict[str, Any]:
    """Each colour in turn, and then each again with other dashes."""
    dash, colour = divmod(number, len(_LINE_COLOURS))
    return dict(color=_LINE_COLOURS[colour], linestyle=_DASHES[dash % len(_DASHES)])


def _looks(counts: list[int], has_names: bool) -> list[list[dict[str, Any]]]:
    """For variables with so many lines each. No two entries of the legend look alike."""
    if len(counts) > 1 and not has_names:
        return [[_look(i)] * count for i, count in enumerate(counts)]
    if 1 < len(counts) <= len(_LINE_COLOURS) and max(counts) <= _CLEAR_DASHES:  # a colour for each variable
        return [[_look(i + j * len(_LINE_COLOURS)) for j in range(count)] for i, count in enumerate(counts)]
    return [[_look(sum(counts[:i]) + j) for j in range(count)] for i, count in enumerate(counts)]


def _lines(result: xr.Dataset, names: list[str], along: str, panels: Panels, style: dict[str, Any]) -> Any:
    notation, grading = Notation.of(result), _grading(result, names, along, panels.dims)
    if grading is not None and not {"color", "c"} & set(style):
        scale = (LogNorm if is_logarithmic(grading.values) else Normalize)(float(grading.min()), float(grading.max()))
        shades = ScalarMappable(scale, _GRADED)
    else:
        grading = None

    places: Any = result[along].values
    places = list(map(plain, places)) if places.dtype.kind in "OUT" else places
    handles: list[Artist] = []
    veils: list[Artist] = []
    for ax, place in panels.open():
        part = result.isel(place)
        sliced = [slices(part[name], along, notation) for name in names]
        has_names = sum(map(len, sliced)) <= _LARGEST_LEGEND
        for name, lines, looks in zip(names, sliced, _looks(list(map(len, sliced)), has_names)):
            unstable = instability(part, part[name])
            for j, (where, line) in enumerate(lines):
                own = dict(looks[j])
                if grading is None:
                    title = notation.label(name) if len(lines) == 1 or not has_names else notation.symbol(name)
                    words = (title * (len(names) > 1), where) if has_names else (title * (j == 0),)
                    own["label"] = ", ".join(filter(None, words))
                else:
                    own = dict(color=shades.to_rgba(line[grading.name].item()))
                (drawn,) = ax.plot(places, line, **merged(own, style))
                _dot_lone_values(ax, drawn)
                if unstable is not None and along != "age":
                    veils += _veil(ax, drawn, slices(unstable, along, notation)[j][1].values, str(unstable.name))
        handles += labelled(ax)
        ax.set(xlabel=notation.label(along), ylabel=_quantities(names, notation))
        if along == "time":
            whole_ticks(ax, result[along])
        if along not in ("time", "age") and is_logarithmic(result[along].values):
            log_scale(ax, x=True)
    if grading is not None:
        ax.figure.colorbar(shades, ax=panels.grid.ravel().tolist(), label=notation.label(grading.name))
    has_several = len({handle.get_label() for handle in handles}) > 1
    return panels.close(handles * has_several + veils, notation, is_legend_below=grading is not None)


def _quantities(names: list[str], notation: Notation) -> str:
    if len(names) == 1:
        return notation.label(names[0])
    return ", ".join(map(notation.symbol, names)) if len(names) <= _MOST_NAMES_ON_AN_AXIS else "value"


def _is_alone(line: Line2D) -> np.ndarray:
    """Which of its values have no neighbour to be joined to."""
    known = np.pad(np.isfinite(line.get_xydata()).all(axis=1), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def _dot_lone_values(ax: Axes, line: Line2D) -> None:
    """A line alone would not show them."""
    if line.get_marker() == "None" and (is_alone := _is_alone(line)).any():
        xs, ys = np.asarray(line.get_xydata())[is_alone].T
        ax.scatter(xs, ys, (2 * line.get_linewidth()) ** 2, color=line.get_color(), lw=0, zorder=2)


def _veil(ax: Axes, line: Line2D, is_unstable: np.ndarray, words: str) -> list[Artist]:
    """Make the unstable stretches of a line pale, since dashes tell members apart. Returns the legend's entry."""
    points = np.asarray(line.get_xydata())
    if not is_unstable.any():
        return []
    is_joined = line.get_linestyle() != "None"
    is_dot = is_unstable & _is_alone(line) if is_joined else is_unstable
    if is_dot.any():
        xs, ys = points[is_dot].T
        ax.scatter(xs, ys, (line.get_markersize() + 1) ** 2, color="white", alpha=_VEIL, lw=0, zorder=2.5)
    if is_joined:
        runs = np.split(np.arange(len(points)), np.flatnonzero(np.diff(is_unstable)) + 1)
        stretches = [points[run] for run in runs if is_unstable[run[0]]]
        width = line.get_linewidth() + 0.5
        veil = LineCollection(stretches, colors="white", alpha=_VEIL, linewidths=width, capstyle="projecting", zorder=2)
        ax.add_collection(veil)
    return [Line2D([], [], color="black", alpha=1 - _VEIL, label=f"pale: {words}")]


def series(
    result: Any,
    names: str | Iterable[str] | None = None,
    *,
    along: str = "time",
    row: str | None = None,
    col: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw variables against time or another dimension, with a line for each member.

    Given the whole result, a line is pale where the equilibrium is unstable, or where the population fluctuates.

    Args:
        result: A result, or one variable of it.
        names: The variables to draw. By default every number that lies along the dimension.
        along: The dimension across the picture.
        row: A dimension whose values each get a row of panels.
        col: One whose values each get a column.
        ax: The Axes to draw on, or one for each panel. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes, or with `row` or `col` an array of them.

    Example:
        >>> path = js.simulate(js.catalog.rosenzweig_macarthur.replace(K=4), t=np.linspace(0, 100, 200))
        >>> len(js.plot.series(path).lines)
        2
    """
    result = require(result, along, _NEEDS_TIMES)
    if along in (row, col):
        raise ValueError(f"{along} lies across the picture, so it cannot make the panels too. Name another dimension.")
    return _lines(result, chosen(result, names, along), along, Panels(result, row, col, ax), style)


def age_distribution(result: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the equilibrium density against age, with a line for each member.

    Args:
        result: A result of `equilibrium` or `sensitivity` with `ages`.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes.

    Example:
        >>> crowded = js.age_structured(
        ...     params=dict(b=3.0),
        ...     ages=lambda p: (0.0, np.inf),
        ...     sizes=dict(N=lambda a, p: 1.0),
        ...     mortality=lambda a, y, p: 1 + y.N,
        ...     fertility=lambda a, y, p: p.b,
        ... )
        >>> len(js.plot.age_distribution(js.equilibrium(crowded, js.grid(b=[2, 3]), ages=[0, 1, 2])).lines)
        2
    """
    result = require(result, "age", "Give equilibrium some ages, as in ages=np.linspace(0, 6, 61).")
    return _lines(result, chosen(result, None, "age")[:1], "age", Panels(result, None, None, ax), style)


def phase(result: Any, x: str | None = None, y: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the path of one state against another, with a dot where it starts.

    Args:
        result: A result of `simulate` at many times.
        x: The variable across the picture. By default the first state.
        y: The variable up it. By default the next.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes.

    Example:
        >>> path = js.simulate(js.catalog.rosenzweig_macarthur.replace(K=4), t=np.linspace(0, 100, 200))
        >>> float(js.plot.phase(path, x="C").lines[0].get_xdata()[0])
        0.5
    """
    result = require(result, "time", _NEEDS_TIMES)
    spare = [name for name in chosen(result, None, "time") if name not in (x, y)]
    if len(spare) < (x is None) + (y is None):
        raise ValueError("A phase plot needs two states. Use plot.series for one.")
    x, y = (chosen(result, name or spare.pop(0), "time")[0] for name in (x, y))
    ax, (across, up) = axes(ax), xr.broadcast(result[x], result[y])
    notation = Notation.of(result)
    paths = list(zip(slices(across, "time", notation), slices(up, "time", notation)))
    for i, ((where, xs), (_, ys)) in enumerate(paths):
        (line,) = ax.plot(xs, ys, **merged(dict(_look(i), label=where, lw=1), style))
        ax.plot(xs[0], ys[0], "o", color=line.get_color(), markersize=4)
    ax.set(xlabel=notation.label(x), ylabel=notation.label(y))
    if 1 < len(paths) <= _LARGEST_LEGEND:
        legend_beside(ax)
    return ax
