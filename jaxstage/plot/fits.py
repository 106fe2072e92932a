"""Pictures of a fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from .. import errors
from .common import COLOURS, GREY, AxesArray, axes, legend_beside, log_scale, merged, nth_colour, whole_ticks
from .notation import Notation, letter, plain

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^D"
_MOST_PANELS_ACROSS = 3
# A profile's axis is logarithmic if its values span more than this factor.
_WIDE = 30
# The line of equality reaches this share of a lone value to each side of it, so that it can be seen.
_ROUND_A_POINT = 0.1


def _dots(ax: Axes, rows: pd.DataFrame, x: str, colour: str, label: str, marker: str = "o", **style: Any) -> None:
    """A detection limit is an open triangle that points down."""
    is_limit = rows.get("below_limit", pd.Series(False, rows.index)).eq(True)
    look = merged(dict(color=colour, marker=marker, linestyle="none", markersize=4, label=label), style)
    ax.plot(rows[x][~is_limit], rows.observed[~is_limit], **look)
    if is_limit.any():
        own: dict[str, Any] = dict(marker="v", markersize=6, markerfacecolor="none", label="under this limit")
        ax.plot(rows[x][is_limit], rows.observed[is_limit], **{**look, **own})


def _time_ticks(ax: Axes, times: pd.Series) -> None:
    """Dates in full would run into each other."""
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        whole_ticks(ax, times)


def fit(fit: Any, *, level: float | None = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the data as dots and the model as lines.

    Target equilibria, and many replicates, are drawn against the model's predictions.

    Args:
        fit: What `js.fit` or `js.fit_equilibrium` returned.
        level: The confidence level of a band round each line, if one is wanted.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`, for the model's lines, or else for the dots.

    Returns:
        The Axes.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> [line.get_label() for line in js.plot.fit(fit).lines]
        ['N, observed', 'N, fitted']
    """
    ax, data = axes(ax), fit.predict()
    first_counts = fit.start[fit.start.source == "observed"].rename(columns=dict(value="observed"))
    notation, names = Notation(fit.model.meanings), data.name.unique()
    is_over_time = "time" in data and data.replicate.nunique() <= len(_DASHES)
    curves = fit.curves(level) if is_over_time else None
    for i, (name, rows) in enumerate(data.groupby("name", sort=False)):
        colour = nth_colour(i)
        if curves is None:
            _dots(ax, rows, "predicted", colour, notation.label(name), **{"alpha": 0.5, **style})
            continue
        for j, replicate in enumerate(data.replicate.unique()):
            first, own, line = (x[(x.replicate == replicate) & (x.name == name)] for x in (first_counts, rows, curves))
            if len(first) and not (own.time == first.time.iloc[0]).any():  # a count that the model starts from
                own = pd.concat([first.astype(dict(observed=float)), own], ignore_index=True)
            title = f"{letter(name)} in {plain(replicate)}" if replicate else notation.meaning(name) or letter(name)
            _dots(ax, own, "time", colour, f"{title}, observed", _MARKERS[j])
            ax.plot(line.time, line.predicted, **merged(dict(ls=_DASHES[j], c=colour, label=f"{title}, fitted"), style))
            if level is not None:
                band = f"{title}, {100 * level:g}% band" * (j == 0)
                ax.fill_between(line.time, line.low, line.high, color=colour, alpha=0.2, linewidth=0, label=band)
    if curves is None:
        ends = data[["predicted", "observed"]].to_numpy()
        low, high = ends.min(), ends.max()
        if np.isclose(low, high, atol=0):  # one target, which is reached
            low, high = low * (1 - _ROUND_A_POINT), high * (1 + _ROUND_A_POINT)
        ax.plot([low, high], [low, high], "k--", linewidth=0.8, label="equal")
    quantity = notation.label(names[0]) if len(names) == 1 else "density"
    ax.set(xlabel="time" if is_over_time else "predicted", ylabel=quantity if is_over_time else "observed")
    if fit.scale == "log" or set((fit.errors or {}).values()) == {"lognormal"}:
        log_scale(ax, x=not is_over_time, y=True)
    if is_over_time:
        _time_ticks(ax, data.time)
    legend_beside(ax)
    return ax


