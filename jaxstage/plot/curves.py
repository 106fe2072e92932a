"""Lines through time and age."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from .common import COLOURS, axes, chosen, legend_beside, require, slices

_NEEDS_TIMES = "Give simulate an array of times, as in t=np.linspace(0, 100, 500)."
_DASHES = ("-", "--", ":", "-.")
_LARGEST_LEGEND = 16


def _lines(ax: Axes, result: xr.Dataset, names: list[str], along: str, **style: Any) -> Axes:
    for i, name in enumerate(names):
        lines = slices(result[name], along)
        for j, (where, line) in enumerate(lines):
            colour, dash = (j, j // len(COLOURS)) if len(names) == 1 else (i, j)
            named = len(lines) * len(names) <= _LARGEST_LEGEND
            label = ", ".join(filter(None, (name * (len(names) > 1), where))) if named else name * (j == 0)
            own = dict(color=COLOURS[colour % len(COLOURS)], linestyle=_DASHES[dash % len(_DASHES)], label=label)
            ax.plot(line[along], line, **{**own, **style})
    ax.set(xlabel=along, ylabel=names[0] if len(names) == 1 else "value")
    if len(ax.get_legend_handles_labels()[1]) > 1:
        legend_beside(ax)
    return ax


def series(
    result: Any, names: str | Iterable[str] | None = None, *, along: str = "time", ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw variables against time or another dimension, with a line for each member.

    Args:
        result: A result, or one variable of it.
        names: The variables to draw. By default every number that lies along the dimension.
        along: The dimension across the picture.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes.

    Example:
        >>> path = js.simulate(js.catalog.rosenzweig_macarthur.replace(K=4), t=np.linspace(0, 100, 200))
        >>> [line.get_label() for line in js.plot.series(path).lines]
        ['R', 'C']
    """
    result = require(result, along, _NEEDS_TIMES)
    return _lines(axes(ax), result, chosen(result, names, along), along, **style)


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
    return _lines(axes(ax), result, chosen(result, None, "age")[:1], "age", **style)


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
        >>> js.plot.phase(path, x="C").get_ylabel()
        'R'
    """
    result = require(result, "time", _NEEDS_TIMES)
    spare = [name for name in chosen(result, None, "time") if name not in (x, y)]
    if len(spare) < (x is None) + (y is None):
        raise ValueError("A phase plot needs two states. Use plot.series for one.")
    x, y = (chosen(result, name or spare.pop(0), "time")[0] for name in (x, y))
    ax, (across, up) = axes(ax), xr.broadcast(result[x], result[y])
    paths = list(zip(slices(across, "time"), slices(up, "time")))
    for i, ((where, xs), (_, ys)) in enumerate(paths):
        (line,) = ax.plot(xs, ys, **{"color": COLOURS[i % len(COLOURS)], "label": where, "linewidth": 1, **style})
        ax.plot(xs[0], ys[0], "o", color=line.get_color(), markersize=4)
    ax.set(xlabel=x, ylabel=y)
    if 1 < len(paths) <= len(COLOURS):
        legend_beside(ax)
    return ax
