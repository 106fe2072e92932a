"""Pictures of what changes along one parameter."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .. import errors, labels
from .common import COLOURS, axes, chosen, is_logarithmic, legend_beside, require, space_dims

_EQUILIBRIUM_COLOUR, _CYCLE_COLOUR = COLOURS[0], COLOURS[3]
_SHADE = 0.15  # the opacity of a stable cycle's range
_MARKERS = dict(zip(("branch", "fold", "hopf", "flip", "torus"), zip("s^oDP", COLOURS[1:])))
_MARKERS.update(cycle_fold=("v", COLOURS[6]), cycle_branch=("s", "white"), homoclinic=("X", "black"))


def _single(array: xr.DataArray) -> xr.DataArray:
    """An array state as its total."""
    parts = [dim for dim in array.dims if "_index" in str(dim)]
    return array.sum(parts, skipna=False).rename(f"{array.name} (total)") if parts else array


def branches(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one state along each branch: solid where stable, dashed where not, with the bifurcation points marked.

    A branch of cycles is drawn as its mean, within the envelope of its extremes. So is a solution with seasons.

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
    own = [str(k).removesuffix("_at") for k in result.data_vars if str(k).endswith("_at") and k != "period_at"]
    name, along = errors.one_of("state", name or own[0], own), f"{along}_initial" if along in own else along
    has_means = f"{name}_mean" in result and name in result
    ax, places, heights = axes(ax), result[along].values, _single(result[f"{name}_mean" if has_means else name]).values
    is_cycle = result.period.notnull().any("step").values if "period_at" in result else np.zeros(len(places), bool)
    for branch, stable in enumerate(result.stable.values):
        colour = _CYCLE_COLOUR if is_cycle[branch] else _EQUILIBRIUM_COLOUR
        _draw_branch(ax, places[branch], heights[branch], stable, colour)
        if has_means and result[name].ndim == 2:  # the extremes of an array's total are not known
            low, high = (result[f"{name}_{kind}"].values[branch] for kind in ("min", "max"))
            if (low < high).any():
                _draw_envelope(ax, places[branch], low, high, stable, colour)

    handles: list[Artist] = [
        Line2D([], [], color=_EQUILIBRIUM_COLOUR, label="stable"),
        Line2D([], [], linestyle="--", color=_EQUILIBRIUM_COLOUR, label="unstable"),
    ]
    if is_cycle.any():
        handles.append(Line2D([], [], color=_CYCLE_COLOUR, label="a cycle's mean"))
    if ax.collections:
        colour = _CYCLE_COLOUR if is_cycle.any() else _EQUILIBRIUM_COLOUR
        handles.append(Patch(facecolor=(colour, _SHADE), edgecolor=colour, label="its range"))
    levels = _nearest_heights(result, places, heights) if has_means else _single(result[f"{name}_at"]).values
    kinds = labels(result["kind"]).values
    for kind, (marker, colour) in _MARKERS.items():
        if (here := kinds == kind).any():
            handles += ax.plot(result["at"][here], levels[here], marker, color=colour, markeredgecolor="k", label=kind)
    ax.set(xlabel=along, ylabel=_single(result[name]).name)
    legend_beside(ax, handles)
    return ax


def _stretches(stable: np.ndarray) -> Iterator[tuple[slice, bool]]:
    """Each run of steps, and whether it is stable. A bifurcation point is not, but ends a stable stretch."""
    solid = stable[:-1] | stable[1:]
    for run in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
        yield slice(run[0], run[-1] + 2), bool(solid[run[0]])


def _draw_branch(ax: Axes, xs: np.ndarray, ys: np.ndarray, stable: np.ndarray, colour: str, weight: float = 1) -> None:
    for steps, is_stable in _stretches(stable):
        ax.plot(xs[steps], ys[steps], "-" if is_stable else "--", color=colour, linewidth=weight * (1.2 + is_stable))


def _draw_envelope(
    ax: Axes, xs: np.ndarray, low: np.ndarray, high: np.ndarray, stable: np.ndarray, colour: str
) -> None:
    """It is shaded where it is stable."""
    for extremes in (low, high):
        _draw_branch(ax, xs, extremes, stable, colour, weight=0.5)
    for steps, is_stable in _stretches(stable):
        ax.fill_between(xs[steps], low[steps], high[steps], color=colour, alpha=_SHADE * is_stable, linewidth=0)


def _nearest_heights(result: xr.Dataset, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each point, the height of the step of its branch that is nearest to it."""
    branch = result.on_branch.values
    distances = np.nan_to_num(np.abs(places[branch] - result["at"].values[:, None]), nan=np.inf)
    return heights[branch, distances.argmin(axis=1)]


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
