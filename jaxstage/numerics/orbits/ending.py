"""The detector of an end on a line of equilibria, as of an epidemic that burns out, or of a batch culture.

The Jacobian J is singular there, so Newton's method cannot say which point of the line a trajectory is bound for.
What remains to come is ∫ f dt, and to first order that is ∫ exp(J t) f dt. Implicit Euler steps of any length h,

    y ← y + (I / h − J)⁻¹ f(y),

add up to the same, since they keep each total that J conserves. They converge only if f has no part along the line.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.tracing import Parts, Values
from ..arrays import Array, Number
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..linalg import EPS, Factors
from ..trees import larger, loop, only_if
from .collapse import COLLAPSED
from .settling import CONVERGED, decays_linearly, is_event_between
from .window import GONE, Window

# A step is this many times as long as the way so far, in which all that decays has had several of its time constants.
# So each leaves under a tenth of what remains, and so many leave nothing.
_STEP, _STEPS = 4, 16
# A rate is zero if it is within this many times the error of its terms.
_RATE_ERROR = 16


class End(NamedTuple):
    is_reached: Array  # whether `y` is an equilibrium that nothing leads away from
    y: Array
    remainder: Array  # the relative distance to it, leaving out the densities that die out. Its square is the error.
    reported: Parts


class _Iterate(NamedTuple):
    y: Array
    rates: Array  # there, in relative terms
    steps: Number


def end_ahead(residual: Residual[Dynamical], values: Values, window: Window, elapsed: Array) -> End:
    """Where a trajectory comes to rest that has been followed for the time `elapsed`, up to the end of `window`."""
    residual = replace(residual, redundant=())  # the steps keep the totals by themselves
    system = residual.system
    densities, law = system.densities, system.growth_law
    live = (window.peak > 0) | ~densities  # what has always been zero stays so, whether or not it could invade
    gone = densities & (window.y < GONE)
    scale = jnp.where(densities, window.y, window.peak) + GONE
    start = jnp.where(gone, 0, window.y)
    rates, matrix = residual.relative(start, values, ~gone, scale)
    factors = Factors(jnp.eye(system.size) / (_STEP * elapsed) - matrix)
    gross_rates = jnp.abs(law.linearisation(matrix))
    precision = system.noise or EPS

    def relative_rates(y: Array) -> Array:
        return system.change(y, values) / scale

    def is_at_rest(y: Array, rates: Array) -> Array:
        sizes = jnp.where(densities, jnp.abs(y) / scale, 1)
        return jnp.all(jnp.abs(rates) <= _RATE_ERROR * precision * gross_rates @ sizes)

    def step(old: _Iterate) -> _Iterate:
        y = old.y + factors.solve(old.rates) * scale
        y = jnp.where(jnp.abs(y) < jnp.where(densities, CONVERGED, EPS) * scale, 0, y)
        return _Iterate(y, relative_rates(y), old.steps + 1)

    def unfinished(now: _Iterate) -> Array:
        return (now.steps == 0) | ((now.steps < _STEPS) & ~is_at_rest(now.y, now.rates))

    y, rates, _ = loop(unfinished, step, _Iterate(start, rates, 0.0))
    dying = densities & (y == 0) & ~gone
    # One that falls as a power of the time, as a substrate does under sigmoid uptake, never lets the steps converge.
    fades = densities & (start < COLLAPSED * window.peak) & (y < start / 2) & ~is_at_rest(y, rates)
    y = jnp.where(fades, 0, y)
    rates, vanished = only_if(fades.any(), relative_rates, y, otherwise=rates), densities & (y == 0)

    def eigenvalues(among: Array) -> tuple[Array, Array]:
        """Their greatest growth, and whether each decays or is neutral."""
        spectrum = system.spectrum(residual, y, values, among)
        return spectrum.growth, jnp.all((spectrum.growths < 0) | spectrum.is_steady)

    # With some densities at zero J is block triangular, and the rounding error of one block does not hide another.
    blocks = jnp.stack([dying, live & vanished, live & ~vanished])
    (decay, growth_of_vanished, _), (_, _, others_stay) = jax.lax.map(eigenvalues, blocks)
    dies_out = ~dying.any() | ((decay < 0) & decays_linearly(residual, values, y, window.y, dying, decay))
    is_reached = is_at_rest(y, rates) & jnp.all(~densities | (y >= 0)) & ~is_event_between(system, values, window.y, y)
    is_reached &= dies_out & (growth_of_vanished <= 0) & others_stay
    remainder = larger(jnp.where(vanished, 0, jnp.abs(y - start) / scale).max(), 0.0)
    return End(is_reached, y, remainder, system.observe(y, values))
