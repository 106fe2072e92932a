"""A number over a plane of parameters."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.patches import Patch

from .. import labels
from .common import GREY, chosen, instability, refuse_table
from .notation import Notation
from .panels import Panels
from .tiles import as_plane, draw_cells, hatch

# A signed scale ends at this quantile of the sizes, since a derivative grows without bound beside a threshold.
_SIGNED_QUANTILE = 0.95
_STATUS_WORDS = dict(not_found="no equilibrium found", pending="not yet computed")


def heatmap(
    result: Any,
    name: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    row: str | None = None,
    col: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw one variable over two dimensions.

    A change of sign gets colours centred on zero. Members with no value are grey. Given the whole result, the legend
    says why they have none, and those that are unstable or that fluctuate are hatched.

    Args:
        result: A result, or one variable of it.
        name: The variable to draw. By default the first number.
        x: The dimension across the picture. By default the first.
        y: The dimension up it. By default the other.
        row: A dimension whose values each get a row of panels. All share one scale of colours.
        col: One whose values each get a column.
        ax: The Axes to draw on, or one for each panel. By default those of a new figure.
        **style: Passed to Matplotlib's `pcolormesh`.

    Returns:
        The Axes, or with `row` or `col` an array of them.

    Example:
        >>> plane = js.grid(K=np.linspace(0.5, 5, 20), m=np.linspace(0.1, 0.4, 20))
        >>> ax = js.plot.heatmap(js.equilibrium(js.catalog.rosenzweig_macarthur, plane), "C")
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['no equilibrium found', 'unstable equilibrium']
    """
    refuse_table(result)
    array = result[chosen(result, name)[0]] if isinstance(result, xr.Dataset) else result
    if array.dtype.kind in "OUT":
        raise ValueError(f"{array.name} holds words, and a heatmap needs numbers. Draw it with js.plot.regimes.")
    notation, panels = Notation.of(result), Panels(array, row, col, ax)
    planes = [as_plane(array.isel(place), x, y).compute() for place in panels.places()]
    finite = np.concatenate([plane.values[np.isfinite(plane.values)] for plane in planes]).astype(float)
    is_signed = bool(finite.size and finite.min() < 0 < finite.max())
    if "norm" not in style:
        style["norm"] = _scale(finite, is_signed, style.pop("vmin", None), style.pop("vmax", None))
    style["cmap"] = colormaps.get_cmap(style.get("cmap", "RdBu_r" if is_signed else "viridis")).with_extremes(bad=GREY)

    handles: list[Artist] = []
    if not all(np.isfinite(plane).all() for plane in planes):
        handles.append(Patch(facecolor=GREY, label=_why_missing(result, array)))
    unstable = instability(result, array)
    for (panel, place), plane in zip(panels.open(), planes):
        mesh = draw_cells(panel, plane, plane.values.astype(float), notation, style)
        if unstable is not None and (marked := as_plane(unstable.isel(place), x, y)).any():
            handles.append(hatch(panel, marked, str(unstable.name)))

    low, high = ((finite < mesh.norm.vmin).any(), (finite > mesh.norm.vmax).any()) if finite.size else (False, False)
    extend = "both" if low and high else "min" if low else "max" if high else "neither"
    beside = panels.grid.ravel().tolist() if panels.dims else panel
    label = None if array.name is None else notation.label(array.name)
    panel.figure.colorbar(mesh, ax=beside, label=label, extend=extend)
    return panels.close(handles, notation, is_legend_below=True)


def _scale(finite: np.ndarray, is_signed: bool, low: float | None, high: float | None) -> Normalize:
    if is_signed and low is None and high is None:
        return CenteredNorm(0, np.quantile(np.abs(finite), _SIGNED_QUANTILE) or np.abs(finite).max())
    scale = Normalize(low, high)
    scale.autoscale_None(finite if finite.size else np.arange(2.0))
    return scale


def _why_missing(result: Any, array: xr.DataArray) -> str:
    if not isinstance(result, xr.Dataset) or "status" not in result:
        return "no value"

    def words(category: xr.DataArray, among: xr.DataArray) -> list[str]:
        category, among = xr.broadcast(labels(category), among)
        return sorted({word for word in category.values[among.values] if isinstance(word, str)})

    is_missing, is_ok = ~np.isfinite(array), labels(result.status) == "ok"
    statuses = words(result.status, is_missing & ~is_ok)
    reasons = [_STATUS_WORDS[word] for word in statuses if word in _STATUS_WORDS]
    if failures := [word for word in statuses if word not in _STATUS_WORDS]:
        reasons.append(f"failed ({', '.join(failures)})")
    if (is_missing & is_ok).any():
        regimes = f" ({', '.join(words(result.regime, is_missing & is_ok))})" if "regime" in result else ""
        reasons.append(f"no value{regimes}")
    return ", or\n".join(reasons)
