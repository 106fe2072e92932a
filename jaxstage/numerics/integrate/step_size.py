"""The choice of step sizes (Hairer, Nørsett and Wanner 1993, section II.4)."""

import jax
import jax.numpy as jnp

from ...model.equations import Parts
from ..trees import Number, clamped, larger, largest, smaller
from .control import NEGLIGIBLE_ERROR

# The next step aims this far under the size that would just pass, so that few are rejected.
_SAFETY = 0.85
# The error estimate is asymptotic, so one step may shrink or grow the next by no more than these factors.
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 6.0
# As a share of the time: 64 ulp, the least over which a step's stages still fall at distinct times.
_SHORTEST_STEP = 64 * 2.0**-52
# The first step is this share of the fastest turnover time, which in turn is at most this share of the span. Error
# control soon corrects a poor first step, so these only need to be on the safe side.
_CAUTION = 0.1
# Stands in for a span that has no end.
_LONGEST_SPAN = 1e6


def first_step(y: Parts, slope: Parts, span: Number) -> jax.Array:
    """A small part of the time in which the fastest state would change by its own size."""
    fastest_rate = largest(jnp.where(x != 0, jnp.abs(k / x), 0) for x, k in zip(y, slope))
    turnover_time = smaller(1 / fastest_rate, _CAUTION * smaller(span, _LONGEST_SPAN))
    return _CAUTION * jax.lax.stop_gradient(larger(turnover_time, NEGLIGIBLE_ERROR))


def timescale(first: jax.Array) -> jax.Array:
    """What stands in for the time in `shortest_step` while the time is near zero."""
    return _CAUTION * first


def shortest_step(t: jax.Array, timescale: Number) -> jax.Array:
    return _SHORTEST_STEP * larger(jnp.abs(t), timescale)


def next_step(h: jax.Array, error: jax.Array, order: int) -> jax.Array:
    """The step that would just pass, if `error` (1 is the limit) varies as h to the power `order`."""
    factor = clamped(_SAFETY / _root(error, order), _MOST_SHRINKING, _MOST_GROWTH)
    return jax.lax.stop_gradient(h * factor)


def _root(x: jax.Array, degree: int) -> jax.Array:
    """By square roots as far as they go, since they are much cheaper than a power."""
    while degree % 2 == 0:
        x, degree = jnp.sqrt(x), degree // 2
    return x if degree == 1 else x ** (1 / degree)
