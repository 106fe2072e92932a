"""Pictures of a plane of parameters."""

import functools
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.patches import Patch

from .. import errors, labels
from .common import COLOURS, GREY, axes, chosen, is_logarithmic, legend_beside, space_dims

_REGIME_COLOURS = dict(zip(("equilibrium", "cycle", "quasiperiodic", "chaos", "unbounded"), ("#56B4E9", *COLOURS[1:5])))
_REGIME_COLOURS.update(unresolved=GREY, failed="white", none="#EEEEEE")
_FILLS = ("#56B4E9", *COLOURS[1:5], "#F0E442", "#0072B2", "#000000")
_BOUNDARY_DASHES: dict[str, Any] = dict(branch="-", hopf="--", fold=":", flip="-.", torus=(0, (6, 2)))
_BOUNDARY_DASHES.update(cycle_fold=(0, (1, 3)), cycle_branch=(0, (10, 2, 1, 2, 1, 2)), homoclinic=(0, (3, 5)))


def _plane(array: xr.DataArray, x: str | None, y: str | None) -> xr.DataArray:
    """With rows along y and columns along x, both in order."""
    if array.ndim != 2:
        array = array.squeeze()
    if array.ndim != 2:
        raise ValueError(
            f"The picture needs 2 dimensions, but {array.name} has {array.ndim} ({', '.join(map(str, array.dims))}). "
            "Vary two parameters with js.grid, or fix the others with .sel or .isel."
        )
    spare = [str(dim) for dim in array.dims if dim not in (x, y)]
    x, y = (errors.one_of("dimension", dim or spare.pop(0), map(str, array.dims)) for dim in (x, y))
    return array.transpose(y, x).sortby([dim for dim in (x, y) if dim in array.coords])


def _edges(centres: np.ndarray) -> np.ndarray:
    if is_logarithmic(centres):
        return np.exp(_edges(np.log(centres)))
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.append(centres[0] - gaps[0] / 2, centres + np.append(gaps, gaps[-1]) / 2)


def _mesh(ax: Axes, plane: xr.DataArray, values: np.ndarray, **style: Any) -> Any:
    ys, xs = (plane[dim].values.astype(float) for dim in plane.dims)
    mesh = ax.pcolormesh(_edges(xs), _edges(ys), values, rasterized=True, **style)
    scales = ["log" if is_logarithmic(centres) else "linear" for centres in (xs, ys)]
    ax.set(xlabel=plane.dims[1], ylabel=plane.dims[0], xscale=scales[0], yscale=scales[1])
    return mesh


