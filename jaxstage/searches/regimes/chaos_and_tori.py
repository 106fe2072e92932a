"""Decides which members are chaotic or quasiperiodic, from averages over two long windows in a row."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ...engine import take
from ...numerics.arrays import Column, Indices, RowMask
from ...numerics.integrate.control import Control
from ...numerics.linalg import EPS
from ...numerics.orbits.aperiodic import Averages, average
from ...numerics.orbits.watch import Report
from ...numerics.orbits.window import NEGLIGIBLE, Window
from ...results.categories import Regime
from ...status import OK
from .drifts import skip_ahead
from .survey import Survey
from .trends import clearest_trend, trend_of

# Most members settle or cycle within this many steps, and so never pay for these tests.
_EARLIEST_STEP = 4_000
# Each of the two windows is this many times as long as the one that raised the suspicion.
_LENGTHENING = 3
# With its tangent, a window may take this many times the steps that it would without.
_STEPS_WITH_TANGENT = 10.0
# Each window has 16 blocks, whose means show any drift. In pairs, their exponents give the standard error.
_BLOCK_ENDS = np.arange(1, 17) / 16
# A member that still drifts when half its budget is spent is moved ahead, and gets half a budget more: once for a rival
# to rise, once for the loser to die out, and twice to find a level.
_MOST_SKIPS = 4
# The rounding error in one step of a map, as a share of a density.
_MAP_ERROR = 64 * EPS

# A member is still converging if it is within this relative amplitude of an equilibrium that attracts.
_NEAR_EQUILIBRIUM = 0.3
# So is one that has gone round fewer times than this in a window, as on a slow approach to a saddle.
_FEWEST_LAPS = 4

# A density is dying out if it fell steadily, by the first factor between windows, to under the second of its peak.
_FALLING, _FAR_UNDER_PEAK = 0.1, 1e-8
# Any other entry's greatest size must agree between the windows within this factor, or the motion is a transient.
_STATIONARY = 2

# In chaos a tangent grows by more than e²⁰ over a window, which shear along a torus or a cycle never makes it do.
_CHAOTIC_GROWTH = 20
# The last three blocks must keep a third of the exponent, or a chaotic transient has just ended.
_LAST_BLOCKS, _KEPT_SHARE = 3, 1 / 3
# The exponent's standard error, as a share of it: two good digits, or at the last chance just a certain sign.
_PRECISE, _SURELY_POSITIVE = 0.004, 0.15
# It is the last chance if the time left is less than this many windows, which the next, longer test would need.
_WINDOWS_FOR_ANOTHER = 5

# On a torus the weighted means and variances agree between windows to this share of the variance, or to rounding.
# In chaos they agree only as one over the root of the number of laps.
_AGREEMENT, _ROUNDING = 1e-5, 1e-12
# An entry whose relative range is under this is constant, and its averages are noise.
_CONSTANT = 1e-6
# On a torus a tangent changes by less than a factor of e over a window.
_NEUTRAL_GROWTH = 1
# Motion of a smaller relative amplitude is a slow spiral, whose decay the averages cannot resolve.
_SMALLEST_TORUS = 1e-4


class Evidence(NamedTuple):
    """What two windows in a row showed."""

    before: Window
    first: Averages
    second: Averages
    block_exponents: Float[np.ndarray, "members pairs"]  # but for the first, in which the tangent is still turning
    duration: Column  # of each window
    logs: Float[np.ndarray, "members blocks n"]  # of the blocks' means
    error: float  # the most that the solver may have changed those by

    @property
    def dying(self) -> np.ndarray:
        """By member and entry. It has a meaning for densities only."""
        first, second = self.first.high, self.second.high
        falling = (second < _FALLING * first) & (second < _FAR_UNDER_PEAK * self.before.peak)
        return np.asarray((falling & trend_of(self.logs, self.error).is_steady) | (second < NEGLIGIBLE))


def examine_aperiodic(survey: Survey, members: Indices, before: Window, report: Report, window_steps: int) -> None:
    """Test the members that neither settle nor cycle, and decide the ones that pass. `before` is the window before."""
    duration = _LENGTHENING * report.elapsed
    is_candidate = ~_is_converging(survey, report) | (
        survey.has_spent_half(members) & _has_falling_envelope(survey, before, report)
    )
    is_candidate &= survey.verdicts.is_open[members] & survey.has_budget()[members]
    is_candidate &= survey.steps[members] > _EARLIEST_STEP
    is_candidate &= survey.elapsed[members] + 2 * duration <= survey.time_limit[members]
    if not is_candidate.any():
        return
    has_repeated = survey.system.recurrence.has_repeated(report.closest_return)[is_candidate]
    members, duration, steps = members[is_candidate], duration[is_candidate], _LENGTHENING * window_steps
    control = survey.control._replace(end=duration, max_steps=_STEPS_WITH_TANGENT * steps)

    evidence = _gather(survey, members, control, steps)
    succeeded = (evidence.first.status == OK) & (evidence.second.status == OK)
    survey.window.y[members[succeeded]] = evidence.second.y[succeeded]
    survey.elapsed[members] += 2 * duration * succeeded
    survey.steps[members] += 2 * steps

    dying = survey.system.densities & evidence.dying
    drifts, is_level = _drifts(
        survey, members, control, evidence, succeeded[:, None] & survey.system.densities & ~dying
    )
    is_attractor = succeeded & is_level & _is_stationary(evidence, dying)
    runs_out_of_time = survey.elapsed[members] + _WINDOWS_FOR_ANOTHER * duration > survey.time_limit[members]
    chaotic = is_attractor & _is_chaotic(evidence, survey.has_spent_half(members) | runs_out_of_time)
    on_torus = is_attractor & ~has_repeated & _is_quasiperiodic(survey, evidence, dying, drifts)

    y = np.where(dying, 0, evidence.second.y)
    for regime, chosen, exponent in (
        (Regime.chaos, chaotic, evidence.block_exponents.mean(1)),
        (Regime.quasiperiodic, on_torus, evidence.second.exponent),
    ):
        one_window = control._replace(end=duration[chosen])
        survey.conclude(members[chosen], regime, y[chosen], one_window, lyapunov=exponent[chosen])


def _is_converging(survey: Survey, report: Report) -> RowMask:
    closest = report.closest_return
    near_equilibrium = report.attracts & (report.window.amplitude < _NEAR_EQUILIBRIUM)
    nearly_repeats = closest.first_gap < survey.system.recurrence.settling_gap
    return np.asarray(near_equilibrium | (closest.crossings < _FEWEST_LAPS) | nearly_repeats)


def _has_falling_envelope(survey: Survey, before: Window, report: Report) -> RowMask:
    """Whether the motion goes round while some density's peaks and troughs both fall. In a spiral they close in."""
    peaks, troughs = np.log(report.window.high / before.high), np.log(report.window.low / before.low)
    alike = survey.system.densities & (np.abs(peaks - troughs) < -(peaks + troughs) / 2)
    return np.asarray(alike.any(1) & ~report.attracts & (report.closest_return.crossings >= _FEWEST_LAPS))


