"""The choice of step sizes (Hairer, Nørsett and Wanner 1993, section II.4)."""

import jax
import jax.numpy as jnp

from ...model.tracing import Parts
from ..arrays import Number, Scalar
from ..trees import clamped, larger, largest, smaller
from .control import NEGLIGIBLE_ERROR

# The next step aims this far under the size that would just pass, so that few are rejected. On ecological models
# 0.75 takes about a twentieth fewer tries than 0.85 for the same error, and a lower value gains no more.
_SAFETY = 0.75
# The error estimate is asymptotic, so one step may shrink or grow the next by no more than these factors.
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 6.0
# As a share of the time: 64 ulp, the least over which a step's stages still fall at distinct times.
_SHORTEST_STEP = 64 * 2.0**-52
# The first step is this share of the fastest turnover time, which in turn is at most this share of the span. Error
# control soon corrects a poor first step, so these only need to be on the safe side.
_CAUTION = 0.1
# Stands in for a span that has no end.
_LONGEST_SPAN = 1e6
# The float 1.0 as an integer, and the trailing bits that are dropped so that a product can do for a division.
_BITS_OF_ONE, _DROPPED_BITS = 0x3FF0_0000_0000_0000, 32


def first_step(y: Parts, slope: Parts, span: Number) -> Scalar:
    """h₀ = 0.1·min(|y/f|, 0.1·span): a small part of the time in which the fastest state changes by its own size."""
    fastest_rate = largest(jnp.where(x != 0, jnp.abs(k / x), 0) for x, k in zip(y, slope))
    turnover_time = smaller(1 / fastest_rate, _CAUTION * smaller(span, _LONGEST_SPAN))
    return _CAUTION * jax.lax.stop_gradient(larger(turnover_time, NEGLIGIBLE_ERROR))


def shortest_step(t: Scalar, first_step: Number) -> Scalar:
    """64ε·max(|t|, 0.1·h₀). While the time is near zero, the first step h₀ stands in for it."""
    return _SHORTEST_STEP * larger(jnp.abs(t), _CAUTION * first_step)


def next_step(h: Scalar, err: Scalar, order: int) -> Scalar:
    """h·clamp(0.75·err^(−1/order), 0.2, 6). The error `err` is in units of the tolerance, and is never NaN."""
    factor = _SAFETY * _inverse_root(jax.lax.stop_gradient(err), order)
    return jax.lax.stop_gradient(h * clamped(factor, _MOST_SHRINKING, _MOST_GROWTH))


def _inverse_root(x: Scalar, degree: int) -> Scalar:
    """x^(−1/degree) to within 9%, and exactly at x = 1. The next step waits for it, and a true power is slow.

    The bits of a float, read as an integer, are nearly a linear function of its logarithm.
    """
    leading_bits = jax.lax.bitcast_convert_type(x, jnp.int64) >> _DROPPED_BITS
    logarithm = leading_bits - (_BITS_OF_ONE >> _DROPPED_BITS)
    return jax.lax.bitcast_convert_type(_BITS_OF_ONE - logarithm * (2**_DROPPED_BITS // degree), jnp.float64)
