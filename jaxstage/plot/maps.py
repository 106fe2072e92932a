"""Categories over a plane of parameters."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.patches import Patch

from .. import errors, labels
from ..results.labels import is_category
from .bifurcations import point_names
from .common import COLOURS, GREY, refuse_table, space_dims
from .notation import Notation, letter, plain
from .panels import Panels
from .tiles import as_plane, draw_cells

_REGIME_COLOURS = dict(zip(("equilibrium", "cycle", "quasiperiodic", "chaos", "unbounded"), ("#56B4E9", *COLOURS[1:5])))
_REGIME_COLOURS.update(extinction="#777777", unresolved=GREY, failed="white", none="#EEEEEE")
_FILLS = ("#56B4E9", *COLOURS[1:5], "#F0E442", "#0072B2", "#000000")
# A regime that has lost some states has its own colour, mixed with this much white (if positive) or black.
_TINTS = (0.65, -0.4, 0.35, -0.65)
_BOUNDARY_DASHES: dict[str, Any] = dict(branch="-", hopf="--", fold=":", flip="-.", torus=(0, (6, 2)), kink=(0, (2, 1)))
_BOUNDARY_DASHES.update(cycle_fold=(0, (1, 3)), cycle_branch=(0, (10, 2, 1, 2, 1, 2)), homoclinic=(0, (3, 5)))
# More lost states than this are counted, and not named.
_MOST_NAMED = 3


def _presence(result: xr.Dataset, by_entry: bool) -> dict[str, xr.DataArray]:
    """Whether each state persists. An array does if any entry does, unless each entry is asked for."""
    flags = {}
    for key in (str(key) for key in result.data_vars if str(key).endswith("_persists")):
        name, flag = key.removesuffix("_persists"), result[key]
        own = [dim for dim in flag.dims if dim not in space_dims(flag)]
        if not (by_entry and own):
            flags[name] = flag.any(own)
            continue
        for at in np.ndindex(*(flag.sizes[dim] for dim in own)):
            flags[f"{name}{list(at)}"] = flag.isel(dict(zip(own, at)), drop=True)
    return flags


def _by_pattern(flags: dict[str, xr.DataArray], like: xr.DataArray) -> tuple[list[list[str]], np.ndarray]:
    """Each set of flags that are true together, and for each member the number of its set."""
    table = np.stack([flag.transpose(*like.dims).values.ravel() for flag in flags.values()], -1)
    packed = np.packbits(table, axis=-1)  # rows of bytes sort much faster than rows of flags
    _, firsts, numbers = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return [[name for name, is_true in zip(flags, table[i]) if is_true] for i in firsts], numbers.reshape(like.shape)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(map(letter, names[:-1])), letter(names[-1]))))


def _with_losses(result: xr.Dataset, regimes: xr.DataArray) -> np.ndarray:
    """As "cycle, C extinct". A state that is ever negative is no density, and its zero is no extinction."""
    signed = {str(k).removesuffix("_min") for k, x in result.items() if str(k).endswith("_min") and (x < 0).any()}
    lost = {name: ~flag for name, flag in _presence(result, True).items() if name.partition("[")[0] not in signed}
    if not lost:
        return regimes.values
    sets, numbers = _by_pattern(lost, regimes)
    partial = [names for names in sets if 0 < len(names) < len(lost)]

    def suffix(names: list[str]) -> str:
        if len(partial) > len(_TINTS):
            return ", some extinct"
        return f", {len(names)} extinct" if len(names) > _MOST_NAMED else f", {_listed(names)} extinct"

    words = np.strings.add(regimes.values, np.array([suffix(names) if names else "" for names in sets])[numbers])
    return np.where(np.array([len(names) == len(lost) for names in sets])[numbers], "extinction", words)


def _categories(result: Any, by: str) -> xr.DataArray:
    if isinstance(result, xr.DataArray):
        return (labels(result) if is_category(result) else result).astype(str)
    if "regime" not in result:
        raise ValueError("regimes needs a result of attractor, or an array of categories such as result.stable.")
    regimes = labels(result.regime).astype(str)
    if errors.one_of("kind of category", by, ("regime", "persists")) == "persists":
        sets, numbers = _by_pattern(_presence(result, False), regimes)
        words = np.array([", ".join(names) or "none" for names in sets])[numbers]
    else:
        words = _with_losses(result, regimes)
    is_ok = labels(result.status) == "ok"
    return regimes.where(regimes.isin(["unresolved", "unbounded"]), words).where(is_ok, "failed")


def _fills(words: list[str], colours: dict[str, Any]) -> dict[str, Any]:
    """In the order of the legend."""
    known = dict(colours)
    losses = sorted({word.partition(", ")[2] for word in words if word.endswith(" extinct")})
    for regime, fill in _REGIME_COLOURS.items():
        own = np.array(to_rgb(known.setdefault(regime, fill)))
        for loss, tint in zip(losses, _TINTS):
            known.setdefault(f"{regime}, {loss}", tuple(own + abs(tint) * ((tint > 0) - own)))
    taken = [fill for word, fill in known.items() if word in words and isinstance(fill, str)]
    spare = [fill for fill in _FILLS if fill not in taken] + list(map(tuple, colormaps["tab20"](range(20))))
    if len(others := [word for word in words if word not in known]) > len(spare):
        raise ValueError(
            f"There are {len(words)} different labels, too many to tell apart. Use plot.heatmap for numbers."
        )
    return {word: fill for word, fill in known.items() if word in words} | dict(zip(others, spare))


def _legend_words(word: str, result: Any, by: str) -> str:
    """A flag is named, and so are those who persist."""
    if isinstance(result, xr.Dataset):
        is_list = by == "persists" and word not in _REGIME_COLOURS
        return ", ".join(map(letter, word.split(", "))) if is_list else word
    if result.dtype == bool and result.name == "stable":
        return "stable" if word == "True" else "not stable"
    if result.dtype == bool and str(result.name).endswith("_persists"):
        return f"{letter(result.name.removesuffix('_persists'))} {'persists' if word == 'True' else 'does not'}"
    return plain(word)


def _overlay(ax: Axes, result: xr.Dataset, across: Any) -> list[Any]:
    """Join each kind of point from member to member: the first of that kind to the first, and so on."""
    if "at" not in result or result["at"].ndim != 2:
        raise ValueError("boundaries must be a result of continuation with over= varying one parameter.")
    other, along = space_dims(result["at"])[0], json.loads(result.attrs["options"])["along"]
    result, handles = result.sortby(other), []
    kinds, names = labels(result["kind"]).values, point_names(result)
    for kind, dashes in _BOUNDARY_DASHES.items():
        places = np.sort(np.where(kinds == kind, result["at"], np.nan), 1)
        counts = np.isfinite(places).sum(1)
        breaks = np.flatnonzero(np.diff(counts)) + 1  # where points appear or vanish, the pairing is unknown
        places, members = np.insert(places, breaks, np.nan, 0), np.insert(result[other].values, breaks, np.nan)
        if counts.any():
            is_across = along == across
            lines = ax.plot(
                *((places, members) if is_across else (members, places)), "k", linestyle=dashes, linewidth=1.3
            )
            lines[0].set_label(names[kind])
            handles.append(lines[0])
    return handles


def regimes(
    result: Any,
    *,
    by: str = "regime",
    boundaries: xr.Dataset | Iterable[xr.Dataset] = (),
    x: str | None = None,
    y: str | None = None,
    row: str | None = None,
    col: str | None = None,
    colours: dict[str, Any] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw categories over two dimensions.

    A regime's bare name means that every state persists. Otherwise the legend names those that are extinct.

    Args:
        result: A result of `attractor`, or any array of labels or flags.
        by: What to show of an attractor: its "regime", or who "persists".
        boundaries: Results of `continuation` along one of the dimensions and over the other, to draw as lines. With
            `row` or `col` they are over those too.
        x: The dimension across the picture. By default the first.
        y: The dimension up it. By default the other.
        row: A dimension whose values each get a row of panels. All share one legend.
        col: One whose values each get a column.
        colours: Some labels' colours, in the order of the legend.
        ax: The Axes to draw on, or one for each panel. By default those of a new figure.
        **style: Passed to Matplotlib's `pcolormesh`.

    Returns:
        The Axes, or with `row` or `col` an array of them.

    Example:
        >>> fates = js.attractor(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2, 4], m=[0.2, 0.25]))
        >>> [text.get_text() for text in js.plot.regimes(fates).get_legend().texts]
        ['equilibrium', 'equilibrium, C extinct', 'cycle']
    """
    refuse_table(result)
    words, notation = _categories(result, by), Notation.of(result)
    panels = Panels(words, row, col, ax)
    planes = [as_plane(words.isel(place), x, y) for place in panels.places()]
    found = np.unique(words.values.astype(str))
    fills = _fills(found.tolist(), colours or {})
    if "cmap" in style:
        fills = dict(zip(fills, map(tuple, colormaps.get_cmap(style["cmap"])(np.linspace(0, 1, len(fills))))))
    style.update(cmap=ListedColormap([fills[word] for word in found]), vmin=-0.5, vmax=len(found) - 0.5)
    look: dict[str, Any] = dict(edgecolor="grey", linewidth=0.5, alpha=style.get("alpha"))
    handles = [Patch(facecolor=fill, label=_legend_words(word, result, by), **look) for word, fill in fills.items()]

    lines = [boundaries] if isinstance(boundaries, xr.Dataset) else list(boundaries)
    for (panel, place), plane in zip(panels.open(), planes):
        draw_cells(panel, plane, np.searchsorted(found, plane.values.astype(str)), notation, style)
        for boundary in lines:
            if missing := [dim for dim in place if dim not in boundary.dims]:
                raise ValueError(
                    f"Each panel has its own boundaries, so vary {missing[0]} in continuation's over= too."
                )
            handles += _overlay(panel, boundary.sel({dim: plane[dim].item() for dim in place}), plane.dims[1])
    return panels.close(handles, notation, title="who persists" if by == "persists" else None)
