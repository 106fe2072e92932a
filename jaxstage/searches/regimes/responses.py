"""Differentiates the attractors of a batch: those that are equilibria or cycles."""

import jax
import numpy as np

from ...engine import take
from ...numerics.orbits.response import Response, response_at_end, response_at_rest, response_on_cycle
from ...numerics.orbits.shooting import TIGHTEST_RTOL
from ...numerics.summaries.extremes import Summaries
from ...numerics.summaries.slopes import Question
from ...results.categories import Regime
from ...status import INACCURATE
from ..ragged import overwrite
from .visits import Attractors

# A tangent nears its limit as t·exp(−λt), more slowly than the state. So it is followed this many times as long.
_TIME_FACTOR = 2
# A long or a weakly attracting cycle magnifies the error of its lap. If that spoils a slope, the lap is made again.
_TOLERANCE_FACTORS = (1, 1e-2)


def differentiate(question: Question, parameter_count: int, visit: Attractors) -> Response:
    """The derivatives of each member's summaries and period, a row for each. One that has failed keeps its status."""
    verdicts = visit.verdicts
    shape = len(verdicts.status), parameter_count
    unknown = Summaries._make(
        tuple(np.full((*shape, *visit.system.reported[name]), np.nan) for name in question.of)
        for _ in Summaries._fields
    )
    response = Response(verdicts.status.copy(), unknown, np.full(shape, np.nan))

    static, isolated = (visit.residual, question), np.flatnonzero(verdicts.is_isolated)
    if (neutral := visit.at_neutral_equilibrium).size:
        from_start = visit.control._replace(end=_TIME_FACTOR * verdicts.elapsed[neutral])
        overwrite(response, neutral, visit.follow(response_at_end, static, neutral, from_start))
        for name, *slopes in zip(question.of, *response.summaries):  # a derived quantity may follow the seasons
            low, high = (
                parts[list(visit.system.reported).index(name)][neutral, None] for parts in verdicts.summaries[:2]
            )
            for slope in slopes:
                slope[neutral] = np.where(high - low > visit.control.rtol * np.abs(high), np.nan, slope[neutral])
    if (resting := np.intersect1d(visit.at_equilibrium, isolated)).size:
        overwrite(response, resting, visit.at_rest(response_at_rest, (question,), resting))
    cycling = np.intersect1d(visit.periodic, isolated)
    for factor in _TOLERANCE_FACTORS:
        if cycling.size:
            summaries, control = take(verdicts.summaries, cycling), visit.one_period(cycling)
            control = control._replace(rtol=np.maximum(factor * control.rtol, TIGHTEST_RTOL))
            ranges = jax.tree.map(np.subtract, summaries.max, summaries.min)
            overwrite(response, cycling, visit.follow(response_on_cycle, static, cycling, control, ranges))
            cycling = cycling[response.status[cycling] == INACCURATE]
    response.period[verdicts.regime == Regime.equilibrium] = np.nan
    return response
