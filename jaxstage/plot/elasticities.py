"""A bar chart of elasticities."""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from .. import errors
from .common import GREY, axes, instability, legend_beside, merged, nth_colour, total
from .notation import EXPONENTS, Notation

# The quantiles of several members: a whisker's ends, and between them the bar's.
_QUANTILES = (0.05, 0.5, 0.95)
# The share of a row that its bars fill, and in inches the least height of a row and of a bar.
_FILLED, _ROW, _BAR = 0.8, 0.35, 0.12
_MEASURES = ("growth", "frequency", "real_root", "period")


def sensitivities(
    result: xr.Dataset, names: str | Iterable[str] | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw elasticities as bars, the largest first: the percent change in a result for one percent more of a cause.

    Plain derivatives are turned into elasticities. An array is drawn as its total. With several members a bar is their
    median, and its whisker spans the middle 90%. The bars of `growth` are those of λ = exp(growth).

    Args:
        result: A result of `sensitivity`, at one time if it is of a trajectory.
        names: The results whose elasticities are drawn, as "N" or "N_mean". By default each state and derived
            quantity, or on an attractor its mean.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `barh`.

    Returns:
        The Axes.

    Example:
        >>> slopes = js.sensitivity(js.catalog.rosenzweig_macarthur, wrt=("h", "m"))
        >>> [round(float(bar.get_width()), 6) for bar in js.plot.sensitivities(slopes, "R").patches]
        [2.0, 1.0]
    """
    if not isinstance(result, xr.Dataset) or "wrt" not in result.coords or "fixed" not in result.attrs:
        raise ValueError("sensitivities needs a whole result of sensitivity, as in js.sensitivity(model, wrt=names).")
    if result.sizes.get("time", 1) > 1:
        raise ValueError("The bars are of one time. Pick it with .sel(time=...), or use plot.series for them all.")
    if "wrt" not in result.dims:
        result = (
            result.drop_vars("wrt")
            .assign({k: x.expand_dims("wrt") for k, x in result.items() if k in Notation.of(result).derivatives})
            .assign_coords(wrt=[result["wrt"].item()])
        )
    drawn, notation = _chosen(result, names), Notation.of(result)
    tables = np.array([_elasticities(result, name, notation.is_elasticity) for name in drawn])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # for a result that has no elasticity at all
        low, middle, high = np.nanquantile(tables, _QUANTILES, axis=-1)
    order = np.argsort(-np.nan_to_num(np.abs(middle)).max(0), kind="stable")

    is_new, ax = ax is None, axes(ax)
    if is_new:
        needed = len(order) * max(_ROW, _BAR * len(drawn)) + 1
        ax.figure.figure.set_figheight(max(needed, 2.5))
    rows, height = np.arange(len(order)), _FILLED / len(drawn)
    for i, name in enumerate(drawn):
        places = rows + (i + 0.5) * height - _FILLED / 2
        label = notation.label(name) + " (none here)" * bool(np.isnan(middle[i]).all())
        look = merged(dict(height=height, facecolor=nth_colour(i), label=label), style, Rectangle)
        if "color" in look:
            look["facecolor"] = look.pop("color")
        ax.barh(places, middle[i, order], **look)
        if tables.shape[-1] > 1:
            ax.hlines(places, low[i, order], high[i, order], colors="black", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, [notation.label(cause) for cause in result["wrt"].values[order]])
    ax.hlines(rows[1:] - 0.5, 0, 1, transform=ax.get_yaxis_transform(), colors=GREY, linewidth=0.4, zorder=0)
    ax.use_sticky_edges = False
    subject = f" of {notation.label(drawn[0])}" * (len(drawn) == 1)
    ax.set(xlabel=f"elasticity{subject}\n(percent change for one percent more)", ylim=(len(rows) - 0.5, -0.5))
    ax.set_title(_note(result, drawn[0], tables), fontsize="small")
    if len(drawn) > 1:
        legend_beside(ax)
    return ax


def _chosen(result: xr.Dataset, names: str | Iterable[str] | None) -> list[str]:
    known = [str(k).removeprefix("d_") for k, x in result.items() if "wrt" in x.dims and "age" not in x.dims]
    if names is None:
        usual = [name for name in known if name not in _MEASURES and ("regime" not in result or name.endswith("_mean"))]
        return usual or known
    spellings = {f"d_{name}": name for name in known} | {name.removesuffix("_mean"): name for name in known}
    listed = [names] if isinstance(names, str) else names
    return list(errors.names("result", [x if x in known else spellings.get(x, x) for x in listed], known))


def _cause(result: xr.Dataset, entry: str) -> xr.DataArray:
    """The value of a parameter, of an initial state, or of one entry of either."""
    name, bracket, index = entry.partition("[")
    fixed = json.loads(result.attrs["fixed"])
    at = tuple(json.loads(bracket + index)) if bracket else ()
    if name in fixed:
        return xr.DataArray(np.asarray(fixed[name])[at])
    spellings = (f"{name}_initial_values", f"{name}_values", f"{name}_initial", name)
    varied = result[next(spelling for spelling in spellings if spelling in result.coords)]
    return varied[(..., *at)].reset_coords(drop=True) if at else varied.reset_coords(drop=True)


def _elasticities(result: xr.Dataset, name: str, is_elasticity: bool) -> np.ndarray:
    """A row for each cause, and a column for each member. A result of zero has none."""
    value, rows = result[name], []
    if name in EXPONENTS and "stable" in result:
        value = xr.ones_like(value)
    for i, entry in enumerate(result["wrt"].values):
        change = total(result[f"d_{name}"].isel(wrt=i) * (value if is_elasticity else _cause(result, entry)))
        rows.append((change / total(value).where(total(value) != 0)).values.ravel())
    return np.array(rows)


def _note(result: xr.Dataset, name: str, tables: np.ndarray) -> str:
    """What the bars are of, where a reader might take them for something else."""
    count, having = tables.shape[-1], int(np.isfinite(tables).any((0, 1)).sum())
    notes = [f"Median and middle 90% of {having:,} members" + f", out of {count:,}" * (having < count)] * (count > 1)
    unstable = None if "regime" in result else instability(result, total(result[name]))
    if unstable is not None and (number := int(unstable.sum())):
        notes.append("The equilibrium is unstable" + f" in {number:,}" * (count > 1))
    return "\n".join(notes)
