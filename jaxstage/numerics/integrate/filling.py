"""Stages that begin to fill: at the start, after an event or a switch, or at a kink.

The k-th stage down a chain fills as t^k. Beyond the stepper's order no first step has a small relative error, and later
steps can be only a fraction of t, so sixteen decades of time would take some two hundred steps. Yet an error made early
is soon diluted: what the stage holds at time t is a share (t/T)^k of what it holds at T. So for a brief time after
such a start, a density's error is also relative to a floor.
"""

from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp

from ..arrays import Array, Flag, Number, Scalar
from ..trees import smaller

# As a share of the least density that is there at the start: its rounding error. So the floor loosens the control of
# no such density, nor of any stage that has filled to a size that could be added to one.
_FLOOR = 1e-16
# The floor ends by this share of the time until the next output. An error is then diluted by 100^k or more, and the
# stepper has none to speak of unless k is near its order.
_OUTPUT_FRACTION = 1e-2


def floor_from(densities: tuple[Array, ...]) -> Scalar:
    """10⁻¹⁶·min{x : x > 0} of the densities at the start. It is zero if none is positive: then there is no scale."""
    minima = (jnp.min(jnp.where(x > 0, x, jnp.inf)) for x in densities)
    least: Scalar = reduce(smaller, minima, cast(Scalar, jnp.asarray(jnp.inf)))
    return jax.lax.stop_gradient(jnp.where(least < jnp.inf, _FLOOR * least, 0))


def floor_for_step(floor: Number, elapsed: Number, first_step: Number, time_to_output: Number) -> Scalar:
    """The floor for a step that ends `elapsed` after the start. The next output is `time_to_output` after the start.

    The floor also ends with the first step that was tried, within which no source of the empty stages changes much.
    """
    return jnp.where(elapsed <= smaller(first_step, _OUTPUT_FRACTION * time_to_output), floor, 0)


def is_over(elapsed: Number, time_to_output: Number) -> Flag:
    """Whether no later step has the floor, on the way to an output that is `time_to_output` after the start."""
    return elapsed >= _OUTPUT_FRACTION * time_to_output
