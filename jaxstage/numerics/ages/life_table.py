"""Survival and lifetime integrals at fixed sizes, by Gauss collocation on panels.

With survival l(a) = exp(−∫₀ᵃ μ), the *lifetime integrals* are ∫ φ l da, where φ = (β, w) is the fertility followed by
the weights. The first is a newborn's expected offspring, and the others are its contributions to the sizes.

One sweep from birth to the horizon carries the cumulative hazard from panel to panel. Within a panel, the collocation
matrix gives the hazard at the nodes from the same samples of μ that the quadrature uses. Pulses act at panels' ends.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ...model.vitals import AgePulses, Rates, Values, Vitals
from ...status import NEGATIVE_RATE, SURVIVAL_NEVER_DECAYS, UNORDERED_AGES
from ..arrays import Array, Scalar, Vector
from ..trees import first_status
from .horizon import find_horizon
from .mesh import ages_are_ordered, panel_edges, panel_nodes, pulse_incidence
from .quadrature import INTEGRATION_MATRIX, WEIGHTS
from .unknowns import Sizes, births_axis

# A hazard cannot be negative, but its interpolant swings below zero in a panel where mortality rises so steeply that
# none survive. Below this value it is replaced by zero, so that its exponential cannot overflow. A heuristic margin:
# far from the small undershoots of a resolved mortality, which must be left alone to keep the order.
_LEAST_INTERPOLATED_HAZARD = -1

State = TypeVar("State")
Row = TypeVar("Row")


class Panel(NamedTuple):
    """The life table over one panel, whose own coordinate x runs from 0 to 1."""

    start: Scalar
    length: Scalar
    offsets: Float[Array, " nodes"]  # the nodes' ages, less the start
    dH_dx: Float[Array, " nodes"]  # μ da/dx at the nodes
    terms: Float[
        Array, "nodes n"
    ]  # of the quadrature of ∫ φ l da: a row for each node, and a column for each entry of φ
    pulse_offspring: Scalar  # of the birth pulses at its end, times survival to there
    pulse_hazard: Scalar  # of the death pulses at its end

    @property
    def integrals(self) -> Vector:
        """Its share of the lifetime integrals."""
        return self.terms.sum(0) + births_axis(self.terms.shape[1]) * self.pulse_offspring


class Tail(NamedTuple):
    """The ages beyond the horizon, where the rates are constant. Where there is no tail, it adds nothing."""

    mortality: Scalar
    integrands: Vector  # φ l at the horizon, from where it decays at the rate `mortality`

    @property
    def integrals(self) -> Vector:
        """Its share of the lifetime integrals."""
        return self.integrands / self.mortality


class Sweep(NamedTuple, Generic[State, Row]):
    """What a pass over the panels gives."""

    hazard: Scalar  # cumulative, at the end of the last panel
    state: State  # as the last visit left it
    rows: Row  # those of all the visits, stacked along a first axis


class _Interval(NamedTuple):
    """A panel's ages, and the summed strengths of the pulses at its end."""

    start: Scalar
    end: Scalar
    pulses: AgePulses


