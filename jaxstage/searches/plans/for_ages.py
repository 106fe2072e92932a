"""The plans of an age-structured model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...engine import Batch, Kernel, Runner, Variable
from ...model.tracing import Parts
from ...numerics.ages import balance
from ...numerics.ages.renewal import Renewal
from ...numerics.equilibria.steady import Equilibrium
from ...numerics.trajectories.predictions import Schedule
from ...numerics.trajectories.trajectory import Outcome
from .. import age_regimes, blocks
from ..age_census import through_census
from ..age_refinement import Refinement
from ..integration import Integration
from ..regimes import Verdicts
from .offer import Names, Plan, Plans, Simulation

# A simulated member takes milliseconds or more, so chunks are small.
_SIMULATION_CHUNKS, _ATTRACTOR_CHUNKS = (1, 64), (1, 16)


@dataclass(frozen=True)
class AgePlans(Plans):
    system: Renewal

    def sampled_at(self, ages: tuple[float, ...], name: str) -> Plans:
        return AgePlans(Renewal(self.system.equations.sampled_at(ages)))

    def refined(self, how: Integration) -> Integration:
        """With cells of age half as wide."""
        options: dict[str, Any] = dict(how.options)
        return replace(how, options={**options, "resolution": 2 * options["resolution"]})

    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        """Cohorts move on a grid of ages, which is refined until two grids agree. Its times count from the start."""
        control, given = asked.integration.control, asked.integration.options
        refinement = Refinement(
            self.system.equations,
            times=np.atleast_1d(asked.times) - control.start,
            transient=float(asked.transient - control.start),
            is_summarised=asked.is_summarised,
            resolution=asked.resolution,
            control=control,
        )
        options = dict(t0=given["t0"], resolution=asked.resolution, rtol=given["rtol"], atol=given["atol"])
        return Plan(refinement.compute, options, chunk_range=_SIMULATION_CHUNKS)

    def census(
        self, how: Integration, run: Runner, values: Batch, schedule: Schedule, wrt: Names, names: Names
    ) -> tuple[np.ndarray, np.ndarray]:
        return through_census(self.system.equations, how, run, values, schedule, wrt, names)

    def long_run(self, how: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        compute = partial(age_regimes.decide, self.system, resolution, how.control)
        return Plan(compute, chunk_range=_ATTRACTOR_CHUNKS)

    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[Equilibrium]:
        """The growth rate r in an empty habitat, from Lotka's equation ∫ b(a)·l(a)·exp(−ra) da = 1, and R₀."""
        if invader or absent:
            raise ValueError("An age-structured population invades an empty habitat. Leave out invader and absent.")
        kernel = Kernel(balance.invasion, (self.system.equations,), blocks.of(self.system, blocks.ONE_ROOT))
        return Plan(lambda run, values: run(kernel, values), variables=dict(R0=Variable({})))
