"""Decides the long-run regime of a model with a period, from its states at the starts of successive periods."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..engine import Batch, Kernel, Runner, take
from ..model.equations import Parts, Values
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.summary import Summaries
from ..numerics.periods.period_map import MOST_STEPS
from ..numerics.periods.repetition import is_unforced
from ..numerics.trees import Array, first_status
from ..results.categories import Regime
from ..status import OK
from . import blocks
from .periods import SAMPLES
from .regimes import Verdicts

if TYPE_CHECKING:
    from ..systems.periodic import Periodic

Decide = Callable[[Runner, Batch], Verdicts]

# A state whose range over a period is under this share of its size is constant, but for the error of the integration.
_CONSTANT = 1e-9
# A period counts as this many steps of `attractor`'s budget. It takes far more, but a test for chaos needs some tens of
# thousands of periods.
STEPS_A_PERIOD = 10


class _Arrival(NamedTuple):
    status: Array
    y: Parts
    period: Array
    time: Array


def _run_in(system: Periodic, values: Values) -> _Arrival:
    """From the initial state to the start of the first period that holds every event."""
    period_map, flow = system.period_map, system.flow
    season = period_map.season(values)
    control = period_map.control(values)._replace(start=0.0, max_steps=(season.number + 1) * MOST_STEPS)
    validity = system.validity(system.initial(values), values)
    if not flow.equations.events:
        return _Arrival(validity, flow.equations.initial(values), season.length, season.start)
    integrator = flow.integrator(flow.dynamics(values), control, period_map.stepper)
    point = integrator.advance(integrator.begin(flow.equations.initial(values)), season.start)
    status = first_status((validity != OK, validity), default=point.status)
    return _Arrival(status, point.y, season.length, season.start)


def decide_periodic_regimes(
    system: Periodic, by_period: Decide, in_time: Decide, run: Runner, values: Batch
) -> Verdicts:
    """`by_period` decides them for the map over one period, which reports that period's summaries too.

    To that map a cycle of another period is a torus. So `in_time` decides a flow's members that have no seasons.
    """
    verdicts = _decide_by_period(system, by_period, run, values)
    doubtful = np.flatnonzero(np.isin(verdicts.regime, (Regime.quasiperiodic, Regime.unresolved)))
    if doubtful.size and not system.whole_steps:
        kernel = Kernel(is_unforced, (Residual(system.flow), SAMPLES), system.block(blocks.BRANCH))
        if (unforced := doubtful[run(kernel, take(values, doubtful))]).size:
            verdicts.put(unforced, in_time(run, take(values, unforced)))
    return verdicts


def _decide_by_period(system: Periodic, by_period: Decide, run: Runner, values: Batch) -> Verdicts:
    xla_only = f"{system.period_map.stepper.name} runs on xla" if system.period_map.stepper.xla_only else ""
    arrival = run(Kernel(_run_in, (system,), system.block(blocks.EXPLICIT_TRAJECTORY), xla_only), values)
    failed = arrival.status != OK
    starts = (np.where(failed.reshape(-1, *[1] * (x.ndim - 1)), np.nan, x) for x in arrival.y)  # so that they stop
    verdicts = by_period(run, {**values, **dict(zip(system.states, starts))})
    verdicts.status[failed] = arrival.status[failed]

    count = len(system.flow.reported)
    verdicts.names = tuple(system.flow.reported)
    verdicts.summaries = Summaries._make(
        parts[count * (1 + kind) :][:count] for kind, parts in enumerate(verdicts.summaries)
    )
    repeats = (verdicts.regime == Regime.equilibrium) & ~_is_constant(system, verdicts.summaries, values)
    verdicts.regime[repeats], verdicts.period[repeats] = Regime.cycle, 1
    verdicts.period *= arrival.period
    verdicts.lyapunov /= arrival.period
    verdicts.season[:], verdicts.site_time[:] = arrival.period, arrival.time
    verdicts.elapsed[:] = arrival.time + verdicts.elapsed * arrival.period
    verdicts.mean_step *= arrival.period / STEPS_A_PERIOD
    verdicts.site.h[:] = 0  # that of the map says nothing of the flow's
    return verdicts


def _is_constant(system: Periodic, summaries: Summaries, values: Batch) -> np.ndarray:
    """A signed state may rest at zero, so its initial size counts too."""
    constant = []
    for name, low, high in zip(system.states, summaries.min, summaries.max):
        size = np.abs(high) + np.abs(values[name]) * (name in system.equations.definition.signed)
        constant.append(np.reshape(high - low <= _CONSTANT * size, (len(low), -1)))
    return np.asarray(np.hstack(constant).all(1))
