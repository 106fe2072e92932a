"""Finds a rare invader's long-run growth on each attractor of a batch."""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Column, Indices
from ...numerics.orbits.invader import floquet_exponent, growth_along, growth_at_rest
from ...numerics.periods.one_period import MOST_STEPS
from ...results.categories import Regime
from ...status import NOT_FINITE, OK
from ..ragged import overwrite
from .visits import Attractors

# Aperiodic motion is followed for this share of the budget of steps, which costs about what confirming chaos does.
_SHARE_OF_BUDGET = 0.4
# With its tangents, that may take this many times the steps that it would without.
_STEPS_WITH_TANGENTS = 10.0
# The first block is dropped, since the invader's stages are still settling in it. The other 32 give the standard error
# to an eighth of itself.
_BLOCK_ENDS = np.arange(1, 34) / 33
# A block is never shorter than this many steps, however small the budget.
_SHORTEST_BLOCK = 10


class Growth(NamedTuple):
    """A row for each member. It is NaN where no attractor was found."""

    rate: Column
    error: Column  # the standard error of an average, or else 0
    status: Indices


def invaders_growth(invader: tuple[int, ...], visit: Attractors) -> Growth:
    """`invader` lists its entries, which are zero on the attractors."""
    count = len(visit.verdicts.status)
    growth = Growth(np.full(count, np.nan), np.full(count, np.nan), visit.verdicts.status.copy())
    for members, method in (
        (visit.at_equilibrium, _eigenvalue),
        (visit.periodic, _floquet_exponent),
        (visit.members_in(Regime.quasiperiodic, Regime.chaos), _average),
    ):
        if members.size:
            found = method(invader, visit, members)
            status = np.where((found.status == OK) & ~(found.rate < np.inf), NOT_FINITE, found.status)
            overwrite(growth, members, found._replace(status=status))
    return growth


def _eigenvalue(invader: tuple[int, ...], visit: Attractors, members: Indices) -> Growth:
    rate = visit.at_rest(growth_at_rest, (invader,), members)
    return Growth(rate, np.zeros(len(members)), np.full(len(members), OK))


def _floquet_exponent(invader: tuple[int, ...], visit: Attractors, members: Indices) -> Growth:
    status, rate = visit.follow(floquet_exponent, (visit.system, invader), members, visit.one_period(members))
    return Growth(rate, np.zeros(len(members)), status)


def _average(invader: tuple[int, ...], visit: Attractors, members: Indices) -> Growth:
    """The time average of the invader's growth rate, with its standard error by batch means."""
    steps = max(_SHARE_OF_BUDGET * visit.control.max_steps, _SHORTEST_BLOCK * len(_BLOCK_ENDS))
    duration = steps * visit.verdicts.mean_step[members]
    # With seasons each block is some whole periods, which take more steps than the budget counts them as.
    least = visit.verdicts.season[members] * len(_BLOCK_ENDS)
    has_seasons = ~np.isnan(least)
    duration = np.where(has_seasons, np.ceil(duration / least) * least, duration)
    most_steps = np.where(
        has_seasons, MOST_STEPS * duration / visit.verdicts.season[members], _STEPS_WITH_TANGENTS * steps
    )
    control = visit.lasting(members, duration)._replace(max_steps=most_steps)
    status, blocks = visit.follow(growth_along, (visit.system, invader), members, control, items=_BLOCK_ENDS)
    growths, durations = blocks.growth[:, 1:], blocks.duration[:, 1:]
    rate = growths.sum(1) / durations.sum(1)
    error = (growths / durations).std(1, ddof=1) / np.sqrt(growths.shape[1])
    return Growth(rate, np.where(rate == -np.inf, 0, error), status)
