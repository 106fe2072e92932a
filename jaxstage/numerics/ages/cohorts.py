"""Simulates an age-structured model along its characteristics, to second order.

Age and time advance by the same step, so each cohort keeps its own cell and nothing diffuses. Cells are cut at their
centres and at the breakpoints into pieces, within which every rate is smooth.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.vitals import Values, Vitals
from ...status import INACCURATE, NEGATIVE, NEGATIVE_RATE, NOT_FINITE, OK, SURVIVAL_NEVER_DECAYS, UNORDERED_AGES
from ..trees import choose, first_status, loop
from .life_table import NODES, WEIGHTS, are_ordered, breakpoints, horizon, merged, owners

_GAUSS = np.array([-1, 1]) / 12**0.5
_DEFAULT_BIRTHS = 0.1
_LARGEST_CORRECTION = 0.05  # of the last pass in a step; more means that the step is too long for the rates


class Census(NamedTuple):
    steps: jax.Array
    density: jax.Array  # at each cell's centre
    old: jax.Array  # the number beyond the horizon
    y: jax.Array  # births and sizes
    before: jax.Array  # those of the step before
    status: jax.Array


class Cohorts:
    def __init__(self, vitals: Vitals, cells: int, values: Values) -> None:
        self._vitals, self._values, self._cells = vitals, values, cells
        # Where only crowding kills, survival decays at some size but not at none.
        empty, crowded = (horizon(vitals, jnp.full(vitals.size - 1, size), values) for size in (0.0, 1.0))
        self._end = choose(empty.is_endless, crowded, empty)
        self.dt = self._end.age / cells
        grid = np.arange(2 * cells + 1) / (2 * cells) * self._end.age
        edges = merged(grid, breakpoints(vitals, values))
        self._lengths, self._middles = jnp.diff(edges), (edges[1:] + edges[:-1]) / 2
        self._middles = jnp.minimum(self._middles, self._end.age * (1 - 1e-12))
        self._cell = jnp.minimum((self._middles / self.dt).astype(int), cells - 1)
        self._centres = jnp.searchsorted(edges, grid[1::2])  # as positions among the edges
        self._pulse_ages = vitals.pulse_ages(values)
        self._owners = [owners(edges, ages) for ages in self._pulse_ages]
        self._edges = edges

    def _hazards(self, sizes: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each piece's own hazard, that of a pulse at its end, and the mortality beyond the horizon."""
        ages = jnp.append(
            self._middles + _GAUSS[:, None] * self._lengths, self._end.age * jnp.where(self._end.has_tail, 1, 0.5)
        )
        mortality = self._vitals.rates(ages, sizes, self._values).mortality
        own = jnp.where(self._lengths > 0, mortality[:-1].reshape(2, -1).mean(0) * self._lengths, 0)
        return jnp.minimum(own, 700), self._owners[1] @ self._vitals.pulses(sizes, self._values).deaths, mortality[-1]

    def _count(self, density: jax.Array, old: jax.Array, sizes: jax.Array, hazards: Any) -> tuple[jax.Array, jax.Array]:
        """Births and sizes, with rates at the given sizes; and whether any rate is negative."""
        own, blows, _ = hazards
        total = jnp.append(0, jnp.cumsum(own + blows))
        at_centres = total[self._centres]
        pieces = (
            density[self._cell]
            * jnp.exp(jnp.minimum(at_centres[self._cell] - total[:-1] - own / 2, 50))
            * self._lengths
        )
        rates = self._vitals.rates(jnp.append(self._middles, self._end.age * (1 - 1e-12)), sizes, self._values)
        offspring = self._vitals.pulses(sizes, self._values).births
        # A pulse's parents lie between two cohorts.
        place = self._pulse_ages.births / self.dt - 0.5
        lower = jnp.clip(jnp.floor(place), 0, self._cells - 2).astype(int)
        reached = (total[:-1] + own) @ self._owners[0]
        near, far = (density[i] * jnp.exp(jnp.minimum(at_centres[i] - reached, 50)) for i in (lower, lower + 1))
        numbers = jnp.append(pieces, old)
        births = numbers @ rates.fertility + jnp.maximum(near + (place - lower) * (far - near), 0) @ offspring
        least = jnp.concatenate([own, blows, rates.fertility, rates.weights.ravel(), offspring]).min()
        return jnp.append(births, numbers @ rates.weights), least < 0

    def start(self) -> Census:
        centres, none = self._edges[self._centres], jnp.zeros(self._vitals.size - 1)
        density, hazards = self._vitals.initial_density(centres, self._values), self._hazards(none)
        if density is None:
            total = jnp.append(0, jnp.cumsum(hazards[0] + hazards[1]))
            density = _DEFAULT_BIRTHS * jnp.exp(-total[self._centres])
            old = jnp.where(hazards[2] > 0, _DEFAULT_BIRTHS * jnp.exp(-total[-1]) / hazards[2], 0)
        else:
            spans = self._end.age * 1.2 ** np.arange(80)[:, None]
            beyond = self._vitals.initial_density((spans * (1 + 0.2 * NODES)).ravel(), self._values)
            old = jnp.nansum(beyond * (0.2 * spans * WEIGHTS).ravel())
        old = jnp.where(self._end.has_tail, old, 0)
        y = jnp.append(0, none)
        for _ in range(3):
            y, _ = self._count(density, old, y[1:], self._hazards(y[1:]))
        status = first_status(
            (~are_ordered(self._vitals, self._values), UNORDERED_AGES),
            (self._count(density, old, none, hazards)[1], NEGATIVE_RATE),
            (self._end.is_endless, SURVIVAL_NEVER_DECAYS),
            ((density < 0).any(), NEGATIVE),
        )
        return Census(jnp.zeros(()), density, old, y, y, status.astype(int))

    def step(self, now: Census) -> Census:
        early = self._hazards(now.y[1:])
        # Each piece is passed at its own moment within the step, at which its hazard is interpolated.
        cohort = jnp.floor(self._middles / self.dt + 0.5)
        moments = [ages / self.dt + 0.5 - cohort for ages in (self._middles, self._edges[1:])]

        def correct(_: Any, state: Any) -> Any:
            guess = state[0].y
            late = self._hazards(guess[1:])
            passed = sum(a + moment * (b - a) for a, b, moment in zip(early, late, moments))
            total = jnp.append(0, jnp.cumsum(passed))
            survival = jnp.exp(-jnp.diff(total[self._centres], prepend=0, append=total[-1]))
            moved = jnp.append((now.y[0] + guess[0]) / 2, now.density) * survival
            dying = (early[2] + late[2]) / 2 * self.dt
            old = jnp.where(
                self._end.has_tail, now.old * jnp.exp(-dying) + moved[-1] * self.dt * jnp.exp(-dying / 2), 0
            )
            y, negative = self._count(moved[:-1], old, guess[1:], late)
            return Census(now.steps + 1, moved[:-1], old, y, now.y, now.status), guess, negative

        guess = now._replace(y=jnp.maximum(2 * now.y - now.before, now.y / 2))
        new, last_guess, negative = jax.lax.fori_loop(0, 3, correct, (guess, guess.y, False))
        unsettled = jnp.any(jnp.abs(new.y - last_guess) > _LARGEST_CORRECTION * (new.y + now.y))
        status = first_status(
            (~jnp.isfinite(new.y.sum()), NOT_FINITE), (negative, NEGATIVE_RATE), (unsettled, INACCURATE)
        )
        return new._replace(status=jnp.where(now.status == OK, status, now.status))

    def between(self, census: Census, time: Any) -> tuple[jax.Array, ...]:
        """What is observed at a time within the last step."""
        behind = jnp.clip(census.steps - time / self.dt, 0, 1)
        return self._vitals.observe(census.y + behind * (census.before - census.y), self._values)