class LifeTable:
    """The panels that suit these sizes, and the integrals over them.

    `shift` moves the panels, so that a second table shows the first one's error. `stop` ends the table at that age,
    before any pulse there.
    """

    def __init__(
        self,
        vitals: Vitals,
        sizes: Float[Array, " n-1"],
        values: Values,
        shift: float = 0.0,
        stop: Scalar | None = None,
    ) -> None:
        self._vitals = vitals
        self._sizes = sizes = jnp.asarray(sizes)
        self._values = values
        self.horizon = find_horizon(vitals, sizes, values)
        edges = panel_edges(vitals, values, self.horizon, shift)
        self._edges = edges if stop is None else jnp.minimum(edges, stop)

        def incidence(pulse_ages: Float[Array, " pulses"]) -> Bool[Array, "panels pulses"]:
            acts = pulse_incidence(edges, pulse_ages)
            return acts if stop is None else acts & (pulse_ages < stop)

        self._pulse_incidence = AgePulses(*map(incidence, vitals.pulse_ages(values)))

    def sweep(
        self, visit: Callable[[State, Panel, Rates], tuple[State, Row]], initial: State, sizes: Sizes
    ) -> Sweep[State, Row]:
        """Call `visit(state, panel, rates at its nodes)` on each panel from the youngest, as `lax.scan` would.

        The rates are taken at `sizes` while the panels stay where they are, so that a sweep can be differentiated with
        respect to the sizes.
        """

        def step(before: Sweep[State, None], interval: _Interval) -> tuple[Sweep[State, None], Row]:
            panel, rates, hazard = self._panel(interval, before.hazard, sizes)
            state, row = visit(before.state, panel, rates)
            return Sweep(hazard, state, None), row

        at_birth = Sweep(jnp.zeros(()), initial, None)
        at_horizon, rows = jax.lax.scan(step, at_birth, self._intervals(sizes))
        return Sweep(at_horizon.hazard, at_horizon.state, rows)

    def _intervals(self, sizes: Sizes) -> _Interval:
        """Those of all the panels, stacked."""
        strengths = self._vitals.pulses(sizes, self._values)
        births = jnp.where(self._pulse_incidence.births, strengths.births, 0).sum(1)
        deaths = jnp.where(self._pulse_incidence.deaths, strengths.deaths, 0).sum(1)
        return _Interval(self._edges[:-1], self._edges[1:], AgePulses(births, deaths))

    def _panel(self, interval: _Interval, hazard: Scalar, sizes: Sizes) -> tuple[Panel, Rates, Scalar]:
        """From the cumulative hazard at its start: the panel, the rates at its nodes, and the hazard after it."""
        nodes = panel_nodes(self.horizon, interval.start, interval.end)
        rates = self._vitals.rates(interval.start + nodes.offsets, sizes, self._values)
        dH_dx = rates.mortality * nodes.da_dx

        hazard_within = INTEGRATION_MATRIX @ dH_dx
        hazard_within = jnp.where(hazard_within < _LEAST_INTERPOLATED_HAZARD, 0, hazard_within)
        survival_at_nodes = jnp.exp(-hazard - hazard_within)
        years_lived = survival_at_nodes * nodes.da_dx * WEIGHTS  # l da, for each node
        hazard_at_end = hazard + WEIGHTS @ dH_dx
        panel = Panel(
            start=interval.start,
            length=interval.end - interval.start,
            offsets=nodes.offsets,
            dH_dx=dH_dx,
            terms=jnp.column_stack([rates.fertility, rates.weights]) * years_lived[:, None],
            pulse_offspring=interval.pulses.births * jnp.exp(-hazard_at_end),
            pulse_hazard=interval.pulses.deaths,
        )
        return panel, rates, hazard_at_end + panel.pulse_hazard

    def tail(self, hazard: Scalar, sizes: Sizes) -> Tail:
        """The tail, given the cumulative hazard at the horizon."""
        has_tail = self.horizon.has_tail
        # Without a tail the rates are not used, but must be finite, which at the last age they may not be.
        age = jnp.where(has_tail, self.horizon.age, self.horizon.age / 2)
        rates = self._vitals.rates(age, sizes, self._values)
        integrands = jnp.append(rates.fertility, rates.weights) * jnp.exp(-hazard)
        return Tail(mortality=jnp.where(has_tail, rates.mortality, 1), integrands=jnp.where(has_tail, integrands, 0))

    def lifetime_integrals(self) -> Vector:
        """A newborn's expected offspring, and then its contribution to each size."""

        def add(integrals: Vector, panel: Panel, _: Rates) -> tuple[Vector, None]:
            return integrals + panel.integrals, None

        zero: Vector = jnp.zeros(self._vitals.size)
        sweep = self.sweep(add, zero, self._sizes)
        return sweep.state + self.tail(sweep.hazard, self._sizes).integrals

    def validity(self) -> Int[Array, ""]:
        """A status that says whether the ages, and the rates at every node, make sense."""

        def keep_least(least: Scalar, _: Panel, rates: Rates) -> tuple[Scalar, None]:
            least_here = jnp.stack([rate.min() for rate in rates]).min()
            return jnp.minimum(least, least_here), None

        zero: Scalar = jnp.zeros(())
        least_rate = self.sweep(keep_least, zero, self._sizes).state
        pulses = self._vitals.pulses(self._sizes, self._values)
        is_negative = jnp.concatenate([least_rate[None], *pulses]) < 0
        return first_status(
            (~ages_are_ordered(self._vitals, self._values), UNORDERED_AGES),
            (is_negative.any(), NEGATIVE_RATE),
            (self.horizon.never_decays, SURVIVAL_NEVER_DECAYS),
        )


def survival(vitals: Vitals, sizes: Sizes, values: Values, age: Scalar) -> Scalar:
    """l(age) = exp(−H(age)): the share of newborns that reach this age, before any death pulse there."""
    table = LifeTable(vitals, sizes, values, stop=age)
    hazard = table.sweep(lambda *_: (None, None), None, sizes).hazard
    time_in_tail = jnp.where(table.horizon.has_tail, jnp.maximum(age - table.horizon.age, 0), 0)
    tail_hazard = time_in_tail * table.tail(hazard, sizes).mortality
    last_age = vitals.ages(values)[-1]
    return jnp.where(age > last_age, 0, jnp.exp(-hazard - tail_hazard))
