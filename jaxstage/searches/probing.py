"""Evaluates a model at scattered states, from which its structure is learnt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..engine import Batch, Kernel, on_host, take
from ..model.tracing import Values
from ..numerics.arrays import Vector
from ..numerics.equilibria.residual import Residual, Steady
from ..numerics.streams import Stream
from . import blocks

# The probes of a slice of members hold about this many numbers, so that a large model's take little memory.
_NUMBERS_A_SLICE = 4_000_000


class Probes(NamedTuple):
    """Each row is a state: the member's typical one times `factors`, plus `offsets`."""

    factors: np.ndarray
    offsets: np.ndarray


def _changes(system: Steady, values: Values) -> Stream:
    typical = Residual(system).typical(values)

    def step(carry: float, probe: Probes) -> tuple[float, Vector]:
        return carry, system.change(typical * probe.factors + probe.offsets, values)

    return Stream(0.0, step, lambda carry: carry)


def _slopes(system: Steady, values: Values) -> Stream:
    typical = Residual(system).typical(values)

    def step(carry: float, factors: jax.Array) -> tuple[float, jax.Array]:
        y = typical * factors
        return carry, jax.jvp(lambda x: system.change(x, values), (y,), (y,))[1]

    return Stream(0.0, step, lambda carry: carry)


def changes_at(system: Steady, values: Batch, factors: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
    """By member, probe and entry."""
    return _rows(_changes, system, values, Probes(factors, np.zeros_like(factors) if offsets is None else offsets))


def slopes_at(system: Steady, values: Batch, factors: np.ndarray) -> np.ndarray:
    """The derivatives of those changes, as each state grows in proportion."""
    return _rows(_slopes, system, values, factors)


def _rows(function: Callable[..., Stream], system: Steady, values: Batch, items: object) -> np.ndarray:
    kernel = Kernel(function, (system,), blocks.of(system, blocks.ALL_ROOTS))
    return on_host()(kernel, values, items=items)[1]


def member_count(values: Batch) -> int:
    return max(map(len, values.values()), default=1)


def slices(values: Batch, numbers_a_member: int) -> Iterator[Batch]:
    count, length = member_count(values), max(1, _NUMBERS_A_SLICE // numbers_a_member)
    for first in range(0, count, length):
        yield values if length >= count else take(values, np.arange(first, min(first + length, count)))
