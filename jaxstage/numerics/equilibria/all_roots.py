"""Lists the equilibria of one member, face by face. A face is a set of entries that may be present alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ...status import NOT_FINITE, OK, SINGULAR, TOO_MANY
from ..streams import Stream
from ..trees import Array, Flag, Number, first_status, loop
from .deflation import separations
from .descent import descend
from .residual import Residual
from .roots import Root
from .steady import Equilibrium, describe
from .strategies import strategy_of
from .verification import is_at_rest, is_equilibrium, is_regular

# The slots for a face's roots. A root in the last one shows that there may be more than there is room for.
ROOTS_A_FACE = 8
# Finding all the roots takes more attempts than finding one, by about this factor.
_MORE_ATTEMPTS = 1.5
# Two roots closer than this, in relative terms, are one: it is ten times the move at which Newton stops.
_SAME_ROOT = 1e-7
# A singular root with a density under this share of its typical size is on its way to zero, and so belongs to a
# smaller face. At a double root Newton stalls at about √ulp.
_FADED = 1e-7


class Slot(NamedTuple):
    """An item of the stream."""

    present: Array  # the face
    position: Array  # among its slots


class Listed(NamedTuple):
    """A row of the stream."""

    found: Array
    y: Array
    equilibrium: Equilibrium


class _Progress(NamedTuple):
    known: jax.Array  # the roots on this face so far, and then rows of NaN
    attempts: Number  # made on this face
    status: jax.Array


class _Candidate(NamedTuple):
    attempts: Number
    y: jax.Array
    found: Flag
    regular: Flag


def _next_root(residual: Residual, values: Values, present: Array, known: jax.Array, attempts: Number) -> _Candidate:
    """Go on with the attempts on a face until one finds a root that is not `known`, or none is left."""
    system = residual.system
    budget = jnp.where(present.any(), math.ceil(_MORE_ATTEMPTS * system.root_attempts), 1)

    def attempt(last: _Candidate) -> _Candidate:
        end = descend(residual, values, present, last.attempts, known)
        distances = jnp.abs(separations(end.y, known, residual.scale(end.y, values))).max(1)
        is_new = end.converged & ~jnp.any(distances < _SAME_ROOT)
        faded = jnp.any(present & system.densities & (end.y < _FADED * residual.typical(values)))
        regular = is_regular(residual, values, present, end.y)
        is_true = regular | (~faded & is_at_rest(residual, values, present, end.y))
        found = is_new & is_equilibrium(residual, values, present, end.y) & is_true
        # A Newton attempt that succeeds is made again, now steered away from what it found.
        repeats = found & ~strategy_of(last.attempts).follows_flow
        return _Candidate(jnp.where(repeats, last.attempts, last.attempts + 1), end.y, found, regular)

    first = _Candidate(attempts, jnp.zeros(system.size), found=False, regular=True)
    return loop(lambda candidate: (candidate.attempts < budget) & ~candidate.found, attempt, first)


def all_roots(residual: Residual, values: Values) -> Stream:
    """An item is a `Slot`, and its row is that face's next root. The stream ends with the member's status."""
    system = residual.system
    no_roots = jnp.full((ROOTS_A_FACE, system.size), jnp.nan)

    def step(progress: _Progress, slot: Slot) -> tuple[_Progress, Listed]:
        is_new_face = slot.position == 0
        known = jnp.where(is_new_face, no_roots, progress.known)
        attempts = jnp.where(is_new_face, 0.0, progress.attempts)
        attempts, y, found, regular = _next_root(residual, values, slot.present, known, attempts)

        root_status = first_status((~regular, SINGULAR), (slot.position == ROOTS_A_FACE - 1, TOO_MANY))
        described, _ = describe(residual, values, Root(y, root_status))
        validity = system.validity(jnp.where(found, y, 0), values)
        status = first_status(
            (progress.status != OK, progress.status), (validity != OK, validity), (found, described.status)
        )
        is_its_row = np.arange(ROOTS_A_FACE) == slot.position
        known = jnp.where(found & is_its_row[:, None], y, known)
        return _Progress(known, attempts, status), Listed(found, y, described)

    validity = system.validity(jnp.zeros(system.size), values)
    status = first_status((validity != OK, validity), (~residual.is_defined(values), NOT_FINITE))
    return Stream(_Progress(no_roots, 0.0, status), step, lambda progress: progress.status)
