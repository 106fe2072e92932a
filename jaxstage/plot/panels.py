"""A grid of panels, one for each value of one or two dimensions, with one legend."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.transforms import ScaledTranslation

from .. import errors
from .common import AxesArray, axes, legend, legend_beside
from .notation import Notation

# In inches: one panel, and what the labels and the legend add.
_PANEL, _AROUND = np.array([3.0, 2.6]), np.array([2.2, 0.6])
_MOST_PANELS = 36
# In inches, under the frame: past the ticks' labels, and then past each line of the axis's label.
_UNDER_THE_TICKS, _A_LINE = 0.27, 0.18


class Panels:
    """With neither `row` nor `col`, it is the one Axes."""

    def __init__(self, data: xr.Dataset | xr.DataArray, row: str | None, col: str | None, ax: Any) -> None:
        if isinstance(col, str) and col not in data.dims and is_color_like(col):
            unknown = errors.unknown("dimension", col, list(map(str, data.dims)))
            raise ValueError(f"{unknown} col= makes a column of panels for each value; a line's colour is color=.")
        self.dims = [errors.one_of("dimension", dim, map(str, data.dims)) for dim in (row, col) if dim is not None]
        if row is not None and row == col:
            raise ValueError(f"row and col are both {row!r}. Leave one out.")
        self._row, self._col, self._data = row, col, data
        self.shape = tuple(1 if dim is None else data.sizes[dim] for dim in (row, col))
        if np.prod(self.shape) > _MOST_PANELS:
            raise ValueError(f"That would draw {np.prod(self.shape):,} panels. Pick some values with .sel or .isel.")
        self._given, self._has_figure = ax, False

    def places(self) -> Iterator[dict[str, int]]:
        """Each panel's index in the data."""
        for at in np.ndindex(self.shape):
            yield {dim: i for dim, i in zip((self._row, self._col), at) if dim is not None}

    def open(self) -> Iterator[tuple[Axes, dict[str, int]]]:
        """Each Axes, with its index in the data."""
        self.grid = self._made(self._given)
        return zip(self.grid.flat, self.places())

    def _made(self, given: Any) -> np.ndarray:
        """One Axes is divided. If it was alone in its figure, that grows to hold the panels."""
        if given is not None and not isinstance(given, Axes):
            if np.size(given) != np.prod(self.shape):
                raise ValueError(f"There are {np.prod(self.shape)} panels, but ax holds {np.size(given)} Axes.")
            return np.reshape(given, self.shape)
        whole: Any = axes(given)
        if not self.dims:
            return np.full((1, 1), whole)
        figure, place = whole.figure, whole.get_subplotspec()
        whole.remove()
        self._has_figure = not figure.axes and figure is figure.figure
        if self._has_figure:
            figure.set_size_inches(_PANEL * self.shape[::-1] + _AROUND)
            figure.set_layout_engine("constrained")
        layout = figure.add_gridspec(*self.shape) if self._has_figure else place.subgridspec(*self.shape)
        return np.asarray(layout.subplots(sharex=True, sharey=True, squeeze=False))

    def close(
        self, handles: Iterable[Artist], notation: Notation, is_legend_below: bool = False, title: str | None = None
    ) -> Any:
        """Give them titles and their legend. Returns the one Axes, or the array of them by row and column."""
        for panel, place in zip(self.grid.flat, self.places()) if self.dims else ():
            words = (notation.equation(dim, self._data[dim].values[i]) for dim, i in place.items())
            panel.set_title(", ".join(words), fontsize="medium")
            if panel.get_subplotspec() is not None:
                panel.label_outer()
        entries = list({handle.get_label(): handle for handle in handles}.values())
        if entries and self._has_figure:
            where = dict(loc="outside lower center", ncols=3) if is_legend_below else dict(loc="outside right upper")
            legend(self.grid[0, 0].figure, entries, title=title, **where)
        elif entries and is_legend_below:
            _legend_below(self.grid[-1, 0], entries)
        elif entries:
            legend_beside(self.grid[0, -1], entries, title=title)
        return self.grid.view(AxesArray) if self.dims else self.grid[0, 0]


def _legend_below(ax: Axes, handles: list[Artist]) -> None:
    drop = _UNDER_THE_TICKS + _A_LINE * (1 + ax.get_xlabel().count("\n"))
    under = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = dict(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=under, borderaxespad=0)
    legend(ax, handles, ncols=2, **place)
