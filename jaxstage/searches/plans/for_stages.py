"""The plans of the models that have a fixed set of states: ODEs and maps."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...engine import Batch, Runner, take
from ...engine.job import FLAG
from ...model.equations import split
from ...model.tracing import Parts
from ...numerics.dynamical import Dynamical
from ...numerics.equilibria.residual import Residual
from ...numerics.equilibria.steady import Equilibrium
from ...numerics.integrate.underflow import UNDERFLOW_FLOOR
from ...numerics.trajectories import dense
from ...numerics.trajectories.predictions import Schedule, through_census
from ...numerics.trajectories.trajectory import Outcome, summarised_trajectory, trajectory
from ...status import OK, UNDERFLOW
from .. import structure
from ..diagrams.timing import FreePeriod, Timing, WholeSteps
from ..integration import Integration
from ..one_equilibrium import is_doubtful
from ..regimes import Verdicts, decide_regimes
from ..regimes.visited import EVERY_VALUE, TURNING_VALUES, Sampling
from ..resident_faces import invade
from ..residuals import LearntResiduals, Residuals
from ..solvers import Solver, ode_solver
from .offer import Names, Plan, Plans, Simulation

# Members of `attractor` cost much, and unevenly, so its chunks are small enough to share out well.
ATTRACTOR_CHUNKS = (256, 16_384)
# From this many times on, a simulation interpolates. An ordinary run takes some hundred steps, so fewer would gain
# nothing for the longer kernel.
_MANY_TIMES = 256


@dataclass(frozen=True)
class StagePlans(Plans):
    system: Dynamical

    timing: ClassVar[Timing] = WholeSteps()  # of its cycles

    @property
    def sampling(self) -> Sampling:
        """For an orbit diagram."""
        return EVERY_VALUE

    def residuals(self, examples: Batch, how: Integration | None = None) -> Residuals:
        return LearntResiduals.of(self.system, examples)

    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        how, times = asked.integration, np.atleast_1d(asked.times)

        def compute(run: Runner, values: Batch) -> tuple[Outcome, Parts]:
            if asked.is_summarised:
                return how.follow(run, summarised_trajectory, (self.system,), values, asked.transient, items=times)
            return how.follow(run, trajectory, (self.system,), values, items=times)

        return Plan(compute, how.options)

    def census(
        self, how: Integration, run: Runner, values: Batch, schedule: Schedule, wrt: Names, names: Names
    ) -> tuple[np.ndarray, np.ndarray]:
        stops = np.arange(schedule.times.shape[1])
        outcome, rows = how.follow(run, through_census, (self.system, wrt, names), values, schedule, items=stops)
        return np.asarray(outcome.status), rows

    def regimes(self, how: Integration, residual: Residual[Any], run: Runner, values: Batch) -> Verdicts:
        """Of members that all have that residual."""
        return decide_regimes(residual, how, run, values)

    def long_run(self, how: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        compute = partial(self.residuals(examples, how).each_with_its_own, partial(self.regimes, how))
        return Plan(compute, chunk_range=ATTRACTOR_CHUNKS)

    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[Equilibrium]:
        equations = self.system.equations
        rare = ~equations.present(invader, "invader")
        if not rare.any():
            raise ValueError(f"Name the invader's states, as in invader=({list(equations.states)[-1]!r},).")
        residents, residuals = equations.present(absent) & ~rare, self.residuals(examples)
        filled = structure.inflows(residuals.usual.system, examples, residents)
        if filled.any(1).all():
            raise ValueError(
                f"The other states give rise to {', '.join(equations.named(np.asarray(filled.any(0))))}, which so "
                "cannot be rare. List every stage of the invader in invader=."
            )
        return Plan(
            partial(residuals.usual_first, partial(invade, residents, rare), is_doubtful),
            options=dict(invader=equations.named(rare), absent=equations.named(~residents & ~rare)),
            variables=dict(residents_stable=FLAG),
        )


class OdePlans(StagePlans):
    timing = FreePeriod()

    @property
    def sampling(self) -> Sampling:
        return TURNING_VALUES

    def solver(self, choice: object) -> Solver:
        return ode_solver(choice)

    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        how, times = asked.integration, asked.times
        if asked.is_summarised or times.size < _MANY_TIMES or not dense.can_interpolate(how.solver.stepper):
            return super().simulation(asked)

        def compute(run: Runner, values: Batch) -> tuple[Outcome, Parts]:
            outcome, rows = how.follow(run, dense.dense_trajectory, (self.system,), values, items=dense.grouped(times))
            by_time = rows.reshape(len(rows), -1, rows.shape[-1])[:, : times.size]
            return outcome, split(by_time, self.system.reported)

        return Plan(compute, how.options)


class MapPlans(StagePlans):
    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        """Summaries are taken a step at a time, which cannot notice underflow. So a plain run checks for it."""
        plan = super().simulation(asked)
        if not asked.is_summarised:
            return plan
        check = super().simulation(asked._replace(times=asked.times.max(), is_summarised=False))

        def compute(run: Runner, values: Batch) -> tuple[Outcome, Parts]:
            outcome, rows = plan.compute(run, values)
            doubtful = np.flatnonzero(self._may_have_underflowed(outcome))
            if doubtful.size:
                checked, _ = check.compute(run, take(values, doubtful))
                outcome.status[doubtful[checked.status == UNDERFLOW]] = UNDERFLOW
            return outcome, rows

        return replace(plan, compute=compute)

    def _may_have_underflowed(self, outcome: Outcome) -> np.ndarray:
        """By member: whether a density was ever under the floor."""
        assert outcome.summaries is not None
        count = len(outcome.status)
        least = np.hstack([x.reshape(count, -1) for x in outcome.summaries.min[: len(self.system.states)]])
        return (outcome.status == OK) & (self.system.densities & (least < UNDERFLOW_FLOOR)).any(1)
