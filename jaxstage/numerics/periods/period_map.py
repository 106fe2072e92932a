"""How a model is followed through one period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from ...model.equations import Values
from ..integrate.control import NEGLIGIBLE_ERROR, Control
from ..integrate.dynamics import Dynamics
from ..integrate.integrator import Integrator, Point
from ..integrate.steppers import Stepper
from ..integrate.steppers.dopri8 import DOPRI8
from ..trees import Number
from .season import Season, season_of

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# The error allowed in a step. Newton's method stops at a move of 1e-8, and the corrector of a branch at 1e-9, so the
# map must be smoother than that by the condition of an ordinary root.
RTOL = 1e-11
# In one period. A search tries wild states, at which any model is stiff, so it must be a number that can be afforded.
MOST_STEPS = 50_000.0


@dataclass(frozen=True)
class PeriodMap:
    """From one period's start to the next. A state `y` is flattened, and is that just after any events at the start."""

    flow: StageSystem  # the model in its own time
    stepper: Stepper = DOPRI8
    rtol: float = RTOL

    def season(self, values: Values) -> Season:
        return season_of(self.flow.equations, values)

    def control(self, values: Values, periods: Number = 1) -> Control:
        """With which `flow` goes so many periods."""
        season = self.season(values)
        end = (season.number + periods) * season.length
        return Control(season.start, end, self.rtol, NEGLIGIBLE_ERROR, periods * MOST_STEPS, np.inf)

    def integrator(self, dynamics: Dynamics, values: Values) -> Integrator:
        """It gives up as soon as stiffness shows that its steps will not suffice."""
        control = self.control(values)._replace(stops_if_stiff=not self.stepper.implicit, patience=MOST_STEPS)
        return self.flow.integrator(dynamics, control, self.stepper)

    def end(self, y: jax.Array, values: Values) -> Point:
        """Where the period ends, or where it fails. For derivatives, see `variations`."""
        integrator = self.integrator(self.flow.dynamics(values), values)
        return integrator.advance(integrator.start(self.flow.equations.unflatten(y)), integrator.control.end)

    def starting_at(self, y: jax.Array, values: Values) -> Values:
        return {**values, **dict(zip(self.flow.states, self.flow.equations.unflatten(y)))}
