"""Pictures of what changes along one parameter."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import errors, labels
from .common import COLOURS, axes, chosen, is_logarithmic, legend_beside, require, space_dims

_MARKERS = dict(branch="s", fold="^", hopf="o", flip="D", torus="P")


def _single(array: xr.DataArray) -> xr.DataArray:
    """An array state as its total."""
    parts = [dim for dim in array.dims if "_index" in str(dim)]
    return array.sum(parts, skipna=False).rename(f"{array.name} (total)") if parts else array


def branches(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one state along each branch: solid where stable, dashed where not, with the bifurcation points marked.

    Args:
        result: A result of `continuation`, for one member.
        name: The state or derived quantity to draw. By default the first.
        ax: The Axes to draw on. By default those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> diagram = js.continuation(js.catalog.rosenzweig_macarthur, along="K", span=(0.5, 5))
        >>> [text.get_text() for text in js.plot.branches(diagram, "C").get_legend().texts]
        ['stable', 'unstable', 'branch', 'hopf']
    """
    result = require(result, "branch", "Pass a result of continuation.")
    if dims := [dim for dim in space_dims(result.growth) if result.sizes[dim] > 1]:
        raise ValueError(f"branches draws one member. Pick it with .sel({dims[0]}=...), or use plot.regimes for all.")
    result = result.squeeze(space_dims(result.growth))
    along = json.loads(result.attrs["options"])["along"]
    own = [str(k).removesuffix("_at") for k in result.data_vars if str(k).endswith("_at")]
    name, along = errors.one_of("state", name or own[0], own), f"{along}_initial" if along in own else along
    ax, heights = axes(ax), _single(result[name])
    for xs, ys, stable in zip(result[along].values, heights.values, result.stable.values):
        solid = stable[:-1] | stable[1:]  # a bifurcation point is not stable, but ends a stable stretch
        for run in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
            stretch = slice(run[0], run[-1] + 2)
            ax.plot(
                xs[stretch],
                ys[stretch],
                "-" if solid[run[0]] else "--",
                color=COLOURS[0],
                linewidth=1.2 + solid[run[0]],
            )
    handles = [
        Line2D([], [], color=COLOURS[0], label="stable"),
        Line2D([], [], linestyle="--", color=COLOURS[0], label="unstable"),
    ]
    kinds, levels = labels(result["kind"]).values, _single(result[f"{name}_at"]).values
    for (kind, marker), colour in zip(_MARKERS.items(), COLOURS[1:]):
        if (here := kinds == kind).any():
            handles += ax.plot(result["at"][here], levels[here], marker, color=colour, markeredgecolor="k", label=kind)
    ax.set(xlabel=along, ylabel=heights.name)
    legend_beside(ax, handles)
    return ax


def orbit_diagram(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw what one state visits in the long run, along one parameter.

    Args:
        result: A result of `attractor`, which gives the extremes. Or one of `simulate` at many late times, which gives
            every value of a map, or an ODE's turning points.
        name: The state or derived quantity to draw. By default the first.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes.

    Example:
        >>> fates = js.attractor(js.catalog.rosenzweig_macarthur, js.grid(K=np.linspace(1.5, 5, 10)))
        >>> js.plot.orbit_diagram(fates, "R").get_xlabel()
        'K'
    """
    if "regime" in result:
        own = [str(k).removesuffix("_max") for k in result.data_vars if str(k).endswith("_max")]
        name = errors.one_of("state", name or own[0], own)
        visited = _single(xr.concat([result[f"{name}_min"], result[f"{name}_max"]], "time").rename(name))
    else:
        result = require(result, "time", "Pass a result of attractor, or of simulate at many late times.")
        visited = _single(result[chosen(result, name, "time")[0]])
    dims = [dim for dim in space_dims(visited) if visited.sizes[dim] > 1]
    if len(dims) != 1:
        raise ValueError("An orbit diagram needs one varied parameter. Vary one with js.grid, or fix others with .sel.")
    values = visited.transpose(dims[0], ...).values.reshape(visited.sizes[dims[0]], -1)
    model_time = result.attrs.get("model_time", result.attrs.get("model_kind"))  # a stored result may lack the first
    if "regime" not in result and model_time != "discrete":
        rises = np.diff(values, axis=1)
        turns = np.where(rises[:, :-1] * rises[:, 1:] < 0, values[:, 1:-1], np.nan)
        values = np.column_stack([turns, np.where(np.isfinite(turns).any(1), np.nan, values[:, -1])])
    ax, places = axes(ax), visited[dims[0]].values
    dots = dict(color=COLOURS[0], markersize=4 if "regime" in result else 1.4, markeredgewidth=0, rasterized=True)
    ax.plot(places.repeat(values.shape[1]), values.ravel(), ".", **{**dots, **style})
    ax.set(xlabel=dims[0], ylabel=visited.name, xscale="log" if is_logarithmic(places) else "linear")
    return ax
