"""Decides which members cycle: a near return raises the suspicion, and shooting confirms it."""

import numpy as np
from jaxtyping import Bool

from ...engine import take
from ...numerics.arrays import Column, Indices, RowMask
from ...numerics.integrate.control import Control
from ...numerics.orbits.shooting import Cycle, confirm_cycle
from ...numerics.orbits.watch import Report
from ...numerics.orbits.window import Window
from ...results.categories import Regime
from ...status import INACCURATE
from ..ragged import overwrite, select
from .survey import Survey

# A return within this share of the amplitude is near enough for Newton's method, as a rule.
_NEAR_RETURN = 2e-2
# Beside a stable equilibrium a near return is more likely a slow spiral, so it must be this much nearer.
_BESIDE_EQUILIBRIUM = 0.01
# Shooting is costly. After a try, the next return must be three times as near, or within `Section.resolution`. That
# demand is relaxed by half in each round without a try.
_NEARER_BY, _BLUR, _RELAXATION = 3, 1e-4, 2
# Shooting has this share of the tolerance, since the period and the extremes are taken from it.
_TIGHTER_BY = 10
# A lap may take this many times the steps of the window that held the return, given its tangents and its tolerance.
_STEPS_FOR_PERIOD = 20.0
# A return within a lap that is this near may show a shorter period: it is a few times `Section.resolution`.
_EARLY_RETURN = 1e-3
# The shorter cycle is the same one if it passes this near, in units of the amplitude. Just after a period doubling
# there is a different, unstable one at some distance.
_SAME_CYCLE = 1e-4
# A period that is reported keeps about four digits. Only beside a homoclinic orbit does a step's error cost it more.
_WORST_PERIOD = 1e-4


class CycleDetector:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._gap_threshold = np.full(len(survey.steps), _NEAR_RETURN)

    def examine(self, members: Indices, report: Report, moving: RowMask, window_steps: int) -> None:
        """Decide those of the `moving` members that have come near a stable cycle."""
        closest, gap_threshold = report.closest_return, self._gap_threshold[members]
        is_near = closest.gap < gap_threshold * np.where(report.attracts, _BESIDE_EQUILIBRIUM, 1)
        suspect = moving & is_near & (closest.time > self._survey.system.recurrence.rest_period)
        relaxed = np.minimum(gap_threshold * _RELAXATION, _NEAR_RETURN)
        self._gap_threshold[members] = np.where(suspect, closest.gap / _NEARER_BY + _BLUR, relaxed)
        if suspect.any():
            period, fading = np.asarray(closest.time[suspect]), np.asarray(closest.fading[suspect])
            self._confirm(members[suspect], period, fading, window_steps)

    def _confirm(self, members: Indices, period: Column, fading: Bool[np.ndarray, "rows n"], window_steps: int) -> None:
        survey = self._survey
        rtol = survey.control.rtol / _TIGHTER_BY
        control = survey.control._replace(rtol=rtol, max_steps=_STEPS_FOR_PERIOD * window_steps)
        near = take(survey.window, members)
        near = near._replace(y=np.where(fading, 0, near.y))
        cycle = self._shoot(members, control, near, period)
        self._reduce_to_minimal_period(members, control, near, cycle)

        found = cycle.confirmed & (cycle.period > survey.system.recurrence.rest_period)
        period = np.asarray(cycle.period[found])
        one_period = control._replace(end=period)
        survey.conclude(
            members[found],
            Regime.cycle,
            np.asarray(cycle.y[found]),
            one_period,
            lyapunov=cycle.lyapunov[found],
            period=period,
            is_isolated=cycle.attracts[found],
        )
        survey.verdicts.status[members[found & (cycle.period_error > _WORST_PERIOD * cycle.period)]] = INACCURATE

    def _shoot(self, members: Indices, control: Control, near: Window, period: Column) -> Cycle:
        return self._survey.call(confirm_cycle, self._survey.residual, members, control, near, period)

    def _reduce_to_minimal_period(self, members: Indices, control: Control, near: Window, cycle: Cycle) -> None:
        """A return may have gone round its cycle several times. If so, replace it by one of the minimal period."""
        doubtful = np.flatnonzero(cycle.confirmed & (cycle.early_return.gap < _EARLY_RETURN))
        if not doubtful.size:
            return
        on_cycle = take(near._replace(y=cycle.y), doubtful)
        shorter = self._shoot(members[doubtful], control, on_cycle, np.asarray(cycle.early_return.time[doubtful]))
        same = np.asarray(shorter.confirmed & (shorter.distance < _SAME_CYCLE))
        overwrite(cycle, doubtful[same], select(shorter, same))
