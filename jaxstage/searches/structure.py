"""Learns a model's structure by evaluating it at scattered states: its conserved totals, and what can be absent."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..engine import Batch, Kernel, Runner
from ..model.equations import Values
from ..numerics.equilibria.conserved import probes
from ..numerics.equilibria.residual import Residual
from ..numerics.trees import TINY

if TYPE_CHECKING:
    from ..systems.protocol import System

# A verb learns from no more members than this, so one block holds them all.
_EXAMPLES = 8
# In equilibrated changes, a pivot this small is some hundreds of ulp: that entry's change follows from the others'.
_DEPENDENT = 1e-13
# Rank is judged only with this many more finite probes than entries, so that chance cannot make up a dependence.
_SPARE_PROBES = 2
# Rows and then columns are scaled to 1 this many times, which is enough for the units of either not to matter.
_EQUILIBRATIONS = 2
# Ten species that can each live alone. Every face is searched for every member, so more would take too long.
_MOST_FACES = 1024
# A nudge is a share of a value and a little besides, so that it moves a zero too.
_NUDGE_FACTOR, _NUDGE_OFFSET = 1.01, 1e-3


def _changes(system: System, values: Values, factors: jax.Array) -> jax.Array:
    typical = Residual(system).typical(values)
    return jax.vmap(lambda factor: system.change(typical * factor, values))(factors)


def _probe(system: System, examples: Batch, present: np.ndarray | bool = True) -> np.ndarray:
    """Changes by example, probe and entry, at states in which only the `present` entries are not zero."""
    factors = probes(system.size) * present
    with jax.ensure_compile_time_eval():  # js.pure asks from inside its caller's trace
        return np.asarray(Runner("xla")(Kernel(_changes, (system,), _EXAMPLES), examples, factors[None]))


def _dependent_columns(changes: np.ndarray) -> tuple[int, ...] | None:
    """By QR with column pivoting, which reveals the rank. None if too few probes are finite to tell."""
    changes = changes[np.isfinite(changes).all(1)]
    probe_count, size = changes.shape
    if probe_count < size + _SPARE_PROBES:
        return None
    for axis in (1, 0) * _EQUILIBRATIONS:
        changes = changes / (np.abs(changes).max(axis, keepdims=True) + TINY)
    if np.linalg.svd(changes, compute_uv=False).min() > _DEPENDENT:  # no pivot is under the least singular value
        return ()
    import scipy.linalg  # slow to import

    triangle, order = scipy.linalg.qr(changes, mode="r", pivoting=True)
    return tuple(sorted(order[np.abs(np.diagonal(triangle)) < _DEPENDENT].tolist()))


def redundant_entries(system: System, examples: Batch) -> tuple[int, ...]:
    """An entry for each linear total that every example conserves."""
    found = []
    for changes in _probe(system, examples):
        dependent = _dependent_columns(changes)
        if dependent == ():
            return ()
        if dependent is not None:
            found.append(dependent)
    return min(found, key=len, default=())


def nudged(value: np.ndarray) -> np.ndarray:
    """Moved off any special value, such as a loss rate of 0, at which alone a total is conserved."""
    return value * _NUDGE_FACTOR + _NUDGE_OFFSET


def inflows(system: System, examples: Batch, present: np.ndarray) -> np.ndarray:
    """Which absent entries the present ones fill, a row for each pattern that was seen."""
    changes = _probe(system, examples, present).reshape(-1, system.size)
    return np.unique((np.abs(changes) > 0) & ~present, axis=0)


def faces(system: System, examples: Batch) -> np.ndarray:
    """The sets of entries that fill no other, as rows of a mask, the smallest first."""
    found = faces_within(system, examples, np.ones(system.size, bool))
    if found is None:
        raise ValueError(
            f"More than {_MOST_FACES} sets of states could be present alone, too many to search. "
            "Ask for those you need with equilibrium(absent=...), or follow those that the initial state leads to "
            "with continuation(branches='connected')."
        )
    return found


def faces_within(system: System, examples: Batch, allowed: np.ndarray) -> np.ndarray | None:
    """The faces that have only `allowed` entries, or None if they are too many.

    From the empty set, one that fills other entries takes those in. One that fills none is a face, and is then tried
    with each further entry.
    """
    waiting = [~system.densities & allowed]
    tried: set[bytes] = set()
    found = []
    while waiting:
        present = waiting.pop()
        if present.tobytes() in tried or (present & ~allowed).any():
            continue
        tried.add(present.tobytes())
        for filled in inflows(system, examples, present):
            if filled.any():
                waiting.append(present | filled)
            else:
                found.append(present)
                with_one_more = present | np.eye(system.size, dtype=bool)
                waiting += list(with_one_more[~present])
        if len(found) > _MOST_FACES:
            return None
    return np.array(sorted(found, key=lambda present: (present.sum(), (~present).tolist())))
