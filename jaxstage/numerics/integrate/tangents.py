"""Derivatives of a trajectory, by the variational equations, integrated beside it under the same error control."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ..derivatives import Packed, pushed_forward
from ..streams import Stream
from .control import Control
from .integrator import Point
from .steppers import Stepper
from .trajectory import Outcome

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# A derivative may pass through zero, so its error is also relative to the size at which its elasticity is this.
_ELASTICITY_FLOOR = 1e-2


class Differentiated(NamedTuple):
    """Some quantities, and the derivatives of each, stacked along a first axis."""

    values: Parts
    derivatives: Parts


class Tangents:
    """A model with its derivatives with respect to the values named in `wrt`, if there are any."""

    def __init__(self, system: StageSystem, wrt: tuple[str, ...], values: Values) -> None:
        self._system = system
        self._values = values
        self._causes = Packed(values, wrt) if wrt else None
        self.dynamics = system.dynamics(values)
        if wrt:
            # Under jit the field is traced once, and not again for each stage of a step.
            self.dynamics = self.dynamics.with_tangents(jax.jit(self._field), self._floors)

    def _through(self, function: Callable[[Parts, Values], Parts], parts: Parts) -> Differentiated:
        """`function(states, values)`, and its derivatives by the chain rule."""
        causes = self._causes
        if causes is None:
            return Differentiated(function(parts, self._values), ())
        primals = self.dynamics.states(parts), causes.vector
        tangents = self.dynamics.tangents(parts), np.eye(len(causes.vector))
        return Differentiated(*pushed_forward(lambda y, x: function(y, causes.unpacked(x)), primals, tangents))

    def _field(self, t: jax.Array, parts: Parts) -> Parts:
        rates = self._through(lambda y, values: self._system.rates(t, y, values), parts)
        return rates.values + rates.derivatives

    def _floors(self, parts: Parts, slope: Parts, h: jax.Array) -> Parts:
        assert self._causes is not None
        causes = self._causes.vector
        shares = _ELASTICITY_FLOOR / jnp.where(causes == 0, 1, jnp.abs(causes))
        return tuple(shares.reshape(-1, *[1] * jnp.ndim(x)) * jnp.abs(x) for x in self.dynamics.states(parts))

    def initial(self, known: Values) -> Parts:
        """The first parts. A state that is in `known`, and is not NaN there, starts at that value as a constant."""

        def states(values: Values) -> Parts:
            given = {name: jnp.where(jnp.isnan(x), values[name], x) for name, x in known.items()}
            return self._system.equations.initial({**values, **given})

        causes = self._causes
        if causes is None:
            return states(self._values)
        basis = np.eye(len(causes.vector))
        y, tangents = pushed_forward(lambda x: states(causes.unpacked(x)), (causes.vector,), (basis,))
        return y + tangents

    def observe(self, parts: Parts) -> Differentiated:
        return self._through(self._system.equations.observe, parts)


def sensitivities(
    system: StageSystem, stepper: Stepper, wrt: tuple[str, ...], control: Control, values: Values
) -> Stream:
    """An item is a time, and its row is all that the model reports then, with its derivatives."""
    model = Tangents(system, wrt, values)
    integrator = system.integrator(model.dynamics, control, stepper)

    def step(point: Point, time: jax.Array) -> tuple[Point, Differentiated]:
        point = integrator.advance(point, time)
        row = model.observe(integrator.reported(point))
        return point.failed_if_undefined(row), row

    return Stream(integrator.start(model.initial({})), step, lambda point: Outcome(point.status))
