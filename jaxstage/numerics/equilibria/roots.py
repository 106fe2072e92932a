"""Finds one equilibrium with no first guess, by attempts that take each strategy in turn."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ...model.tracing import Values
from ...status import INACCURATE, NOT_FINITE, NOT_FOUND, OK, SINGULAR
from ..arrays import Array, Flag, Mask, Number, Vector
from ..trees import choose, first_status, loop
from .descent import descend
from .residual import Residual
from .root_rounding import is_root_spoilt
from .verification import is_equilibrium, is_regular

# What an attempt has found, from the worst to the best.
_NOTHING, _SADDLE, _WANTED = 0.0, 1.0, 2.0
# An initial state this near a saddle, in relative terms, was put there on purpose, typed to three digits or more.
_AT_START = 1e-3


class Root(NamedTuple):
    y: Vector
    status: Int[Array, ""]


class _Search(NamedTuple):
    attempts: Number  # made so far
    best: Vector
    rank: Number  # of `best`: _NOTHING, _SADDLE or _WANTED


def find_root(residual: Residual, values: Values, present: Mask) -> Root:
    """A root whose `present` densities are positive. It is a saddle only if it is the start or the only one."""
    system = residual.system
    initial = system.initial(values)
    present = present & ~np.isin(np.arange(system.size), residual.emptied)

    def unfinished(search: _Search) -> Flag:
        return (search.attempts < system.root_attempts) & (search.rank < _WANTED)

    def attempt(search: _Search) -> _Search:
        end = descend(residual, values, present, search.attempts)
        found = end.converged & is_equilibrium(residual, values, present, end.y)
        at_start = jnp.all(~present | (jnp.abs(end.y - initial) <= _AT_START * residual.scale(end.y, values)))
        rank: Number = jnp.where(found, jnp.where(end.is_saddle & ~at_start, _SADDLE, _WANTED), _NOTHING)
        best, rank = choose(rank > search.rank, (end.y, rank), (search.best, search.rank))
        return _Search(search.attempts + 1, best, rank)

    _, y, rank = loop(unfinished, attempt, _Search(0.0, initial, _NOTHING))
    validity = system.validity(jnp.where(rank > _NOTHING, y, 0), values)
    status = first_status(
        (validity != OK, validity),
        (rank == _NOTHING, jnp.where(residual.is_defined(values), NOT_FOUND, NOT_FINITE)),
        (is_root_spoilt(residual, values, present, y), INACCURATE),
        (~is_regular(residual, values, present, y), SINGULAR),
    )
    return Root(y, status)
