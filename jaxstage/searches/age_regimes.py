"""Decides the long-run regime of age-structured members, from the last window of ever longer simulations.

A member is at an equilibrium if its window has come to a stable root of the renewal equation. The root is then
reported, since it is far more accurate than the simulation. A member cycles if the waves of its births repeat,
and the cycle's error is estimated from a grid half as fine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..engine import Batch, Kernel, Runner, take
from ..numerics.ages import simulation
from ..numerics.ages.renewal import Renewal
from ..numerics.ages.unknowns import BIRTHS
from ..numerics.arrays import Array, Indices
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.control import Control
from ..numerics.orbits.watch import UNBOUNDED
from ..numerics.summaries.extremes import Summaries
from ..numerics.trees import TINY
from ..results.categories import Regime
from ..status import INACCURATE, OK
from . import blocks, structure
from .age_refinement import ALONG_CHARACTERISTICS, DIFFERENCE_TO_ERROR, SHARE_OF_MAXIMUM, tolerance_of
from .ragged import overwrite
from .regimes import Verdicts

# A window spans this many lifetimes, so that it holds three cycles of up to about four lifetimes each.
_WINDOW_LIFETIMES = 12
# The first simulation is so many windows long, and each later one so many times the last. Each starts afresh, so those
# before the last add half to its cost.
_LENGTHENING = 3
# Births whose range is under this share of their size are at rest, and waves so small are not taken for a cycle.
_AT_REST = 1e-3
# A simulation rests within this share of the true equilibrium. A heuristic margin for its error at a low resolution.
_DISCRETISATION_ERROR = 0.02
# A range under this share of the births is rounding error, which need not shrink any further.
_ROUNDING = 1e-12
# Births that are under this and falling are dying out. A heuristic: in ordinary units crowding no longer acts there,
# so that the stability of the empty state decides.
_UNCROWDED_BIRTHS = 1e-6
# A cycle is sought on grids that are up to so many times as fine as the first. The finest takes 64 times as long.
_REFINEMENTS = (2, 4, 8)


class _Window(NamedTuple):
    """The end of one member's simulation."""

    status: int
    dt: float
    series: tuple[Array, ...]  # of each reported quantity, with a row for each step; births and sizes come first

    @property
    def births(self) -> Float[np.ndarray, " steps"]:
        return np.asarray(self.series[BIRTHS])


class _StableEquilibrium(NamedTuple):
    """One member's stable equilibrium."""

    levels: tuple[Array, ...]  # of each reported quantity
    growth: float


def decide(system: Renewal, cells: int, control: Control, run: Runner, values: Batch) -> Verdicts:
    """On a grid of so many cells, or for a cycle on the first finer one that meets a simulation's tolerance."""
    equilibria = _empty_and_positive_equilibria(system, run, values)

    def on_grid(fineness: float, members: Indices) -> Verdicts:
        budget = control._replace(max_steps=control.max_steps * fineness)
        return _decide_on_grid(system, int(cells * fineness), budget, run, *take((values, equilibria), members))

    verdicts = on_grid(1, np.arange(max(map(len, values.values()), default=1)))
    members = np.flatnonzero(verdicts.regime == Regime.cycle)
    if not members.size:
        return verdicts
    coarse = _measures(system, on_grid(0.5, members))
    for fineness in (*_REFINEMENTS, None):
        fine = _measures(system, verdicts)
        levels, floors = fine.levels[members], fine.floors[members]
        error = (np.abs(levels - coarse.levels) / (DIFFERENCE_TO_ERROR * np.maximum(levels, floors) + TINY)).max(1)
        is_rough = (verdicts.regime[members] == Regime.cycle) & ~(error <= tolerance_of(cells))
        members, coarse = members[is_rough], _Measures(levels[is_rough], floors[is_rough])
        if fineness is None or not members.size:
            break
        overwrite(verdicts, members, on_grid(fineness, members))
    verdicts.status[members] = INACCURATE
    return verdicts


class _Measures(NamedTuple):
    """A row for each cycle: the numbers that are compared between grids."""

    levels: Float[np.ndarray, "rows measures"]
    floors: Float[np.ndarray, "rows measures"]  # a level's error is relative to this, if that is more


def _measures(system: Renewal, verdicts: Verdicts) -> _Measures:
    """The period, and the summaries of births and the sizes. Of births that come in pulses, only their mean."""
    low, high, mean = (np.stack(parts[: system.size], 1) for parts in verdicts.summaries)
    low, high = (x[:, int(system.equations.has_birth_pulses) :] for x in (low, high))
    others = np.column_stack([high, mean, verdicts.period])
    return _Measures(np.hstack([low, others]), np.hstack([SHARE_OF_MAXIMUM * high, others]))


