"""The map from one period's start to the next, as a function that JAX can differentiate to any order.

Its derivatives come from the variational equations, under error control of their own. Differentiating the steps would
not do: an absent species, or a state at rest, puts no limit on their length. So the rule for the derivative of one
order integrates the equations of the next.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from ...model.equations import Parts, Values
from ...status import OK
from ..integrate.integrator import Point
from ..integrate.tangents import Tangents
from ..trees import Array, larger, loop
from .period_map import PeriodMap

# For each differentiation, the names of the parameters. Its directions are the state's entries, and then theirs.
Orders = tuple[tuple[str, ...], ...]
# A state and its derivatives, in the order that `derivatives.lifted` gives. The last axis of each is the state's.
Groups = list[jax.Array]

# Tangents may have this many times the states' error, since nine digits of a derivative are enough.
TANGENT_SLACK = 100
# An absent stage's tangent has its error measured against itself, down to this share of the largest in its direction.
# Without a floor, no first step could fill a long chain of stages.
ABSENT_FLOOR = 1e-30
# A tangent is scaled down to this size whenever it passes it, and no derivative is larger than its square. Only an
# absent species' can be so large. Its growth comes from `floquet`, and here it need only stay finite.
_LARGEST_TANGENT = 1e100


class Ending(NamedTuple):
    """The derivatives in the first differentiation's direction j have been divided by `exp(log_scales[j])`."""

    groups: Groups  # NaN if the member failed
    log_scales: jax.Array


