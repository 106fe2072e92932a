"""The characteristic function of an age-structured equilibrium, whose roots are the growth rates of disturbances.

Disturb the births and the sizes of the equilibrium (B, S) by (b, s) exp(λt). To first order, the density then changes
by l(a) r(a) exp(λt), where the *response* r solves

    dr/da = −λ r − B (∂μ/∂S) s,        r(0) = b.

That density, and the change in fertility, must give back the births and the sizes that caused them:

    b = ∫ β l r da + B (∫ (∂β/∂S) l da) s,        s = ∫ w l r da.

The right sides are linear in (b, s). Their matrix K(λ) is the Laplace transform of the linearised renewal equation's
kernel, and a disturbance exists where det(I − K(λ)) = 0. With B = 0 this is Euler and Lotka's ∫ β l exp(−λa) da = 1.

The life table and its derivatives are computed once. Each λ then costs one pass over the stored panels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact

from ...model.vitals import Rates, Values, Vitals
from ..arrays import Array, ComplexVector, Matrix, Scalar, Vector
from ..linalg import jacobian
from .horizon import Horizon
from .life_table import LifeTable, Panel, Tail
from .quadrature import INTEGRATION_MATRIX, NODE_COUNT, WEIGHTS
from .unknowns import BIRTHS, SIZES, Sizes, births_axis

# The time scale is at most this many mean ages of mothers. A heuristic: it is about the span of ages that matter when
# breeding is spread over adult life, and keeps a long life after breeding from setting the scale of the roots.
_GENERATIONS_IN_TIMESCALE = 2.5


def determinant(A: Inexact[Matrix, "n n"]) -> Inexact[Float[Array, ""], ""]:
    """By Bird's method, which neither divides nor pivots, and so has no branch and is smooth at a singular matrix.

    For A of order n, start from X = A and repeat X ← M(X) A, n − 1 times. M(X) keeps the entries above the diagonal,
    and has on the diagonal minus the sum of X's later diagonal entries. The first entry of X is then (−1)ⁿ⁻¹ det A.
    The cost of n⁴ suits the few sizes that a model has.

    Bird, R. S. (2011). A simple division-free algorithm for computing determinants. Inf. Process. Lett. 111.
    """
    n = len(A)
    above_diagonal = np.triu(np.ones((n, n)), 1)
    X = A
    for _ in range(n - 1):
        later_diagonal_sums = above_diagonal @ jnp.diagonal(X)
        X = (above_diagonal * X - np.eye(n) * later_diagonal_sums) @ A
    return X[0, 0] * (-1) ** (n - 1)


class _Tabulation(NamedTuple):
    """A whole life table, kept."""

    panels: Panel  # stacked along a first axis
    tail: Tail
    lifetime_integrals: Vector
    age_moment: Scalar  # ∫ a β l da, up to the horizon


class _Crowding(NamedTuple):
    """The derivatives of a panel's hazards by the sizes S, which run along the last axis."""

    dH_dx: Float[Array, "nodes n-1"]
    pulse_hazard: Float[Array, " n-1"]


class _Propagation(NamedTuple):
    """The disturbance, followed up to some age. The last axis runs over unit inputs: b = 1, and each Bsⱼ = 1."""

    response: ComplexVector  # r at that age
    integrals: Complex[Array, "n n"]  # ∫ φ l r da so far, with a row for each entry of φ = (β, w)


class Characteristic:
    """The function λ ↦ det(I − K(λ)) at the equilibrium y. `shift` moves the panels, as for a `LifeTable`.

    `timescale` is the span of ages that shape the roots. Its reciprocal is the unit in which they are sought.
    """

    def __init__(self, vitals: Vitals, y: Vector, values: Values, shift: float = 0.0) -> None:
        self._births = y[BIRTHS]
        self._order = vitals.size
        table = LifeTable(vitals, y[SIZES], values, shift)
        tabulation: _Tabulation
        d_dS: _Tabulation  # the derivative of each field
        tabulation, d_dS = jacobian(lambda sizes: _tabulate(table, jnp.asarray(sizes)), y[SIZES])

        self._panels = tabulation.panels
        self._tail = tabulation.tail
        self._crowding = _Crowding(d_dS.panels.dH_dx, d_dS.panels.pulse_hazard)
        self._tail_dmu_dS = d_dS.tail.mortality
        # Crowding changes lifetime offspring through fertility, at once, and through survival, with a delay. The
        # response gives the second part, so the first, ∫ (∂β/∂S) l da, is what it leaves of the whole at λ = 0.
        through_survival = self._response_integrals(jnp.zeros(()))[BIRTHS, SIZES]
        self._through_fertility = d_dS.lifetime_integrals[BIRTHS] - through_survival

        self.horizon = table.horizon
        self.lifetime_integrals = tabulation.lifetime_integrals
        self.timescale = _timescale(tabulation, table.horizon)

    def __call__(self, rate: Complex[Array, ""]) -> Complex[Array, ""]:
        """The value at λ = `rate`, which may be complex."""
        direct_effect = births_axis(self._order)[:, None] * jnp.append(0, self._through_fertility)
        per_input = self._response_integrals(rate) + direct_effect
        # The sizes act on the whole standing population, so their columns scale with the birth rate.
        column_scales = jnp.append(1, jnp.full(self._order - 1, self._births))
        value = determinant(np.eye(self._order) - per_input * column_scales)
        # An exact tail adds a term of rank one with a pole at λ = −μ, which would hide the roots near it from a search.
        pole_remover = (rate + self._tail.mortality) * self.timescale
        return value * jnp.where(self.horizon.tail_is_exact, pole_remover, 1)

    def of_pulses(self, rate: Scalar) -> Scalar:
        """ln Σ b l exp(−λa) over the birth pulses, for a real λ.

        As Im λ grows the integrals over age vanish, and only that sum is left of K. So ever faster roots come as near
        as one likes to the real part at which this is zero, and none gather to the right of it.
        """
        offspring, ages = self._panels.pulse_offspring, self._panels.start + self._panels.length
        return jnp.log(offspring @ jnp.exp(-rate * jnp.where(offspring > 0, ages, 0)))

    def _response_integrals(self, rate: Complex[Array, ""]) -> Complex[Array, "n n"]:
        """∫ φ l r da over all ages, with a row for each entry of φ and a column for each unit input."""
        at_birth = _Propagation(
            response=births_axis(self._order).astype(rate.dtype),  # type: ignore[arg-type]
            integrals=np.zeros((self._order, self._order), rate.dtype),  # type: ignore[arg-type]
        )
        at_horizon, _ = jax.lax.scan(
            lambda before, item: (_cross_panel(rate, before, *item), None), at_birth, (self._panels, self._crowding)
        )
        return at_horizon.integrals + self._tail_integrals(rate, at_horizon.response)

    def _tail_integrals(self, rate: Complex[Array, ""], response: ComplexVector) -> Complex[Array, "n n"]:
        """With constant rates beyond the horizon, the integral is φ l (r − (∂μ/∂S) / μ) / (λ + μ), all taken there."""
        tail = self._tail
        net_response = response - jnp.append(0, self._tail_dmu_dS) / tail.mortality
        decay = jnp.where(tail.integrands.any(), rate + tail.mortality, 1)  # an empty tail has no pole
        return tail.integrands[:, None] * net_response / decay


