"""What an integrator follows: a model's states, and any tangents and integrals that are carried along with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ...model.switches import Held, Switches
from ...model.traced_resets import TracedEvent
from ..derivatives import Causes, lifted
from .pulses import Pulses

# Of the time and the parts: their derivatives for a flow, or their next values for a map.
Field = Callable[[jax.Array, Parts], Parts]
# The same of the states alone, and of the model's values too, so that it can be differentiated by them.
Rates = Callable[[jax.Array, Parts, Values], Parts]
# Of all the parts, their slopes and the step size: for each part of one role, the least size that its error is
# relative to. A tangent or an integral may pass through zero, where a purely relative error would stall the solver.
Floors = Callable[[Parts, Parts, jax.Array], Parts]


class Role(Enum):
    """What a part is. Parts come in the order states, tangents, integrals, and none acts on an earlier group."""

    DENSITY = auto()  # a state that is never negative
    SIGNED = auto()  # a state of either sign
    TANGENT = auto()  # derivatives of one state, stacked along a first axis for each time that it is differentiated
    INTEGRAL = auto()  # the running total of a function of the states


class Hybrid(NamedTuple):
    """What interrupts a model's smooth motion."""

    switches: Switches
    events: tuple[TracedEvent, ...]
    held_rates: Callable[[Held], Rates]


def _nothing(*_: object) -> Parts:
    return ()


@dataclass(frozen=True)
class Dynamics:
    """One member's equations, with its parameters filled in."""

    field: Field  # of the states and the tangents
    roles: tuple[Role, ...]
    rates: Rates
    values: Values
    pulses: Pulses | None = None  # None if no step could pass over a pulse
    hybrid: Hybrid | None = None  # None if there are no events or switches
    may_fill_later: bool = False  # whether an empty stage may suddenly begin to fill after the start
    unmixed: Field | None = None  # in a slide, the field on one side, most of which the other's cancels
    has_ratios: bool = False  # whether the rates may be 0/0 where densities vanish
    has_bisection: bool = False  # whether the rates solve an equation in a way that has no derivative
    has_doubts: bool = False  # whether cancellation may spoil the rates; see `rounding`
    causes: Causes = ()
    tangents_are_results: bool = False  # whether each is held to its own size, even under its floor
    integrands: Field = _nothing  # of the states alone
    holds_integrands: bool = False  # if they are all that the model reports: whether to hold their switches in a step
    tangent_floors: Floors = _nothing
    integral_floors: Floors = _nothing
    with_derived: Callable[[], "Dynamics"] | None = None  # see `for_summaries`

    def for_summaries(self) -> "Dynamics":
        """The same, but no feature of a derived quantity is stepped over either. Only a summary pays for that."""
        return self if self.with_derived is None else self.with_derived()

    def with_totals(self, count: int, observe: Rates) -> "Dynamics":
        """With the totals of all that the model reports as `count` more signed states, which events leave alone.

        Unlike integrals, they can be given tangents, and those get the term of each jump.
        """
        assert len(self.states(self.roles)) == len(self.roles), "totals come before tangents and integrals"

        def extended(rates: Rates, observe: Rates) -> Rates:
            return lambda t, y, values: rates(t, y[:-count], values) + tuple(observe(t, y[:-count], values))

        own = self.for_summaries()
        rates, roles, hybrid = extended(own.rates, observe), own.roles + (Role.SIGNED,) * count, own.hybrid
        if hybrid is not None:
            switches, _, held_rates = hybrid
            hybrid = hybrid._replace(
                held_rates=lambda held: extended(held_rates(held), partial(switches.observed, held))
            )
        return replace(own, field=lambda t, y: rates(t, y, own.values), roles=roles, rates=rates, hybrid=hybrid)

    def linearised(self, floors: Floors, wrt: tuple[str, ...] = ()) -> "Dynamics":
        """With a tangent for each part so far. Tangent j moves entry j of the values in `wrt`, if there are any."""
        roles = self.roles + (Role.TANGENT,) * len(self.roles)
        both = replace(self, roles=roles, causes=(*self.causes, wrt), tangent_floors=floors)
        # Under jit the field is traced once, and not again for each stage of a step.
        return replace(both, field=jax.jit(lambda t, parts: both.with_derivatives(self.rates, t, parts)))

    def with_tangents(self, field: Field, floors: Floors) -> "Dynamics":
        """With tangents to the states alone. `field` serves both, wherever the motion is smooth."""
        return replace(self.linearised(floors), field=field)

    def with_integrals(self, count: int, integrands: Field, floors: Floors) -> "Dynamics":
        """With `count` running totals: integrals over time for a flow, and sums over the steps for a map."""
        return replace(self, roles=self.roles + (Role.INTEGRAL,) * count, integrands=integrands, integral_floors=floors)

    def held_integrands(self, held: Held, t: jax.Array, y: Parts) -> Parts:
        """A step that ends on a jump of one must not see its other side."""
        if self.hybrid is None or not self.holds_integrands:
            return self.integrands(t, y)
        return self.hybrid.switches.observed(held, t, y, self.values)

    def with_derivatives(self, rates: Rates, t: jax.Array, parts: Parts) -> Parts:
        """The rates of the states, and then those of the tangents."""
        return sum(lifted(lambda y, values: rates(t, y, values), self.causes, self.groups(parts), self.values), ())

    def groups(self, parts: Parts) -> list[Parts]:
        """The states, and then each set of tangents to them."""
        count = len(self.states(self.roles))
        return [parts[first : first + count] for first in range(0, len(self.without_integrals(self.roles)), count)]

    def states(self, parts: tuple[Any, ...]) -> Parts:
        return self._having(parts, Role.DENSITY, Role.SIGNED)

    def tangents(self, parts: Parts) -> Parts:
        return self._having(parts, Role.TANGENT)

    def integrals(self, parts: Parts) -> Parts:
        return self._having(parts, Role.INTEGRAL)

    def without_integrals(self, parts: tuple[Any, ...]) -> Parts:
        return self.states(parts) + self.tangents(parts)

    def _having(self, parts: Parts, *roles: Role) -> Parts:
        return tuple(part for part, role in zip(parts, self.roles) if role in roles)

    def each(self, *trees: Parts) -> Iterator[tuple[Any, ...]]:
        """For each part: its entry in each of the trees, and whether it is a density."""
        return zip(*trees, (role is Role.DENSITY for role in self.roles))

    def densities(self, parts: Parts) -> Parts:
        return self._having(parts, Role.DENSITY)

    def clipped(self, parts: Parts) -> Parts:
        """With negative densities set to zero."""
        return tuple(jnp.where(x < 0, 0, x) if is_density else x for x, is_density in self.each(parts))
