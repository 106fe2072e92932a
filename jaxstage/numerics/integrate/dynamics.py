"""What a flow follows: a model's states, and any tangents and integrals that are carried along with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...model.equations import split
from ...model.switches import Held, Switches
from ...model.traced_resets import TracedEvent
from ...model.tracing import Parts, Shapes, Values
from ..arrays import Array, Scalar, Vector
from ..derivatives import Wrt, lifted
from ..linalg import EPS
from ..rounding import unless_derivatives_spoilt
from .fields import Field, Floors, Rates, Role
from .pulses import Pulses


class Hybrid(NamedTuple):
    """What interrupts a model's smooth motion, and its functions with each switch held in one mode."""

    switches: Switches
    events: tuple[TracedEvent, ...]
    held_rates: Callable[[Held], Rates]
    held_observe: Callable[[Held], Rates]


def _nothing(*_: object) -> Parts:
    return ()


@dataclass(frozen=True)
class Dynamics:
    """One parameter set's equations."""

    field: Field  # of the states and the tangents
    roles: tuple[Role, ...]
    shapes: Shapes  # of the states
    rates: Rates
    observe: Rates  # all that the model reports
    values: Values
    pulses: Pulses | None = None  # None if no step could pass over a pulse
    hybrid: Hybrid | None = None  # None if there are no events or switches
    may_fill_later: bool = False  # whether an empty stage may suddenly begin to fill after the start
    one_sided_field: Field | None = (
        None  # in sliding motion, the one-sided field f₀, which the Filippov terms mostly cancel
    )
    has_ratios: bool = False  # whether the rates may be 0/0 where densities vanish
    has_bisection: bool = False  # whether the rates solve an equation in a way that has no derivative
    may_cancel: bool = False  # whether cancellation may spoil the rates; see `rounding`
    noise: float = 64 * EPS  # the relative error in one application of a map
    wrt: Wrt = ()
    tangents_are_results: bool = False  # whether each is held to its own size, even under its floor
    tangent_floors: Floors = _nothing
    tangent_slack: float = 1.0  # a tangent's error may be this many times a state's
    integrands: Callable[["Dynamics", Scalar, Parts], Parts] = _nothing  # of these dynamics, t and the states
    integral_floors: Floors = _nothing
    with_derived: Callable[[], "Dynamics"] | None = None  # see `for_summaries`

    def for_summaries(self) -> "Dynamics":
        """The same, but no feature of a derived quantity is stepped over either. Only a summary pays for that."""
        return self if self.with_derived is None else self.with_derived()

    def holding(self, held: Held) -> "Dynamics":
        """With what is observed kept smooth, so that a step that ends on a jump of it does not see the other side."""
        return self if self.hybrid is None else replace(self, observe=self.hybrid.held_observe(held))

    def with_totals(self, size: int, summands: Callable[[Parts, Vector], Vector]) -> "Dynamics":
        """With one more signed state: a vector q of totals, which events leave alone.

        Its rate is `summands(all that the model reports, q)`. Unlike an integral it can be given tangents, and those
        get the term of each jump.
        """
        assert len(self.shapes) == len(self.roles), "totals come before tangents and integrals"

        def extended(rates: Rates, observe: Rates) -> Rates:
            return lambda t, y, p: (*rates(t, y[:-1], p), summands(observe(t, y[:-1], p), y[-1]))

        def without_totals(observe: Rates) -> Rates:
            return lambda t, y, p: observe(t, y[:-1], p)

        own = self.for_summaries()
        rates, hybrid = extended(own.rates, own.observe), own.hybrid
        if hybrid is not None:
            _, _, held_rates, held_observe = hybrid
            hybrid = hybrid._replace(
                held_rates=lambda held: extended(held_rates(held), held_observe(held)),
                held_observe=lambda held: without_totals(held_observe(held)),
            )
        return replace(
            own,
            field=lambda t, y: rates(t, y, own.values),
            roles=(*own.roles, Role.SIGNED),
            shapes={**own.shapes, "the totals": (size,)},
            rates=rates,
            observe=without_totals(own.observe),
            hybrid=hybrid,
        )

    def with_tangents(self, wrt: Wrt, floors: Floors, *, are_results: bool, slack: float = 1.0) -> "Dynamics":
        """With the variational equations δy′ = f_y δy + f_p δp, once for each differentiation in `wrt`."""
        if not wrt:
            return self
        roles = self.roles + (Role.TANGENT,) * (len(self.roles) * (2 ** len(wrt) - 1))
        both = replace(
            self, roles=roles, wrt=wrt, tangent_floors=floors, tangents_are_results=are_results, tangent_slack=slack
        )
        # Under jit the field is traced once, for a step's stages, its end and the start.
        return replace(both, field=jax.jit(partial(both.with_derivatives, self.rates)))

    def with_integrals(
        self, count: int, integrands: Callable[["Dynamics", Scalar, Parts], Parts], floors: Floors
    ) -> "Dynamics":
        """With `count` running totals: integrals over time for an ODE, and sums over the steps for a map."""
        return replace(self, roles=self.roles + (Role.INTEGRAL,) * count, integrands=integrands, integral_floors=floors)

    def integrands_at(self, t: Scalar, parts: Parts) -> Parts:
        return self.integrands(self, t, self.states(parts))

    def observed(self, t: Scalar, parts: Parts) -> Parts:
        """All that the model reports."""
        return self.observe(t, self.states(parts), self.values)

    def observed_groups(self, t: Scalar, parts: Parts) -> list[Parts]:
        """The same, and then each set of its derivatives at a fixed time. One that rounding has spoilt is NaN."""
        observed = partial(lifted, partial(self.observe, t), self.wrt, values=self.values)
        groups = self.groups(parts)
        return unless_derivatives_spoilt(observed, groups) if self.may_cancel else observed(groups)

    def with_derivatives(self, rates: Rates, t: Scalar, parts: Parts) -> Parts:
        """The rates of the states, and then those of the tangents."""
        return sum(lifted(partial(rates, t), self.wrt, self.groups(parts), self.values), ())

    def groups(self, parts: Parts) -> list[Parts]:
        """The states, and then each set of tangents to them."""
        count = len(self.shapes)
        return [parts[first : first + count] for first in range(0, len(self.without_integrals(self.roles)), count)]

    def flatten(self, group: Parts) -> Float[Array, "... n"]:
        """The states, or a set of tangents to them, joined along a last axis."""
        directions = jnp.shape(group[0])[: jnp.ndim(group[0]) - len(next(iter(self.shapes.values())))]
        return jnp.concatenate([jnp.reshape(x, (*directions, -1)) for x in group], axis=-1)

    def unflatten(self, *groups: Float[Array, "... n"]) -> Parts:
        return tuple(part for group in groups for part in split(group, self.shapes))

    def flat_states(self, parts: Parts) -> Float[Array, "... n"]:
        return self.flatten(self.states(parts))

    def flat_groups(self, parts: Parts) -> list[Float[Array, "... n"]]:
        return [self.flatten(group) for group in self.groups(parts)]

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
