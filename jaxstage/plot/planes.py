"""The phase plane of a model."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import errors
from ..model import Model
from .common import COLOURS, axes, legend_beside, merged
from .notation import Notation, number
from .portraits import Portrait, RestPoint

_NULLCLINE_COLOURS = (COLOURS[0], COLOURS[3], COLOURS[2], COLOURS[4])
_NULLCLINE_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
_PATH_COLOUR, _ARROW_COLOUR = "#333333", "#AAAAAA"
_MARKS: dict[str, dict[str, Any]] = dict(
    stable=dict(marker="o", fillstyle="full"),
    saddle=dict(marker="o", fillstyle="left"),
    unstable=dict(marker="o", markerfacecolor="white"),
    neutral=dict(marker="D", markerfacecolor="white", markersize=7),
    undecided=dict(marker="s", markerfacecolor=_ARROW_COLOUR, markersize=7),
)
_MARK_WORDS = dict(stable="stable equilibrium", saddle="saddle", unstable="unstable equilibrium")
_MARK_WORDS.update(neutral="neutral equilibrium", undecided="equilibrium, undecided")
# The points along each side at which the rates are evaluated, and at which an arrow is drawn.
_NULLCLINE_GRID, _ARROW_GRID = 301, 17
# As shares of the picture's side: an arrow's length, the room beyond what is to be seen, and that beyond the limits.
_ARROW, _HEADROOM, _MARGIN = 0.032, 0.2, 0.03
# Just off an axis, so that a nullcline is found right up to one on which the rate is zero.
_OFF_THE_AXIS = 1e-9
# Over the last cell of the grid before a pole, a rate grows twofold at least. Before a zero it shrinks.
_POLE_RISE = 1.5
# A trajectory that ends this many times further out than it went in its first half is running away, and sets no limit.
_RUNAWAY, _RUNAWAY_ROOM = 1.5, 3
# Where more trajectories start, as shares of the picture's sides. None is on a diagonal, which symmetry may keep it on.
_MORE_STARTS = np.array([[0.08, 0.14], [0.9, 0.08], [0.93, 0.85], [0.12, 0.92]])
# A trajectory's arrowhead is where it has gone this share of the picture's side.
_ARROWHEAD_AFTER = 0.12
_MOST_HELD_NAMED = 3


class _Plane(NamedTuple):
    """A rectangle in the space of states."""

    positions: list[int]  # of the states across and up, in a flat state
    limits: np.ndarray  # (low, high) for each of the two
    held: np.ndarray  # a flat state, with the values of the others

    @property
    def sides(self) -> np.ndarray:
        return np.asarray(self.limits[:, 1] - self.limits[:, 0])

    def states(self, shares: np.ndarray) -> np.ndarray:
        """At points that are given as shares of the two sides, along the last axis."""
        states = np.tile(self.held, (*shares.shape[:-1], 1))
        states[..., self.positions] = self.limits[:, 0] + shares * self.sides
        return states

    def grid(self, shares: np.ndarray) -> np.ndarray:
        return self.states(np.stack(np.meshgrid(shares, shares), -1))


def phase_plane(
    model: Model,
    x: str | None = None,
    y: str | None = None,
    *,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    starts: Iterable[Mapping[str, Any]] | None = None,
    t: float | None = None,
    t0: float = 0,
    held: Mapping[str, Any] | None = None,
    nullclines: Iterable[str] | None = None,
    equilibria: bool = True,
    flow: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw two states' nullclines, the direction of the flow, the equilibria by their stability, and trajectories.

    With more than two states, the nullclines and arrows are those of a slice, in which the others are held. The
    trajectories, the equilibria and their stability are the whole model's, projected. If the rates change with time,
    the nullclines and arrows are those at `t0`. A note over the picture says so.

    Args:
        model: An ODE or a map. Change its parameters with `model.replace`.
        x: The state across the picture, or one entry of an array, as "N[0]". By default the first.
        y: The state up it. By default the next.
        xlim: The range of `x`, as `(low, high)`. By default it holds the equilibria and the trajectories.
        ylim: The range of `y`.
        starts: Where the trajectories start, each a dict of the states that differ from the model's own. By default
            at its initial state, and with only two states also near each corner. `[]` draws none.
        t: How long each trajectory lasts. By default, some tens of the model's slowest time scale.
        t0: The time at which they start.
        held: The values of the other states in the slice. By default those at the equilibrium that has the most
            states present, or else the initial ones.
        nullclines: The states whose nullclines are drawn. By default `x` and `y`.
        equilibria: Whether to find and mark the equilibria.
        flow: Whether to draw the arrows.
        ax: The Axes to draw on. By default those of a new figure.
        **style: Passed to Matplotlib's `plot`, for the trajectories.

    Returns:
        The Axes.

    Example:
        >>> ax = js.plot.phase_plane(js.catalog.rosenzweig_macarthur, "R", "C")
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['dR/dt = 0', 'dC/dt = 0', 'trajectory', 'stable equilibrium', 'saddle']
    """
    dynamics = Portrait(model, t0)
    positions = _chosen_positions(dynamics, x, y)
    balanced = positions if nullclines is None else _listed_positions(dynamics, nullclines)
    given = [None if lim is None else errors.interval(name, lim) for name, lim in dict(xlim=xlim, ylim=ylim).items()]
    listed = [{}] if starts is None else [starts] if isinstance(starts, Mapping) else starts
    origins = np.array([dynamics.changed(dynamics.initial, start, "A start") for start in listed])
    if t is not None:
        t = errors.whole("A map's t", t) if dynamics.is_map else errors.positive("t", t)
    if on_axes := set(positions) & set(_listed_positions(dynamics, list(held or ()))):
        raise ValueError(f"{dynamics.names[on_axes.pop()]} is on an axis, so it cannot be held. Leave it out of held.")

    points, caveat = _equilibria(dynamics) if equilibria else ([], "")
    duration = t or dynamics.duration(points)
    paths = dynamics.trajectories(origins, duration, may_shorten=t is None)
    usual = [_usual_limits(dynamics, position, points, paths) for position in positions]
    limits = np.array([own or default for own, default in zip(given, usual)])
    plane = _Plane(positions, limits, dynamics.changed(_fullest(dynamics, points), held or {}, "held"))
    if starts is None and len(dynamics.names) == 2 and dynamics.can_rest:
        paths += dynamics.trajectories(_more_starts(dynamics, plane, points), duration, may_shorten=t is None)

    ax, notation = axes(ax), Notation(model.meanings)
    if flow:
        _draw_flow(ax, dynamics, plane)
    handles = _draw_nullclines(ax, dynamics, plane, balanced, notation)
    handles += _draw_paths(ax, plane, paths, dynamics.is_map, style)
    handles += _draw_equilibria(ax, plane, points)
    across, up = limits + _MARGIN * plane.sides[:, None] * [-1, 1] * np.array([[own is None] for own in given])
    xlabel, ylabel = (notation.label(dynamics.names[position]) for position in positions)
    ax.set(xlim=across, ylim=up, xlabel=xlabel, ylabel=ylabel)
    notes = [_slice_note(dynamics, plane, notation, bool(paths or points)), caveat]
    if any(notes):
        ax.set_title("\n".join(filter(None, notes)), fontsize="small")
    legend_beside(ax, handles)
    return ax


