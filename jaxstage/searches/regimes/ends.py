"""Decides which members come to rest on a line of equilibria. Other models never compile this."""

import numpy as np

from ...numerics.arrays import Indices
from ...numerics.orbits.ending import End, end_ahead
from ...numerics.orbits.watch import Report
from ...numerics.summaries.extremes import Summaries
from ...results.categories import Regime
from ..ragged import select
from .survey import Survey

# The distance that remains must be within this many times rtol: about the error of the way there, and well over
# the jitter of a solver at rest.
_REMAINDER = 100
# It is looked for once no entry, but for the rare ones, has moved by more than so many times rtol in a window.
_STILL = 1000


def examine_ends(survey: Survey, members: Indices, report: Report) -> None:
    """Test those that are nearly still, and have no isolated equilibrium nearby."""
    is_still = report.window.amplitude < _STILL * survey.control.rtol
    members = members[is_still & ~report.is_isolated & survey.verdicts.is_open[members]]
    if not members.size:
        return
    end: End = survey.at_window(end_ahead, members, survey.elapsed[members])
    members, end = select(
        (members, end), np.asarray(end.is_reached & (end.remainder < _REMAINDER * survey.control.rtol))
    )
    at_rest = Summaries(end.reported, end.reported, end.reported)
    survey.verdicts.decide(members, Regime.equilibrium, at_rest, lyapunov=0.0)
    survey.record_points(members, np.asarray(end.y))