def _decide_on_grid(
    system: Renewal,
    cells: int,
    control: Control,
    run: Runner,
    values: Batch,
    equilibria: list[steady.Equilibrium],
) -> Verdicts:
    """Simulate each member until it is decided, or has reached the last time or the most steps allowed."""
    count = len(equilibria[0].status)
    verdicts = Verdicts.unknown(system.reported, count)
    window_steps = _WINDOW_LIFETIMES * cells
    kernel = Kernel(simulation.late_window, (system.equations, cells, window_steps), 1, ALONG_CHARACTERISTICS)
    members = np.arange(count)
    steps = float(_LENGTHENING * window_steps)
    while members.size:
        windows: simulation.LateWindow = run(kernel, take(values, members), steps, control.end)
        for row, member in enumerate(members.tolist()):
            window = _Window(int(windows.status[row]), float(windows.dt[row]), tuple(x[row] for x in windows.series))
            _classify(system, verdicts, member, window, _stable_equilibria(system, equilibria, member))
        has_time_left = steps * np.asarray(windows.dt) < control.end
        steps *= _LENGTHENING
        members = members[verdicts.is_open[members] & has_time_left & (steps <= control.max_steps)]
    return verdicts


def _empty_and_positive_equilibria(system: Renewal, run: Runner, values: Batch) -> list[steady.Equilibrium]:
    kernel = Kernel(steady.equilibrium, (Residual(system),), blocks.of(system, blocks.ONE_ROOT))
    return [run(kernel, values, present[None]) for present in structure.faces(system, values)]


def _stable_equilibria(system: Renewal, equilibria: list[steady.Equilibrium], member: int) -> list[_StableEquilibrium]:
    """Those of the member's equilibria that were found and are stable."""
    return [
        _StableEquilibrium(
            levels=tuple(np.asarray(found.reported[name][member]) for name in system.reported),
            growth=float(found.measures["growth"][member]),
        )
        for found in equilibria
        if found.status[member] == OK and found.measures["stable"][member]
    ]


def _classify(
    system: Renewal, verdicts: Verdicts, member: int, window: _Window, stable: list[_StableEquilibrium]
) -> None:
    """Record the first regime that the window shows. If it shows none, the member stays open."""
    chosen = np.array([member])
    if np.nanmax(window.births, initial=0) > UNBOUNDED:
        verdicts.decide(chosen, Regime.unbounded)
    elif window.status != OK:
        verdicts.decide(chosen, Regime.unresolved, status=window.status)
    elif reached := next((root for root in stable if _has_reached(window, root, system.size)), None):
        summaries = Summaries(min=reached.levels, max=reached.levels, mean=reached.levels)
        verdicts.decide(chosen, Regime.equilibrium, summaries, lyapunov=reached.growth)
    elif cycle := _cycle(window):
        verdicts.decide(chosen, Regime.cycle, cycle.summaries, period=cycle.period, lyapunov=0.0)


def _has_reached(window: _Window, root: _StableEquilibrium, unknowns: int) -> bool:
    """Whether the simulation has come to that equilibrium, as nearly as its resolution allows."""
    if root.levels[BIRTHS] == 0:
        return _is_dying_out(window.births)
    is_near = all(
        np.abs(series - level).max() <= _DISCRETISATION_ERROR * level
        for series, level in zip(window.series[:unknowns], root.levels)
    )
    return is_near and _is_coming_to_rest(window.births, float(root.levels[BIRTHS]))


def _is_dying_out(births: Float[np.ndarray, " steps"]) -> bool:
    early, late = np.array_split(births, 2)
    return bool(late.max() < min(early.max(), _UNCROWDED_BIRTHS) or not late.any())


def _is_coming_to_rest(births: Float[np.ndarray, " steps"], level: float) -> bool:
    """Whether the range of births is small, and not growing from the window's first half to its second."""
    early, late = np.array_split(births, 2)
    return bool(np.ptp(late) <= min(_AT_REST * level, np.ptp(early) + _ROUNDING * level))


class _Cycle(NamedTuple):
    period: float
    summaries: Summaries


def _cycle(window: _Window) -> _Cycle | None:
    """The window's last full cycle, if its births oscillate and repeat."""
    if not np.ptp(window.births) > _AT_REST * window.births.max():
        return None
    from ..numerics.ages.period import last_period, over_period  # SciPy is slow to import

    period = last_period(window.births)
    if period is None:
        return None
    resampled = [over_period(np.asarray(series), period) for series in window.series]
    summaries = Summaries(
        min=tuple(x.min(0) for x in resampled),
        max=tuple(x.max(0) for x in resampled),
        mean=tuple(x.mean(0) for x in resampled),
    )
    return _Cycle(period.length * window.dt, summaries)
