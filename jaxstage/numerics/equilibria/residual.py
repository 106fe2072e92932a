"""The equations that an equilibrium satisfies, over a flattened state."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Values
from ..linalg import jacobian, restricted, solve
from ..trees import Array
from . import conserved, one_sided

if TYPE_CHECKING:
    from ...systems.protocol import System


class Relative(NamedTuple):
    """The residual and its Jacobian in units of each entry's scale. Absent entries have the row of x' = −x."""

    rates: jax.Array
    matrix: jax.Array


@dataclass(frozen=True)
class Residual:
    """A function of the state whose isolated roots are the system's equilibria.

    Wherever a mask `present` appears, the entries outside it are held at zero.
    """

    system: System
    redundant: tuple[int, ...] = ()  # the entries whose changes follow from the others', one for each conserved total
    is_one_sided: bool = False  # whether to take limits from the positive side where the model is 0/0

    def __call__(self, y: jax.Array, values: Values, present: Array | None = None) -> jax.Array:
        """The change, and a pull towards the initial totals, which isolates the equilibrium that has those totals.

        Given `present`, only the derivatives by those entries need be right.
        """
        if self.is_one_sided:
            change = one_sided.change(self, y, values)
        elif present is None:
            change = self.system.change(y, values)
        else:
            change = self.system.change_on_face(y, values, present)
        if not self.redundant:
            return change
        reading, spreading, rate = self.projection(y, values)
        return change - rate * spreading @ (reading @ (y - self.system.initial(values)))

    def typical(self, values: Values) -> jax.Array:
        """A positive size for each entry: its initial one, or for a zero the mean of all, or else 1."""
        size = jnp.abs(self.system.initial(values))
        fallback = jnp.where(size.sum() > 0, size.mean(), 1)
        return jax.lax.stop_gradient(jnp.where(size > 0, size, fallback))

    def scale(self, y: jax.Array, values: Values) -> jax.Array:
        """What a change in each entry is measured against. A positive density is its own scale."""
        typical = self.typical(values)
        return jnp.where(self.system.densities, jnp.where(y > 0, y, typical), jnp.abs(y) + typical)

    def is_defined(self, values: Values) -> jax.Array:
        """Whether the model is finite at a typical state."""
        return jnp.isfinite(self.system.change(self.typical(values), values).sum())

    def totals(self, values: Values) -> conserved.Totals:
        return conserved.totals(
            partial(self.system.conserving_change, values=values), self.typical(values), self.redundant
        )

    def projection(self, y: jax.Array, values: Values) -> conserved.Projection:
        sizes = jnp.where(self.system.densities, y, self.scale(y, values))
        return conserved.projection(self.totals(values), sizes)

    def relative(self, y: jax.Array, values: Values, present: Array, scale: jax.Array) -> Relative:
        value, matrix = jacobian(lambda x: self(x, values, present), y)
        weight = 1 / scale
        rates = jnp.where(present, value * weight, 0)
        return Relative(rates, restricted(matrix * weight[:, None] * scale, present, -1.0))

    def response(self, y: jax.Array, values: Values, present: Array, pushes: jax.Array) -> jax.Array:
        """How the root `y` moves when the residual is pushed by each column: the implicit function theorem."""
        scale = self.scale(y, values)
        _, matrix = jacobian(lambda x: self(x, values), y)
        relative_moves = solve(restricted(matrix * scale, present, 1.0), jnp.where(present[:, None], pushes, 0))
        return -relative_moves * scale[:, None]
