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
from jaxtyping import Bool

from ...model.tracing import Parts, Values
from ..arrays import Array, Flag, Mask, Number, Scalar, Vector
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..linalg import EPS, Factors
from ..trees import larger, loop, only_if
from .collapse import COLLAPSED
from .settling import CONVERGED, decays_linearly, is_event_between
from .window import NEGLIGIBLE, Window

# h is the first number times the time elapsed, in which every decaying mode has had several of its time constants.
# So a step multiplies what remains by 1 / (1 − hλ) < 0.1, and the second number of steps leaves nothing.
_STEP, _STEPS = 4, 16
# A rate is zero if it is within this many times the error of its terms.
_RATE_ERROR = 16


class End(NamedTuple):
    is_reached: Bool[Array, ""]  # whether `y` is an equilibrium that nothing leads away from
    y: Vector
    remainder: Scalar  # the relative distance to it, leaving out the densities that die out. Its square is the error.
    reported: Parts


class _Iterate(NamedTuple):
    y: Vector
    f: Vector  # f(y) / scale
    steps: Number


def end_ahead(residual: Residual[Dynamical], values: Values, window: Window, elapsed: Scalar) -> End:
    """Where a trajectory comes to rest that has been followed for the time `elapsed`, up to the end of `window`."""
    residual = replace(residual, redundant=())  # the steps keep the totals by themselves
    system = residual.system
    densities, law = system.densities, system.growth_law
    live = (window.peak > 0) | ~densities  # what has always been zero stays so, whether or not it could invade
    gone = densities & (window.y < NEGLIGIBLE)
    scale = jnp.where(densities, window.y, window.peak) + NEGLIGIBLE
    y0 = jnp.where(gone, 0, window.y)
    f, J = residual.relative(y0, values, ~gone, scale)
    factors = Factors(jnp.eye(system.size) / (_STEP * elapsed) - J)
    gross_rates = jnp.abs(law.linearisation(J))
    precision = system.noise or EPS

    def scaled_f(y: Vector) -> Vector:
        return system.change(y, values) / scale

    def is_at_rest(y: Vector, f: Vector) -> Array:
        """Whether f is zero to within the error of its terms, which is about ε |J| |y|."""
        sizes = jnp.where(densities, jnp.abs(y) / scale, 1)
        return jnp.all(jnp.abs(f) <= _RATE_ERROR * precision * gross_rates @ sizes)

    def step(old: _Iterate) -> _Iterate:
        y = old.y + factors.solve(old.f) * scale
        y = jnp.where(jnp.abs(y) < jnp.where(densities, CONVERGED, EPS) * scale, 0, y)
        return _Iterate(y, scaled_f(y), old.steps + 1)

    def unfinished(now: _Iterate) -> Flag:
        return (now.steps == 0) | ((now.steps < _STEPS) & ~is_at_rest(now.y, now.f))

    y, f, _ = loop(unfinished, step, _Iterate(y0, f, 0.0))
    dying = densities & (y == 0) & ~gone
    # One that falls as a power of the time, as a substrate does under sigmoid uptake, never lets the steps converge.
    fades = densities & (y0 < COLLAPSED * window.peak) & (y < y0 / 2) & ~is_at_rest(y, f)
    y = jnp.where(fades, 0, y)
    f, vanished = only_if(fades.any(), scaled_f, y, otherwise=f), densities & (y == 0)

    def block_stability(among: Mask) -> tuple[Scalar, Array]:
        """The greatest growth rate among these entries' eigenvalues, and whether all decay or are neutral."""
        spectrum = system.spectrum(residual, y, values, among)
        return spectrum.growth, jnp.all((spectrum.growths < 0) | spectrum.is_steady)

    # With some densities at zero J is block triangular, and the rounding error of one block does not hide another.
    blocks = jnp.stack([dying, live & vanished, live & ~vanished])
    (decay, growth_of_vanished, _), (_, _, others_stay) = jax.lax.map(block_stability, blocks)
    dies_out = ~dying.any() | ((decay < 0) & decays_linearly(residual, values, y, window.y, dying, decay))
    is_reached = is_at_rest(y, f) & jnp.all(~densities | (y >= 0)) & ~is_event_between(system, values, window.y, y)
    is_reached &= dies_out & (growth_of_vanished <= 0) & others_stay
    remainder = larger(jnp.where(vanished, 0, jnp.abs(y - y0) / scale).max(), 0.0)
    return End(is_reached, y, remainder, system.observe(y, values))