def trajectory(vitals: Vitals, cells: int, values: Values, transient: jax.Array, end: jax.Array) -> Any:
    """A stream with a row for each time since the start, which ends with the status and the summaries."""
    cohorts = Cohorts(vitals, cells, values)

    def onward(state: Any) -> Any:
        census, (low, high, total) = cohorts.step(state[0]), state[1:]
        first, last = (jnp.clip(steps * cohorts.dt, transient, end) for steps in (census.steps - 1, census.steps))
        ends = cohorts.between(census, first), cohorts.between(census, last)
        low = jax.tree.map(lambda x, a, b: jnp.where(last > first, jnp.minimum(x, jnp.minimum(a, b)), x), low, *ends)
        high = jax.tree.map(lambda x, a, b: jnp.where(last > first, jnp.maximum(x, jnp.maximum(a, b)), x), high, *ends)
        return census, low, high, jax.tree.map(lambda x, a, b: x + (a + b) / 2 * (last - first), total, *ends)

    def step(state: Any, time: jax.Array) -> Any:
        state = loop(lambda s: (s[0].steps * cohorts.dt < time) & (s[0].status == OK), onward, state)
        return state, cohorts.between(state[0], time)

    def finish(state: Any) -> Any:
        return state[0].status, dict(min=state[1], max=state[2], mean=tuple(x / (end - transient) for x in state[3]))

    first = cohorts.start()
    blanks = [tuple(jnp.full_like(x, blank) for x in cohorts.between(first, 0)) for blank in (jnp.inf, -jnp.inf, 0)]
    return (first, *blanks), step, finish


def late_series(vitals: Vitals, cells: int, length: int, values: Values, steps: jax.Array, budget: jax.Array) -> Any:
    """The status, the time step, and `length` observations that end after so many steps, or at the time `budget`."""
    cohorts = Cohorts(vitals, cells, values)
    skipped = jnp.minimum(steps, budget / cohorts.dt) - length
    census = loop(lambda c: (c.steps < skipped) & (c.status == OK) & (c.y.max() < 1e100), cohorts.step, cohorts.start())
    census, series = jax.lax.scan(lambda c, _: (cohorts.step(c), vitals.observe(c.y, values)), census, length=length)
    return census.status, cohorts.dt, series
