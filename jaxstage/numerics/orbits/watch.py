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
from ..integrate.dynamics import Field
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..linalg import inverse, norm
from ..trees import Array, Flag, Number, choose, larger, loop, smaller
from . import collapse
from .returns import Return
from .settling import ARRIVED, NearbyEquilibrium, Span, is_event_between, nearby_equilibrium
from .sliding import rest_on_threshold
from .window import GONE, RARE, Window

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# Times the largest initial value, or 1. No population in any unit changes by so much.
UNBOUNDED = 1e30
# Growth in finite time fails the integrator sooner. It is believed only beyond this share of the bound.
_BLOWN_UP = 1e-22
# A window this near an equilibrium that attracts has arrived, if it has come closer at no less than this share of the
# rate that the eigenvalues predict.
_NEAR, _SHARE_OF_RATE = 1e-2, 0.5
# Gaps are divided by the amplitude, so it is never less than rounding error. Rare entries count as having the first.
_RARE_AMPLITUDE, _LEAST_AMPLITUDE = 1e-9, 1e-12
# Near any equilibrium stability limits the step. Only with this ratio between the fastest rate and the
# slowest is a member stiff.
_STIFF_SPREAD = 1e3
# Steps end at events and switches, where no section can be laid. So a window goes on for this share of its longest
# step, which is not round, and so leads to no other.
_PAST_JUMPS = 0.382


class Report(NamedTuple):
    """What one window showed."""

    window: Window
    status: Array
    elapsed: Array
    stiff: Array
    unbounded: Array
    settled: Array  # whether it has reached the equilibrium that the next five describe
    equilibrium: Array
    attracts: Array
    is_isolated: Array
    growth: Array
    reported: Parts
    closest_return: Return
    may_collapse: Array  # see `collapse`


class _Progress(NamedTuple):
    point: Point
    low: Array
    high: Array
    closest_return: Return
    steps: Number
    longest_step: Number
    stop: Number  # the time at which the window is to end, at the latest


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
    has_jumps = integrator.dynamics.hybrid is not None
    most_steps = 2 * steps if has_jumps else steps
    bound = UNBOUNDED * larger(residual.typical(values).max(), 1.0)

    def unfinished(now: _Progress) -> jax.Array:
        within_budget = (now.steps < most_steps) & (now.point.t < now.stop)
        return within_budget & (now.point.status == OK) & (norm(now.high - now.low) < bound)

    def step(now: _Progress) -> _Progress:
        point = integrator.step(now.point, now.stop)
        arrival, y = integrator.before_events(point), system.equations.flatten(point.y)
        closest_return = section.update(now.closest_return, now.point, arrival)
        after = _Progress(point, smaller(y, now.low), larger(y, now.high), closest_return, now.steps + 1, *now[-2:])
        if not has_jumps:
            return after
        y, longest = system.equations.flatten(arrival.y), larger(point.t - now.point.t, now.longest_step)
        stop = jnp.where(after.steps == steps, smaller(point.t + _PAST_JUMPS * longest, now.stop), now.stop)
        return after._replace(low=smaller(y, after.low), high=larger(y, after.high), longest_step=longest, stop=stop)

    first = _Progress(start, last.y, last.y, Return.none(system.size), 0.0, 0.0, control.end)
    end, low, high, closest_return, *_ = loop(unfinished, step, first)
    y = system.equations.flatten(end.y)
    size = larger(jnp.abs(low), jnp.abs(high))
    peak = larger(size, last.peak)
    scale = jnp.where(system.densities, size, peak) + GONE
    amplitude = jnp.where(size < RARE * peak, _RARE_AMPLITUDE, (high - low) / scale).max() + _LEAST_AMPLITUDE

    span = Span(last.y, y, low, high, scale)
    nearby = nearby_equilibrium(residual, values, span)
    if (slide := integrator.slide(end)) is not None:
        nearby = _unless_sliding(nearby, system, *slide, span, peak)
    if has_jumps:
        nearby = nearby._replace(attracts=nearby.attracts & ~is_event_between(system, values, y, nearby.y))
    settled = _has_settled(nearby, last)
    predicted_distance = nearby.distance * jnp.exp(nearby.growth * end.t * _SHARE_OF_RATE)
    status = end.status
    if not integrator.flags_underflow:
        # A density that became exactly zero has underflowed, if it could grow again from any positive size.
        lost = system.densities & (high == 0) & (peak > 0)
        could_return = lost.any() & (system.spectrum(residual, nearby.y, values, lost).growth > 0)
        status = jnp.where(settled & could_return, UNDERFLOW, status)

    blown_up = integrator.is_blowing_up(end) & (size.max() > _BLOWN_UP * bound)
    window = Window(y, end.h, low, size, peak, amplitude, jnp.where(nearby.attracts, predicted_distance, 0))
    return Report(
        window=window,
        status=status,
        elapsed=end.t,
        stiff=integrator.is_limited_by_stability(end) & _has_wide_timescales(residual, y, values),
        unbounded=(norm(high - low) >= bound) | blown_up,
        settled=settled & (status == OK),
        equilibrium=nearby.y,
        attracts=nearby.attracts,
        is_isolated=nearby.is_isolated,
        growth=nearby.growth,
        reported=system.observe(nearby.y, values),
        closest_return=closest_return,
        may_collapse=collapse.is_suspected(residual, values, window),
    )


def _unless_sliding(
    nearby: NearbyEquilibrium, system: StageSystem, is_sliding: Flag, field: Field, span: Span, peak: jax.Array
) -> NearbyEquilibrium:
    """A rest on a threshold is reached in a finite time from either side, and so has no `growth`."""

    def rates(y: jax.Array) -> jax.Array:
        return system.equations.flatten(field(jnp.zeros(()), system.equations.unflatten(y)))

    rest = rest_on_threshold(rates, system.densities, span, peak)
    on_threshold = NearbyEquilibrium(rest.y, jnp.full((), jnp.nan), jnp.zeros(()), rest.is_reached, jnp.ones((), bool))
    return choose(is_sliding, on_threshold, nearby)


def _has_settled(nearby: NearbyEquilibrium, last: Window) -> jax.Array:
    as_predicted = (nearby.distance < _NEAR) & (nearby.distance < last.predicted_distance)
    return nearby.attracts & ((nearby.distance < ARRIVED) | as_predicted)


def _has_wide_timescales(residual: Residual, y: jax.Array, values: Values) -> jax.Array:
    """By the condition number, since the slow mode need not belong to any one state."""
    matrix = linearisation(residual, y, values)
    fastest_rate, slowest_time = (jnp.abs(x).sum(1).max() for x in (matrix, inverse(matrix)))
    return ~(fastest_rate * slowest_time < _STIFF_SPREAD)
