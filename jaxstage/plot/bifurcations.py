"""Pictures of a continuation: its branches, and its bifurcation points."""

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
from .common import COLOURS, axes, is_logarithmic, legend_beside, log_scale, merged, require, space_dims, total
from .notation import Notation

_EQUILIBRIUM_COLOUR, _CYCLE_COLOUR = COLOURS[0], COLOURS[3]
_SHADE = 0.15  # the opacity of a stable cycle's range
_UNDER_STABLE_LINES = 1.9  # Matplotlib draws lines at a zorder of 2, and shading at 1
_NAMES = dict(fold="fold (saddle-node)", hopf="Hopf", flip="period doubling", torus="Neimark–Sacker", kink="kink")
_NAMES.update(cycle_fold="fold of cycles", cycle_branch="branch point of cycles", homoclinic="homoclinic")
# As a share of its greatest value: a density this small at a point is zero, but for the error in locating that.
_VANISHED = 1e-6
_MARKERS = dict(zip(("branch", "fold", "hopf", "flip", "torus"), zip("s^oDP", COLOURS[1:])))
_MARKERS.update(cycle_fold=("v", COLOURS[6]), cycle_branch=("s", "white"), homoclinic=("X", "black"))
_MARKERS.update(kink=("*", "black"))


def point_names(result: xr.Dataset) -> dict[str, str]:
    """The usual name of each kind of point. A branch point is transcritical if a density enters there."""
    is_crossing = labels(result["kind"]) == "branch"
    enters = ~is_crossing
    for name in (str(k).removesuffix("_at") for k in result.data_vars if str(k).endswith("_at")):
        if name in result and not (result[name] < 0).any():
            is_zero = abs(result[f"{name}_at"]) <= _VANISHED * result[name].max()
            enters = enters | is_zero.any([dim for dim in is_zero.dims if dim not in is_crossing.dims])
    return _NAMES | dict(branch="transcritical" if enters.all() else "transcritical or pitchfork")


