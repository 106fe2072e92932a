"""Maps, which move in whole steps."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax

from ..model.base import Model
from ..model.equations import Values
from ..numerics.integrate.control import Control
from ..numerics.integrate.dynamics import Dynamics
from ..numerics.integrate.integrator import Integrator
from ..numerics.integrate.iteration import MapIterator
from ..numerics.integrate.steppers import Stepper
from ..numerics.orbits.recurrence import MapRecurrence
from .growth import Multipliers
from .stages import StageSystem


class Map(StageSystem):
    """y(t + 1) = f(t, y(t))."""

    kind = "discrete"
    whole_steps = True
    growth_law = Multipliers()
    recurrence = MapRecurrence()

    def integrator(self, dynamics: Dynamics, control: Control, stepper: Stepper) -> Integrator:
        return MapIterator(dynamics, control)

    def change(self, y: jax.Array, values: Values) -> jax.Array:
        return self.flat_rates(y, values) - y


def discrete(
    state: Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    signed: Iterable[str] = (),
    *,
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """As `ode`, for a map: the function returns the next state, and `t` is the integer count of steps."""
    return Map.declare(state, params, derived, signed, citation=citation, meanings=meanings)
