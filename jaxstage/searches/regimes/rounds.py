"""The schedule: ever longer windows, with each detector tried after each window."""

from __future__ import annotations

import itertools

import numpy as np

from ...engine import Batch, Runner, take
from ...numerics.arrays import Indices, RowMask
from ...numerics.dynamical import Dynamical
from ...numerics.equilibria.residual import Residual
from ...numerics.orbits.watch import Report, watch
from ...numerics.orbits.window import Window
from ...numerics.summaries.extremes import Summaries
from ...results.categories import Regime
from ..integration import Integration
from ..ragged import overwrite
from .chaos_and_tori import examine_aperiodic
from .collapses import examine_collapses
from .cycle_detector import CycleDetector
from .ends import examine_ends
from .survey import Survey
from .verdicts import Verdicts

# In steps. The first window holds a few laps of a plain cycle. Each is longer than the last by a modest factor, so
# that a member is decided soon after it could be, yet in few rounds.
_FIRST_WINDOW, _LENGTHENING = 100, 1.4
# No window is much longer than this share of the budget, which leaves room for a test of aperiodic motion, at six.
_LONGEST_WINDOW = 1 / 12
# The way to an attractor need not be as accurate as the attractor, which is solved for afterwards.
_LOOSER_BY = 3
# A stiff member is handed over only after this many steps. Most that merely near an equilibrium are decided by then,
# and so need no second set of kernels.
_EXPLICIT_STEPS = 1000
# Steps grow without limit once all that moved has underflowed. Over this time a density held at 1e-300 does nothing.
_LONGEST_TIME = 1e100


def decide_regimes(residual: Residual[Dynamical], how: Integration, run: Runner, values: Batch) -> Verdicts:
    """Go on until each member is decided or out of budget. All have that residual."""
    survey = Survey(residual, how, run, values)
    cycles, length = CycleDetector(survey), float(_FIRST_WINDOW)
    for number in itertools.count():
        members = np.flatnonzero(survey.verdicts.is_open & survey.has_budget())
        if not members.size:
            break
        steps, before = round(length), take(survey.window, members)
        report = _follow(survey, members, before, steps)
        moving = _decide_plain_cases(survey, members, report)
        cycles.examine(members, report, moving, steps)
        if number % 2 == 1:  # it costs as much as several rounds
            examine_aperiodic(survey, members, before, report, steps)
        length = min(length * _LENGTHENING, float(survey.control.max_steps) * _LONGEST_WINDOW + _FIRST_WINDOW)
    return survey.verdicts


def _follow(survey: Survey, members: Indices, before: Window, steps: int) -> Report:
    """One more window."""
    so_far, limit = survey.elapsed[members], survey.time_limit[members]
    control = survey.control._replace(
        end=np.minimum(limit - so_far, _LONGEST_TIME),
        rtol=survey.control.rtol * _LOOSER_BY,
        max_steps=np.inf,
        patience=np.where(survey.steps[members] > _EXPLICIT_STEPS, 0, np.inf),
        time_before=so_far,
    )
    report: Report = survey.call(watch, survey.residual, members, control, before, float(steps))
    overwrite(survey.window, members, report.window)
    is_out_of_time = report.elapsed >= limit - so_far  # and is to be exactly so, whatever the rounding of the sum
    survey.elapsed[members] = np.where(is_out_of_time, limit, so_far + report.elapsed)
    survey.steps[members] += steps
    return report


def _decide_plain_cases(survey: Survey, members: Indices, report: Report) -> RowMask:
    """Those that the window itself decides: failed, unbounded, or at rest. Returns the mask of the others."""
    verdicts, settled = survey.verdicts, report.settled
    verdicts.status[members] = report.status
    verdicts.decide(members[report.unbounded], Regime.unbounded)
    at_rest = tuple(x[settled] for x in report.reported)
    summaries, growth = Summaries(at_rest, at_rest, at_rest), report.growth[settled]
    verdicts.decide(members[settled], Regime.equilibrium, summaries, lyapunov=growth, is_isolated=growth < 0)
    survey.record_points(members[settled], np.asarray(report.equilibrium[settled]))
    examine_collapses(survey, members[report.may_collapse & verdicts.is_open[members]])
    examine_ends(survey, members, report)
    return np.asarray(verdicts.is_open[members])
