"""The evidence on motion that does not repeat: Lyapunov exponents, and weighted time averages.

Averages under a smooth bump converge faster than any power on a torus, and slowly in chaos or in a transient
(Das and Yorke 2018), so their agreement over two stretches is positive evidence of quasiperiodicity.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..equilibria.balance import Balance
from ..integrate.motion import Control, Motion
from ..trees import larger, loop
from .cycles import linearised_system
from .returns import GONE
from .watch import Stretch


def average(
    balance: Balance, implicit: bool, control: Control, values: Values, last: Stretch, tangent: jax.Array
) -> Any:
    """A stream over the ends of blocks, as shares of `control.end`. A row is the block's exponent."""
    equations, own, system = balance.equations, len(balance.equations.states), linearised_system(balance, values)
    scale = jnp.where(last.peak > GONE, last.peak, 1)
    centre, spread = (last.low + last.high) / 2, last.high - last.low + 1e-9 * last.high + GONE

    def bump(t: jax.Array) -> jax.Array:
        share = jnp.clip(t / control.end, 1e-3, 1 - 1e-3)
        return jnp.exp(-1 / (share * (1 - share)))

    def field(t: jax.Array, parts: Parts) -> Parts:
        offset = (equations.flatten(parts[:own]) - centre) / spread
        moments = bump(t) * jnp.concatenate([np.ones(1), offset, offset**2])
        return (*system.field(t, parts[:-1]), parts[-1] + moments if balance.discrete else moments)

    motion = Motion(system.extended(1, field, lambda *_: (control.end,)), control, implicit)

    def step(carry: Any, share: jax.Array) -> Any:
        until = jnp.round(share * control.end) if balance.discrete else share * control.end

        def onward(state: Any) -> Any:
            old, high, weighted, total = state
            new = motion.step(old, until)
            length = jnp.sqrt(jnp.sum((equations.flatten(new.y[own:-1]) / scale) ** 2)) + 1e-300

            def shrunk(parts: Any) -> Any:
                return parts and (*parts[:own], *(x / length for x in parts[own:-1]), parts[-1])

            high = larger(jnp.abs(equations.flatten(new.y[:own])), high)
            weighted += bump((old.t + new.t) / 2) * jnp.log(length)
            return new._replace(y=shrunk(new.y), slope=shrunk(new.slope)), high, weighted, total + jnp.log(length)

        *after, total = loop(lambda s: (s[0].t < until) & (s[0].status == OK), onward, (*carry, 0.0))
        return tuple(after), total / (until - carry[0].t)

    def finish(carry: Any) -> Any:
        point, high, weighted = carry
        moments = point.y[-1][1:] / point.y[-1][0]
        mean = moments[: balance.size]
        return dict(
            status=point.status,
            y=equations.flatten(point.y[:own]),
            tangent=equations.flatten(point.y[own:-1]) / scale,
            high=high,
            mean=mean,
            variance=moments[balance.size :] - mean**2,
            exponent=weighted / point.y[-1][0],
        )

    tangents = equations.unflatten((tangent * scale)[None])
    start = motion.start((*equations.unflatten(last.y), *tangents, jnp.zeros(1 + 2 * balance.size)), last.h)
    return (start, jnp.abs(last.y), jnp.zeros(())), step, finish
