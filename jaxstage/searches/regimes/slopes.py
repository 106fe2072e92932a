"""Differentiates the attractors of a batch: those that are equilibria or cycles."""

import jax
import numpy as np

from ...engine import take
from ...numerics.integrate.summary import Summaries
from ...numerics.orbits.response import Question, Response, response_at_rest, response_on_cycle
from ...results.categories import Regime
from .visits import Visit, put


def differentiate(question: Question, cause_count: int, visit: Visit) -> Response:
    """With a row for each member. One that has failed keeps its status."""
    verdicts = visit.verdicts
    shape = len(verdicts.status), cause_count
    unknown = Summaries._make(
        tuple(np.full((*shape, *visit.system.reported[name]), np.nan) for name in question.of)
        for _ in Summaries._fields
    )
    response = Response(verdicts.status.copy(), np.zeros(shape[0], bool), unknown, np.full(shape, np.nan))

    if (resting := visit.resting).size:
        put(response, resting, visit.at_rest(response_at_rest, (question,), resting, verdicts.lyapunov[resting]))
    if (cycling := visit.lapping).size:
        summaries = take(verdicts.summaries, cycling)
        swings = jax.tree.map(np.subtract, summaries.max, summaries.min)
        static = visit.residual, question
        put(response, cycling, visit.follow(response_on_cycle, static, cycling, visit.one_lap(cycling), swings))
    response.period[verdicts.regime == Regime.equilibrium] = np.nan
    return response
