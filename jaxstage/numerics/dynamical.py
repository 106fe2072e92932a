"""The protocol of a model that has a fixed set of states, and can be followed in time."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp

from ..model.equations import Equations
from ..model.tracing import Parts, Values
from .arrays import Array, Scalar, Vector
from .equilibria.residual import Residual, Steady
from .equilibria.spectrum import Spectrum, Stability
from .equilibria.stability import jacobian_spectrum, jacobian_stability
from .integrate.control import Control
from .integrate.dynamics import Dynamics
from .integrate.fields import Role
from .orbits.recurrence import Recurrence
from .protocols import Flow
from .trees import summed

Simplex = tuple[str, ...]  # the names of states that are frequencies


@dataclass(frozen=True)
class Dynamical(Steady):
    """It gives its `rates`, the `flow` that follows them, and how its orbits return. The rest comes of those.

    `growth_law` and `recurrence` are all that differs between continuous and discrete time in an analysis.
    """

    equations: Equations
    simplices: tuple[Simplex, ...] = field(default=(), kw_only=True)

    recurrence: ClassVar[Recurrence]

    def rates(self, t: Scalar | int, y: Parts, values: Values) -> Parts:
        """f(t, y, p): by default, what the model's function returns."""
        return self.equations.rates(t, y, values)

    @abstractmethod
    def flow(self, dynamics: Dynamics, control: Control) -> Flow:
        """What moves `dynamics`, which are this system's own and perhaps tangents or integrals besides."""

    def dynamics(self, values: Values) -> Dynamics:
        return Dynamics(
            field=lambda t, y: self.field(t, y, values),
            roles=tuple(Role.DENSITY if is_density else Role.SIGNED for is_density in self.equations.densities),
            shapes=self.states,
            rates=self.field,
            observe=lambda t, y, p: self.equations.observe(y, p, t),
            values=values,
            may_cancel=self.may_cancel,
        )

    def field(self, t: Scalar | int, y: Parts, values: Values) -> Parts:
        """`rates`. Beside a simplex with the total s they are s · f(y / s), so that s is conserved at any value."""
        if not self.simplices:
            return self.rates(t, y, values)
        by_name = dict(zip(self.states, y))
        totals = {name: summed(by_name[other] for other in simplex) for simplex in self.simplices for name in simplex}
        scales = [jnp.where(totals[name] > 0, totals[name], 1) if name in totals else 1 for name in self.states]
        on_simplices = tuple(x / scale for x, scale in zip(y, scales))
        return tuple(rate * scale for rate, scale in zip(self.rates(t, on_simplices, values), scales))

    @property
    def in_own_time(self) -> "Dynamical":
        return self

    def own_control(self, control: Control, values: Values) -> Control:
        """With which `in_own_time` goes as far as this system does under `control`."""
        return control

    # Its equilibria, for rates that do not depend on the time.

    def initial(self, values: Values) -> Vector:
        return self.equations.flatten(self.equations.initial(values))

    def change(self, y: Vector, values: Values) -> Vector:
        return self.growth_law.change(y, self.equations.flatten(self.field(0, self.equations.unflatten(y), values)))

    def observe(self, y: Vector, values: Values) -> Parts:
        return self.equations.observe(self.equations.unflatten(y), values)

    def spectrum(self, residual: Residual[Any], y: Vector, values: Values, among: Array | None = None) -> Spectrum:
        return jacobian_spectrum(residual, y, values, among)

    def stability(self, residual: Residual[Any], y: Vector, values: Values) -> Stability:
        return jacobian_stability(residual, y, values)