def _listed_positions(dynamics: Portrait, names: Iterable[str]) -> list[int]:
    return [int(i) for name in ([names] if isinstance(names, str) else names) for i in dynamics.positions(name)]


def _chosen_positions(dynamics: Portrait, x: str | None, y: str | None) -> list[int]:
    if len(dynamics.names) < 2:
        raise ValueError(
            f"A phase plane needs two states, but {dynamics.model.name} has one. Draw its rate against it instead, "
            f"from model.rates({dynamics.names[0]}=np.linspace(0, 10))."
        )
    named = {name: dynamics.positions(name) for name in (x, y) if name is not None}
    for name in (name for name, positions in named.items() if len(positions) > 1):
        raise ValueError(f"{name} is an array. Name one entry of it, as in {dynamics.names[named[name][0]]!r}.")
    spare = [i for i in range(len(dynamics.names)) if i not in [own[0] for own in named.values()]]
    positions = [spare.pop(0) if name is None else int(named[name][0]) for name in (x, y)]
    if positions[0] == positions[1]:
        raise ValueError(f"Both axes are {x}. Name two different states.")
    return positions


def _equilibria(dynamics: Portrait) -> tuple[list[RestPoint], str]:
    """Or else why none is marked."""
    if not dynamics.can_rest:
        return [], "No equilibria are marked, since the model has events" if dynamics.model.events else ""
    try:
        points, is_complete = dynamics.equilibria()
    except ValueError as refusal:
        errors.warn(f"No equilibria are marked, and equilibria=False would not look for them: {refusal}")
        return [], "The equilibria could not be listed"
    return points, "" if is_complete else "There are more equilibria than are marked, perhaps a line of them"