def residuals(fit: Any, *, against: str | None = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the residuals in standard deviations. They should scatter evenly about zero, and mostly within the lines.

    Args:
        fit: What `js.fit` or `js.fit_equilibrium` returned.
        against: "time", in which runs of one sign show a fault of the model; or "predicted", in which a funnel shows a
            wrong kind of errors. By default the first, if there is a time.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> js.plot.residuals(fit).get_xlabel()
        'time'
    """
    ax, data = axes(ax), fit.predict()
    choices = [name for name in ("time", "predicted") if name in data]
    against = errors.one_of("value of against", against or choices[0], choices)
    for i, (name, rows) in enumerate(data.groupby("name", sort=False)):
        is_split = "replicate" in data and 1 < data.replicate.nunique() <= len(_MARKERS)
        for marker, replicate in zip(_MARKERS, data.replicate.unique() if is_split else [""]):
            shown = rows[rows.replicate == replicate] if is_split else rows
            label = f"{letter(name)} in {plain(replicate)}" if is_split else Notation(fit.model.meanings).label(name)
            own = dict(color=nth_colour(i), marker=marker, markersize=4, linestyle="none", label=label)
            ax.plot(shown[against], shown.residual, **merged(own, style))
    for height, dashes in ((-2, ":"), (0, "-"), (2, ":")):
        ax.axhline(height, color=GREY, linestyle=dashes, zorder=0)
    ax.set(xlabel=against, ylabel="residual, in standard deviations")
    if against == "time":
        _time_ticks(ax, data.time)
    legend_beside(ax)
    return ax


def profiles(fit: Any, name: str | None = None, *, level: float = 0.95, ax: Any = None, **style: Any) -> Any:
    """Draw each free value's profile. Its interval is where that lies under the dashed line.

    A dotted line marks the estimate. If the fit starts from counts, the profile allows for their noise and the estimate
    takes them as they are, so the lowest point may lie beside that line.

    Args:
        fit: What `js.fit` or `js.fit_equilibrium` returned.
        name: The one value to draw. By default each has a panel, as has each start that was estimated.
        level: The confidence level.
        ax: The Axes to draw on, or one for each panel. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The Axes, or an array of them if there are several panels.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> js.plot.profiles(fit, "r").get_xlabel()
        'r'
    """
    table, estimates = fit.profiles(level), fit.optima.iloc[0]
    names = list(table.name.unique()) if name is None else [errors.one_of("free value", name, table.name.unique())]
    panels = _panels(len(names)) if ax is None else np.ravel(ax)
    if len(panels) < len(names):
        raise ValueError(f"There are {len(names)} profiles, but {len(panels)} Axes. Name one, as in name={names[0]!r}.")
    for panel, own in zip(panels, names):
        rows = table[table.name == own]
        panel.plot(rows.value, rows.rise, **merged(dict(color=COLOURS[0], marker="."), style))
        panel.axhline(rows.threshold.iloc[0], color="k", linestyle="--", linewidth=0.8)
        panel.axvline(estimates[own], color=GREY, linestyle=":", zorder=0)
        panel.text(estimates[own], 1.01, "estimate", transform=panel.get_xaxis_transform(), ha="center", size="small")
        panel.text(0.5, 0.51, f"{100 * level:g}%", transform=panel.transAxes, ha="center", va="bottom", size="small")
        is_wide = 0 < _WIDE * rows.value.min() < rows.value.max()
        panel.set(xlabel=Notation(fit.model.meanings).label(own), ylabel="rise in deviance")
        log_scale(panel, x=is_wide)
        panel.set_ylim(0, 2 * rows.threshold.iloc[0])
        if not is_wide:
            panel.locator_params(axis="x", nbins=4)
    return panels.view(AxesArray) if len(names) > 1 else panels[0]


def _panels(count: int) -> np.ndarray:
    import matplotlib.pyplot as plt

    across = min(count, _MOST_PANELS_ACROSS)
    down = -(-count // across)
    grid = plt.subplots(down, across, figsize=(3.2 * across, 2.6 * down), layout="constrained", squeeze=False)[1]
    for spare in grid.ravel()[count:]:
        spare.remove()
    return grid.ravel()[:count]
