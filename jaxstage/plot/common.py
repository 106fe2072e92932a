"""What the pictures share: colours, axes, and the choice of what to draw."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from .. import errors, labels
from ..results.labels import is_category
from .notation import Notation, plain

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
GREY = "#BBBBBB"
_MORE_COLOURS = [*COLOURS, *map(to_hex, colormaps["tab20b"](np.arange(20).reshape(5, 4).T.ravel()))]
# What Matplotlib calls an artist that was given no label.
_NO_LABEL = re.compile(r"|_nolegend_|_(child|container)\d+")
# Between these, a number is no longer in plain digits than as a power of ten.
_PLAIN_RANGE = (1e-4, 1e5)
_OWN_DIMS = ("time", "age", "wrt", "equilibrium", "branch", "step", "point", "mode", "end")
# What R's plot and pandas' take beside the data, and how Matplotlib sets it on the Axes.
_OF_THE_AXES = {
    **dict.fromkeys(("main", "title"), 'title="..."'),
    **dict.fromkeys(("xlab", "xlabel"), 'xlabel="..."'),
    **dict.fromkeys(("ylab", "ylabel"), 'ylabel="..."'),
    **dict.fromkeys(("log", "logy", "yscale"), 'yscale="log"'),
    **dict.fromkeys(("logx", "xscale"), 'xscale="log"'),
    "xlim": "xlim=(low, high)",
    "ylim": "ylim=(low, high)",
}


class AxesArray(np.ndarray):
    """The Axes of several panels. Like a single Axes it has a `figure`, so that every picture is saved alike."""

    @property
    def figure(self) -> Any:
        return self.flat[0].figure


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that a caller's own Axes need no GUI

    return plt.subplots(figsize=(7, 4.4), layout="constrained")[1]


def nth_colour(number: int) -> str:
    return _MORE_COLOURS[number % len(_MORE_COLOURS)]


def labelled(ax: Axes) -> list[Any]:
    """What belongs in its legend."""
    drawn = {*ax.lines, *ax.collections, *ax.patches}
    artists: list[Any] = [*filter(drawn.__contains__, ax.get_children()), *ax.containers]
    return [artist for artist in artists if not _NO_LABEL.fullmatch(str(artist.get_label() or ""))]


def legend(owner: Any, handles: list[Any], **options: Any) -> None:
    """Of an Axes or a figure. The labels are set afterwards, since Matplotlib drops any that begins with `_`."""
    made = owner.legend(handles, [" "] * len(handles), frameon=False, **options)
    for text, handle in zip(made.texts, handles, strict=True):
        text.set_text(handle.get_label())


def legend_beside(ax: Axes, handles: Any = None, **options: Any) -> None:
    """Outside the frame, where it hides no data."""
    place = dict(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
    legend(ax, labelled(ax) if handles is None else handles, **place, **options)


def whole_ticks(ax: Axes, places: Any) -> None:
    """Years, and a map's steps, get no ticks between them."""
    values = np.asarray(places)
    if values.dtype.kind in "fiu" and (values == values.round()).all():
        ax.locator_params(axis="x", integer=True)