def _fullest(dynamics: Portrait, points: list[RestPoint]) -> np.ndarray:
    """The equilibrium with the most states present, and of those a stable one. The empty one makes a poor slice."""
    inhabited = [point for point in points if point.state.any() or not dynamics.is_density.any()]
    if not inhabited:
        return dynamics.initial
    return max(inhabited, key=lambda point: (np.count_nonzero(point.state), point.kind == "stable")).state


def _usual_limits(
    dynamics: Portrait, position: int, points: list[RestPoint], paths: list[np.ndarray]
) -> tuple[float, float]:
    anchors = [dynamics.initial[position], *(x.state[position] for x in points), *(x[0, position] for x in paths)]
    seen, room = list(anchors), _RUNAWAY_ROOM * (np.abs(anchors).max() or 1)
    for values in (path[:, position] for path in paths):
        is_runaway = abs(values[-1]) > max(room, _RUNAWAY * np.abs(values[: len(values) // 2 + 1]).max())
        seen += [values.min(), values.max()] if not is_runaway else [np.sign(values[-1]) * room]
    low, high = 0.0 if dynamics.is_density[position] else min(seen), max(seen)
    headroom = _HEADROOM * (high - low) or abs(high) or 1.0
    return low if dynamics.is_density[position] else low - headroom, high + headroom


def _more_starts(dynamics: Portrait, plane: _Plane, points: list[RestPoint]) -> np.ndarray:
    """Near the corners. Round a centre those would give loops too large to see, so they lie on the way to it."""
    centres = [point.state for point in points if point.kind == "neutral"]
    starts = np.linspace(dynamics.initial, centres[0], 4)[1:-1] if centres else plane.states(_MORE_STARTS)
    return np.asarray(starts[(starts[:, dynamics.is_density] >= 0).all(1)])


def _meaningful_change(dynamics: Portrait, states: np.ndarray) -> np.ndarray:
    """It is NaN where a density is negative."""
    is_possible = (states[..., dynamics.is_density] >= 0).all(-1, keepdims=True)
    return np.where(is_possible, dynamics.change(states), np.nan)


def _draw_flow(ax: Axes, dynamics: Portrait, plane: _Plane) -> None:
    """The arrows have one length, since speeds may differ by decades."""
    states = plane.grid((np.arange(_ARROW_GRID) + 0.5) / _ARROW_GRID)
    steps = _meaningful_change(dynamics, states)[..., plane.positions]
    with np.errstate(all="ignore"):
        arrows = np.ma.masked_invalid(_ARROW * steps / np.linalg.norm(steps / plane.sides, axis=-1, keepdims=True))
    look: dict[str, Any] = dict(angles="xy", scale_units="xy", scale=1, pivot="mid", width=0.003, headwidth=4)
    ax.quiver(*states[..., plane.positions].T, *arrows.T, color=_ARROW_COLOUR, zorder=1, **look)


def _is_beside_pole(change: np.ndarray) -> np.ndarray:
    """The points of the grid between which a rate changes sign through infinity, and not through zero."""

    def along_rows(values: np.ndarray) -> np.ndarray:
        sizes = np.pad(np.abs(values), ((0, 0), (1, 1)), constant_values=np.nan)
        is_gentle = (sizes[:, 1:-2] <= _POLE_RISE * sizes[:, :-3]) | (sizes[:, 2:-1] <= _POLE_RISE * sizes[:, 3:])
        is_pole = (np.sign(values[:, :-1]) * np.sign(values[:, 1:]) < 0) & ~is_gentle
        return np.pad(is_pole, ((0, 0), (1, 0))) | np.pad(is_pole, ((0, 0), (0, 1)))

    return np.asarray(along_rows(change) | along_rows(change.T).T)


def _draw_nullclines(
    ax: Axes, dynamics: Portrait, plane: _Plane, balanced: list[int], notation: Notation
) -> list[Artist]:
    shares = np.linspace(0, 1, _NULLCLINE_GRID)
    states = plane.grid(shares.clip(_OFF_THE_AXIS))
    xs, ys = np.moveaxis(states[..., plane.positions], -1, 0)
    changes = _meaningful_change(dynamics, states)

    # A rate that is zero all along an axis need not change its sign there, so no contour would find it.
    edges = np.stack([states[:, 0], states[0]])
    for edge, position in zip(edges, plane.positions):
        edge[:, position] = 0
    on_edges = dynamics.change(edges)
    is_zero = on_edges == 0
    is_level = is_zero.any(1) & (is_zero | np.isnan(on_edges)).all(1)  # one point of it may be 0/0
    is_level &= plane.limits[:, :1] == 0

    handles: list[Artist] = []
    for i, position in enumerate(balanced):
        colour, dashes = _NULLCLINE_COLOURS[i % len(_NULLCLINE_COLOURS)], _NULLCLINE_DASHES[i % len(_NULLCLINE_DASHES)]
        change = np.ma.masked_invalid(changes[..., position])
        for factor in np.stack([xs, ys])[is_level[:, position]]:
            change = change / factor  # a rate for each head, which interpolates well beside the axis
        change[_is_beside_pole(change.filled(np.nan))] = np.ma.masked
        crosses = bool((change < 0).any() and (change > 0).any())
        if crosses:
            ax.contour(xs, ys, change, [0], colors=colour, linestyles=dashes, linewidths=1.8, zorder=3)
        for edge in edges[is_level[:, position]]:
            ax.plot(*edge[[0, -1]][:, plane.positions].T, color=colour, linestyle=dashes, linewidth=1.8, zorder=3)
        symbol = notation.symbol(dynamics.names[position])
        words = f"{symbol}(t + 1) = {symbol}(t)" if dynamics.is_map else f"d{symbol}/dt = 0"
        words += "" if crosses or is_level[:, position].any() else " (not in view)"
        handles.append(Line2D([], [], color=colour, linestyle=dashes, linewidth=1.8, label=words))
    return handles


def _draw_paths(ax: Axes, plane: _Plane, paths: list[np.ndarray], is_map: bool, style: dict[str, Any]) -> list[Artist]:
    """A map's are its points, faintly joined."""
    look: dict[str, Any] = dict(color=_PATH_COLOUR, linewidth=0.8, zorder=2, label="trajectory")
    if is_map:
        look.update(color=(_PATH_COLOUR, 0.4), linewidth=0.5, marker=".", markersize=4)
        look.update(markerfacecolor=style.get("color", _PATH_COLOUR), markeredgewidth=0)
    lines = []
    for path in (path[:, plane.positions] for path in paths):
        (line,) = ax.plot(*path.T, **merged(look, style))
        colour = line.get_markerfacecolor()
        ax.plot(*path[0], "s", color=colour, markersize=3, zorder=2)
        if not is_map:
            _draw_arrowhead(ax, path, plane.sides, colour)
        lines.append(line)
    return list(lines[:1])


def _draw_arrowhead(ax: Axes, path: np.ndarray, sides: np.ndarray, colour: Any) -> None:
    travelled = np.cumsum(np.hypot(*(np.diff(path, axis=0) / sides).T))
    if (i := np.searchsorted(travelled, _ARROWHEAD_AFTER)) < len(travelled):
        head = dict(arrowstyle="-|>", color=colour, linewidth=0, shrinkA=0, shrinkB=0, mutation_scale=12)
        ax.annotate("", tuple(path[i + 1]), tuple(path[i]), arrowprops=head, zorder=2).set_in_layout(False)


def _draw_equilibria(ax: Axes, plane: _Plane, points: list[RestPoint]) -> list[Artist]:
    """Where two fall on one spot of a projection, the stable one is on top."""
    handles: list[Artist] = []
    for depth, (kind, mark) in enumerate(_MARKS.items()):
        if places := [point.state[plane.positions] for point in points if point.kind == kind]:
            look: dict[str, Any] = dict(color="black", markerfacecoloralt="white", markersize=9)
            look.update(mark, zorder=5 - depth / len(_MARKS))
            handles += ax.plot(*np.transpose(places), linestyle="none", label=_MARK_WORDS[kind], **look)
    return handles


def _slice_note(dynamics: Portrait, plane: _Plane, notation: Notation, has_projections: bool) -> str:
    """What the picture leaves out."""
    others = [i for i in range(len(dynamics.names)) if i not in plane.positions]
    where = [notation.equation(dynamics.names[i], float(plane.held[i])) for i in others[:_MOST_HELD_NAMED]]
    if len(others) > _MOST_HELD_NAMED:
        where.append(f"{len(others) - _MOST_HELD_NAMED} more held")
    if not dynamics.is_autonomous:
        where.append(f"t = {number(dynamics.t0)} only, as the rates change with time")
    note = f"Nullclines and arrows at {', '.join(where)}" if where else ""
    return f"{note}\nThe rest is the whole model's, projected" if others and has_projections else note
