"""The equations that an equilibrium satisfies, and the protocol by which a model offers them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.definition import Mathematics
from ...model.tracing import Parts, Shapes, Values
from ...status import OK
from ..arrays import Array, Mask, Matrix, Number, Rows, Vector
from ..growth import GrowthLaw
from ..integrate.steppers import Stepper
from ..linalg import jacobian, restricted, solve
from . import conserved
from .spectrum import Spectrum, Stability

# Where a model is 0/0 on a face, absent entries are put at this share of their typical sizes. No crowding is felt
# there, and the fourth powers that the derivative of a quotient of squares needs are still normal floats.
NEAR = 1e-40


@dataclass(frozen=True)
class Steady(ABC):
    """What a model offers to the search for its equilibria: a guess, a function F that is zero at one, and a spectrum.

    Those five are abstract, and the rest have defaults that suit most kinds. A state `y` is one flat vector, and
    `values` maps the model's names to one parameter set's arrays. Equal systems share compiled code.
    """

    equations: Mathematics

    growth_law: ClassVar[GrowthLaw]
    measures: ClassVar[tuple[str, ...]] = ("growth", "frequency")  # of stability
    # The attempts at a root before it is given up: eight for each strategy, by when starts are scattered very widely.
    root_attempts: ClassVar[int] = 32

    @abstractmethod
    def initial(self, values: Values) -> Vector:
        """Where the search starts."""

    @abstractmethod
    def change(self, y: Vector, values: Values) -> Vector:
        """F(y). Away from an equilibrium it points roughly the way that the state moves."""

    @abstractmethod
    def observe(self, y: Vector, values: Values) -> Parts:
        """Everything in `reported`."""

    @abstractmethod
    def spectrum(self, residual: Residual[Any], y: Vector, values: Values, among: Mask | None = None) -> Spectrum:
        """The eigenvalues at an equilibrium, or only those that belong to the entries `among`. See `time_unit`."""

    @abstractmethod
    def stability(self, residual: Residual[Any], y: Vector, values: Values) -> Stability:
        """The `measures` at an equilibrium, for a unit of the model's own time."""

    # What it holds.

    @property
    def states(self) -> Shapes:
        return self.equations.states

    @property
    def reported(self) -> Shapes:
        """What a result holds of the model's own: its states, and then its derived quantities."""
        return self.equations.reported

    def by_name(self, y: Vector, values: Values) -> dict[str, Array]:
        return dict(zip(self.reported, self.observe(y, values)))

    @property
    def extremes(self) -> tuple[str, ...]:
        """Those of `reported` that may have only one-sided derivatives, which is no failure."""
        return ()

    @property
    def size(self) -> int:
        return self.equations.size

    @property
    def footprint(self) -> int:
        """About how many numbers one state stands for, in the work on it."""
        return self.size

    @property
    def densities(self) -> np.ndarray:
        """The mask of the entries that are never negative, and that may be absent."""
        return self.equations.is_density

    @property
    def known_faces(self) -> np.ndarray | None:
        """Each set of entries that may be present alone, as a row of a mask. None if they must be found by trial."""
        return None

    def mode_count(self) -> int:
        """The number of eigenvalues in the whole spectrum."""
        return self.size

    # How F is computed.

    def change_on_face(self, y: Vector, values: Values, present: Mask) -> Vector:
        """F, for a caller that has no use for its derivatives by the entries that are not `present`."""
        return self.change(y, values)

    def change_near(self, y: Vector, directions: Rows, values: Values) -> Callable[[Vector], Vector]:
        """ξ ↦ F(y + Dᵀξ) for some directions D, or a function that agrees with it to the third order at ξ = 0."""
        return lambda xi: self.change(y + xi @ directions, values)

    def conserving_change(self, y: Vector, values: Values) -> Vector:
        """F, or something cheaper that leaves the same linear totals as they are."""
        return self.change(y, values)

    @property
    def moment_by_moment(self) -> Steady:
        """The same system with `conserving_change` for its F."""
        return self

    @property
    def noise(self) -> float | None:
        """The error in F as a share of the state, or None if it is only the rounding of the model's terms."""
        return None

    @property
    def has_switches(self) -> bool:
        """Whether F may jump as the state moves."""
        return False

    @property
    def may_cancel(self) -> bool:
        """Whether cancellation may spoil F or `observe`, in a way that could not be mended."""
        return False

    def validity(self, y: Vector, values: Values) -> Number:
        """A status, for kinds of model whose values may make no sense."""
        return OK

    # Its time.

    @property
    def in_own_time(self) -> Steady:
        """The model itself, if this is its map over a period."""
        return self

    def time_unit(self, values: Values) -> Number:
        """The length, in the model's own time, of the unit of time that a `Spectrum` has."""
        return 1.0

    @property
    def solver(self) -> Stepper | None:
        """The stepper that it is integrated with, if it needs one."""
        return None

    def with_solver(self, stepper: Stepper) -> Self:
        return self


