"""Checks that a model has its period, and learns how each member is best followed through one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..engine import Batch, Kernel, Runner, on_host, take
from ..model.resets import spelled
from ..model.traced_resets import TracedAt, TracedEvery
from ..model.tracing import Values
from ..numerics.arrays import Array
from ..numerics.dynamical import Dynamical
from ..numerics.equilibria.conserved import probes
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.control import Control
from ..numerics.integrate.steppers import Stepper
from ..numerics.periods.period_map import PeriodMap
from ..numerics.periods.repetition import repetition
from ..status import OK
from . import blocks
from .groups import alike, in_groups
from .integration import Integration
from .probing import member_count
from .residuals import Compute, Doubt, LearntResiduals, Residuals, Result
from .solvers import Solver

# The times at which a model is compared with itself. A window of a thousandth of the period is unlikely to escape them.
SAMPLES = 4096
# An implicit stepper takes some thousands of steps at the tolerance of a period. So a member is handed over only if
# stability would hold the explicit one to this many more than a hand-over costs.
_PATIENCE = 4000.0
# An entry is emptied only if it is from this many times the typical state too, from that share of it, and from a mix.
_SCATTER = 150.0


def check_period(system: Dynamical, examples: Batch) -> None:
    """Refuse a period that any of the examples does not have."""
    period = system.equations.definition.period
    assert period is not None
    for event in system.equations.events:
        if isinstance(event, TracedAt):
            raise ValueError(
                f"The model has period={period!r}, but {event.label} does not repeat. "
                f"If it is meant to, write js.every({period!r}, ..., first=...)."
            )
    kernel = Kernel(repetition, (system, SAMPLES), blocks.of(system, blocks.BRANCH))
    rates, events = on_host()(kernel, examples)

    def refusal(holds: np.ndarray, cause: str) -> ValueError:
        member = take(examples, np.argmin(holds, keepdims=True))
        value = f" = {member[period].item():g}" if isinstance(period, str) else ""
        return ValueError(f"The model does not have the period {spelled(period)}{value}: {cause}")

    if not rates.all():
        raise refusal(
            rates,
            "its rates differ from one period to another. Give the time after which they repeat, and write "
            "2 * jnp.pi in full. To vary the period, use its parameter in the rates too.",
        )
    for event, holds in zip(system.equations.events, events):
        if not holds.all():
            interval = "its interval does not divide the period, or " if isinstance(event, TracedEvery) else ""
            cause = f"{event.label} does not repeat with it, since {interval}it depends on t in another way."
            raise refusal(holds, f"{cause} Give a period after which everything repeats.")


def _trial(system: PeriodMap, control: Control, values: Values, factors: jax.Array) -> tuple[Array, Array]:
    """A status, and the mask of the densities that are zero a period after a multiple of the typical state."""
    own = system.in_own_time
    control = system.period.control(values)._replace(stops_if_stiff=control.stops_if_stiff, patience=_PATIENCE)
    flow = own.flow(own.dynamics(values), control)
    end = flow.advance(flow.init(own.equations.unflatten(Residual(own).typical(values) * factors)), control.end)
    return end.status, own.densities & (own.equations.flatten(end.y) == 0)


def habits(system: PeriodMap, how: Integration, values: Batch, along: Batch | None = None) -> np.ndarray:
    """A row for each member: whether it is stiff, and then whether each entry is emptied.

    A member is stiff if it is so in the first period from its typical state, at any of the values `along`.
    """
    count, run, ones = member_count(values), on_host(), np.ones((1, system.size))
    places = member_count(along or {})
    cases = take(values, np.tile(np.arange(count), places)) | take(along or {}, np.arange(places).repeat(count))
    (status, emptied), is_stiff = how.run(run, _trial, (system,), how.control, cases if along else values, ones)
    emptied = (emptied & (status == OK)[:, None]).reshape(-1, count, system.size).all(0)
    is_stiff = np.asarray(is_stiff.reshape(-1, count).any(0))

    # A wild state that the member's own stepper cannot follow is no evidence.
    for (has_implicit,), members in alike(is_stiff[:, None]):
        own = replace(
            how, solver=Solver("", how.solver.if_stiff if has_implicit and how.solver.if_stiff else how.solver.stepper)
        )
        for factors in (ones * _SCATTER, ones / _SCATTER, probes(system.size)[:1]):
            if (members := members[emptied[members].any(1)]).size:
                (status, again), _ = own.run(run, _trial, (system,), how.control, take(values, members), factors)
                emptied[members] &= again | (status != OK)[:, None]
    emptied[emptied[:, system.densities].all(1)] = False  # nothing is left to fill them again
    return np.column_stack([is_stiff, emptied])


@dataclass(frozen=True)
class SeasonalResiduals(Residuals):
    """Each member has the stepper and the emptied entries that it would have alone, as well as its totals."""

    learnt: LearntResiduals
    system: PeriodMap  # with the solver's first stepper
    how: Integration

    @staticmethod
    def of(system: PeriodMap, how: Integration, examples: Batch) -> SeasonalResiduals:
        """The usual residual serves all the examples."""
        check_period(system.in_own_time, examples)
        rows = habits(system, how, examples)
        stepper, emptied = _as_habits(system, how, np.append(rows[:, 0].any(), rows[:, 1:].all(0)))
        learnt = LearntResiduals.of(system.with_solver(stepper) if stepper else system, examples)
        return SeasonalResiduals(learnt.with_habits(stepper, emptied).usual, learnt, system, how)

    def _parts(self, values: Batch, along: Batch | None = None) -> Iterator[tuple[LearntResiduals, np.ndarray]]:
        for row, members in alike(habits(self.system, self.how, values, along)):
            yield self.learnt.with_habits(*_as_habits(self.system, self.how, row)), members

    def groups(self, values: Batch, along: Batch | None = None) -> Iterator[tuple[Residual[Any], np.ndarray]]:
        for part, members in self._parts(values, along):
            for residual, among_them in part.groups(take(values, members), along):
                yield residual, members[among_them]

    def usual_first(self, compute: Compute[Result], is_doubtful: Doubt[Result], run: Runner, values: Batch) -> Result:
        return in_groups(
            self._parts(values), lambda part, own: part.usual_first(compute, is_doubtful, run, own), values
        )


def _as_habits(system: PeriodMap, how: Integration, row: np.ndarray) -> tuple[Stepper | None, tuple[int, ...]]:
    """The stepper and the emptied entries that a row of `habits` stands for."""
    stepper = how.solver.if_stiff if row[0] else system.with_solver(how.solver.stepper).solver
    return stepper, tuple(np.flatnonzero(row[1:]).tolist())
