"""What an integrator follows: a model's states, and any tangents and integrals that are carried along with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp

from ...model.equations import Parts

# Of the time and the parts: their derivatives for a flow, or their next values for a map.
Field = Callable[[jax.Array, Parts], Parts]
# Of all the parts, their slopes and the step size: for each part of one role, the least size that its error is
# relative to. A tangent or an integral may pass through zero, where a purely relative error would stall the solver.
Floors = Callable[[Parts, Parts, jax.Array], Parts]


class Role(Enum):
    """What a part is. Parts come in the order states, tangents, integrals, and none acts on an earlier group."""

    DENSITY = auto()  # a state that is never negative
    SIGNED = auto()  # a state of either sign
    TANGENT = auto()  # derivatives of one state, stacked along a first axis
    INTEGRAL = auto()  # the running total of a function of the states


def _nothing(*_: object) -> Parts:
    return ()


@dataclass(frozen=True)
class Dynamics:
    """One member's equations, with its parameters filled in."""

    field: Field  # of the states and the tangents
    roles: tuple[Role, ...]
    # Of the time: the longest step that passes over no abrupt change. None if the equations do not depend on time.
    safe_step: Callable[[jax.Array], jax.Array] | None = None
    integrands: Field = _nothing  # of the states alone
    tangent_floors: Floors = _nothing
    integral_floors: Floors = _nothing

    def with_tangents(self, field: Field, floors: Floors) -> "Dynamics":
        """With a tangent part for each state. `field` replaces this one's, and serves both."""
        return replace(self, field=field, roles=self.roles + (Role.TANGENT,) * len(self.roles), tangent_floors=floors)

    def with_integrals(self, count: int, integrands: Field, floors: Floors) -> "Dynamics":
        """With `count` running totals: integrals over time for a flow, and sums over the steps for a map."""
        return replace(self, roles=self.roles + (Role.INTEGRAL,) * count, integrands=integrands, integral_floors=floors)

    def states(self, parts: Parts) -> Parts:
        return self._having(parts, Role.DENSITY, Role.SIGNED)

    def tangents(self, parts: Parts) -> Parts:
        return self._having(parts, Role.TANGENT)

    def integrals(self, parts: Parts) -> Parts:
        return self._having(parts, Role.INTEGRAL)

    def without_integrals(self, parts: Parts) -> Parts:
        return self.states(parts) + self.tangents(parts)

    def _having(self, parts: Parts, *roles: Role) -> Parts:
        return tuple(part for part, role in zip(parts, self.roles) if role in roles)

    def each(self, *trees: Parts) -> Iterator[tuple[Any, ...]]:
        """For each part: its entry in each of the trees, and whether it is a density."""
        return zip(*trees, (role is Role.DENSITY for role in self.roles))

    def clipped(self, parts: Parts) -> Parts:
        """With negative densities set to zero."""
        return tuple(jnp.where(x < 0, 0, x) if is_density else x for x, is_density in self.each(parts))
