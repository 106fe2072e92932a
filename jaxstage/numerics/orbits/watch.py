"""Follows a member for one window, and says whether it has settled, seems to cycle, or grows without bound."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ...status import OK, UNDERFLOW
from ..equilibria.residual import Residual
from ..equilibria.stability import linearisation
from ..integrate.control import Control
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..linalg import inverse, norm
from ..trees import Array, Number, larger, loop, smaller
from .returns import Return
from .settling import NearbyEquilibrium, Span, nearby_equilibrium
from .window import GONE, RARE, Window

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# Times the largest initial value, or 1. No population in any unit changes by so much.
UNBOUNDED = 1e30
# Growth in finite time fails the integrator sooner. It is believed only beyond this share of the bound.
_BLOWN_UP = 1e-22
# A window this near an equilibrium that attracts, in relative terms, has arrived: the linearisation surely holds.
_ARRIVED = 1e-5
# One this near has too, if it has come closer at no less than this share of the rate that the eigenvalues predict.
_NEAR, _SHARE_OF_RATE = 1e-2, 0.5
# Gaps are divided by the amplitude, so it is never less than rounding error. Rare entries count as having the first.
_RARE_AMPLITUDE, _LEAST_AMPLITUDE = 1e-9, 1e-12
# Near any equilibrium stability limits the step. Only with this ratio between the fastest rate and the
# slowest is a member stiff.
_STIFF_SPREAD = 1e3


class Report(NamedTuple):
    """What one window showed."""

    window: Window
    status: Array
    elapsed: Array
    stiff: Array
    unbounded: Array
    settled: Array  # whether it has reached the equilibrium that the next four describe
    equilibrium: Array
    attracts: Array
    growth: Array
    reported: Parts
    closest_return: Return


class _Progress(NamedTuple):
    point: Point
    low: Array
    high: Array
    closest_return: Return
    steps: Number


def watch(
    system: StageSystem,
    stepper: Stepper,
    residual: Residual,
    control: Control,
    values: Values,
    last: Window,
    steps: jax.Array,
) -> Report:
    """Go on from the `last` window for so many steps, or until the time `control.end`."""
    integrator = system.integrator(system.dynamics(values), control, stepper)
    start = integrator.start(system.equations.unflatten(last.y), last.h)
    rare = system.recurrence.recent_size(last) < RARE * last.peak
    section = system.recurrence.section(system, start, last.peak, rare, last.amplitude)
    bound = UNBOUNDED * larger(residual.typical(values).max(), 1.0)

    def unfinished(now: _Progress) -> jax.Array:
        within_budget = (now.steps < steps) & (now.point.t < control.end)
        return within_budget & (now.point.status == OK) & (norm(now.high - now.low) < bound)

    def step(now: _Progress) -> _Progress:
        point = integrator.step(now.point, control.end)
        y = system.equations.flatten(point.y)
        closest_return = section.update(now.closest_return, now.point, point)
        return _Progress(point, smaller(y, now.low), larger(y, now.high), closest_return, now.steps + 1)

    first = _Progress(start, last.y, last.y, Return.none(system.size), 0.0)
    end, low, high, closest_return, _ = loop(unfinished, step, first)
    y = system.equations.flatten(end.y)
    size = larger(jnp.abs(low), jnp.abs(high))
    peak = larger(size, last.peak)
    scale = jnp.where(system.densities, size, peak) + GONE
    amplitude = jnp.where(size < RARE * peak, _RARE_AMPLITUDE, (high - low) / scale).max() + _LEAST_AMPLITUDE

    nearby = nearby_equilibrium(residual, values, Span(last.y, y, low, high, scale))
    settled = _has_settled(nearby, last)
    predicted_distance = nearby.distance * jnp.exp(nearby.growth * end.t * _SHARE_OF_RATE)
    status = end.status
    if not integrator.flags_underflow:
        # A density that became exactly zero has underflowed, if it could grow again from any positive size.
        lost = system.densities & (high == 0) & (peak > 0)
        could_return = lost.any() & (system.spectrum(residual, nearby.y, values, lost).growth > 0)
        status = jnp.where(settled & could_return, UNDERFLOW, status)

    blown_up = integrator.is_blowing_up(end) & (size.max() > _BLOWN_UP * bound)
    return Report(
        window=Window(y, end.h, low, size, peak, amplitude, jnp.where(nearby.attracts, predicted_distance, 0)),
        status=status,
        elapsed=end.t,
        stiff=integrator.is_limited_by_stability(end) & _has_wide_timescales(residual, y, values),
        unbounded=(norm(high - low) >= bound) | blown_up,
        settled=settled & (status == OK),
        equilibrium=nearby.y,
        attracts=nearby.attracts,
        growth=nearby.growth,
        reported=system.observe(nearby.y, values),
        closest_return=closest_return,
    )


def _has_settled(nearby: NearbyEquilibrium, last: Window) -> jax.Array:
    as_predicted = (nearby.distance < _NEAR) & (nearby.distance < last.predicted_distance)
    return nearby.attracts & ((nearby.distance < _ARRIVED) | as_predicted)


def _has_wide_timescales(residual: Residual, y: jax.Array, values: Values) -> jax.Array:
    """By the condition number, since the slow mode need not belong to any one state."""
    matrix = linearisation(residual, y, values)
    fastest_rate, slowest_time = (jnp.abs(x).sum(1).max() for x in (matrix, inverse(matrix)))
    return ~(fastest_rate * slowest_time < _STIFF_SPREAD)
