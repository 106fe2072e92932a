"""The schedule: ever longer windows, with each detector tried after each window."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ...engine import Batch, Runner, take
from ...numerics.equilibria.residual import Residual
from ...numerics.integrate.summary import Summaries
from ...numerics.orbits.watch import Report, watch
from ...numerics.orbits.window import Window
from ...results.categories import Regime
from ...status import NEGATIVE, NOT_FINITE
from ..integration import Integration
from ..probing import member_count
from ..residuals import Residuals
from .aperiodic import examine_aperiodic
from .collapses import examine_collapses
from .cycles import CycleDetector
from .ends import examine_ends
from .survey import Survey
from .verdicts import Verdicts

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# In steps. The first window holds a few laps of a plain cycle. Each is longer than the last by a modest factor, so
# that a member is decided soon after it could be, yet in few rounds.
_FIRST_WINDOW, _LENGTHENING = 100, 1.4
# No window is much longer than this share of the budget, which leaves room for a test of aperiodic motion, at six.
_LONGEST_WINDOW = 1 / 12
# The way to an attractor need not be as accurate as the attractor, which is solved for afterwards.
_LOOSER_BY = 3
# A stiff member is set aside only after this many steps. Most that merely near an equilibrium are decided by then, and
# so need no second set of kernels.
_EXPLICIT_STEPS = 1000
# At rest an implicit stepper's steps grow without limit, and in a long window the time would overflow. So a window
# lasts at most this many times as long as all before it.
_LONGEST_LEAP = 100
# So do any stepper's once all that moved has underflowed. Over this time a density that is held at 1e-300 does nothing.
_LONGEST_TIME = 1e100


def decide_regimes(residuals: Residuals, integration: Integration, run: Runner, values: Batch) -> Verdicts:
    """Each member with the conserved totals that it would have alone."""
    groups = list(residuals.groups(values))
    if len(groups) == 1:
        return _decide_alike(groups[0][0], integration, run, values)
    verdicts = Verdicts(integration.system.reported, member_count(values), integration.system.size)
    for residual, members in groups:
        verdicts.put(members, _decide_alike(residual, integration, run, take(values, members)))
    return verdicts


def _decide_alike(residual: Residual, integration: Integration, run: Runner, values: Batch) -> Verdicts:
    """With the solver's own stepper. Those that prove stiff go on from where they are with an implicit one."""
    system = cast("StageSystem", residual.system)
    survey = Survey(system, residual, replace(integration, system=system), run, values)
    cycles = CycleDetector(survey)
    first, second = integration.solver.stepper, integration.solver.if_stiff
    stiff = _rounds(survey, cycles, np.ones(len(survey.steps), bool), sets_stiff_aside=second is not None)
    if second is None or not stiff.any():
        return survey.verdicts

    at_hand_over = survey.snapshot()
    survey.stepper = second
    _rounds(survey, cycles, stiff, sets_stiff_aside=False)

    # The Jacobian may be undefined where the rates are not. Then the first stepper is the only one, however slow.
    verdicts = survey.verdicts
    failed = stiff & (verdicts.regime == Regime.unresolved) & np.isin(verdicts.status, (NOT_FINITE, NEGATIVE))
    failures = verdicts.status.copy()
    survey.rewind(failed, at_hand_over)
    survey.stepper = first
    _rounds(survey, cycles, failed, sets_stiff_aside=False)
    verdicts.status[:] = np.where(failed & verdicts.is_open, failures, verdicts.status)
    return verdicts


def _rounds(survey: Survey, cycles: CycleDetector, taking_part: np.ndarray, sets_stiff_aside: bool) -> np.ndarray:
    """Go on until each member is decided, out of budget, or set aside as stiff. Returns the mask of the last."""
    stiff = np.zeros_like(taking_part)
    length = float(_FIRST_WINDOW)
    for number in itertools.count():
        members = np.flatnonzero(taking_part & ~stiff & survey.verdicts.is_open & survey.has_budget())
        if not members.size:
            break
        steps = round(length)
        before = take(survey.window, members)
        report = _follow(survey, members, before, steps)
        moving = _decide_plain_cases(survey, members, report)
        cycles.examine(members, report, moving, steps)
        if number % 2 == 1:  # it costs as much as several rounds
            examine_aperiodic(survey, members, before, report, steps)
        if sets_stiff_aside:
            stiff[members] = report.stiff & (survey.steps[members] > _EXPLICIT_STEPS)
        length = min(length * _LENGTHENING, float(survey.control.max_steps) * _LONGEST_WINDOW + _FIRST_WINDOW)
    return stiff


def _follow(survey: Survey, members: np.ndarray, before: Window, steps: int) -> Report:
    """One more window."""
    time_left = survey.control.end - survey.elapsed[members]
    end = np.minimum(time_left, _LONGEST_TIME)
    if survey.stepper.implicit:
        so_far = survey.elapsed[members]
        end = np.where(so_far > 0, np.minimum(end, _LONGEST_LEAP * so_far), end)
    control = survey.control._replace(end=end, rtol=survey.control.rtol * _LOOSER_BY, max_steps=np.inf)
    control = control._replace(time_before=survey.elapsed[members])
    report: Report = survey.call(watch, (survey.residual,), members, control, before, float(steps))
    for whole, part in zip(survey.window, report.window):
        whole[members] = part
    is_out_of_time = report.elapsed >= time_left  # and is to be exactly so, whatever the rounding of the sum
    survey.elapsed[members] = np.where(is_out_of_time, survey.control.end, survey.elapsed[members] + report.elapsed)
    survey.steps[members] += steps
    return report


def _decide_plain_cases(survey: Survey, members: np.ndarray, report: Report) -> np.ndarray:
    """Those that the window itself decides: failed, unbounded, or at rest. Returns the mask of the others."""
    verdicts, settled = survey.verdicts, report.settled
    verdicts.status[members] = report.status
    verdicts.decide(members[report.unbounded], Regime.unbounded)
    at_rest = tuple(x[settled] for x in report.reported)
    summaries = Summaries(at_rest, at_rest, at_rest)
    verdicts.decide(members[settled], Regime.equilibrium, summaries, lyapunov=report.growth[settled])
    survey.mark_sites(members[settled], report.equilibrium[settled])
    examine_collapses(survey, members[report.may_collapse & verdicts.is_open[members]])
    examine_ends(survey, members, report)
    return np.asarray(verdicts.is_open[members])
