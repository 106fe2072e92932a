"""The evidence on motion that does not repeat: the largest Lyapunov exponent, and weighted time averages.

The exponent is the mean rate at which one tangent grows, renormalised after each step (Benettin's method).
Averages under a smooth bump converge faster than any power on a torus, and slowly in chaos or in a transient
(Das and Yorke 2018), so their agreement over two windows is positive evidence of quasiperiodicity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...model.tracing import Parts, Values
from ..arrays import Array, Code, Number, Scalar, Vector
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..flow_map import variational
from ..integrate.control import Control
from ..integrate.dynamics import Dynamics
from ..integrate.loop import Monitored, integrate
from ..integrate.state import State
from ..protocols import Flow, Monitor, StepInfo, Update
from ..streams import Stream
from ..trees import larger
from .window import NEGLIGIBLE, Window

# The bump is evaluated no nearer its ends than this, where it is exp(−1000) and so exactly zero already.
_EDGE = 1e-3
# An entry's range counts as at least this share of its size, so that a constant one is not divided by zero.
_LEAST_RANGE = 1e-9


class Averages(NamedTuple):
    """Over one window. Means and variances are under the bump, in units of each entry's range."""

    status: Code
    y: Vector  # the state at its end
    tangent: Vector  # the same, of unit length in relative terms
    high: Vector  # each entry's greatest absolute value
    mean: Vector
    variance: Vector
    exponent: Scalar  # under the bump


class Block(NamedTuple):
    """Plain averages over one part of a window."""

    exponent: Scalar
    mean: Vector  # of each entry


class _Sums(NamedTuple):
    high: Vector
    log_scales: Vector  # the logarithm of the tangent's growth so far
    weighted_growth: Number  # the same, summed under the bump
    total: Vector  # each entry's integral since the start of the block, by the rectangle rule


def _bump(share: Scalar) -> Scalar:
    share = jnp.clip(share, _EDGE, 1 - _EDGE)
    return jnp.exp(-1 / (share * (1 - share)))


class _Averaging(Monitor[_Sums]):
    """Has the tangent rescaled, and sums its growth."""

    def __init__(self, columns: Monitor[Array]) -> None:
        self._columns = columns

    def init(self, flow: Flow, state: State) -> _Sums:
        y = flow.dynamics.flat_states(state.y)
        return _Sums(jnp.abs(y), self._columns.init(flow, state), jnp.zeros(()), jnp.zeros_like(y))

    def update(self, flow: Flow, record: _Sums, step: StepInfo) -> Update[_Sums]:
        growth, _, state = self._columns.update(flow, jnp.zeros(1), step)
        t0, t1, y = step.old.t, step.new.t, flow.dynamics.flat_states(step.new.y)
        sums = _Sums(
            high=larger(jnp.abs(y), record.high),
            log_scales=record.log_scales + growth,
            weighted_growth=record.weighted_growth + _bump((t0 + t1) / (2 * flow.control.end)) * growth[0],
            total=record.total + (t1 - t0) * y,
        )
        return Update(sums, state=state)


def average(system: Dynamical, control: Control, values: Values, last: Window, tangent: Vector) -> Stream:
    """Go on from the `last` window up to the time `control.end`, and end with the `Averages`.

    An item is the end of a block, as a share of that time, and its row is that `Block`.
    """
    scale = jnp.where(last.peak > NEGLIGIBLE, last.peak, 1)
    centre = (last.low + last.high) / 2
    spread = last.high - last.low + _LEAST_RANGE * last.high + NEGLIGIBLE

    def moments(dynamics: Dynamics, t: Scalar, y: Parts) -> Parts:
        """One vector: the weight, and the weight times each entry's offset and its square."""
        offset = (dynamics.flatten(y) - centre) / spread
        return (_bump(t / control.end) * jnp.concatenate([np.ones(1), offset, offset**2]),)

    own = system.dynamics(values).with_integrals(1, moments, lambda *_: (jnp.asarray(control.end),))
    disturbance = Disturbances((tangent * scale)[None], scale, is_mode=True)
    flow, parts, columns = variational(system, ((),), control, values, last.y, disturbance, dynamics=own)
    assert columns is not None
    monitor, dynamics = _Averaging(columns), flow.dynamics

    def block(before: Monitored, share: Scalar) -> tuple[Monitored, Block]:
        t1, (earlier,) = flow.nearest_time(share * control.end), before.records
        after = integrate(flow, before.state, t1, [monitor], [earlier._replace(total=jnp.zeros(system.size))])
        (sums,), duration = after.records, t1 - before.state.t
        return after, Block((sums.log_scales - earlier.log_scales)[0] / duration, sums.total / duration)

    def finish(end: Monitored) -> Averages:
        (totals,), (sums,), (y, tangents) = (
            dynamics.integrals(end.state.y),
            end.records,
            dynamics.flat_groups(end.state.y),
        )
        mean, mean_square = jnp.split(totals[1:] / totals[0], 2)
        exponent = sums.weighted_growth / totals[0]
        return Averages(end.state.status, y, tangents[0] / scale, sums.high, mean, mean_square - mean**2, exponent)

    start = flow.init((*parts, jnp.zeros(1 + 2 * system.size)), last.h)
    return Stream(Monitored(start, (monitor.init(flow, start),)), block, finish)