class Variation:
    """One period of a model and its variational equations. A subclass may treat the tangents otherwise."""

    def __init__(self, period_map: PeriodMap, orders: Orders, y: jax.Array, values: Values) -> None:
        self.period_map, self.orders, self.values = period_map, orders, values
        self.flow = flow = period_map.flow
        first, *again = ((*flow.states, *names) for names in orders)
        self.model = Tangents(flow, first, period_map.starting_at(y, values), tuple(again))
        # Newton's method needs only a Jacobian's larger entries. A derivative by a parameter is wanted for itself.
        self.tangents_are_results = any(orders) or len(orders) > 1

    def grouped(self, parts: Parts) -> Groups:
        def joined(group: Parts) -> jax.Array:
            axes = jnp.ndim(group[0]) - len(next(iter(self.flow.states.values())))
            return jnp.concatenate([x.reshape(*x.shape[:axes], -1) for x in group], axis=-1)

        return [joined(group) for group in self.model.dynamics.groups(parts)]

    def parts(self, groups: Groups) -> Parts:
        return sum(map(self.flow.equations.unflatten, groups), ())

    def first_groups(self) -> Groups:
        return self.grouped(self.model.initial({}))

    def floors(self, groups: Groups, usual: Groups) -> Groups:
        """For the errors of `groups[1:]`, given the `usual` ones."""
        return [
            TANGENT_SLACK * (floor + jnp.abs(x)) + ABSENT_FLOOR * jnp.abs(x).max(-1, keepdims=True)
            for x, floor in zip(groups[1:], usual)
        ]

    def divisors(self, groups: Groups) -> jax.Array:
        """After each step: what to divide each of the first directions by."""
        return larger(jnp.abs(groups[1]).max(-1) * (1 / _LARGEST_TANGENT), 1.0)

    def tidying(self, groups: Groups) -> Callable[[jax.Array], jax.Array]:
        """After each step: a linear function for the derivatives in those directions, and for their slopes."""
        return lambda derivatives: derivatives

    def ending(self) -> Ending:
        def floors(parts: Parts, slope: Parts, h: jax.Array) -> Parts:
            states = self.model.dynamics.states(parts)
            usual = self.grouped(states + self.model.dynamics.tangent_floors(parts, slope, h))[1:]
            # After a switch an empty stage comes here as if it had begun to fill. One that has not is still absent.
            own = (jnp.where((x0 == 0) & (k == 0), 0, x) for x0, x, k in zip(self.model.initial({}), states, slope))
            return self.parts(self.floors(self.grouped((*own, *parts[len(states) :])), usual))

        dynamics = replace(self.model.dynamics, tangent_floors=floors, tangents_are_results=self.tangents_are_results)
        integrator = self.period_map.integrator(dynamics, self.values)
        season, end = self.period_map.season(self.values), integrator.control.end

        def step(before: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
            point = integrator.step(before[0], end)
            groups = stop_gradient(self.grouped(point.y))
            divisors, tidied = self.divisors(groups), self.tidying(groups)

            def rescaled(parts: Parts) -> Parts:
                scaled = [tidied(x) / divisors[:, None] if i % 2 else x for i, x in enumerate(self.grouped(parts))]
                return self.parts(scaled)

            point = point._replace(y=rescaled(point.y), slope=point.slope and rescaled(point.slope))
            return point, before[1] + jnp.log(divisors)

        def unfinished(now: tuple[Point, jax.Array]) -> jax.Array:
            return (now[0].t < end) & (now[0].status == OK)

        first = self.first_groups()
        if self.flow.equations.events and self._by_period:  # only then may the start be later than 0
            first = self._delayed(first, integrator.start(self.parts(first)), -season.number)
        last, log_scales = loop(unfinished, step, (integrator.start(self.parts(first)), jnp.zeros(len(first[1]))))
        groups = self._delayed(self.grouped(last.y), last, season.number + 1)
        return Ending([jnp.where(last.status == OK, x, jnp.nan) for x in groups], log_scales)

    @property
    def _by_period(self) -> list[int]:
        """The differentiations that move the period itself."""
        return [i for i, names in enumerate(self.orders) if self.flow.equations.definition.period in names]

    def _delayed(self, groups: Groups, point: Point, periods: jax.Array) -> Groups:
        """Derivatives are taken at a fixed time. These are at so many periods, which moves with the period.

        A second derivative by the period would need the rates' own rates of change, and is NaN.
        """
        groups = list(groups)
        for order in self._by_period if point.slope else ():
            delays = periods * is_period(self.period_map, self.orders[order], self.values)
            for i, slope in enumerate(self.grouped(point.slope)):
                if not i >> order & 1:
                    axis = (i >> order).bit_count()  # after those of the later differentiations
                    groups[i + 2**order] += jnp.moveaxis(jnp.tensordot(delays, slope, 0), 0, axis)
        if len(self._by_period) > 1:
            groups[-1] *= jnp.nan
        return groups


def is_period(period_map: PeriodMap, names: tuple[str, ...], values: Values) -> np.ndarray:
    """A mask of the directions of one differentiation."""
    period = period_map.flow.equations.definition.period
    return np.array([False] * period_map.flow.size + [k == period for k in names for _ in range(jnp.size(values[k]))])


def moving(changes: Any, y: jax.Array) -> tuple[tuple[str, ...], jax.Array]:
    """From the changes in a state and the parameters that JAX gives a rule: which parameters move, and a direction."""
    of_state, of_parameters, *_ = changes
    names = tuple(name for name, change in of_parameters.items() if not isinstance(change, SymbolicZero))
    of_state = jnp.zeros_like(y) if isinstance(of_state, SymbolicZero) else of_state
    return names, jnp.concatenate([of_state, *(jnp.ravel(of_parameters[name]) for name in names)])


def arguments(period_map: PeriodMap, y: jax.Array, values: Values) -> tuple[jax.Array, Values]:
    """As functions with rules of their own take them. A negative density counts as zero."""
    parameters = period_map.flow.equations.parameters(values)
    return jnp.where(period_map.flow.densities & (y < 0), 0, y), {
        k: jnp.asarray(x, float) for k, x in parameters.items()
    }


# Of some orders, a state, the parameters and any constants. It must be hashable, and equal ones share their traces.
Follow = Callable[..., Ending]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(follow: Follow, orders: Orders, y: jax.Array, values: Values, *constants: jax.Array) -> Ending:
    """What `follow` gives. Its derivatives are what it gives for one more order."""
    return _jitted(follow, orders, y, values, *constants)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted(follow: Follow, *operands: object) -> Ending:
    return follow(*operands)


@partial(differentiable.defjvp, symbolic_zeros=True)
def _rule(follow: Follow, orders: Orders, primals: Any, changes: Any) -> tuple[Ending, Ending]:
    """Every direction is followed, and they are then combined. So those of a Jacobian share one integration."""
    names, direction = moving(changes, primals[0])
    groups, log_scales = differentiable(follow, (*orders, names), *primals)
    results, derivatives = groups[: len(groups) // 2], groups[len(groups) // 2 :]
    if not orders:  # the scales belong to this very differentiation
        direction = direction * jnp.exp(jnp.minimum(log_scales, np.log(_LARGEST_TANGENT)))
        log_scales = jnp.zeros(0)
    changed = [jnp.tensordot(direction, x, 1) for x in derivatives]
    return Ending(results, log_scales), Ending(changed, jnp.zeros_like(log_scales))


class _OnFace(Variation):
    """With no tangents to the start's entries that are not `present`."""

    def __init__(self, period_map: PeriodMap, orders: Orders, y: jax.Array, values: Values, present: jax.Array) -> None:
        super().__init__(period_map, orders, y, values)
        self._present = present

    def first_groups(self) -> Groups:
        y, tangents, *higher = super().first_groups()
        return [y, tangents * self._present, *higher]


@dataclass(frozen=True)
class _Image:
    period_map: PeriodMap

    def __call__(self, orders: Orders, y: jax.Array, values: Values, present: jax.Array) -> Ending:
        if orders:
            return _OnFace(self.period_map, orders, y, values, present).ending()
        end = self.period_map.end(y, values)
        return Ending(
            [jnp.where(end.status == OK, self.period_map.flow.equations.flatten(end.y), jnp.nan)], jnp.zeros(0)
        )


def image(period_map: PeriodMap, y: jax.Array, values: Values, present: Array | bool = True) -> jax.Array:
    """The state a period after `y`, or NaN if it cannot be followed so far. Only `present` entries have derivatives."""
    weights = jnp.ones_like(y) * present
    return differentiable(_Image(period_map), (), *arguments(period_map, y, values), weights).groups[0]
