"""One time step of the McKendrick equation along its characteristics, to second order.

The ages up to the horizon are cut into equal *cells*, and the time step is a cell's width. A *cohort* is the density at
a cell's centre. In a step it moves to the next centre, exactly along its characteristic, so nothing diffuses:

    ρ(t + dt, a + dt) = ρ(t, a) exp(−∫ μ),        with the integral taken along the way.

A new cohort is born in the middle of each step, at the mean of the birth rates at its two ends. The oldest cohort joins
the tail, which is one number with one mortality, or dies if there is no tail.

Cells are cut at their centres and at the breakpoints into *pieces*, within which every rate is smooth. Births and sizes
are sums over the pieces by the midpoint rule. They set the rates that they depend on, so the step is implicit in them:
it predicts them by extrapolation, and corrects them by a fixed number of fixed-point iterations. A parameter that
follows a driver is read at both ends of each step, as the sizes are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...model.vitals import AgePulses, Values, Vitals
from ...status import INACCURATE, NEGATIVE, NEGATIVE_RATE, NOT_FINITE, OK, SURVIVAL_NEVER_DECAYS, UNORDERED_AGES
from ..arrays import Array, Number, Scalar
from ..trees import choose, first_status
from .horizon import Horizon, breakpoints, find_horizon
from .mesh import ages_are_ordered, insert_edges, pulse_incidence
from .quadrature import NODES, WEIGHTS
from .unknowns import BIRTHS, SIZES, Sizes, Unknowns

# The nodes of the two-point Gauss rule on a piece of unit length, from its middle.
_TWO_POINT_NODES = np.array([-1, 1]) / 12**0.5
# Rates are taken no later than this share of the horizon, since a mortality may be infinite at the last age. It is some
# thousands of rounding errors short of it.
_JUST_SHORT = 1 - 1e-12
# A piece's hazard is capped here. exp(−700) is near the least float, so none survive either way, but sums of hazards
# stay finite and can be subtracted.
_LARGEST_HAZARD = 700
# Carrying a cohort back to a younger age divides by survival. This cap on the exponent keeps a cohort that has died out
# from giving 0 · ∞. A heuristic: far above the hazard of any cell that is resolved, and far below overflow.
_LARGEST_REVERSED_HAZARD = 50

# The fixed-point iterations in a step. One would give second order, since each gains a factor of about dt. The others
# are a margin, and make the last correction a measure of whether they converge.
_CORRECTIONS = 3
# A last correction above this share of the old and new values' sum means that the step is too long for the rates.
# A heuristic, which catches an iteration that fails and is no bound on the error.
_LARGEST_CORRECTION = 0.05

# Without an initial density, the population starts as if it had always had this birth rate and no crowding. The value
# is a documented convention.
_DEFAULT_BIRTHS = 0.1
# The sizes at the start come from this many fixed-point iterations from zero. They enter their own sums only through
# survival over half a cell, so each iteration gains a factor of about dt.
_INITIAL_ITERATIONS = 3
# An initial density is integrated over each piece by the midpoint rule between these shares of it. They close in on
# its start, since a narrow cohort most often begins at birth or at a listed age.
_INITIAL_EDGES = np.concatenate([[0], np.geomspace(1e-6, 1 / 16, 120)[:-1], np.linspace(1 / 16, 1, 121)])
# It is integrated over the tail on panels that are each this share of their own starting age long. So
# many of them reach two million times the horizon. Both are heuristic margins, paid for only once.
_TAIL_PANEL_SHARE = 0.2
_TAIL_PANELS = 80
# The rows of a driver at which a horizon is sought, evenly spread among its values.
_TRIED_ROWS = 32


class Headcount(NamedTuple):
    """The population after some steps."""

    steps: Scalar
    density: Float[Array, " cells"]  # at each cell's centre
    in_tail: Scalar  # the number older than the horizon
    y: Unknowns  # the births and the sizes
    previous_y: Unknowns  # those of one step before
    status: Int[Array, ""]


class _Hazards(NamedTuple):
    """Mortality at fixed sizes."""

    within: Float[Array, " pieces"]  # ∫ μ da over each piece
    pulses: Float[Array, " pieces"]  # of the death pulses at each piece's end
    tail_mortality: Scalar


class _Count(NamedTuple):
    """The integrals over a population."""

    y: Unknowns  # the births and the sizes
    has_negative_rate: Bool[Array, ""]


class _Passage(NamedTuple):
    """The moments at which cohorts pass each piece's middle and its end, as shares of a step."""

    middles: Float[Array, " pieces"]
    ends: Float[Array, " pieces"]


class _Iterate(NamedTuple):
    """An estimate of the headcount at a step's end."""

    headcount: Headcount
    guess: Unknowns  # the births and sizes from which it was computed
    has_negative_rate: Bool[Array, ""]


