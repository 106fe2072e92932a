"""The orbit diagram: what a state visits in the long run, along one parameter."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

import jaxstage as js

from .. import labels
from ..model import Model
from ..model.entries import Entry, chosen_entries
from ..model.recent import recently_used
from .common import (
    COLOURS,
    GREY,
    axes,
    chosen,
    entry_dims,
    is_logarithmic,
    legend_beside,
    log_scale,
    merged,
    require,
    space_dims,
    total,
)
from .notation import Notation

# No picture is wide enough to show more members than this, so no more are followed again.
_MOST_MEMBERS = 2000
# A model made a result if it gives this share of the members their regimes and means again. Rounding may tip the rest.
_AGREEING = 0.9
# As a share of the greatest value: how far a mean may differ on a cycle, and over another stretch of aperiodic motion.
_SAME_CYCLE, _SAME_APERIODIC = 1e-5, 0.1
# Each model of the result's name that is tried may have to be compiled.
_MOST_MODELS_TRIED = 4
# In points: the dots of all members side by side span about the first, within the limits of the others.
_ROW_OF_DOTS, _SMALLEST_DOT, _LARGEST_DOT = 600, 2, 5
_APERIODIC = ("quasiperiodic", "chaos")


def orbit_diagram(
    result: xr.Dataset, name: str | None = None, *, model: Model | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw what one state visits in the long run, along one parameter: a map's values, or an ODE's peaks and troughs.

    A result of `attractor` holds only the extremes, so its model is run again for the values between them. Where that
    cannot be done, as for a model with ages, the range is drawn as a bar, and the legend says so.

    Args:
        result: A result of `attractor`, or one of `simulate` at many late times.
        name: The state or derived quantity to draw, or one entry of an array, as "N[0]". By default the first.
        model: The model that made a result of `attractor`. It is needed only for a result that was reopened from a
            file, of a model that is not in the catalog.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes.

    Example:
        >>> ricker = js.discrete(dict(N=0.5), dict(r=1.0))(lambda t, y, p: dict(N=y.N * np.e ** (p.r * (1 - y.N))))
        >>> dots = js.plot.orbit_diagram(js.attractor(ricker, js.grid(r=[1.5, 2.6]))).lines[0]
        >>> dots.get_xdata().tolist()
        [1.5, 2.6, 2.6, 2.6, 2.6]
    """
    is_attractor = isinstance(result, xr.Dataset) and "regime" in result
    if is_attractor:
        own = [str(k).removesuffix("_max") for k in result.data_vars if str(k).endswith("_max")]
        arrays = {k: result[f"{k}_max"] for k in own if "wrt" not in result[f"{k}_max"].dims}
    else:
        result = require(result, "time", "Pass a result of attractor, or of simulate at many late times.")
        arrays = {k: result[k] for k in chosen(result, None, "time")}
    shapes = {k: tuple(x.sizes[dim] for dim in entry_dims(x)) for k, x in arrays.items()}
    entry = chosen_entries("state", name or next(iter(shapes)), shapes)[0]
    result, name = _with_entry(labels(result), entry), str(entry)
    array = result[f"{name}_mean" if is_attractor else name]
    dims = [dim for dim in space_dims(array) if array.sizes[dim] > 1]
    if len(dims) != 1:
        raise ValueError("An orbit diagram needs one varied parameter. Vary one with js.grid, or fix others with .sel.")
    result = result.squeeze([dim for dim in space_dims(array) if dim != dims[0]])
    ax, notation, across = axes(ax), Notation.of(result), _across(result, dims[0])

    if is_attractor:
        result = result.isel({dims[0]: slice(None, None, -(-result.sizes[dims[0]] // _MOST_MEMBERS))}).compute()
        values = _visited(result, entry, model)
    else:
        values = _simulated(result, name, dims[0])
    places, is_seen = result[across].values, np.isfinite(values)
    size = np.clip(_ROW_OF_DOTS / len(places), _SMALLEST_DOT, _LARGEST_DOT)
    dots = dict(color=COLOURS[0], marker=".", linestyle="none", markersize=size, markeredgewidth=0, rasterized=True)
    (line,) = ax.plot(places.repeat(is_seen.sum(1)), values[is_seen], **merged(dots, style))
    if handles := _draw_the_rest(ax, result, name, places, ~is_seen.any(1), line.get_color()):
        legend_beside(ax, handles)
    ylabel = notation.label(name) + " (total)" * bool(entry_dims(array))
    ylabel += "" if _is_map(result) else "\nat rest, or at its peaks and troughs"
    ax.set(xlabel=notation.label(across), ylabel=ylabel)
    log_scale(ax, x=is_logarithmic(places))
    return ax


def _with_entry(result: xr.Dataset, entry: Entry) -> xr.Dataset:
    """With variables such as `N[0]_mean`, so that one entry of an array is drawn as any state is."""
    suffixes = [suffix for suffix in ("", "_min", "_max", "_mean") if entry.at and entry.name + suffix in result]
    arrays = {f"{entry}{suffix}": result[entry.name + suffix] for suffix in suffixes}
    return result.assign({k: x.variable.isel(dict(zip(entry_dims(x), entry.at))) for k, x in arrays.items()})


def _across(result: xr.Dataset, dim: str) -> str:
    """A table with one column of numbers is drawn along that."""
    columns = [str(k) for k, x in result.coords.items() if x.dims == (dim,) and x.dtype.kind == "f"]
    return columns[0] if len(columns) == 1 else dim


def _is_map(result: xr.Dataset) -> bool:
    model_time = result.attrs.get("model_time", result.attrs.get("model_kind"))  # a stored result may lack the first
    return bool(model_time == "discrete")


def _simulated(result: xr.Dataset, name: str, dim: str) -> np.ndarray:
    values = total(result[name]).transpose(dim, ...).values.reshape(result.sizes[dim], -1)
    if _is_map(result):
        return values
    rises = np.diff(values, axis=1)
    turns = np.where(rises[:, :-1] * rises[:, 1:] < 0, values[:, 1:-1], np.nan)
    return np.column_stack([turns, np.where(np.isfinite(turns).any(1), np.nan, values[:, -1])])


def _visited(result: xr.Dataset, entry: Entry, model: Model | None) -> np.ndarray:
    """A row for each member, padded with NaN. A member whose values are not known has none."""
    name, regimes = str(entry), result.regime.values
    low, high = (total(result[f"{name}_{kind}"]).values for kind in ("min", "max"))
    rests = regimes == "equilibrium"
    alternates = _is_map(result) & (result.period.values == 2) & (result[f"{name}_min"].ndim == 1)
    known = np.column_stack([np.where(rests | alternates, low, np.nan), np.where(alternates, high, np.nan)])
    members = np.flatnonzero(np.isin(regimes, ("cycle", *_APERIODIC)) & ~alternates & (result.status.values == "ok"))
    if not members.size:
        return known

    asked = result.isel({result.regime.dims[0]: members})
    for candidate in [model] if model is not None else _candidates(result):
        if (found := _followed_again(candidate, asked, entry)) is not None:
            values = np.full((len(known), found.shape[1]), np.nan)
            values[members] = found
            return np.hstack([known, values])
    if model is not None and model.state:
        raise ValueError(f"{model.name} does not give this result again. Pass the model that made it, as it was then.")
    return known


def _candidates(result: xr.Dataset) -> Iterator[Model]:
    name, given = result.attrs.get("model", ""), set(json.loads(result.attrs.get("fixed", "{}")))
    alike = [model for model in recently_used(name) if given <= {*model.state, *model.params}]
    yield from alike[:_MOST_MODELS_TRIED]
    if not alike and isinstance(published := getattr(js.catalog, name, None), Model):
        yield published


def _followed_again(model: Model, result: xr.Dataset, entry: Entry) -> np.ndarray | None:
    """The values that each member visits. None if the model cannot say, or is not the one that made the result."""
    from ..verbs.orbit_values import VISITED, attractor_with_values  # slow to import, and needed by no other picture

    if not isinstance(model, Model):
        raise TypeError(f"model must be the model that made the result, not {model!r}.")
    if "options" not in result.attrs or not model.state or entry.name not in (*model.state, *model.derived):
        return None
    (dim,) = result.regime.dims
    fixed, columns = json.loads(result.attrs["fixed"]), {}
    for own in {*model.state, *model.params} - {*fixed, *json.loads(result.attrs.get("drivers", "{}"))}:
        spellings = [x for x in (f"{own}_initial_values", f"{own}_values", f"{own}_initial", own) if x in result.coords]
        if not spellings:
            return None
        columns[own] = result[spellings[0]].broadcast_like(result.regime).transpose(dim, ...).values
    try:
        model = model.replace(**fixed)
    except ValueError:  # it has other names or shapes
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxstageWarning)  # a member that fails now is drawn as its range
        again = attractor_with_values(model, js.table(**columns), entry, json.loads(result.attrs["options"]))

    name, again = str(entry), _with_entry(again, entry)
    means, new_means, tops = (
        total(x[f"{name}_{k}"]).values for x, k in ((result, "mean"), (again, "mean"), (result, "max"))
    )
    tolerance = np.where(np.isin(result.regime, _APERIODIC), _SAME_APERIODIC, _SAME_CYCLE)
    scale = np.maximum(np.abs(tops), np.abs(total(result[f"{name}_min"]).values))
    agrees = (again.regime.values == result.regime.values) & (np.abs(new_means - means) <= tolerance * scale)
    return np.where(agrees[:, None], again[VISITED].values, np.nan) if agrees.mean() >= _AGREEING else None


def _draw_the_rest(
    ax: Axes, result: xr.Dataset, name: str, places: np.ndarray, is_unseen: np.ndarray, colour: Any
) -> list[Artist]:
    """The members that have no dots: as a bar if their range is known, and otherwise as a tick that says why not."""
    words = result.regime.values if "regime" in result else np.full(len(places), "failed")
    if "status" in result:
        words = np.where(result.status.values == "ok", words, "failed")
    handles: list[Artist] = []
    for word, shade in dict(cycle=colour, quasiperiodic=COLOURS[2], chaos=COLOURS[3]).items():
        if (here := is_unseen & (words == word)).any():
            low, high = (total(result[f"{name}_{kind}"]).values[here] for kind in ("min", "max"))
            extent = "range" if result[f"{name}_min"].ndim == 1 else "bounds"  # those of the entries, added up
            handles.append(ax.vlines(places[here], low, high, shade, alpha=0.6, label=f"{word}: its {extent} only"))
    for word, shade in dict(unbounded=COLOURS[4], unresolved=GREY, failed="black").items():
        if (here := is_unseen & (words == word)).any():
            top = ax.get_xaxis_transform()
            handles += ax.plot(places[here], np.ones(here.sum()), marker=3, ls="", c=shade, transform=top, label=word)
    return handles