def newton_step(function: Characteristic, rate: Complex[Array, ""]) -> tuple[Complex[Array, ""], Complex[Array, ""]]:
    """Newton's step −F(λ) / F′(λ) at λ = `rate`, and F′(λ)."""
    value, slope = jax.jvp(function, (rate,), (jnp.ones_like(rate),))
    return -value / slope, slope


def _tabulate(table: LifeTable, sizes: Sizes) -> _Tabulation:
    def keep(integrals: Vector, panel: Panel, _: Rates) -> tuple[Vector, tuple[Panel, Scalar]]:
        age_moment = (panel.start + panel.offsets) @ panel.terms[:, BIRTHS]
        return integrals + panel.integrals, (panel, age_moment)

    zero: Vector = jnp.zeros(1 + len(sizes))
    sweep = table.sweep(keep, zero, sizes)
    panels, age_moments = sweep.rows
    tail = table.tail(sweep.hazard, sizes)
    pulse_ages = panels.start + panels.length
    return _Tabulation(
        panels=panels,
        tail=tail,
        lifetime_integrals=sweep.state + tail.integrals,
        age_moment=age_moments.sum() + pulse_ages @ panels.pulse_offspring,
    )


def _timescale(tabulation: _Tabulation, horizon: Horizon) -> Scalar:
    """A few generation times ∫ a β l da / ∫ β l da, but no longer than a life. If nobody breeds, the horizon."""
    tail = tabulation.tail
    offspring = tabulation.lifetime_integrals[BIRTHS]
    offspring_in_tail = tail.integrands[BIRTHS] / tail.mortality
    mean_age_in_tail = horizon.age + 1 / tail.mortality
    generation = (tabulation.age_moment + offspring_in_tail * mean_age_in_tail) / offspring
    longest_life = jnp.where(horizon.tail_is_exact, jnp.inf, horizon.age)
    return jnp.where(offspring > 0, jnp.minimum(_GENERATIONS_IN_TIMESCALE * generation, longest_life), horizon.age)


def _cross_panel(rate: Complex[Array, ""], before: _Propagation, panel: Panel, crowding: _Crowding) -> _Propagation:
    """Carry the response over a panel and its pulses, by variation of constants.

    At a distance u into the panel, r(u) = exp(−λu) (r(0) − ∫₀ᵘ exp(λv) ∂μ/∂S dv).
    """
    discounts = jnp.exp(-rate * jnp.append(panel.offsets, panel.length))
    node_discounts, end_discount = discounts[:-1], discounts[-1]
    # exp(λv) as the reciprocal z̄ / |z|², which is cheaper than another exponential or a complex division.
    squared_moduli = (node_discounts * node_discounts.conj()).real
    integrating_factors = node_discounts.conj() * (1 / squared_moduli)
    # More births do not change mortality, so their column is zero.
    dmu_dS = jnp.column_stack([np.zeros((NODE_COUNT, 1)), crowding.dH_dx])
    forcing = dmu_dS * integrating_factors[:, None]

    at_nodes = node_discounts[:, None] * (before.response - INTEGRATION_MATRIX @ forcing)
    at_end = end_discount * (before.response - WEIGHTS @ forcing)
    from_nodes = panel.terms.T @ at_nodes
    from_birth_pulses = births_axis(len(at_end))[:, None] * (panel.pulse_offspring * at_end)
    return _Propagation(
        response=at_end - jnp.append(0, crowding.pulse_hazard),
        integrals=before.integrals + from_nodes + from_birth_pulses,
    )
