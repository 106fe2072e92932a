"""Decides which members lose some densities where the model is 0/0. Other models never compile this."""

import numpy as np

from ...numerics.arrays import Indices
from ...numerics.orbits.collapse import Collapse, confirm_collapse
from ...numerics.summaries.extremes import Summaries
from ...results.categories import Regime
from ..ragged import select
from .survey import Survey


def examine_collapses(survey: Survey, members: Indices) -> None:
    if not members.size:
        return
    found: Collapse = survey.at_window(confirm_collapse, members)
    members, found = select((members, found), np.asarray(found.confirmed))
    at_rest = Summaries(found.reported, found.reported, found.reported)
    survey.verdicts.decide(members, Regime.equilibrium, at_rest, lyapunov=found.growth, is_isolated=True)
    survey.record_points(members, np.asarray(found.y))
    survey.verdicts.point.live[members] &= ~found.dying
