"""For `invasion`: residents that have no stable equilibrium are followed to wherever their start leads."""

from dataclasses import dataclass

import numpy as np

from ..engine import Batch, Kernel, Runner, take
from ..model.equations import split
from ..model.tracing import Values
from ..numerics.arrays import Array, Vector
from ..numerics.equilibria.residual import Steady
from ..results.categories import Regime
from ..searches import blocks
from ..searches.groups import in_groups
from ..searches.integration import Integration
from ..searches.plans.for_stages import StagePlans
from ..searches.regimes.invaders import invaders_growth
from ..searches.regimes.visits import Attractors
from ..status import MAX_STEPS, NOT_FOUND, OK, SINGULAR
from .long_run import on_attractors

# A resident that starts at zero, but belongs to the unstable equilibrium, is brought in at this share of its density
# there. That changes no conserved total in any digit that is reported.
_TRACE = 1e-12


def _reported(system: Steady, values: Values, y: Vector) -> dict[str, Array]:
    return system.by_name(y, values)


def _reporting(system: Steady) -> Kernel:
    return Kernel(_reported, (system,), blocks.of(system, blocks.ONE_ROOT))


@dataclass(frozen=True)
class Residents:
    """Nothing here is compiled or run for a batch whose residents are all stable."""

    plans: StagePlans
    integration: Integration
    examples: Batch
    present: np.ndarray  # the mask of their entries
    invader: np.ndarray  # and of the invader's

    def settled(self, found: Batch, run: Runner, values: Batch, anywhere: bool) -> Batch:
        """What was `found` at an equilibrium, corrected where the residents do not stay there.

        They are followed to the end of a line of equilibria, and if `anywhere` to any other attractor too.
        """
        system, status, growth = self.plans.system, found["status"], found["residents_growth"]
        found = dict(found, growth_error=np.zeros(len(status)))
        is_stable = (status == OK) & (growth < 0)
        if is_stable.all():
            return found

        # A regular root with a neutral eigenvalue is a centre, unless that belongs to a resident who is missing.
        lacks_some = np.hstack([found[name].reshape(len(status), -1) == 0 for name in system.states])[:, self.present]
        is_isolated = (status == OK) & ((growth > 0) | ~lacks_some.any(1))
        members = np.flatnonzero(~is_stable & np.isin(status, (OK, SINGULAR, NOT_FOUND)) & (anywhere | ~is_isolated))
        if not members.size:
            return found
        starts = self._seeded(take(values, members), take(found, members), is_isolated[members])
        fates = on_attractors(self.plans, self.integration, self.examples, self.present, self._visited)(run, starts)

        results = {name: np.array(x) for name, x in found.items()}
        is_decided, had_none = fates["status"] == OK, status[members] != OK
        rests = is_decided & fates["rests"]
        taken = rests | (anywhere & (is_decided | ~had_none))
        for name in ("status", "growth", "growth_error"):
            results[name][members[taken]] = fates[name][taken]
        results["residents_stable"][members] = rests
        for name in system.reported:
            results[name][members[had_none]] = np.nan
        if rests.any():
            there = take(values, members[rests]), fates["y"][rests]
            groups = self.plans.residuals(self.examples).groups(there[0])  # for the stepper of a period's summaries
            for name, x in in_groups(groups, lambda own, batch: run(_reporting(own.system), *batch), there).items():
                results[name][members[rests]] = x
        return results

    def _seeded(self, values: Batch, found: Batch, is_isolated: np.ndarray) -> Batch:
        system, starts = self.plans.system, dict(values)
        for name, is_density in zip(system.states, split(system.densities, system.states)):
            is_missing = is_isolated.reshape(-1, *[1] * is_density.ndim) & is_density & (values[name] == 0)
            if is_missing.any():
                starts[name] = np.where(is_missing, _TRACE * found[name], values[name])
        return starts

    def _visited(self, visit: Attractors, values: Batch) -> Batch:
        verdicts = visit.verdicts
        growth = invaders_growth(tuple(np.flatnonzero(self.invader).tolist()), visit)
        if_none = np.select([verdicts.is_open, verdicts.regime == Regime.unbounded], [MAX_STEPS, NOT_FOUND], SINGULAR)
        return dict(
            status=np.where((growth.status == OK) & np.isnan(growth.rate), if_none, growth.status),
            growth=growth.rate,
            growth_error=growth.error,
            y=verdicts.y,
            rests=(verdicts.regime == Regime.equilibrium) | (verdicts.period == verdicts.season),
        )
