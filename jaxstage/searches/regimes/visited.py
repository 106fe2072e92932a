"""The values that one quantity visits on each attractor: every value of a map, or a flow's peaks and troughs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Column
from ...numerics.orbits.passage import passage
from ...results.categories import Regime
from ...status import OK
from .visits import Attractors

# The most values of one member: enough to fill the bands of a chaotic attractor in a picture.
MOST_VALUES = 400
# A rise or fall under this share of the whole swing is the solver's error, on a level stretch.
_LEAST_SWING = 1e-5


class Sampling(NamedTuple):
    """How the values on an attractor are chosen."""

    steps: int  # that it is followed for
    periods: float  # or, if it is a cycle, so many of its periods
    chosen: Callable[[np.ndarray], np.ndarray]  # from the rows of a `passage`


def _every_value(rows: Float[np.ndarray, "steps 3"]) -> Column:
    return rows[:, -1]


EVERY_VALUE = Sampling(MOST_VALUES, 1.0, _every_value)


def visited_values(visit: Attractors, weights: np.ndarray, sampling: Sampling) -> Float[np.ndarray, "members values"]:
    """A row for each member, padded with NaN. Those that rest, or that have no attractor, have none."""
    verdicts = visit.verdicts
    values = np.full((len(verdicts.status), MOST_VALUES), np.nan)
    members = visit.members_in(Regime.cycle, Regime.quasiperiodic, Regime.chaos)
    if not members.size:
        return values
    duration, step = (
        verdicts.period[members] * sampling.periods,
        visit.system.equations.axis.step or verdicts.mean_step[members],
    )
    control = visit.lasting(members, np.where(np.isnan(duration), sampling.steps * step, duration))._replace(
        max_steps=np.inf
    )
    status, rows = visit.follow(
        passage, (visit.system,), members, control, weights[None], items=np.arange(sampling.steps)
    )
    for member, row in zip(members[status == OK], rows[status == OK]):
        seen = sampling.chosen(row)[:MOST_VALUES]
        values[member, : len(seen)] = seen
    return values


def _turning_values(rows: Float[np.ndarray, "steps 3"]) -> Column:
    """The peaks and troughs of a sequence, or one value of a constant one."""
    series = rows[~np.isnan(rows)]
    if not series.size:
        return series
    series = series[np.append(True, np.diff(series) != 0)]
    rises = np.diff(series) > 0
    turns = series[1:-1][rises[:-1] != rises[1:]]
    changes = np.abs(np.diff(np.concatenate([series[:1], turns, series[-1:]])))
    is_clear = np.maximum(changes[:-1], changes[1:]) > _LEAST_SWING * np.ptp(series)
    return np.asarray(turns[is_clear] if len(series) > 1 else series)


# So many steps make some hundred laps. A cycle is followed past its start, so that a peak there is passed again.
TURNING_VALUES = Sampling(5000, 1.5, _turning_values)
