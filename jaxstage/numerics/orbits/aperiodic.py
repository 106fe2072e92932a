"""The evidence on motion that does not repeat: the largest Lyapunov exponent, and weighted time averages.

The exponent is the mean rate at which one tangent grows, renormalised after each step (Benettin's method).
Averages under a smooth bump converge faster than any power on a torus, and slowly in chaos or in a transient
(Das and Yorke 2018), so their agreement over two windows is positive evidence of quasiperiodicity.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..integrate.control import Control
from ..integrate.dynamics import Role
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..streams import Stream
from ..trees import TINY, Array, Number, larger, loop
from .variational import variational_dynamics
from .window import GONE, Window

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# The bump is evaluated no nearer its ends than this, where it is exp(−1000) and so exactly zero already.
_EDGE = 1e-3
# An entry's range counts as at least this share of its size, so that a constant one is not divided by zero.
_LEAST_RANGE = 1e-9


class Averages(NamedTuple):
    """Over one window. Means and variances are under the bump, in units of each entry's range."""

    status: Array
    y: Array  # the state at its end
    tangent: Array  # the same, of unit length in relative terms
    high: Array  # each entry's greatest absolute value
    mean: Array
    variance: Array
    exponent: Array  # under the bump


class Block(NamedTuple):
    """Plain averages over one part of a window."""

    exponent: Array
    mean: Array  # of each entry


class _Progress(NamedTuple):
    point: Point
    high: jax.Array
    weighted_growth: Number  # the logarithm of the tangent's growth, summed under the bump
    block_growth: Number  # the same, plainly summed since the start of the block
    block_total: Array  # each entry's integral since then, by the rectangle rule


def average(
    system: StageSystem, stepper: Stepper, control: Control, values: Values, last: Window, tangent: jax.Array
) -> Stream:
    """Go on from the `last` window up to the time `control.end`, and end with the `Averages`.

    An item is the end of a block, as a share of that time, and its row is that `Block`.
    """
    flatten, size = system.equations.flatten, system.size
    scale = jnp.where(last.peak > GONE, last.peak, 1)
    centre = (last.low + last.high) / 2
    spread = last.high - last.low + _LEAST_RANGE * last.high + GONE

    def bump(t: jax.Array) -> jax.Array:
        share = jnp.clip(t / control.end, _EDGE, 1 - _EDGE)
        return jnp.exp(-1 / (share * (1 - share)))

    def moments(t: jax.Array, y: Parts) -> Parts:
        """One vector: the weight, and the weight times each entry's offset and its square."""
        offset = (flatten(y) - centre) / spread
        return (bump(t) * jnp.concatenate([np.ones(1), offset, offset**2]),)

    dynamics = variational_dynamics(system, values).with_integrals(1, moments, lambda *_: (jnp.asarray(control.end),))
    integrator = system.integrator(dynamics, control, stepper)

    def renormalised(parts: Parts, length: jax.Array) -> Parts:
        return tuple(x / length if role is Role.TANGENT else x for x, role in zip(parts, dynamics.roles))

    def one_step(now: _Progress, until: Number) -> _Progress:
        point = integrator.step(now.point, until)
        length = jnp.sqrt(jnp.sum((flatten(dynamics.tangents(point.y)) / scale) ** 2)) + TINY
        growth, y = jnp.log(length), flatten(dynamics.states(point.y))
        return _Progress(
            point=point._replace(y=renormalised(point.y, length), slope=renormalised(point.slope, length)),
            high=larger(jnp.abs(y), now.high),
            weighted_growth=now.weighted_growth + bump((now.point.t + point.t) / 2) * growth,
            block_growth=now.block_growth + growth,
            block_total=now.block_total + (point.t - now.point.t) * y,
        )

    def block(before: _Progress, share: jax.Array) -> tuple[_Progress, Block]:
        until = integrator.nearest_time(share * control.end)

        def unfinished(now: _Progress) -> jax.Array:
            return (now.point.t < until) & (now.point.status == OK)

        first = before._replace(block_growth=0.0, block_total=jnp.zeros(size))
        after, duration = loop(unfinished, lambda now: one_step(now, until), first), until - before.point.t
        return after, Block(after.block_growth / duration, after.block_total / duration)

    def finish(end: _Progress) -> Averages:
        (totals,) = dynamics.integrals(end.point.y)
        weight = totals[0]
        mean, mean_square = jnp.split(totals[1:] / weight, 2)
        return Averages(
            status=end.point.status,
            y=flatten(dynamics.states(end.point.y)),
            tangent=flatten(dynamics.tangents(end.point.y)) / scale,
            high=end.high,
            mean=mean,
            variance=mean_square - mean**2,
            exponent=end.weighted_growth / weight,
        )

    tangents = system.equations.unflatten((tangent * scale)[None])
    start = integrator.start((*system.equations.unflatten(last.y), *tangents, jnp.zeros(1 + 2 * size)), last.h)
    return Stream(_Progress(start, jnp.abs(last.y), jnp.zeros(()), jnp.zeros(()), jnp.zeros(size)), block, finish)
