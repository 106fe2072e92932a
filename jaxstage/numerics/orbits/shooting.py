"""The detector of cycles: single shooting, which is Newton's method on the return map, and Floquet multipliers.

Densities move in their logarithms, so that a cycle with a deep trough is solved as well as any other.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ...status import OK
from ..equilibria.residual import Residual
from ..integrate.control import Control
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..linalg import diagonal_matrix, eigenvalues, norm, restricted, solve
from ..trees import Array, Flag, Number, larger, loop
from .recurrence import ReturnMap
from .returns import Return
from .variational import variational_dynamics
from .window import GONE, Window

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# From a near return Newton needs three or four laps. If it needs more than this, the trajectory is not near a cycle.
_MOST_LAPS = 7
# A small cycle needs a tolerance in proportion to its amplitude, but none can be under some dozens of ulp.
TIGHTEST_RTOL = 1e-14
# A return within this share of the period shows that the lap went round the cycle twice or more.
_EARLY = 0.75
# Newton is lost if it would move an entry by this share of the amplitude on average, or the period by this share.
_LOST = 0.3
# The period has converged after it changes by this share. Beside a saddle it may change much where nothing else does.
_PERIOD_SETTLED = 3e-4
# A move this many times the gap means a multiplier very near 1: the cycle is one of a neutral family.
_NEUTRAL_GAIN = 1e3
# Sliding along the tangent leaves a gap of about slide² / amplitude, which is allowed for with this margin.
_CURVATURE_MARGIN = 10
# The trajectory is bound for the cycle only if the return map is close to linear between them. So the cycle must be
# within the first share of the amplitude, and Newton's first step must miss it by under the second share of the way,
# or by under the third of the amplitude, which is what a section's blur explains.
_FARTHEST, _TOLERATED_MISS, _HARMLESS_MISS = 0.3, 0.25, 1e-4
# The cycle must span this share of the amplitude, and more than rounding error. Otherwise Newton has shrunk a spiral
# onto its equilibrium.
_LEAST_REACH, _NO_REACH = 0.1, 1e-9
# A trajectory this near the cycle is on it already. It then stays with multipliers that are 1 within their error, as
# Lotka and Volterra's are. Any other cycle must attract.
_ON_IT, _NEUTRAL_MULTIPLIER, _ATTRACTING_MULTIPLIER = 1e-6, 1 + 1e-5, 1 - 1e-6


class Cycle(NamedTuple):
    confirmed: Array
    y: Array  # a point on it
    period: Array
    period_error: Array  # about what the error of a step does to it
    lyapunov: Array
    distance: Array  # from the trajectory to that point, in units of the amplitude
    early_return: Return  # the closest within the period, which shows a shorter one


class _Lap(NamedTuple):
    point: Point
    early_return: Return
    reach: Number  # how far the orbit has gone from its start


class _Shot(NamedTuple):
    """An iterate of Newton's method, and what the lap before it showed."""

    y: Array
    period: jax.Array
    first_iterate: Array
    monodromy: jax.Array
    period_error: Number
    early_return: Return
    reach: Number
    laps: Number
    converged: Flag


