"""Decides the long-run regime of age-structured members from ever longer simulations."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..engine import Batch, Kernel, Runner, take
from ..numerics.ages import simulation
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.control import Control
from ..numerics.integrate.summary import Summaries
from ..numerics.orbits.watch import UNBOUNDED
from ..results.categories import Regime
from ..status import OK
from . import blocks
from .regimes import Verdicts

if TYPE_CHECKING:
    from ..systems.ages import AgeStructured

ALONG_CHARACTERISTICS = "an age-structured simulation runs on xla"
_LIFETIMES, _LENGTHENING = 12, 3
_STILL, _REPEATS = 1e-3, 1e-4


def _period(births: np.ndarray) -> tuple[float, float] | None:
    """The first and last times, in steps, of one full cycle, if the waves of births repeat."""
    from scipy.interpolate import CubicSpline  # slow to import

    spline = CubicSpline(np.arange(len(births)), births - births.mean())
    crossings = spline.roots(extrapolate=False)
    rising, area = crossings[spline(crossings, 1) > 0], spline.antiderivative()
    waves = np.array(
        [np.abs(np.diff(area(crossings[(crossings >= a) & (crossings <= b)]))).sum() for a, b in pairwise(rising)]
    )
    for lag in range(1, len(waves) // 3 + 1):
        drift = np.abs(waves[lag:] - waves[:-lag]).max() / waves.max()
        if drift < _REPEATS:
            return rising[-1 - lag], rising[-1]
        if drift < 30 * _REPEATS:  # still settling: a multiple of this lag would mislead
            break
    return None


def decide(system: AgeStructured, cells: int, control: Control, run: Runner, values: Batch) -> Verdicts:
    vitals, count = system.equations, max(map(len, values.values()), default=1)
    verdicts, length = Verdicts(system.reported, count), _LIFETIMES * cells
    kernel = Kernel(simulation.late_window, (vitals, cells, length), 1, ALONG_CHARACTERISTICS)
    solver = Kernel(steady.equilibrium, (Residual(system),), system.block(blocks.ONE_ROOT))
    faces = (np.ones(system.size, bool), ~system.densities)
    positive, empty = (run(solver, values, present[None]) for present in faces)
    who, steps = np.arange(count), 3.0 * length
    while who.size:
        status, dt, series = run(kernel, take(values, who), steps, control.end)
        for row, member in enumerate(who.tolist()):
            own, chosen = [x[row] for x in series], np.array([member])
            if np.nanmax(own[0], initial=0) > UNBOUNDED:
                verdicts.decide(chosen, Regime.unbounded)
            elif status[row] != OK:
                verdicts.decide(chosen, Regime.unresolved, status=status[row])
            elif not any(_settle(verdicts, member, own, rest, system.size) for rest in (empty, positive)):
                _cycle(verdicts, chosen, own, dt[row])
        is_open = verdicts.is_open[who]
        who = who[is_open & (steps * dt < control.end) & (steps * _LENGTHENING <= control.max_steps)]
        steps *= _LENGTHENING
    return verdicts


def _settle(verdicts: Verdicts, member: int, series: list[np.ndarray], rest: steady.Equilibrium, size: int) -> bool:
    """Whether the simulation has come to that equilibrium, as nearly as its resolution allows."""
    if rest.status[member] != OK or not rest.measures["stable"][member]:
        return False
    levels = tuple(rest.reported[name][member] for name in verdicts.names)
    early, late = np.array_split(series[0], 2)
    if levels[0] == 0:
        # Births fall at the rate of the empty state only once crowding has ceased to matter.
        arrived = late.max() < min(early.max(), 1e-6) or not late.any()
    else:
        near = all(np.abs(x - level).max() <= 0.02 * level for x, level in zip(series[:size], levels))
        arrived = near and np.ptp(late) <= min(_STILL * levels[0], np.ptp(early) + 1e-12 * levels[0])
    if arrived:
        verdicts.decide(
            np.array([member]),
            Regime.equilibrium,
            Summaries(levels, levels, levels),
            lyapunov=rest.measures["growth"][member],
        )
    return arrived


def _cycle(verdicts: Verdicts, chosen: np.ndarray, series: list[np.ndarray], dt: float) -> None:
    from scipy.interpolate import CubicSpline  # slow to import

    if np.ptp(series[0]) > _STILL * series[0].max() and (ends := _period(series[0])):
        moments = np.linspace(*ends, 4000, endpoint=False)
        laps = [CubicSpline(np.arange(len(x)), x)(moments).clip(x.min() - 0.5 * abs(x.min())) for x in series]
        summaries = Summaries(*(tuple(getattr(lap, kind)(0) for lap in laps) for kind in Summaries._fields))
        verdicts.decide(chosen, Regime.cycle, summaries, period=(ends[1] - ends[0]) * dt, lyapunov=0.0)
