"""Derivatives of a trajectory, by the variational equations, integrated beside it under the same error control."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...model.entries import Entry
from ...model.equations import Parts, Values
from ..derivatives import Causes, Packed, lifted
from ..rounding import unless_derivatives_spoilt
from ..streams import Stream
from .control import Control
from .dynamics import Dynamics
from .integrator import Point
from .steppers import Stepper
from .trajectory import Outcome

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# A derivative's error is never relative to more than the size at which its elasticity is this. See `tangent_errors`.
_ELASTICITY_FLOOR = 1e-2


class Differentiated(NamedTuple):
    """Some quantities, and the derivatives of each, stacked along a first axis. Higher ones follow: see `lifted`."""

    values: Parts
    derivatives: Parts


class Tangents:
    """A model with its derivatives with respect to the values named in `wrt`, if there are any.

    All that is differentiated again by each set of names in `again`. `dynamics` may be the system's own with totals.
    """

    def __init__(
        self,
        system: StageSystem,
        wrt: tuple[str | Entry, ...],
        values: Values,
        again: Causes = (),
        dynamics: Dynamics | None = None,
    ) -> None:
        self._system = system
        self._values = values
        self._causes = (wrt, *again) if wrt else ()
        self._entries = [Packed(values, names).vector for names in self._causes]
        self.dynamics = dynamics or system.dynamics(values)
        for names in self._causes:
            self.dynamics = replace(self.dynamics.linearised(self._floors, names), tangents_are_results=True)

    def _floors(self, parts: Parts, slope: Parts, h: jax.Array) -> Parts:
        groups = [tuple(_ELASTICITY_FLOOR * jnp.abs(x) for x in self.dynamics.states(parts))]
        for causes in self._entries:
            units = 1 / jnp.where(causes == 0, 1, jnp.abs(causes))
            groups += [tuple(units.reshape(-1, *[1] * jnp.ndim(x)) * x for x in group) for group in groups]
        return sum(groups[1:], ())

    def initial(self, known: Values) -> Parts:
        """The first parts. A state that is in `known`, and is not NaN there, starts at that value as a constant."""

        def states(_: object, values: Values) -> Parts:
            given = {name: jnp.where(jnp.isnan(x), values[name], x) for name, x in known.items()}
            return self._system.equations.initial({**values, **given})

        return sum(lifted(states, self._causes, [()] * 2 ** len(self._causes), self._values), ())

    def observe(self, parts: Parts, t: jax.Array | int = 0, delays: Parts = ()) -> Differentiated:
        """`delays` are those of a `Side`, whose time moves too. They serve first derivatives only."""
        groups = [group[: len(self._system.states)] for group in self.dynamics.groups(parts)]
        observed = partial(lifted, partial(self._system.equations.observe, t=t), self._causes, values=self._values)
        if self._system.has_doubts:
            observed = partial(unless_derivatives_spoilt, observed)
        reported, *derivatives = observed(groups)
        if delays and self._system.equations.derived_depend_on_time:
            _, by_time = jax.jvp(partial(self._system.equations.observe, groups[0], self._values), (t,), (1.0,))
            derivatives = [tuple(x + jnp.tensordot(delays[0], k, 0) for x, k in zip(derivatives[0], by_time))]
        return Differentiated(reported, sum(derivatives, ()))


def sensitivities(
    system: StageSystem, stepper: Stepper, wrt: tuple[str, ...], control: Control, values: Values, again: Causes = ()
) -> Stream:
    """An item is a time, and its row is all that the model reports then, with its derivatives."""
    model = Tangents(system, wrt, values, again)
    integrator = system.integrator(model.dynamics, control, stepper)

    def step(point: Point, time: jax.Array) -> tuple[Point, Differentiated]:
        point = integrator.advance(point, time)
        row = model.observe(integrator.reported(point), time)
        return point.failed_if_undefined(row), row

    return Stream(integrator.begin(model.initial({})), step, lambda point: Outcome(point.status))