class _Shooting:
    def __init__(
        self, system: StageSystem, stepper: Stepper, residual: Residual, control: Control, values: Values, near: Window
    ) -> None:
        self.system = system
        self.residual = residual
        self.values = values
        self.near = near
        self.present = (near.y != 0) | ~system.densities  # on the cycle
        self.live = (near.high > 0) | ~system.densities  # on the trajectory, and so able to invade the cycle
        self.logarithmic = self.present & system.densities
        self.amplitude = jnp.minimum(near.amplitude, 1)
        control = control._replace(rtol=larger(control.rtol * self.amplitude, TIGHTEST_RTOL))
        self.noise = system.recurrence.noise(control.rtol)
        self.integrator = system.integrator(variational_dynamics(system, values), control, stepper)

    def scale(self, y: Array) -> jax.Array:
        return jnp.where(self.logarithmic, y, jnp.where(self.near.peak > 0, self.near.peak, 1))

    def _states(self, point: Point) -> jax.Array:
        return self.system.equations.flatten(self.integrator.dynamics.states(point.y))

    def _lap(self, y: Array, period: jax.Array) -> _Lap:
        """Follow the orbit from `y`, with a tangent for each live entry."""
        system, near = self.system, self.near
        tangents = system.equations.unflatten(diagonal_matrix(self.scale(y) * self.live))
        start = self.integrator.start(system.equations.unflatten(y) + tangents, near.h)
        section = system.recurrence.section(system, start, near.peak, jnp.zeros(system.size, bool), self.amplitude)
        sizes = jnp.where(self.live, jnp.where(system.densities, near.high, near.peak), 1) + GONE

        def step(lap: _Lap) -> _Lap:
            point = self.integrator.step(lap.point, period)
            arrival = self.integrator.before_events(point)
            early_return = section.update(lap.early_return, lap.point, arrival, before=_EARLY * period)
            return _Lap(point, early_return, larger(norm((self._states(arrival) - y) / sizes), lap.reach))

        first = _Lap(start, Return.none(system.size), 0.0)
        return loop(lambda lap: (lap.point.t < period) & (lap.point.status == OK), step, first)

    def _return_map(self, start: Array, end: Point) -> ReturnMap:
        dynamics, flatten = self.integrator.dynamics, self.system.equations.flatten
        y = self._states(end)
        weight = 1 / self.scale(y)
        gap = jnp.where(self.logarithmic, jnp.log(y / start), (y - start) * weight)
        monodromy = jax.vmap(flatten)(dynamics.tangents(end.y)).T * weight[:, None]
        if self.residual.redundant:
            # Each conserved total has a multiplier of 1. Move it to 0, and pull the total to its initial value.
            reading, spreading, _ = self.residual.projection(start, self.values)
            scale = self.scale(start)
            monodromy = monodromy - (spreading / scale[:, None]) @ (reading * scale)
            gap = gap - spreading @ (reading @ (start - self.system.initial(self.values))) / scale
        velocity = flatten(dynamics.states(end.slope)) * weight if end.slope else jnp.zeros(0)
        return self.system.recurrence.return_map(gap, monodromy, velocity)

    def shoot(self, old: _Shot) -> _Shot:
        """One lap, and one step of Newton's method."""
        size, amplitude = self.system.size, self.amplitude
        lap = self._lap(old.y, old.period)
        return_map = self._return_map(old.y, lap.point)
        gap = norm(return_map.gap)
        move = solve(restricted(np.eye(size) - return_map.monodromy, self.present, 1.0), return_map.gap)

        # Among neutral cycles Newton's step means nothing, so a gap that the period's error explains is left alone.
        explained = gap < self.noise + _CURVATURE_MARGIN * return_map.slide**2 / amplitude
        is_neutral = explained & ~(norm(move) < _NEUTRAL_GAIN * gap)
        move = jnp.where(is_neutral | (gap == 0), 0, move)
        excess = return_map.period_excess(move)
        y = jnp.where(self.logarithmic, old.y * jnp.exp(move), old.y + move * self.scale(old.y))

        tolerance = self.system.recurrence.shooting_tolerance * amplitude
        converged = (norm(move) < tolerance) & (return_map.slide < tolerance) & (~is_neutral | (gap < self.noise))
        converged &= jnp.abs(excess) < _PERIOD_SETTLED * old.period
        modest = (norm(move) < _LOST * size * amplitude) & (jnp.abs(excess) < _LOST * old.period)
        absent_filled = jnp.any(~self.present & (self._states(lap.point) != 0))
        lost = (lap.point.status != OK) | ~modest | absent_filled
        return _Shot(
            y=y,
            period=old.period - excess,
            first_iterate=jnp.where(old.laps == 0, y, old.first_iterate),
            monodromy=return_map.monodromy,
            period_error=return_map.period_spread * self.integrator.control.rtol,
            early_return=lap.early_return,
            reach=lap.reach,
            laps=jnp.where(lost, _MOST_LAPS, old.laps + 1),
            converged=converged & ~lost,
        )

    def verdict(self, last: _Shot) -> Cycle:
        """Whether the cycle is stable, and is the one that the trajectory is bound for."""

        def distance_from(y: Array) -> jax.Array:
            return norm((last.y - y) / self.scale(last.y)) / self.amplitude

        distance, first_miss = distance_from(self.near.y), distance_from(last.first_iterate)
        is_bound = (distance < _FARTHEST) & (first_miss < _TOLERATED_MISS * distance + _HARMLESS_MISS)
        moves = last.reach > _LEAST_REACH * self.amplitude + _NO_REACH
        multiplier = jnp.abs(eigenvalues(restricted(last.monodromy, self.live, 0.0))).max()
        is_stable = multiplier < jnp.where(distance < _ON_IT, _NEUTRAL_MULTIPLIER, _ATTRACTING_MULTIPLIER)
        lyapunov = jnp.asarray(self.system.recurrence.cycle_exponent(multiplier, last.period), float)
        confirmed = last.converged & is_bound & moves & is_stable
        return Cycle(
            confirmed, last.y, last.period, jnp.asarray(last.period_error), lyapunov, distance, last.early_return
        )


def confirm_cycle(
    system: StageSystem,
    stepper: Stepper,
    residual: Residual,
    control: Control,
    values: Values,
    near: Window,
    period: jax.Array,
) -> Cycle:
    """Solve for a cycle of about that period close to `near.y`, in which any fading entries have been set to zero."""
    shooting = _Shooting(system, stepper, residual, control, values, near)
    size = system.size
    first = _Shot(near.y, period, near.y, jnp.zeros((size, size)), 0.0, Return.none(size), 0.0, 0.0, False)
    return shooting.verdict(loop(lambda shot: ~shot.converged & (shot.laps < _MOST_LAPS), shooting.shoot, first))
