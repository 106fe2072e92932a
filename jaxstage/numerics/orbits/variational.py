"""A model together with its linearisation along the orbit, for Floquet multipliers and Lyapunov exponents."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ..derivatives import pushed_forward
from ..integrate.dynamics import Dynamics

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# Tangents are allowed this many times the states' error, since multipliers need fewer digits than the orbit does.
_TANGENT_SLACK = 1e3


def variational_dynamics(system: StageSystem, values: Values) -> Dynamics:
    """The states, followed by tangents to them that are stacked along a first axis."""
    plain = system.dynamics(values)

    def field(t: jax.Array, parts: Parts) -> Parts:
        rates, tangent_rates = pushed_forward(
            lambda y: plain.field(t, y), (both.states(parts),), (both.tangents(parts),)
        )
        return rates + tangent_rates

    def floors(parts: Parts, slope: Parts, h: jax.Array) -> Parts:
        pairs = zip(both.states(parts), both.tangents(parts))
        return tuple(_TANGENT_SLACK * (jnp.abs(tangents).max(0) + jnp.abs(x)) for x, tangents in pairs)

    both = plain.with_tangents(jax.jit(field), floors)  # under jit it is traced once, and not for each stage
    return both
