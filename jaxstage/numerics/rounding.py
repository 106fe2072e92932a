"""Judges whether rounding in a model's formula has spoilt an answer.

It is asked only of a model whose formula may cancel (see `model.rounding`). The rounding error is measured by what it
does to a step, a root or a derivative, so a spoilt term that is too small to matter is no failure.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..model.rounding import WORST_ERROR, doubts, unless_spoilt
from ..model.tracing import Parts
from .arrays import Array, Flag, Scalar
from .trees import TINY, any_of, larger, largest

# A derivative may be zero, so it is also measured against this share of the size at which it would matter.
MATTERS = 1e-3


def max_relative_error(errors: Any, sizes: Any) -> Scalar:
    """max(error / size) over all entries. A NaN is ignored here, and left for other checks."""
    shares = jax.tree.leaves(jax.tree.map(lambda error, size: error / (size + TINY), errors, sizes))
    return largest(jnp.where(share > 0, share, 0) for share in shares)


def derivative_scales(derivatives: Parts, states: Parts) -> Parts:
    """|yᵢ|·maxⱼ |δyⱼ/yⱼ| in each direction: the size of δyᵢ if it had the largest relative change of any state."""

    def relative(derivative: Array, x: Array) -> Array:
        ratios = jnp.where(x == 0, 0, jnp.abs(derivative / x))
        return ratios.reshape(*ratios.shape[: ratios.ndim - jnp.ndim(x)], -1).max(-1)

    greatest = reduce(larger, map(relative, derivatives, states))
    return tuple(greatest.reshape(greatest.shape + (1,) * jnp.ndim(x)) * jnp.abs(x) for x in states)


def unless_derivatives_spoilt(function: Callable[..., list[Parts]], *arguments: object) -> list[Parts]:
    """Its results, which are some quantities and then groups of their derivatives, with NaN for any that is spoilt."""
    quantities, *groups = function(*arguments)
    least = tuple(MATTERS * jnp.abs(x) for x in quantities)
    return unless_spoilt(function, *arguments, least=[least] * (1 + len(groups)))


def are_derivatives_inaccurate(
    slopes: Callable[[], dict[str, Array]], of: dict[str, Array], p: Float[Array, " p"]
) -> Flag:
    """Whether rounding has spoilt any ∂x/∂p, for the quantities x in `of`. A last axis runs over the entries of `p`."""
    found, errors = slopes(), doubts(slopes)
    derivatives, quantities = (tuple(each[name] for name in found) for each in (found, of))
    others = derivative_scales(tuple(jnp.moveaxis(x, -1, 0) for x in derivatives), quantities)
    units = 1 / larger(jnp.abs(p), 1.0)
    return any_of(
        errors[name]
        > WORST_ERROR * (jnp.abs(slope) + MATTERS * (jnp.moveaxis(floor, 0, -1) + jnp.abs(x)[..., None] * units))
        for name, slope, x, floor in zip(found, derivatives, quantities, others)
    )
