"""Finds the limit of a density that drifts too slowly to get there within the budget.

The run is repeated from a ladder of starts, whose *rungs* have that density shifted ever further along the drift. If
it falls from every rung, it dies out. If its drift changes sign between two rungs, it has a steady level there. Either
way the member goes on from that limit, and its regime is decided as any other's is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...engine import take
from ...numerics.arrays import Indices, RowMask
from ...numerics.integrate.control import Control
from ...numerics.orbits.aperiodic import average
from ...status import OK
from .survey import Survey
from .trends import BlockLogs, clearest_trend, trend_of

# The logarithms of the rungs: close together while a density still bears on the others, and then far apart, down to
# 1e-29. One that has no trend falls from all 17 once in 130,000 times.
_RUNGS = np.cumsum(np.log([1.0] + [4.0] * 8 + [1e3] * 8))
# The first of a rung's blocks are dropped, since the other states are still adjusting in them.
_BLOCK_ENDS, _ADJUSTING = np.arange(1, 33) / 32, 4
# Those that drift at this share of the leader's rate or more move with it, as the stages of one species must.
_TOGETHER = 0.5
# A fall leads unless some rise is this many times as fast, since only a fall can end in extinction.
_FALL_FIRST = 3
# A density has arrived once it is within this share of its level, which is about the error of a mean in chaos.
_ARRIVED = 0.004


class _Drift(NamedTuple):
    """The dominant drift of each member."""

    leader: Indices  # the entry that shows it best
    reference: Indices  # the entry relative to which it drifts, or −1
    group: Bool[np.ndarray, "members n"]  # the entries that drift with it


class _Ladder(NamedTuple):
    """By member and rung."""

    ran: Bool[np.ndarray, "members rungs"]
    y: Float[np.ndarray, "members rungs n"]  # at the end
    logs: Float[np.ndarray, "members rungs n"]  # of each entry's mean in the first block that counts
    change: Float[np.ndarray, "members rungs"]  # in log(leader / reference)


def skip_ahead(
    survey: Survey, members: Indices, control: Control, logs: BlockLogs, error: float, sign: int = -1
) -> RowMask:
    """Move the members to where their drift leads. Returns the mask of those that are there already.

    `control` spans the run that gave the logarithms of the block means. The last three are as for `clearest_trend`.
    """
    rows = np.arange(len(members))
    trend, references = clearest_trend(logs, error, sign)
    changes = np.where(trend.drifts, trend.change, 0)
    leader = np.maximum(changes, -_FALL_FIRST * changes).argmax(1)
    change = changes[rows, leader]
    drift = _Drift(leader, references[rows, leader], changes / change[:, None] > _TOGETHER)
    shifts = np.sign(change)[:, None] * _RUNGS
    ladder = _run_ladder(survey, members, control, drift, shifts)

    # A density that is held in place by faster forces has made up most of its shift at once.
    relaxes_back = (ladder.logs - ladder.logs[:, :1]) / shifts[..., None] < 0.5
    keeps_drifting = ladder.ran & ~relaxes_back[rows, :, leader] & (ladder.change * np.sign(change)[:, None] > error)
    dies = keeps_drifting.all(1) & (change < 0)
    survey.window.y[members[dies]] = np.where(drift.group & ~relaxes_back[:, -1], 0, ladder.y[:, 1])[dies]

    # Regula falsi: the rate is taken as linear in the density, between the last rung that drifts on and the next.
    turn = 1 + np.argmin(keeps_drifting[:, 1:], axis=1)
    (near, far), (near_rate, far_rate) = ((x[rows, turn - 1], x[rows, turn]) for x in (np.exp(shifts), ladder.change))
    is_held = relaxes_back[rows, turn, leader]
    share = np.nan_to_num(np.clip(near_rate / (near_rate - far_rate), 0, 1)) * (ladder.ran[rows, turn] & ~is_held)
    shift = np.log(near + share * (far - near))

    # Unless the drift is steady, a turn may be chance, and counts only if all the rungs beyond it turn too.
    is_steady = trend.drifts & trend.is_steady
    has_level = ~keeps_drifting[rows, turn] & (is_steady[rows, leader] | (keeps_drifting[:, 1:].sum(1) == turn - 1))
    is_near = np.abs(shift) < _ARRIVED + np.where(is_steady[rows, leader], 0, np.ptp(logs[rows, :, leader], axis=1))
    others_drift = (is_steady & (is_held[:, None] | (~drift.group & (changes < 0)))).any(1)
    has_arrived = has_level & is_near & ladder.ran[rows, turn] & ~others_drift
    moves = has_level & ~has_arrived
    survey.window.y[members[moves]] *= np.exp(shift[:, None] * drift.group)[moves]

    # If one that fell beside another is held, it is the other that rises.
    if (again := np.flatnonzero(is_held & (turn == 1) & (drift.reference >= 0) & (sign < 0))).size:
        has_arrived[again] = skip_ahead(survey, members[again], take(control, again), logs[again], error, sign=1)
    return np.asarray(has_arrived)


def _run_ladder(
    survey: Survey, members: Indices, control: Control, drift: _Drift, shifts: Float[np.ndarray, "members rungs"]
) -> _Ladder:
    """Run each member again from where it is, with the logarithms of its group moved by each of its `shifts`."""
    copies = np.repeat(np.arange(len(members)), len(_RUNGS))
    window, drift = take(survey.window, members[copies]), _Drift._make(x[copies] for x in drift)
    starts = window.y * np.exp(shifts.reshape(-1, 1) * drift.group)
    ends, blocks = survey.call(
        average,
        survey.system,
        members[copies],
        take(control, copies),
        window._replace(y=starts),
        0 * starts,
        items=_BLOCK_ENDS,
    )
    logs, rows = np.log(blocks.mean[:, _ADJUSTING:]), np.arange(len(copies))
    series = logs[rows, :, drift.leader] - np.where(drift.reference[:, None] < 0, 0, logs[rows, :, drift.reference])
    by_copy = _Ladder(ends.status == OK, ends.y, logs[:, 0], trend_of(series[..., None], 0.0).change[:, 0])
    return _Ladder._make(x.reshape(*shifts.shape, *x.shape[1:]) for x in by_copy)