def _cumulative(hazards: Float[Array, " pieces"]) -> Float[Array, " pieces+1"]:
    """From the hazard of each piece, that from birth to each edge."""
    return jnp.append(0, jnp.cumsum(hazards))


def _carried(density: Float[Array, " k"], hazard_difference: Float[Array, " k"]) -> Float[Array, " k"]:
    """A cohort's density at a nearby age a′: ρ(a′) = ρ(a) exp(H(a) − H(a′)), given that difference of hazards."""
    return density * jnp.exp(jnp.minimum(hazard_difference, _LARGEST_REVERSED_HAZARD))


def _fixed_horizon(vitals: Vitals, values: Values) -> Horizon:
    """One horizon for a whole simulation: that without crowding, or if only crowding kills, that at sizes of 1."""
    uncrowded = find_horizon(vitals, jnp.zeros(len(vitals.names)), values)
    crowded = find_horizon(vitals, jnp.ones(len(vitals.names)), values)
    return choose(uncrowded.never_decays, crowded, uncrowded)


def _driven_horizon(vitals: Vitals, values: Values) -> Horizon:
    """The latest that any row of a driver needs, or the earliest if every tail is exact."""
    times = []
    for driver in vitals.drivers.values():
        by_value = driver.times[np.argsort(driver.values.reshape(len(driver.times), -1).sum(1))]
        times.append(by_value[np.linspace(0, len(by_value) - 1, _TRIED_ROWS).astype(int)])
    each = jax.vmap(lambda t: _fixed_horizon(vitals, vitals.values_at(t, values)))(np.unique(times))
    row = jnp.argmax(jnp.where(each.never_decays, -jnp.inf, jnp.where(each.tail_is_exact, -each.age, each.age)))
    return Horizon._make(column[row] for column in each)


