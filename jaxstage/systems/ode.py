"""Ordinary differential equations."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax

from ..model.base import Model
from ..model.equations import Values
from ..numerics.integrate.adaptive import AdaptiveIntegrator
from ..numerics.integrate.control import Control
from ..numerics.integrate.dynamics import Dynamics
from ..numerics.integrate.integrator import Integrator
from ..numerics.integrate.steppers import Stepper
from ..numerics.orbits.recurrence import FlowRecurrence
from .growth import Exponents
from .stages import StageSystem


class Ode(StageSystem):
    """y' = f(t, y)."""

    kind = "ode"
    uses_stepper = True
    growth_law = Exponents()
    recurrence = FlowRecurrence()

    def integrator(self, dynamics: Dynamics, control: Control, stepper: Stepper) -> Integrator:
        return AdaptiveIntegrator(dynamics, control, stepper)

    def change(self, y: jax.Array, values: Values) -> jax.Array:
        return self.flat_rates(y, values)


def ode(
    state: Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    signed: Iterable[str] = (),
    *,
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """Make a model of a function `f(t, y, p)` that returns a dict of each state's rate of change.

    `state` holds names and initial values, `params` names and defaults, and `derived` functions of `(y, p)` that
    are reported beside the states. States are densities, never negative, unless they are listed in `signed`.
    """
    return Ode.declare(state, params, derived, signed, citation=citation, meanings=meanings)
