"""Checks that a model has the period that it declares.

Each function of the time is compared with itself some periods later, at scattered times and states. The comparison is
with periods both near and far, so that a trend, or a change in one year, shows too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.drivers import repeats_in
from ...model.traced_resets import TracedEvery
from ...model.tracing import Values
from ..arrays import Array, Number, Scalar, Vector, Verdict
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..trees import TINY, any_of, loop
from .season import season_of

# Summed over the samples, a function may differ from itself by this share: the rounding of a time a thousand periods
# on, times a steep season's slope. A period that is wrong by 1e-9 of itself is noticed.
_REPEATS = 1e-8
# An interval divides the period if their ratio is within some ulp of a whole number, as 1 / (1 / 3) is. The integrator
# counts an event that near a period's end as part of that period.
_DIVIDES = 4 * 2.0**-52
# The later period is up to 2¹⁰ on, with each power of two as likely as the others.
_DOUBLINGS = 10
# Irrational, so that successive samples fill the period, and the periods that follow, evenly and independently.
_TIME_STRIDE, _SHIFT_STRIDE = (5**0.5 - 1) / 2, 2**0.5 - 1
# States are scattered by up to e³ about their typical sizes, which reaches both sides of most thresholds.
_SCATTER = 3
# The times that each state has in `momentary_changes`. Over a dozen states, a window of a day in a year is likely met.
_MOMENTS = 32


class Repetition(NamedTuple):
    """Whether each part of a model repeats."""

    rates: Array
    events: tuple[Array, ...]


class _Sums(NamedTuple):
    samples: Number
    differences: Vector
    sizes: Vector


def repetition(system: Dynamical, samples: int, values: Values) -> Repetition:
    """Of the model in its own time."""
    equations, axis = system.equations, system.equations.axis
    season, typical = season_of(equations, values), Residual(system).typical(values)
    strides = np.sqrt(np.arange(equations.size) * 4.0 + 3)

    def repeats(function: Callable[..., object]) -> Array:
        def evaluated(t: Scalar, y: Vector) -> Array:
            parts = jax.tree.leaves(function(t, equations.unflatten(y), equations.parameters(values)))
            return equations.flatten(tuple(parts))

        def sample(sums: _Sums) -> _Sums:
            count = sums.samples + 1
            y = typical * jnp.exp(_SCATTER * jnp.sin(count * strides))
            t = axis.floor(season.start + season.length * (count * _TIME_STRIDE % 1), jnp)
            shift = season.length * jnp.floor(2 ** (_DOUBLINGS * (count * _SHIFT_STRIDE % 1)))
            now, later = evaluated(t, y), evaluated(t + shift, y)
            counts = jnp.isfinite(now)
            difference, size = (jnp.where(counts, jnp.abs(x), 0) for x in (later - now, now))
            return _Sums(count, sums.differences + difference, sums.sizes + size)

        zeros = jnp.zeros(jax.eval_shape(evaluated, season.start, typical).shape)
        sums = loop(lambda sums: sums.samples < samples, sample, _Sums(0.0, zeros, zeros))
        return jnp.all(sums.differences <= _REPEATS * sums.sizes + TINY)

    events = []
    for event in equations.events:
        holds: Array = jnp.asarray(True)
        if isinstance(event, TracedEvery):
            ratio = season.length / event.interval(values)
            holds = (ratio > 0) & (jnp.abs(ratio - jnp.round(ratio)) <= _DIVIDES * ratio)
        for function in event.traced:
            holds &= repeats(function) if function.uses(0) else True
        events.append(holds)
    has_length = (season.length > 0) & (season.length < jnp.inf) & (axis.floor(season.length, jnp) == season.length)
    for driver in equations.definition.drivers.values():
        has_length &= repeats_in(driver, season.length)
    return Repetition(has_length & (equations.autonomous or repeats(equations.traced_rates)), tuple(events))


def is_unforced(system: Dynamical, samples: int, values: Values) -> Verdict:
    """Whether the time makes no difference at these values, as where the seasons have an amplitude of zero."""
    equations, season, typical = system.equations, season_of(system.equations, values), Residual(system).typical(values)
    strides = np.sqrt(np.arange(equations.size) * 4.0 + 3)

    def sample(count: Scalar, so_far: Array) -> Array:
        y = equations.unflatten(typical * jnp.exp(_SCATTER * jnp.sin(count * strides)))
        t = equations.axis.floor(season.start + season.length * (count * _TIME_STRIDE % 1), jnp)
        pairs = [(system.rates(t, y, values), system.rates(season.start, y, values))]
        pairs += [(event.reset(t, y, values), y) for event in equations.events if event.depends_on_time]
        return so_far & ~any_of(equations.flatten(a) != equations.flatten(b) for a, b in pairs)

    return jax.lax.fori_loop(0, samples, sample, jnp.asarray(True))


def momentary_changes(system: Dynamical, y: Vector, values: Values) -> Vector:
    """A mixture of the changes that the rates at several times, and the events, make to the state `y`.

    Each state has other times and weights, so over many states only a total that all of them conserve is unchanged.
    """
    equations, season = system.equations, season_of(system.equations, values)
    parts, seed = equations.unflatten(y), jax.lax.stop_gradient(jnp.log(jnp.abs(y) + TINY).sum())

    def add_rates(number: Scalar, total: Vector) -> Array:
        t = season.start + season.length * ((seed + number / _MOMENTS) % 1)
        rates = equations.flatten(system.field(equations.axis.floor(t, jnp), parts, values))
        return total + system.growth_law.change(y, rates) * jnp.sin(seed * (number + 1))

    total = jax.lax.fori_loop(0, _MOMENTS, add_rates, jnp.zeros_like(y)) * (season.length / _MOMENTS)
    for number, event in enumerate(equations.events, 1):
        t = event.first(values) if isinstance(event, TracedEvery) else season.start
        total += (equations.flatten(event.reset(t, parts, values)) - y) * jnp.cos(seed * number)
    return total
