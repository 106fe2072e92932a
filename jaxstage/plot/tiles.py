"""A plane of members as coloured cells, and hatching over some of them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.patches import Patch

from .. import errors
from .common import check_style, is_logarithmic, log_scale
from .notation import Notation

_HATCH, _HATCH_COLOUR, _HATCH_WIDTH = "//", "#222222", 0.4
# With so many cells along each side an outline is drawn smooth. With fewer it follows the cells' edges.
_FINE = 50


def as_plane(array: xr.DataArray, x: str | None, y: str | None) -> xr.DataArray:
    """With rows along y and columns along x, both in order."""
    if array.ndim != 2:
        array = array.squeeze()
    if array.ndim != 2:
        remedy = "Name the others in row= and col=, or fix them with .sel." if array.ndim > 2 else ""
        raise ValueError(
            f"The picture needs 2 dimensions, but {array.name} has {array.ndim} ({', '.join(map(str, array.dims))}). "
            + (remedy or "Vary two parameters with js.grid.")
        )
    spare = [str(dim) for dim in array.dims if dim not in (x, y)]
    x, y = (errors.one_of("dimension", dim or spare.pop(0), map(str, array.dims)) for dim in (x, y))
    for dim in (dim for dim in (x, y) if array[dim].dtype.kind not in "fiub"):
        raise ValueError(f"{dim} holds names, so it cannot be an axis. Give col={dim!r}, and vary another parameter.")
    return array.transpose(y, x).sortby([dim for dim in (x, y) if dim in array.coords])


def _edges(centres: np.ndarray) -> np.ndarray:
    if is_logarithmic(centres):
        return np.exp(_edges(np.log(centres)))
    gaps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    return np.append(centres[0] - gaps[0] / 2, centres + np.append(gaps, gaps[-1]) / 2)


def _centres(plane: xr.DataArray) -> list[np.ndarray]:
    """Across, and up."""
    return [plane[dim].values.astype(float) for dim in reversed(plane.dims)]


def draw_cells(
    ax: Axes, plane: xr.DataArray, values: np.ndarray, notation: Notation, style: dict[str, Any]
) -> QuadMesh:
    """As one image, even in a PDF, where a million rectangles would be slow to open."""
    xs, ys = _centres(plane)
    check_style(style)
    mesh = ax.pcolormesh(_edges(xs), _edges(ys), values, **{"rasterized": True, **style})
    log_scale(ax, x=is_logarithmic(xs), y=is_logarithmic(ys))
    ylabel, xlabel = map(notation.label, plane.dims)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set(xlim=_edges(xs)[[0, -1]], ylim=_edges(ys)[[0, -1]])
    return mesh


def hatch(ax: Axes, plane: xr.DataArray, label: str) -> Patch:
    """Over the cells that are true. Returns the legend's entry."""
    if min(plane.shape) >= _FINE:
        xs, ys = (np.hstack([_edges(x)[0], x, _edges(x)[-1]]) for x in _centres(plane))
        heights = np.pad(plane.values, 1, "edge").astype(float)
    else:
        xs, ys = (_edges(x).repeat(2)[1:-1] for x in _centres(plane))
        heights = plane.values.repeat(2, 0).repeat(2, 1).astype(float)
    with rc_context({"hatch.linewidth": _HATCH_WIDTH}):
        ax.contourf(xs, ys, heights, [0.5, 1.5], colors="none", hatches=[_HATCH])
        entry = Patch(facecolor="none", edgecolor=_HATCH_COLOUR, hatch=_HATCH * 2, linewidth=0.8, label=label)
    if not heights.all():
        ax.contour(xs, ys, heights, [0.5], colors=_HATCH_COLOUR, linewidths=0.8)
    return entry
