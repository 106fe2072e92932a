"""The one loop over the steps of a trajectory."""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool

from ...status import OK
from ..arrays import Array, Number
from ..protocols import Flow, Monitor
from ..trees import choose, clamped, loop, smaller
from .state import State

# A step that is taken again is shortened by at least this share and keeps at least this share, so that it differs.
_LEAST_CUT = 1e-3
# As a share of the time. No step is cut to less: a monitor that asks for that is at a corner, where no cubic settles.
_SHORTEST_CUT = 1e-11


class Monitored(NamedTuple):
    state: State
    records: tuple[Any, ...]  # one for each monitor


def integrate(
    flow: Flow, state: State, t1: Number, monitors: Sequence[Monitor[Any]] = (), records: Sequence[Any] | None = None
) -> Monitored:
    """Step until the time `t1`, a failure, or a monitor's call to stop. `records` are those to go on from."""

    def goes_on(carry: tuple[Monitored, Number]) -> Bool[Array, ""]:
        (state, records), _ = carry
        conditions = (monitor.goes_on(record, state) for monitor, record in zip(monitors, records))
        return reduce(and_, conditions, (state.t < t1) & (state.status == OK))

    def one_step(carry: tuple[Monitored, Number]) -> tuple[Monitored, Number]:
        """`stop` is `t1`, or the end of a step that is being taken again."""
        (old, records), stop = carry
        horizon = stop
        for monitor, record in zip(monitors, records):
            horizon = monitor.horizon(flow, record, old, horizon)
        step, updates = flow.step(old, horizon), []
        for monitor, record in zip(monitors, records):
            updates.append(monitor.update(flow, record, step))
            step = step._replace(new=updates[-1].state or step.new)
        new, shares = step.new, [update.share for update in updates if update.share is not None]
        onward = Monitored(new, tuple(update.record for update in updates))
        if not shares:
            return onward, stop
        share = reduce(smaller, shares)
        kept = clamped(share, _LEAST_CUT, 1 - _LEAST_CUT) * (new.t - old.t)
        is_dropped = (share < 1) & (kept > _SHORTEST_CUT * jnp.abs(new.t))
        again = Monitored(flow.undone(step), records), old.t + kept
        return choose(is_dropped, again, (onward, jnp.where(new.t < stop, stop, t1)))

    records = [monitor.init(flow, state) for monitor in monitors] if records is None else records
    first: tuple[Monitored, Number] = Monitored(state, tuple(records)), jnp.asarray(t1, float)
    return loop(goes_on, one_step, first)[0]