class _PlainLogTicks(LogFormatterSciNotation):
    """Labels the ticks that Matplotlib would, but as 4 and 0.6, not 4 × 10⁰ and 6 × 10⁻¹."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        usual = super().__call__(x, pos)
        ends = self.axis.get_view_interval() if self.axis else ()
        return f"{x:g}" if usual and all(_PLAIN_RANGE[0] <= end <= _PLAIN_RANGE[1] for end in ends) else usual


def log_scale(ax: Axes, *, x: bool = False, y: bool = False) -> None:
    """Make those axes logarithmic."""
    for is_wanted, axis, set_scale in ((x, ax.xaxis, ax.set_xscale), (y, ax.yaxis, ax.set_yscale)):
        if is_wanted:
            set_scale("log")
            axis.set_major_formatter(_PlainLogTicks())
            axis.set_minor_formatter(_PlainLogTicks())


def check_style(style: dict[str, Any]) -> None:
    if settings := [_OF_THE_AXES[key] for key in style if key in _OF_THE_AXES]:
        raise TypeError(
            "Titles, labels, limits and scales are set on the Axes that a picture returns: "
            f"write ax = js.plot...(...), and then ax.set({', '.join(settings)})."
        )


def refuse_table(result: Any) -> None:
    if isinstance(result, pd.DataFrame | pd.Series):
        raise TypeError("A picture needs the result itself, not a data frame. Pass it as it was before js.tidy.")


def merged(own: dict[str, Any], style: dict[str, Any], artist: type[Artist] = Line2D) -> dict[str, Any]:
    """A picture's own look, overruled by the caller's, in which `lw` may stand for `linewidth`."""
    check_style(style)
    return {**normalize_kwargs(own, artist), **normalize_kwargs(style, artist)}


def require(result: Any, dim: str, remedy: str) -> xr.Dataset:
    refuse_table(result)
    result = result.to_dataset(name=result.name or "value") if isinstance(result, xr.DataArray) else result
    if dim not in getattr(result, "dims", ()):
        raise ValueError(f"This picture needs a result with the dimension {dim!r}. {remedy}")
    return result


def chosen(result: xr.Dataset, names: str | Iterable[str] | None, dim: str | None = None) -> list[str]:
    """The names asked for, or else every number that the result has along `dim`."""
    known = [str(k) for k, x in result.data_vars.items() if dim is None or dim in x.dims]
    return (
        [k for k in known if result[k].dtype.kind == "f"]
        if names is None
        else list(errors.names("variable", names, known))
    )


def entry_dims(array: xr.DataArray) -> list[str]:
    """Those that number the entries of an array state."""
    return [str(dim) for dim in array.dims if "_index" in str(dim)]


def space_dims(array: xr.DataArray) -> list[str]:
    return [str(dim) for dim in array.dims if dim not in (*_OWN_DIMS, *entry_dims(array))]


def total(array: xr.DataArray) -> xr.DataArray:
    """An array state as the sum of its entries."""
    parts = entry_dims(array)
    return array.sum(parts, skipna=False) if parts else array


def instability(result: Any, array: xr.DataArray) -> xr.DataArray | None:
    """Where a variable's values are not those of a population at rest, named for a legend. None if it is not known."""
    if not isinstance(result, xr.Dataset):
        return None
    if array.dtype.kind != "f":
        return None
    if "regime" in result.data_vars and is_category(result.regime):
        marked, words = labels(result.regime).isin(["cycle", "quasiperiodic", "chaos"]), "the population fluctuates"
    elif "residents_stable" in result:
        marked, words = ~result.residents_stable.astype(bool), "the residents' equilibrium is unstable"
    elif "stable" in result and result.stable.dtype == bool:
        marked, words = ~result.stable, "unstable equilibrium"
    else:
        return None
    if not set(marked.dims) <= set(array.dims):
        return None
    return (marked & array.notnull()).transpose(*array.dims).rename(words)


def is_logarithmic(values: np.ndarray) -> bool:
    if values.dtype.kind not in "fiu" or len(values) < 3 or values.min() <= 0 or values.max() < 5 * values.min():
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def slices(array: xr.DataArray, kept: str, notation: Notation) -> list[tuple[str, xr.DataArray]]:
    """Each line along `kept`, with words for where it lies in the other dimensions."""
    others = [dim for dim in array.dims if dim != kept]
    if array.size > 200 * array.sizes[kept]:
        raise ValueError(
            f"That would draw {array.size // array.sizes[kept]:,} lines. Pick some members with .sel or .isel."
        )
    lines = [array.isel(dict(zip(others, at))) for at in np.ndindex(*(array.sizes[dim] for dim in others))]

    def words(line: xr.DataArray, dim: Any) -> str:
        """A table's member goes by its own words, if it has any."""
        texts = [k for k, x in array.coords.items() if k != dim and x.dims == (dim,) and x.dtype.kind in "OUT"]
        if texts:
            return " ".join(plain(line[text].item()) for text in texts)
        return notation.equation(dim, line[dim].item() if dim in line.coords else "")

    return [(", ".join(words(line, dim) for dim in others if array.sizes[dim] > 1), line) for line in lines]
