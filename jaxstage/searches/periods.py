"""Learns, from a few members, whether a model has its period and how it is best followed through one."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..engine import Batch, Kernel, on_host, take
from ..model.equations import Values
from ..model.resets import spelled
from ..model.traced_resets import TracedAt, TracedEvery
from ..numerics.equilibria.conserved import probes
from ..numerics.equilibria.residual import Residual
from ..numerics.periods.period_map import PeriodMap
from ..numerics.periods.repetition import repetition
from ..numerics.trees import Array
from ..status import OK, STIFF
from . import blocks

if TYPE_CHECKING:
    from ..systems.stages import StageSystem

# The times at which a model is compared with itself. A window of a thousandth of the period is unlikely to escape them.
SAMPLES = 4096
# An implicit stepper takes some thousands of steps at the tolerance of a period. So it is chosen only if stability
# holds the explicit one to more than this many.
_STIFF_STEPS = 5000.0


def check_period(flow: StageSystem, examples: Batch) -> None:
    """Refuse a period that any of the examples does not have."""
    period = flow.equations.definition.period
    assert period is not None
    for event in flow.equations.events:
        if isinstance(event, TracedAt):
            raise ValueError(
                f"The model has period={period!r}, but {event.label} does not repeat. "
                f"If it is meant to, write js.every({period!r}, ..., first=...)."
            )
    kernel = Kernel(repetition, (Residual(flow), SAMPLES), flow.block(blocks.BRANCH))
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
    for event, holds in zip(flow.equations.events, events):
        if not holds.all():
            interval = "its interval does not divide the period, or " if isinstance(event, TracedEvery) else ""
            cause = f"{event.label} does not repeat with it, since {interval}it depends on t in another way."
            raise refusal(holds, f"{cause} Give a period after which everything repeats.")


class _Trial(NamedTuple):
    is_stiff: Array
    succeeded: Array
    y: Array


def _trial(period_map: PeriodMap, values: Values, factors: jax.Array) -> _Trial:
    flow = period_map.flow
    integrator = period_map.integrator(flow.dynamics(values), values)
    start = flow.equations.unflatten(Residual(flow).typical(values) * factors)
    end = integrator.advance(integrator.start(start), integrator.control.end)
    steps = end.history.steps if end.history else 0.0
    is_stiff = (end.status == STIFF) | ((steps > _STIFF_STEPS) & integrator.is_limited_by_stability(end))
    return _Trial(is_stiff, end.status == OK, flow.equations.flatten(end.y))


class Habits(NamedTuple):
    """What the examples do in a period."""

    is_stiff: bool  # whether any is, from its initial state
    emptied: tuple[int, ...]  # the densities that all leave at zero, from any state


def habits(period_map: PeriodMap, examples: Batch) -> Habits:
    flow, count = period_map.flow, max(map(len, examples.values()))
    factors = np.vstack([np.ones(flow.size), probes(flow.size)])
    probe, member = np.divmod(np.arange(len(factors) * count), count)
    kernel = Kernel(_trial, (period_map,), flow.block(blocks.BRANCH))
    trials = on_host()(kernel, take(examples, member), factors[probe])
    emptied = flow.densities & (trials.y[trials.succeeded] == 0).all(0)
    if emptied[flow.densities].all():  # nothing is left to fill them again
        emptied[:] = False
    return Habits(bool(trials.is_stiff[probe == 0].any()), tuple(np.flatnonzero(emptied).tolist()))
