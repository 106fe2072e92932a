"""The two systems with a fixed set of states that a user declares: an ODE and a map."""

from dataclasses import dataclass, replace
from typing import Self

from ..model.switches import switches_of
from ..model.tracing import Values
from .dynamical import Dynamical
from .growth import ContinuousGrowth, DiscreteGrowth
from .integrate.control import Control
from .integrate.dynamics import Dynamics
from .integrate.hybrid import HybridFlow
from .integrate.iteration import MapFlow
from .integrate.model_dynamics import with_features
from .integrate.steppers import Stepper
from .integrate.steppers.dopri8 import DOPRI8
from .orbits.recurrence import ContinuousRecurrence, DiscreteRecurrence
from .protocols import Flow

# The most states whose Jacobian is held as a dense matrix. One equilibrium then takes minutes and some
# gigabytes, which grow as the cube and the square of the number.
LARGEST_JACOBIAN = 2000


def check_jacobian_fits(size: int, user: str, remedy: str) -> None:
    """Refuse a model that is too large for `user`, a verb or a solver that factorises its Jacobian."""
    if size > LARGEST_JACOBIAN:
        raise ValueError(
            f"{user} works with a dense Jacobian, and so takes at most {LARGEST_JACOBIAN:,} states, "
            f"but this model has {size:,}. {remedy}"
        )


class _Formula(Dynamical):
    """Its rates are the model's formula, with whatever jumps and cancellations that has."""

    @property
    def has_switches(self) -> bool:
        return switches_of(self.equations).has_jumps

    @property
    def may_cancel(self) -> bool:
        return self.equations.may_cancel


@dataclass(frozen=True)
class Ode(_Formula):
    """y′ = f(t, y)."""

    stepper: Stepper = DOPRI8

    growth_law = ContinuousGrowth()
    recurrence = ContinuousRecurrence()

    @property
    def solver(self) -> Stepper:
        return self.stepper

    def with_solver(self, stepper: Stepper) -> Self:
        return replace(self, stepper=stepper)

    def dynamics(self, values: Values) -> Dynamics:
        return with_features(super().dynamics(values), self.equations, lambda held: replace(self, equations=held).field)

    def flow(self, dynamics: Dynamics, control: Control) -> Flow:
        if self.stepper.implicit:
            remedy = "Use fewer classes, or solver='explicit' with a larger max_steps."
            check_jacobian_fits(self.size, "The solver for stiff models", remedy)
        return HybridFlow(dynamics, control, self.stepper)


class Map(_Formula):
    """y(t + 1) = f(t, y(t))."""

    growth_law = DiscreteGrowth()
    recurrence = DiscreteRecurrence()

    def flow(self, dynamics: Dynamics, control: Control) -> Flow:
        return MapFlow(dynamics, control)