def branches(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw one state along each branch: solid where stable, dashed where not, with the bifurcation points marked.

    A branch of cycles is drawn as its mean, within the envelope of its extremes. So is a solution with seasons.

    Args:
        result: A result of `continuation`, for one member.
        name: The state or derived quantity to draw. By default the first.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`, for the branches.

    Returns:
        The Axes.

    Example:
        >>> diagram = js.continuation(js.catalog.rosenzweig_macarthur, along="K", span=(0.5, 5))
        >>> [text.get_text() for text in js.plot.branches(diagram, "C").get_legend().texts]
        ['stable', 'unstable', 'transcritical', 'Hopf']
    """
    result = require(result, "branch", "Pass a result of continuation.")
    if dims := [dim for dim in space_dims(result.growth) if result.sizes[dim] > 1]:
        raise ValueError(f"branches draws one member. Pick it with .sel({dims[0]}=...), or use plot.regimes for all.")
    result = result.squeeze(space_dims(result.growth))
    along = json.loads(result.attrs["options"])["along"]
    own = [str(k).removesuffix("_at") for k in result.data_vars if str(k).endswith("_at") and k != "period_at"]
    name, along = errors.one_of("state", name or own[0], own), f"{along}_initial" if along in own else along
    has_means = f"{name}_mean" in result and name in result
    ax, places, heights = axes(ax), result[along].values, total(result[f"{name}_mean" if has_means else name]).values
    is_cycle = result.period.notnull().any("step").values if "period_at" in result else np.zeros(len(places), bool)
    at_rest, cycling = (merged(dict(color=colour), style) for colour in (_EQUILIBRIUM_COLOUR, _CYCLE_COLOUR))
    for branch, stable in enumerate(result.stable.values):
        look = cycling if is_cycle[branch] else at_rest
        _draw_branch(ax, places[branch], heights[branch], stable, look)
        if has_means and result[name].ndim == 2:  # the extremes of an array's total are not known
            low, high = (result[f"{name}_{kind}"].values[branch] for kind in ("min", "max"))
            if (low < high).any():
                _draw_envelope(ax, places[branch], low, high, stable, look)

    handles: list[Artist] = [
        Line2D([], [], color=at_rest["color"], label="stable"),
        Line2D([], [], linestyle="--", color=at_rest["color"], label="unstable"),
    ]
    if is_cycle.any():
        handles.append(Line2D([], [], color=cycling["color"], label="a cycle's mean"))
    if ax.collections:
        colour = (cycling if is_cycle.any() else at_rest)["color"]
        handles.append(Patch(facecolor=(colour, _SHADE), edgecolor=colour, label="its range"))
    levels = _nearest_heights(result, places, heights) if has_means else total(result[f"{name}_at"]).values
    kinds, names, notation = labels(result["kind"]).values, point_names(result), Notation.of(result)
    for kind, (marker, colour) in _MARKERS.items():
        if (here := kinds == kind).any():
            look = dict(color=colour, markeredgecolor="k", label=names[kind])
            look["markersize"] = 4 if kind == "cycle_branch" else 7  # it may lie on another point
            handles += ax.plot(result["at"][here], levels[here], marker, **look)
    ax.set(xlabel=notation.label(along), ylabel=notation.label(name) + " (total)" * (result[name].ndim > 2))
    legend_beside(ax, handles)
    return ax


def boundary_points(result: xr.Dataset, ax: Axes) -> Axes:
    """Each bifurcation point of each member of a continuation over one parameter."""
    varied, along = space_dims(result["at"])[0], json.loads(result.attrs["options"])["along"]
    kinds, names, notation = labels(result["kind"]).values, point_names(result), Notation.of(result)
    members = result[varied].broadcast_like(result["at"]).values
    for kind, (marker, colour) in _MARKERS.items():
        if (here := kinds == kind).any():
            look: dict[str, Any] = dict(color=colour, markersize=4, markeredgecolor="k", markeredgewidth=0.3)
            ax.plot(result["at"].values[here], members[here], marker, label=names[kind], **look)
    ax.set(
        xlabel=notation.label(along), ylabel=notation.label(varied), xlim=json.loads(result.attrs["options"])["span"]
    )
    log_scale(ax, y=is_logarithmic(result[varied].values))
    if ax.lines:
        legend_beside(ax)
    else:
        ax.set_title("No bifurcation in this span")
    return ax


def _stretches(stable: np.ndarray) -> Iterator[tuple[slice, bool]]:
    """Each run of steps, and whether it is stable. A bifurcation point is not, but ends a stable stretch."""
    solid = stable[:-1] | stable[1:]
    for run in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
        yield slice(run[0], run[-1] + 2), bool(solid[run[0]])


def _draw_branch(
    ax: Axes, xs: np.ndarray, ys: np.ndarray, stable: np.ndarray, look: dict[str, Any], weight: float = 1
) -> None:
    for steps, is_stable in _stretches(stable):
        own: dict[str, Any] = dict(linestyle="-" if is_stable else "--", linewidth=weight * (1.2 + is_stable))
        if not is_stable:  # or the dashes of branches that lie on each other would fill each other's gaps
            own.update(gapcolor=ax.get_facecolor(), zorder=_UNDER_STABLE_LINES)
        ax.plot(xs[steps], ys[steps], **merged(own, look))


def _draw_envelope(
    ax: Axes, xs: np.ndarray, low: np.ndarray, high: np.ndarray, stable: np.ndarray, look: dict[str, Any]
) -> None:
    """It is shaded where it is stable."""
    for extremes in (low, high):
        _draw_branch(ax, xs, extremes, stable, look, weight=0.5)
    for steps, is_stable in _stretches(stable):
        ax.fill_between(xs[steps], low[steps], high[steps], color=look["color"], alpha=_SHADE * is_stable, linewidth=0)


def _nearest_heights(result: xr.Dataset, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each point, the height of the step of its branch that is nearest to it."""
    branch = result.on_branch.values
    distances = np.nan_to_num(np.abs(places[branch] - result["at"].values[:, None]), nan=np.inf)
    return heights[branch, distances.argmin(axis=1)]