def _drifts(
    survey: Survey, members: Indices, control: Control, evidence: Evidence, judged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the entries in the mask `judged` drift, and which members are at their level all the same.

    Late in the budget, those that are not are moved ahead.
    """
    logs = np.where(judged[:, None], evidence.logs, np.nan)
    drifts = clearest_trend(logs, evidence.error)[0].drifts
    is_level = np.asarray(~drifts.any(1))
    late = np.flatnonzero(~is_level & survey.has_spent_half(members) & (survey.skips[members] < _MOST_SKIPS))
    if late.size:
        both = control._replace(end=2 * evidence.duration[late], max_steps=2 * control.max_steps)
        is_level[late] = skip_ahead(survey, members[late], both, logs[late], evidence.error)
        survey.skips[members[late]] += 1
        survey.step_limit[members[late]] = survey.steps[members[late]] + survey.control.max_steps / 2
    return drifts, is_level


def _gather(survey: Survey, members: Indices, control: Control, steps: int) -> Evidence:
    """Follow the members for two windows with a tangent vector, whose growth gives the largest Lyapunov exponent."""
    before = take(survey.window, members)
    # Any direction will do that no symmetry of the model singles out. What is exactly zero gets no disturbance.
    tangent = (before.high > 0) * np.cos(np.arange(survey.system.size) + 1.0)
    first, early = survey.call(average, survey.system, members, control, before, tangent, items=_BLOCK_ENDS)
    midway = before._replace(y=first.y)
    second, late = survey.call(average, survey.system, members, control, midway, first.tangent, items=_BLOCK_ENDS)
    exponents = np.hstack([early.exponent, late.exponent]).reshape(len(members), -1, 2).mean(2)
    logs = np.log(np.hstack([early.mean, late.mean]))
    error = 2 * steps * (survey.system.noise or (control.rtol if survey.system.solver else _MAP_ERROR))
    return Evidence(before, first, second, exponents[:, 1:], np.asarray(control.end), logs, cast(float, error))


def _is_stationary(evidence: Evidence, dying: np.ndarray) -> RowMask:
    ratio = evidence.second.high / evidence.first.high
    steady = (ratio > 1 / _STATIONARY) & (ratio < _STATIONARY)
    return (dying | steady).all(1) & ~dying.all(1)


def _is_chaotic(evidence: Evidence, is_last_chance: RowMask) -> RowMask:
    """Whether the largest Lyapunov exponent is positive, well beyond its standard error, and stays so to the end."""
    blocks = evidence.block_exponents
    exponent = blocks.mean(1)
    standard_error = blocks.std(1, ddof=1) / np.sqrt(blocks.shape[1])
    is_positive = exponent * evidence.duration > _CHAOTIC_GROWTH
    lasts = blocks[:, -_LAST_BLOCKS:].mean(1) > exponent * _KEPT_SHARE
    is_certain = standard_error < exponent * np.where(is_last_chance, _SURELY_POSITIVE, _PRECISE)
    return is_positive & lasts & is_certain


def _is_quasiperiodic(survey: Survey, evidence: Evidence, dying: np.ndarray, drifts: np.ndarray) -> RowMask:
    """Averages that converge as they do on a torus, an exponent of zero, and enough states to hold a torus.

    The entries that `drifts` marks are known to be near their level.
    """
    before, first, second = evidence.before, evidence.first, evidence.second
    drift = np.abs(second.mean - first.mean) + np.abs(second.variance - first.variance)
    agrees = drift < _AGREEMENT * second.variance + _ROUNDING
    is_constant = before.high - before.low < _CONSTANT * before.high
    averages_converge = (dying | drifts | agrees | is_constant).all(1)

    is_neutral = np.abs(second.exponent) * evidence.duration < _NEUTRAL_GROWTH
    free_states = ((before.high > 0) & ~dying).sum(1) - len(survey.residual.redundant)
    has_enough_states = free_states >= survey.system.recurrence.torus_dimension
    return averages_converge & is_neutral & has_enough_states & (before.amplitude > _SMALLEST_TORUS)