def heatmap(
    result: Any,
    name: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one variable over two dimensions.

    Failed members are grey, and a change of sign gets colours centred on zero.

    Args:
        result: A result, or one variable of it.
        name: The variable to draw. By default the first number.
        x: The dimension across the picture. By default the first.
        y: The dimension up it. By default the other.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `pcolormesh`.

    Returns:
        The Axes.

    Example:
        >>> plane = js.grid(K=np.linspace(1, 5, 20), m=np.linspace(0.1, 0.4, 20))
        >>> js.plot.heatmap(js.equilibrium(js.catalog.rosenzweig_macarthur, plane), "growth").get_xlabel()
        'K'
    """
    array = result[chosen(result, name)[0]] if isinstance(result, xr.Dataset) else result
    ax, plane = axes(ax), _plane(array, x, y)
    values = plane.values.astype(float)
    finite = values[np.isfinite(values)]
    is_signed = finite.size and finite.min() < 0 < finite.max()
    if is_signed and not {"norm", "vmin", "vmax"} & set(style):
        style["norm"] = CenteredNorm(0, np.quantile(np.abs(finite), 0.95) or None)
    palette = colormaps.get_cmap(style.pop("cmap", "RdBu_r" if is_signed else "viridis")).with_extremes(bad=GREY)
    mesh = _mesh(ax, plane, values, cmap=palette, **style)
    ax.figure.colorbar(mesh, ax=ax, label=array.name, extend="both" if is_signed else "neither")
    return ax


def _categories(result: Any, by: str) -> xr.DataArray:
    if isinstance(result, xr.DataArray):
        return labels(result) if "flag_meanings" in result.attrs else result.astype(str)
    if "regime" not in result:
        raise ValueError("regimes needs a result of attractor, or an array of categories such as result.stable.")
    words = labels(result.regime)
    if errors.one_of("kind of category", by, ("regime", "persists")) == "persists":
        flags = [result[name] for name in result.data_vars if name.endswith("_persists")]
        flags = [flag.any([dim for dim in flag.dims if dim not in space_dims(flag)]) for flag in flags]
        names = (np.where(flag, f"{str(flag.name).removesuffix('_persists')}, ", "") for flag in flags)
        joined = np.strings.rstrip(functools.reduce(np.strings.add, names), ", ")
        words = words.where(words.isin(["unresolved", "unbounded"]), np.where(joined == "", "none", joined))
    return words.where(result.status == 0, "failed")


def _overlay(ax: Axes, result: xr.Dataset, across: Any) -> list[Any]:
    """Join each kind of point from member to member: the first of that kind to the first, and so on."""
    if "at" not in result or result["at"].ndim != 2:
        raise ValueError("boundaries must be a result of continuation with over= varying one parameter.")
    other = space_dims(result["at"])[0]
    result, handles = result.sortby(other), []
    kinds = labels(result["kind"]).values
    for kind, dashes in _BOUNDARY_DASHES.items():
        places = np.sort(np.where(kinds == kind, result["at"], np.nan), 1)
        counts = np.isfinite(places).sum(1)
        breaks = np.flatnonzero(np.diff(counts)) + 1  # where points appear or vanish, the pairing is unknown
        places, members = np.insert(places, breaks, np.nan, 0), np.insert(result[other].values, breaks, np.nan)
        if counts.any():
            is_across = json.loads(result.attrs["options"])["along"] == across
            lines = ax.plot(
                *((places, members) if is_across else (members, places)), "k", linestyle=dashes, linewidth=1.3
            )
            lines[0].set_label(kind)
            handles.append(lines[0])
    return handles


def regimes(
    result: Any,
    *,
    by: str = "regime",
    boundaries: xr.Dataset | Iterable[xr.Dataset] = (),
    x: str | None = None,
    y: str | None = None,
    colours: dict[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw categories over two dimensions.

    Args:
        result: A result of `attractor`, or any array of labels or flags.
        by: What to show of an attractor: its "regime", or who "persists".
        boundaries: Results of `continuation` along one of the dimensions and over the other, to draw as lines.
        x: The dimension across the picture. By default the first.
        y: The dimension up it. By default the other.
        colours: Some labels' colours, in the order of the legend.
        ax: The Axes to draw on. By default those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> fates = js.attractor(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2, 4], m=[0.2, 0.25]))
        >>> [text.get_text() for text in js.plot.regimes(fates).get_legend().texts]
        ['equilibrium', 'cycle']
    """
    ax, plane = axes(ax), _plane(_categories(result, by), x, y)
    found, codes = np.unique(plane.values.astype(str), return_inverse=True)
    known = {**(colours or {}), **{word: fill for word, fill in _REGIME_COLOURS.items() if word not in (colours or {})}}
    spare = [fill for fill in _FILLS if fill not in [known.get(word) for word in found]] + list(
        colormaps["tab20"](range(20))
    )
    if len(found) > len(spare):
        raise ValueError(
            f"There are {len(found)} different labels, too many to tell apart. Use plot.heatmap for numbers."
        )
    fills = {word: known[word] if word in known else spare.pop(0) for word in found.tolist()}
    _mesh(
        ax,
        plane,
        codes.reshape(plane.shape),
        cmap=ListedColormap(list(fills.values())),
        vmin=-0.5,
        vmax=len(found) - 0.5,
    )
    order = [word for word in {**known, **fills} if word in fills]
    handles = [Patch(facecolor=fills[word], edgecolor="grey", linewidth=0.5, label=word) for word in order]
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for boundary in [boundaries] if isinstance(boundaries, xr.Dataset) else boundaries:
        handles += _overlay(ax, boundary, plane.dims[1])
    legend_beside(ax, handles)
    return ax