System = TypeVar("System", bound=Steady, covariant=True)


class Relative(NamedTuple):
    """The residual and its Jacobian in units of each entry's scale. Absent entries have the row of x' = −x."""

    F: Vector
    J: Matrix


@dataclass(frozen=True)
class Residual(Generic[System]):
    """A function of the state whose isolated roots are the system's equilibria.

    Wherever a mask `present` appears, the entries outside it are held at zero.
    """

    system: System
    redundant: tuple[int, ...] = ()  # the entries whose changes follow from the others', one for each conserved total
    is_one_sided: bool = False  # whether to take limits from the positive side where the model is 0/0
    emptied: tuple[int, ...] = ()  # the densities that are zero at the start of every period, as after a moult

    @property
    def solver(self) -> Stepper | None:
        return self.system.solver

    def with_solver(self, stepper: Stepper) -> Self:
        return replace(self, system=self.system.with_solver(stepper))

    def __call__(self, y: Vector, values: Values, present: Mask | None = None) -> Vector:
        """F(y) − rate·S R (y − y_initial), with S R the projection of `conserved`.

        The second term pulls towards the initial totals, which isolates the equilibrium that has those totals.
        Given `present`, only the derivatives by those entries need be right.
        """
        if self.is_one_sided:
            change = self._one_sided_change(y, values)
        elif present is None:
            change = self.system.change(y, values)
        else:
            change = self.system.change_on_face(y, values, present)
        return self.with_pull(change, y, values)

    def with_pull(self, change: Vector, y: Vector, values: Values) -> Vector:
        """The residual, given F(y)."""
        if not self.redundant:
            return change
        R, S, rate = self.projection(y, values)
        return change - rate * S @ (R @ (y - self.system.initial(values)))

    def _one_sided_change(self, y: Vector, values: Values) -> Vector:
        """F on the face itself, with the derivatives that it has just off the face.

        Off it, the traces of the absent entries would sustain traces of the others.
        """
        system = self.system
        near_face = system.change(y + jnp.where(system.densities & (y == 0), NEAR * self.typical(values), 0), values)
        return system.change(*jax.lax.stop_gradient((y, values))) + (near_face - jax.lax.stop_gradient(near_face))

    def restored(self, y: Vector, values: Values, near: Vector) -> Vector:
        """P(y) = y − S R (y − y_initial), which has the initial totals. S shares the change out by the sizes `near`."""
        if not self.redundant:
            return y
        R, S, _ = self.projection(near, values)
        return y - S @ (R @ (y - self.system.initial(values)))

    def typical(self, values: Values) -> Vector:
        """A positive size for each entry: its initial one, or for a zero the mean of all, or else 1."""
        size = jnp.abs(self.system.initial(values))
        fallback = jnp.where(size.sum() > 0, size.mean(), 1)
        return jax.lax.stop_gradient(jnp.where(size > 0, size, fallback))

    def scale(self, y: Vector, values: Values) -> Vector:
        """What a change in each entry is measured against. A positive density is its own scale."""
        typical = self.typical(values)
        return jnp.where(self.system.densities, jnp.where(y > 0, y, typical), jnp.abs(y) + typical)

    def is_defined(self, values: Values) -> Bool[Array, ""]:
        """Whether the model is finite at a typical state."""
        return jnp.isfinite(self.system.change(self.typical(values), values).sum())

    def totals(self, values: Values) -> conserved.Totals:
        return conserved.totals(
            partial(self.system.conserving_change, values=values), self.typical(values), self.redundant
        )

    def projection(self, y: Vector, values: Values) -> conserved.Projection:
        sizes = jnp.where(self.system.densities, y, self.scale(y, values))
        return conserved.projection(self.totals(values), sizes)

    def relative(self, y: Vector, values: Values, present: Mask, scale: Vector) -> Relative:
        """D⁻¹F and D⁻¹J D, with D = diag(scale)."""
        F, J = jacobian(lambda x: self(x, values, present), y)
        weight = 1 / scale
        rates = jnp.where(present, F * weight, 0)
        return Relative(rates, restricted(J * weight[:, None] * scale, present, -1.0))

    def response(self, y: Vector, values: Values, present: Mask, dF_dp: Float[Array, "n p"]) -> Float[Array, "n p"]:
        """dy/dp = −J⁻¹ ∂F/∂p at the root `y`, by the implicit function theorem. There is a column for each p."""
        scale = self.scale(y, values)
        _, J = jacobian(lambda x: self(x, values), y)
        scaled = solve(restricted(J * scale, present, 1.0), jnp.where(present[:, None], dF_dp, 0))
        return -scaled * scale[:, None]
