"""The detector of equilibria: whether a trajectory is bound for one that lies near it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.traced_resets import TracedWhen
from ...model.tracing import Values
from ..arrays import Array, Flag, Mask, Number, Scalar, Vector
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..equilibria.verification import is_equilibrium
from ..linalg import EPS, norm, solve
from ..trees import any_of, larger, loop
from .window import NEGLIGIBLE

# A window this near an equilibrium that attracts, in relative terms, has arrived: the linearisation surely holds.
ARRIVED = 1e-5
# Plain Newton from the trajectory. If it needs more steps than this, the trajectory is not yet near an equilibrium.
_NEWTON_STEPS = 7
# Newton has converged after a relative step this small. A density that it has brought under the same share of its
# recent size is zero at the root.
CONVERGED = 1e-9
# In a stiff model, rounding error in the fast flows keeps the steps above that. A step that is only such noise counts
# as converged if it leaves six digits, as a root of `equilibrium` must.
_WORST_NOISE = 1e-6
# The way down to zero is checked at sizes this factor apart, down to this size: far below any threshold that a model
# in sensible units may have, such as an Allee effect's.
_SIZE_RATIO, _SMALLEST_CHECKED = 4, 1e-18
# On that way the per capita rates may differ from those at zero by this share of the rate of decay, which they then
# cannot cancel.
_TOLERATED_NONLINEARITY = 0.3
# A trajectory within rounding error of a neutral equilibrium has been put on it, and stays.
_ON_IT = 1e-12


class WindowRange(NamedTuple):
    """The flattened states of one window."""

    start: Vector
    end: Vector
    low: Vector
    high: Vector
    scale: Vector  # what changes are measured against


class NearbyEquilibrium(NamedTuple):
    y: Vector
    growth: Scalar  # among the states that are not exactly zero
    distance: Scalar  # the window's greatest, in relative terms, leaving out the densities that die out
    attracts: Array
    is_isolated: Array  # whether it was found, and its leading eigenvalue is not neutral


class _Newton(NamedTuple):
    y: Vector
    dy_norm: Number
    steps: Number


def nearby_equilibrium(residual: Residual, values: Values, span: WindowRange) -> NearbyEquilibrium:
    system = residual.system
    densities = system.densities
    live = (span.high > 0) | ~densities  # what is exactly zero stays so, whether or not it could invade
    y, converged = root_near(residual, values, live, span)
    dying = densities & ((jnp.abs(y) < CONVERGED * span.scale) | (span.high < NEGLIGIBLE))
    root = jnp.where(dying, 0, y)
    found = converged & jnp.all(~densities | (root >= 0))
    found &= is_equilibrium(residual, values, ~dying, root)

    spectrum = system.spectrum(residual, root, values, live | ~live.any())
    growth = spectrum.growth
    if residual.redundant:  # the totals may fix every live entry, and leave only their own neutral eigenvalues
        reading, spreading, _ = residual.projection(root, values)
        growth = jnp.where(live.any() & (live.sum() < jnp.sum(spreading.T * reading) + 0.5), 0, growth)
    excursion = larger(span.high - root, root - span.low) / jnp.where(densities, root, span.scale)
    distance = jnp.where(dying, 0, excursion).max()

    any_dying = (dying & live).any()
    is_linear = decays_linearly(residual, values, root, span.end, dying & live, growth)
    are_falling = jnp.all(~dying | (span.end <= span.start) | (span.end < NEGLIGIBLE))
    rests = ((growth == 0) & (distance < _ON_IT) & ~any_dying) | ~live.any()
    is_isolated = found & (jnp.abs(growth) > 0)
    attracts = found & are_falling & is_linear & ((is_isolated & (growth < 0)) | rests)
    return NearbyEquilibrium(root, growth, distance, attracts, is_isolated)


def root_near(residual: Residual, values: Values, live: Mask, span: WindowRange) -> tuple[Vector, Array]:
    """Newton's method y ← y − J⁻¹ f(y) from the span's end: the last iterate, and whether it has converged.

    It works in the densities themselves, not their logarithms, so that it can reach a root at which some are zero.
    """

    def step(old: _Newton) -> _Newton:
        f, J = residual.relative(old.y, values, live, span.scale)
        dy = jnp.where(norm(f) == 0, 0, solve(J, f))
        is_noise = jnp.all(jnp.abs(f) <= EPS * jnp.abs(J).sum(1)) & (norm(dy) < _WORST_NOISE)
        return _Newton(old.y - dy * span.scale, jnp.where(is_noise, 0, norm(dy)), old.steps + 1)

    first = _Newton(span.end, dy_norm=1.0, steps=0.0)
    last = loop(lambda newton: (newton.dy_norm > CONVERGED) & (newton.steps < _NEWTON_STEPS), step, first)
    return last.y, jnp.asarray(last.dy_norm <= CONVERGED)


class _LinearityScan(NamedTuple):
    s: Number  # the dying densities, as a share of their present sizes
    worst: Number  # the largest departure from linearity so far


def decays_linearly(residual: Residual, values: Values, root: Vector, y: Vector, dying: Mask, growth: Scalar) -> Array:
    """Whether the dying densities decay as the Jacobian J at `root` says, all the way from `y` down to zero.

    With v their part of `y`, |f(root + s v) / s − J v| / v must be small beside the rate `growth`. That is checked at
    every scale s ≤ 1, or a density could come to rest in between.
    """

    def f(x: Vector) -> Vector:
        return residual.system.change(x, values)

    _, Jv = jax.jvp(f, (root,), (jnp.where(dying, y, 0),))

    def check(scan: _LinearityScan) -> _LinearityScan:
        rates = f(jnp.where(dying, scan.s * y, root)) / scan.s
        departure = jnp.where(dying & (y > NEGLIGIBLE), jnp.abs(rates - Jv) / y, 0).max()
        return _LinearityScan(scan.s / _SIZE_RATIO, larger(departure, scan.worst))

    def unfinished(scan: _LinearityScan) -> Flag:
        return (scan.s * larger(y.max(), 1.0) > _SMALLEST_CHECKED) & dying.any()

    worst = loop(unfinished, check, _LinearityScan(s=1.0, worst=0.0)).worst
    return jnp.asarray(worst <= _TOLERATED_NONLINEARITY * jnp.abs(residual.system.growth_law.relative_change(growth)))


def is_event_between(system: Dynamical, values: Values, y0: Vector, y1: Vector) -> Flag:
    """Whether the way from one flattened state to another would set off a `js.when`."""
    crossings = []
    for event in system.equations.events:
        if isinstance(event, TracedWhen):
            before, after = (event.condition(jnp.zeros(()), system.equations.unflatten(y), values) for y in (y0, y1))
            crossings.append((before * after < 0) & ((after - before) * event.direction >= 0))
    return any_of(crossings)
