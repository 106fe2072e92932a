"""Integrals over age at fixed sizes, by Gauss collocation on panels that end wherever a rate may jump."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from ...model.vitals import Rates, Values, Vitals
from ...status import NEGATIVE_RATE, SURVIVAL_NEVER_DECAYS, UNORDERED_AGES
from ..trees import first_status, loop

_POINTS, _WEIGHTS = legendre.leggauss(8)
NODES, WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
# Row i integrates, from the panel's start to node i, the polynomial through the values at the nodes.
PARTIAL = legendre.legval(_POINTS, legendre.legint(np.linalg.inv(legendre.legvander(_POINTS, 7)), lbnd=-1)).T / 2
_LAST_PANELS = np.cumsum([1.5, 2, 3, 4, 6, 9])  # in -log(1 - a / last age), where a diverging mortality is smooth
_SPENT_HAZARD, _STRIDE, _OLDEST = 60.0, 1.25, 1e12


class Horizon(NamedTuple):
    """Where the panels end. If that is short of the last age, a tail with constant rates follows."""

    age: jax.Array
    has_tail: jax.Array
    is_exact: jax.Array  # the rates are truly constant there
    is_endless: jax.Array


def breakpoints(vitals: Vitals, values: Values) -> jax.Array:
    return jnp.concatenate([vitals.ages(values)[1:-1], *vitals.pulse_ages(values)])


def horizon(vitals: Vitals, sizes: jax.Array, values: Values) -> Horizon:
    last, (sizes, values) = vitals.ages(values)[-1], jax.lax.stop_gradient((sizes, dict(values)))
    limit, latest = jax.lax.stop_gradient(last), jnp.append(breakpoints(vitals, values), 0).max()
    start = jnp.where(latest > 0, latest * (1 + 1e-6), 1e-6)
    first = vitals.rates(start, sizes, values)

    def stride(state: Any) -> Any:
        a, hazard, same = state
        rates = vitals.rates(a * (1 + _STRIDE) / 2, sizes, values)
        same &= jnp.all(jnp.hstack(rates) == jnp.hstack(first))
        return a * _STRIDE, hazard + a * (_STRIDE - 1) * rates.mortality, same

    def going(state: Any) -> jax.Array:
        return (state[1] < _SPENT_HAZARD) & (state[0] < jnp.minimum(limit / 3, _OLDEST))

    reached, hazard, same = loop(going, stride, (start, 0.0, True))
    infinite, spent = limit == jnp.inf, hazard >= _SPENT_HAZARD
    exact = same & infinite & spent
    age = jnp.where(exact, jnp.where(latest > 0, start, 1 / first.mortality), reached)
    return Horizon(jnp.where(spent | infinite, age, last), spent | infinite, exact, infinite & ~spent)


def merged(edges: jax.Array, more: jax.Array) -> jax.Array:
    """Sorted edges with more put in their places, and any beyond the last moved onto it."""
    for x in more:
        x = jnp.where(x > edges[-1], edges[-1], x)
        before, after = jnp.append(-jnp.inf, edges), jnp.append(edges, jnp.inf)
        edges = jnp.where(x <= before, before, jnp.where(x <= after, x, after))
    return edges


def owners(edges: jax.Array, ages: jax.Array) -> jax.Array:
    """For each panel and age, whether the panel is the first to end at that age."""
    reached = jnp.append(edges[1:-1], jnp.inf)[:, None] >= ages
    return reached & ~jnp.vstack([np.zeros((1, len(ages)), bool), reached[:-1]])


class Panel(NamedTuple):
    """One panel. `amounts` are the fertility and the weights, times survival and the quadrature's weight."""

    offsets: jax.Array  # of the nodes from its start
    length: jax.Array
    hazards: jax.Array  # mortality at the nodes, a unit of the panel's own coordinate
    amounts: jax.Array
    offspring: jax.Array  # of a birth pulse at its end, times survival
    blow: jax.Array  # the hazard of a death pulse at its end

    @property
    def totals(self) -> jax.Array:
        return self.amounts.sum(0) + np.eye(self.amounts.shape[1])[0] * self.offspring


