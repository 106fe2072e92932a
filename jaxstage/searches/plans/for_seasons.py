"""The plans of a model with a period, for the verbs about its long run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...numerics.equilibria.residual import Residual
from ...numerics.integrate.control import Control
from ...numerics.periods.one_period import MOST_STEPS, RTOL
from ...numerics.periods.period_map import PeriodMap
from ...numerics.periods.repetition import is_unforced
from ...results.categories import Regime
from .. import blocks
from ..groups import only_where
from ..integration import Integration
from ..periodic_regimes import decide_periodic_regimes
from ..regimes import Verdicts
from ..regimes.visited import Sampling
from ..residuals import Residuals
from ..seasonal_residuals import SAMPLES, SeasonalResiduals
from ..solvers import Solver
from .for_stages import StagePlans


@dataclass(frozen=True)
class SeasonalPlans(StagePlans):
    system: PeriodMap
    own: StagePlans  # of the model in its own time

    @property
    def sampling(self) -> Sampling:
        return self.own.sampling

    def solver(self, choice: object) -> Solver:
        return self.own.solver(choice)

    def residuals(self, examples: Batch, how: Integration | None = None) -> Residuals:
        """With `how` they are for the search for attractors, which makes summaries of its own."""
        if how is None:
            control = Control.of(0.0, np.inf, RTOL, None, int(MOST_STEPS), None)
            return SeasonalResiduals.of(self.system, Integration(control, self.solver("auto")), examples)
        period = replace(self.system.period, rtol=min(RTOL, float(how.control.rtol)))
        return SeasonalResiduals.of(replace(self.system, period=period, has_summaries=False), how, examples)

    def regimes(self, how: Integration, residual: Residual[Any], run: Runner, values: Batch) -> Verdicts:
        """To the map over a period, a cycle of another period is a torus. So members with no seasons go in own time."""
        verdicts = decide_periodic_regimes(residual, how, run, values)
        is_doubtful = self.own.timing.if_sliding(np.isin(verdicts.regime, (Regime.quasiperiodic, Regime.unresolved)))
        kernel = Kernel(is_unforced, (self.own.system, SAMPLES), blocks.of(self.system, blocks.BRANCH))
        has_no_seasons = only_where(is_doubtful, lambda own: run(kernel, own), values, np.zeros_like(is_doubtful))

        def in_own_time(own: Batch) -> Verdicts:
            return self.own.long_run(how, 0, take(own, np.arange(1))).compute(run, own)

        return only_where(has_no_seasons, in_own_time, values, verdicts)
