"""Derivatives of a trajectory by the model's values, from the variational equations under the same error control."""

from typing import NamedTuple

import jax.numpy as jnp

from ...model.tracing import Parts, Values
from ..arrays import Scalar
from ..derivatives import Packed, Wrt, lifted
from ..dynamical import Dynamical
from ..integrate.control import Control
from ..integrate.state import State
from ..protocols import Flow
from ..streams import Stream
from .trajectory import Outcome

# A derivative's error is never relative to more than the size at which its elasticity is this. See `tangent_errors`.
_ELASTICITY_FLOOR = 1e-2


class Differentiated(NamedTuple):
    """Some quantities, and the derivatives of each, stacked along a first axis. Higher ones follow: see `lifted`."""

    values: Parts
    derivatives: Parts


def sensitivity_flow(system: Dynamical, wrt: Wrt, control: Control, values: Values) -> Flow:
    """The flow of y and of ∂y/∂p, for the values p that are named. Each derivative is held to its own size."""
    plain, p = system.dynamics(values), [Packed(values, names).vector for names in wrt]

    def floors(parts: Parts, slope: Parts, h: Scalar) -> Parts:
        """0.01·|y/p|, the size of ∂y/∂p at which the elasticity is 0.01. A p of zero counts as 1."""
        groups = [tuple(_ELASTICITY_FLOOR * jnp.abs(x) for x in plain.states(parts))]
        for entries in p:
            per_unit = 1 / jnp.where(entries == 0, 1, jnp.abs(entries))
            groups += [tuple(per_unit.reshape(-1, *[1] * jnp.ndim(x)) * x for x in group) for group in groups]
        return sum(groups[1:], ())

    return system.flow(plain.with_tangents(wrt, floors, are_results=True), control)


def initial_parts(system: Dynamical, wrt: Wrt, values: Values, known: Values) -> Parts:
    """y₀ and ∂y₀/∂p. A state that is in `known`, and is not NaN there, starts at that value as a constant."""

    def y0(_: object, values: Values) -> Parts:
        given = {name: jnp.where(jnp.isnan(x), values[name], x) for name, x in known.items()}
        return system.equations.initial({**values, **given})

    return sum(lifted(y0, wrt, [()] * 2 ** len(wrt), values), ())


def sensitivities(system: Dynamical, wrt: Wrt, control: Control, values: Values) -> Stream:
    """An item is a time, and its row is all that the model reports then, with its derivatives."""
    flow = sensitivity_flow(system, wrt, control, values)

    def step(state: State, t: Scalar) -> tuple[State, Differentiated]:
        state = flow.advance(state, t)
        reported, *derivatives = flow.dynamics.observed_groups(t, flow.reported(state))
        row = Differentiated(reported, sum(derivatives, ()))
        return state.failed_if_undefined(row), row

    return Stream(flow.begin(initial_parts(system, wrt, values, {})), step, lambda state: Outcome(state.status))