class LifeTable:
    """`warp` moves the panels, so that a second table shows the first one's error. `stop` ends the table early."""

    def __init__(self, vitals: Vitals, sizes: jax.Array, values: Values, warp: float = 0.0, stop: Any = None) -> None:
        self._vitals, self._sizes, self._values = vitals, sizes, values
        self.horizon = end = horizon(vitals, sizes, values)
        # No edge is a round fraction of the last age: a tie with a breakpoint would hide which side is which.
        count = vitals.panels
        shares = np.append(0, np.arange(1, count) - 0.0731 - warp) / count
        graded = -np.expm1(np.log1p(-shares[-1]) - _LAST_PANELS)
        even = np.append(0, np.arange(1, count + len(graded)) - 0.0731 - warp)
        even = even / even[-1]
        grid = jnp.where(end.is_exact, even, jnp.where(end.has_tail, even**2, np.append(shares, graded))) * end.age
        edges = merged(grid, breakpoints(vitals, values))
        self.edges = edges if stop is None else jnp.minimum(edges, stop)
        self._owners = [
            owners(edges, ages) & (True if stop is None else ages < stop) for ages in vitals.pulse_ages(values)
        ]

    def _nodes(self, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ages in a panel, and how fast age runs there."""
        room = jnp.where(self.horizon.has_tail, 2 * (end - start) + 1, self.horizon.age - start)
        span = -jnp.log1p(-(end - start) / room)
        used = -room * jnp.expm1(-span * NODES)
        offsets = jnp.where(self.horizon.has_tail, (end - start) * NODES, used)
        return offsets, jnp.where(self.horizon.has_tail, end - start, (room - used) * span)

    def walk(self, visit: Any, first: Any, sizes: jax.Array | None = None) -> tuple[jax.Array, Any, Any]:
        """Fold `visit(state, start, panel, rates) -> (state, row)` over the panels. Also gives the total hazard."""
        sizes = self._sizes if sizes is None else sizes
        pulses = self._vitals.pulses(sizes, self._values)
        strengths = [jnp.where(owned, strength, 0).sum(1) for owned, strength in zip(self._owners, pulses)]

        def step(carry: Any, item: Any) -> Any:
            (hazard, state), (start, end, offspring, blow) = carry, item
            offsets, pace = self._nodes(start, end)
            rates = self._vitals.rates(start + offsets, sizes, self._values)
            hazards = rates.mortality * pace
            within = PARTIAL @ hazards  # it swings wildly only where the hazard is so steep that none survive
            survival = jnp.exp(-hazard - jnp.where(within < -1, 0, within))
            amounts = jnp.column_stack([rates.fertility, rates.weights]) * (survival * pace * WEIGHTS)[:, None]
            hazard = hazard + WEIGHTS @ hazards
            state, row = visit(
                state, start, Panel(offsets, end - start, hazards, amounts, offspring * jnp.exp(-hazard), blow), rates
            )
            return (hazard + blow, state), row

        (hazard, state), rows = jax.lax.scan(
            step, (jnp.zeros(()), first), (self.edges[:-1], self.edges[1:], *strengths)
        )
        return hazard, state, rows

    def tail(self, hazard: jax.Array, sizes: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """The mortality beyond the horizon, and the fertility and weights there times survival up to it."""
        age = jnp.where(self.horizon.has_tail, self.horizon.age, self.horizon.age / 2)
        rates = self._vitals.rates(age, self._sizes if sizes is None else sizes, self._values)
        amounts = jnp.append(rates.fertility, rates.weights) * jnp.exp(-hazard)
        return jnp.where(self.horizon.has_tail, rates.mortality, 1), jnp.where(self.horizon.has_tail, amounts, 0)

    def lifetime(self) -> jax.Array:
        """A newborn's expected offspring, and its contribution to each size."""
        hazard, totals, _ = self.walk(
            lambda totals, _, panel, __: (totals + panel.totals, None), jnp.zeros(self._vitals.size)
        )
        mortality, amounts = self.tail(hazard)
        return totals + amounts / mortality

    def validity(self) -> jax.Array:
        def lowest(least: jax.Array, _: Any, __: Any, rates: Rates) -> Any:
            return jnp.minimum(least, jnp.stack([x.min() for x in rates]).min()), None

        least = jnp.concatenate(
            [self.walk(lowest, jnp.zeros(()))[1][None], *self._vitals.pulses(self._sizes, self._values)]
        )
        return first_status(
            (~are_ordered(self._vitals, self._values), UNORDERED_AGES),
            ((least < 0).any(), NEGATIVE_RATE),
            (self.horizon.is_endless, SURVIVAL_NEVER_DECAYS),
        )


def are_ordered(vitals: Vitals, values: Values) -> jax.Array:
    ages, inner = vitals.ages(values), breakpoints(vitals, values)
    within = (inner >= 0) & (inner <= ages[-1]) & (inner < jnp.inf)
    return (ages[0] == 0) & (ages[-1] > 0) & jnp.all(ages[1:] >= ages[:-1]) & jnp.all(within)


def survival(vitals: Vitals, sizes: jax.Array, values: Values, age: jax.Array) -> jax.Array:
    table = LifeTable(vitals, sizes, values, stop=age)
    hazard = table.walk(lambda *_: (None, None), None)[0]
    beyond = jnp.where(table.horizon.has_tail, jnp.maximum(age - table.horizon.age, 0), 0)
    return jnp.where(age > vitals.ages(values)[-1], 0, jnp.exp(-hazard - beyond * table.tail(hazard)[0]))
