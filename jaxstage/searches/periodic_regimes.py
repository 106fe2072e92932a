"""Decides the long-run regime of a model with a period, from its states at the starts of successive periods."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine import Batch, Runner, take
from ..model.equations import split
from ..model.tracing import Parts, Values
from ..numerics.arrays import Array
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.control import Control
from ..numerics.periods.one_period import MOST_STEPS
from ..numerics.periods.period_map import PeriodMap
from ..numerics.periods.season import season_of
from ..numerics.summaries.extremes import Summaries, summarise
from ..numerics.trees import first_status
from ..results.categories import Regime
from ..status import OK
from .integration import Integration
from .ragged import overwrite
from .regimes import Verdicts, decide_regimes

# A state whose range over a period is under this share of its size is constant, but for the error of the integration.
_CONSTANT = 1e-9
# A period counts as this many steps of `attractor`'s budget. It takes far more, but a test for chaos needs some tens of
# thousands of periods.
_STEPS_A_PERIOD = 10


class _Arrival(NamedTuple):
    status: Array
    y: Parts
    period: Array
    time: Array


def _run_in(system: PeriodMap, control: Control, values: Values) -> _Arrival:
    """From the initial state to the start of the first period that holds every event."""
    own, season = system.in_own_time, season_of(system.equations, values)
    validity = system.validity(system.initial(values), values)
    if not own.equations.events:
        return _Arrival(validity, own.equations.initial(values), season.length, season.start)
    control = system.period.control(values)._replace(start=0.0, max_steps=(season.number + 1) * MOST_STEPS)
    flow = own.flow(own.dynamics(values), control)
    state = flow.advance(flow.begin(own.equations.initial(values)), season.start)
    status = first_status((validity != OK, validity), default=state.status)
    return _Arrival(status, state.y, season.length, season.start)


def decide_periodic_regimes(residual: Residual[PeriodMap], how: Integration, run: Runner, values: Batch) -> Verdicts:
    """As those of the map over one period. An equilibrium of that is a cycle, unless nothing moves in between."""
    system, control = residual.system, how.control
    arrival, _ = how.run(run, _run_in, (system,), control, values)
    failed = arrival.status != OK
    starts = (np.where(failed.reshape(-1, *[1] * (x.ndim - 1)), np.nan, x) for x in arrival.y)  # so that they stop
    arrived = {**values, **dict(zip(system.states, starts))}
    in_periods = control._replace(
        end=np.floor(control.end / arrival.period), max_steps=control.max_steps / _STEPS_A_PERIOD
    )
    verdicts = decide_regimes(residual, replace(how, control=in_periods), run, arrived)
    verdicts.status[failed] = arrival.status[failed]

    if (members := np.flatnonzero((verdicts.regime == Regime.equilibrium) & (verdicts.status == OK))).size:
        point, own = take((verdicts.point, values), members)
        (status, summaries), _ = how.run(run, summarise, (system,), control._replace(end=1.0), own, point.y, point.h)
        traces = split((point.y > 0) & ~point.live, system.states)  # which stand for densities that die out
        summaries = Summaries._make(
            (*(np.where(is_trace, 0, x) for is_trace, x in zip(traces, parts)), *parts[len(traces) :])
            for parts in summaries
        )
        overwrite((verdicts.status, verdicts.summaries), members, (status, summaries))
        repeats = members[~_is_constant(system, summaries, own)]
        verdicts.regime[repeats], verdicts.period[repeats] = Regime.cycle, 1

    verdicts.period *= arrival.period
    verdicts.lyapunov /= arrival.period
    verdicts.season[:], verdicts.point_time[:] = arrival.period, arrival.time
    verdicts.elapsed[:] = arrival.time + verdicts.elapsed * arrival.period
    verdicts.mean_step *= arrival.period / _STEPS_A_PERIOD
    return verdicts


def _is_constant(system: PeriodMap, summaries: Summaries, values: Batch) -> np.ndarray:
    """A signed state may rest at zero, so its initial size counts too."""
    constant = []
    for name, low, high in zip(system.states, summaries.min, summaries.max):
        size = np.abs(high) + np.abs(values[name]) * (name in system.equations.definition.signed)
        constant.append(np.reshape(high - low <= _CONSTANT * size, (len(low), -1)))
    return np.asarray(np.hstack(constant).all(1))