class Cohorts:
    """The scheme for one member, with so many cells up to the horizon. `dt` is its time step.

    Its times count from `t0`, which matters only to drivers.
    """

    def __init__(self, vitals: Vitals, cells: int, values: Values, t0: Number = 0.0) -> None:
        self._horizon = (_driven_horizon if vitals.drivers else _fixed_horizon)(vitals, values)
        self._vitals, self._t0 = vitals, t0
        self._values = values = vitals.values_at(t0, values)
        self._cells = cells
        self.dt = self._horizon.age / cells

        half_cell_edges = self._horizon.age * (np.arange(2 * cells + 1) / (2 * cells))
        centres = half_cell_edges[1::2]
        # From here on, edges, lengths and middles are those of the pieces.
        self._edges = insert_edges(half_cell_edges, breakpoints(vitals, values))
        self._lengths = jnp.diff(self._edges)
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        self._middles = jnp.minimum(middles, self._horizon.age * _JUST_SHORT)
        self._cell_of_piece = jnp.minimum((self._middles / self.dt).astype(int), cells - 1)
        self._edge_of_centre = jnp.searchsorted(self._edges, centres)
        self._pulse_ages = vitals.pulse_ages(values)
        self._pulse_incidence = AgePulses(*(pulse_incidence(self._edges, ages) for ages in self._pulse_ages))

    def start(self) -> Headcount:
        """The population at time 0, with a status that says whether the model makes sense."""
        no_crowding = jnp.zeros(len(self._vitals.names))
        uncrowded = self._hazards(no_crowding, self._values)
        density, in_tail = self._initial_population(uncrowded)

        y = jnp.append(0, no_crowding)
        for _ in range(_INITIAL_ITERATIONS):
            y = self._count(density, in_tail, y[SIZES], self._hazards(y[SIZES], self._values), self._values).y

        status = first_status(
            (~ages_are_ordered(self._vitals, self._values), UNORDERED_AGES),
            (self._count(density, in_tail, no_crowding, uncrowded, self._values).has_negative_rate, NEGATIVE_RATE),
            (self._horizon.never_decays, SURVIVAL_NEVER_DECAYS),
            (jnp.asarray((density < 0).any()), NEGATIVE),
        )
        return Headcount(jnp.zeros(()), density, in_tail, y=y, previous_y=y, status=status.astype(int))

    def step(self, now: Headcount) -> Headcount:
        """The population one step later. The first failure stays in its status."""
        early = self._hazards(now.y[SIZES], self._values_at(now.steps * self.dt))
        passage, at_end = self._passage(), self._values_at((now.steps + 1) * self.dt)

        def correct(_: Int[Array, ""], estimate: _Iterate) -> _Iterate:
            return self._advance(now, estimate.headcount.y, early, passage, at_end)

        # Linear extrapolation, which may at most halve a value and so keeps it positive.
        predicted = jnp.maximum(2 * now.y - now.previous_y, now.y / 2)
        first = _Iterate(now._replace(y=predicted), predicted, has_negative_rate=jnp.asarray(False))
        last = jax.lax.fori_loop(0, _CORRECTIONS, correct, first)

        new = last.headcount
        correction = jnp.abs(new.y - last.guess)
        status = first_status(
            (~jnp.isfinite(new.y.sum()), NOT_FINITE),
            (last.has_negative_rate, NEGATIVE_RATE),
            (jnp.any(correction > _LARGEST_CORRECTION * (new.y + now.y)), INACCURATE),
        )
        return new._replace(status=jnp.where(now.status == OK, status, now.status))

    def observe(self, headcount: Headcount, time: Number) -> tuple[Array, ...]:
        """What the model reports at a time within the last step, from births and sizes interpolated linearly."""
        steps_back = jnp.clip(headcount.steps - time / self.dt, 0, 1)
        y = headcount.y + steps_back * (headcount.previous_y - headcount.y)
        values = self._values_at(time)
        if self._vitals.drivers:
            # A driver may bend within the step. Births and sizes follow it at once, and not the chord across the step.
            before, after = (self._values_at((headcount.steps - back) * self.dt) for back in (1, 0))
            chord = {name: after[name] + steps_back * (before[name] - after[name]) for name in self._vitals.drivers}
            hazards = self._hazards(y[SIZES], after)
            on_driver, on_chord = (
                self._count(headcount.density, headcount.in_tail, y[SIZES], hazards, own).y
                for own in (values, {**values, **chord})
            )
            y = jnp.maximum(y + on_driver - on_chord, 0)
        return self._vitals.observe(y, values)

    def bends(self, after: Scalar) -> list[Scalar]:
        """The time of each driver's next row."""
        return [driver.next_row(jnp.asarray(self._t0 + after)) - self._t0 for driver in self._vitals.drivers.values()]

    def _values_at(self, time: Number) -> Values:
        return self._vitals.values_at(self._t0 + time, self._values)

    def _initial_population(self, uncrowded: _Hazards) -> tuple[Float[Array, " cells"], Scalar]:
        """The density at the centres, and the number in the tail."""
        density = self._initial_means()
        if density is None:
            hazard = _cumulative(uncrowded.within + uncrowded.pulses)
            density = _DEFAULT_BIRTHS * jnp.exp(-hazard[self._edge_of_centre])
            at_horizon = _DEFAULT_BIRTHS * jnp.exp(-hazard[-1])
            in_tail: Scalar = jnp.where(uncrowded.tail_mortality > 0, at_horizon / uncrowded.tail_mortality, 0)
        else:
            in_tail = self._initial_number_in_tail()
        return density, jnp.where(self._horizon.has_tail, in_tail, 0)

    def _initial_means(self) -> Float[Array, " cells"] | None:
        """The mean of the model's own initial density over each cell, so that a narrow cohort keeps its number."""
        ages = self._edges[:-1, None] + self._lengths[:, None] * (_INITIAL_EDGES[1:] + _INITIAL_EDGES[:-1]) / 2
        density = self._vitals.initial_density(ages.ravel(), self._values)
        if density is None:
            return None
        numbers = jnp.where(self._lengths > 0, density.reshape(ages.shape) @ np.diff(_INITIAL_EDGES) * self._lengths, 0)
        return jnp.zeros(self._cells).at[self._cell_of_piece].add(numbers) / self.dt

    def _initial_number_in_tail(self) -> Scalar:
        """The integral of the model's own initial density beyond the horizon, on ever longer Gauss panels."""
        starts = self._horizon.age * (1 + _TAIL_PANEL_SHARE) ** np.arange(_TAIL_PANELS)[:, None]
        ages = starts * (1 + _TAIL_PANEL_SHARE * NODES)
        weights = _TAIL_PANEL_SHARE * starts * WEIGHTS
        density = self._vitals.initial_density(ages.ravel(), self._values)
        assert density is not None
        return jnp.nansum(density * weights.ravel())  # at a huge age, a vanishing density may come out as 0 · ∞

    def _hazards(self, sizes: Sizes, values: Values) -> _Hazards:
        """By the two-point Gauss rule on each piece."""
        nodes = self._middles + _TWO_POINT_NODES[:, None] * self._lengths
        # Without a tail its mortality is not used, but must be finite, which at the last age it may not be.
        tail_age = self._horizon.age * jnp.where(self._horizon.has_tail, 1, 0.5)
        mortality = self._vitals.rates(jnp.append(nodes, tail_age), sizes, values).mortality
        mean_mortality = mortality[:-1].reshape(nodes.shape).mean(0)
        within = jnp.where(self._lengths > 0, mean_mortality * self._lengths, 0)
        return _Hazards(
            within=jnp.minimum(within, _LARGEST_HAZARD),
            pulses=self._pulse_incidence.deaths @ self._vitals.pulses(sizes, values).deaths,
            tail_mortality=mortality[-1],
        )

    def _count(
        self, density: Float[Array, " cells"], in_tail: Scalar, sizes: Sizes, hazards: _Hazards, values: Values
    ) -> _Count:
        """The births and sizes of a population, with rates and hazards taken at the given sizes.

        The density at a piece's middle is that of its cell's cohort, carried there by survival. So a death pulse or a
        jump in mortality within a cell counts at its own age.
        """
        hazard = _cumulative(hazards.within + hazards.pulses)
        at_starts = hazard[:-1]
        at_centres = hazard[self._edge_of_centre]
        centre_less_middle = at_centres[self._cell_of_piece] - at_starts - hazards.within / 2
        in_pieces = _carried(density[self._cell_of_piece], centre_less_middle) * self._lengths

        # The tail counts as one more piece, with the rates at the horizon.
        numbers = jnp.append(in_pieces, in_tail)
        rates = self._vitals.rates(jnp.append(self._middles, self._horizon.age * _JUST_SHORT), sizes, values)
        pulse_offspring = self._vitals.pulses(sizes, values).births
        at_birth_pulses = (at_starts + hazards.within) @ self._pulse_incidence.births
        parents = self._density_at_birth_pulses(density, at_centres, at_birth_pulses)
        births = numbers @ rates.fertility + parents @ pulse_offspring

        every_rate = [hazards.within, hazards.pulses, rates.fertility, rates.weights.ravel(), pulse_offspring]
        return _Count(
            y=jnp.append(births, numbers @ rates.weights),
            has_negative_rate=jnp.concatenate(every_rate).min() < 0,
        )

    def _density_at_birth_pulses(
        self,
        density: Float[Array, " cells"],
        hazard_at_centres: Float[Array, " cells"],
        hazard_at_pulses: Float[Array, " pulses"],
    ) -> Float[Array, " pulses"]:
        """Linear between the two nearest cohorts, once survival has carried both to the pulse's age."""
        position = self._pulse_ages.births / self.dt - 0.5  # in cells, from the first centre
        younger = jnp.clip(jnp.floor(position), 0, self._cells - 2).astype(int)
        older = younger + 1
        from_younger = _carried(density[younger], hazard_at_centres[younger] - hazard_at_pulses)
        from_older = _carried(density[older], hazard_at_centres[older] - hazard_at_pulses)
        interpolated = from_younger + (position - younger) * (from_older - from_younger)
        return jnp.maximum(interpolated, 0)  # outside the first or the last centre it is an extrapolation

    def _passage(self) -> _Passage:
        """The cohort that arrives at centre k starts at the age (k − 1/2) dt, and passes the pieces between."""
        arrival = jnp.floor(self._middles / self.dt + 0.5)
        return _Passage(
            middles=self._middles / self.dt + 0.5 - arrival,
            ends=self._edges[1:] / self.dt + 0.5 - arrival,
        )

    def _advance(self, now: Headcount, guess: Unknowns, early: _Hazards, passage: _Passage, at_end: Values) -> _Iterate:
        """One fixed-point iteration: the step, if the births and sizes at its end were `guess`."""
        late = self._hazards(guess[SIZES], at_end)
        # Each hazard is interpolated in time, to the moment at which a cohort meets it.
        within = early.within + passage.middles * (late.within - early.within)
        pulses = early.pulses + passage.ends * (late.pulses - early.pulses)
        hazard = _cumulative(within + pulses)
        # From birth to the first centre, from each centre to the next, and from the last to the horizon.
        on_the_way = jnp.diff(hazard[self._edge_of_centre], prepend=0, append=hazard[-1])

        newborn = (now.y[BIRTHS] + guess[BIRTHS]) / 2
        survivors = jnp.append(newborn, now.density) * jnp.exp(-on_the_way)
        density, at_horizon = survivors[:-1], survivors[-1]

        # The oldest cohort reaches the horizon in the middle of the step, and spends the other half in the tail.
        tail_hazard = (early.tail_mortality + late.tail_mortality) / 2 * self.dt
        stayed = now.in_tail * jnp.exp(-tail_hazard)
        arrived = at_horizon * self.dt * jnp.exp(-tail_hazard / 2)
        in_tail = jnp.where(self._horizon.has_tail, stayed + arrived, 0)

        count = self._count(density, in_tail, guess[SIZES], late, at_end)
        headcount = Headcount(now.steps + 1, density, in_tail, y=count.y, previous_y=now.y, status=now.status)
        return _Iterate(headcount, guess, count.has_negative_rate)
