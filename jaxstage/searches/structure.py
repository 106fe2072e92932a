"""Learns a model's structure by evaluating it at scattered states: its conserved totals, and what can be absent."""

from collections.abc import Iterable
from functools import partial

import jax
import numpy as np
import scipy.linalg

from .. import errors
from ..model import Equations, Vitals
from ..numerics.ages.balance import AgeBalance
from ..numerics.equilibria.balance import Balance, probes
from ..verbs.request import Batch

_DEPENDENT = 1e-13
_MOST_FACES = 1024


@partial(jax.jit, static_argnums=0)
def _changes(equations: Equations, examples: Batch, factors: np.ndarray) -> jax.Array:
    balance = Balance(equations)
    at_probes = jax.vmap(lambda values, factor: balance.change(balance.typical(values) * factor, values), (None, 0))
    return jax.vmap(at_probes, (0, None))(examples, factors)


def _probe(equations: Equations, examples: Batch, present: np.ndarray | bool = True) -> np.ndarray:
    """Changes, by example, probe and entry."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(_changes(equations, examples, probes(2 * equations.size + 8, equations.size) * present))


def _redundant(changes: np.ndarray) -> tuple[int, ...] | None:
    changes = changes[np.isfinite(changes).all(1)]
    if len(changes) < changes.shape[1] + 2:
        return None
    for axis in (1, 0, 1, 0):
        changes = changes / (np.abs(changes).max(axis, keepdims=True) + 1e-300)
    triangle, order = scipy.linalg.qr(changes, mode="r", pivoting=True)
    return tuple(sorted(order[np.abs(np.diagonal(triangle)) < _DEPENDENT].tolist()))


def balance_of(equations: Equations | Vitals, examples: Batch) -> Balance:
    """With the totals that every example conserves."""
    if isinstance(equations, Vitals):
        return AgeBalance(equations)
    found = []
    for changes in _probe(equations, examples):
        redundant = _redundant(changes)
        if redundant == ():
            return Balance(equations)
        if redundant is not None:
            found.append(redundant)
    return Balance(equations, min(found, key=len, default=()))


def present_mask(equations: Equations | Vitals, absent: Iterable[str], what: str = "absent state") -> np.ndarray:
    return ~equations.mask(errors.names(what, absent, equations.states))


def nudged(value: np.ndarray) -> np.ndarray:
    """Moved off any special value, such as a loss rate of 0, at which alone a total is conserved."""
    return value * 1.01 + 1e-3


def inflows(balance: Balance, examples: Batch, present: np.ndarray) -> np.ndarray:
    """Which absent entries the present ones fill, a row for each pattern that was seen."""
    changes = _probe(balance.equations, examples, present).reshape(-1, balance.size)
    return np.unique((np.abs(changes) > 0) & ~present, axis=0)


def faces(balance: Balance, examples: Batch) -> np.ndarray:
    """Each set of entries that may be present alone at an equilibrium, as a row of a mask, the smallest first."""
    if isinstance(balance, AgeBalance):
        return np.array([~balance.densities, np.ones(balance.size, bool)])
    waiting, seen, found = [~balance.densities], set(), []
    while waiting:
        present = waiting.pop()
        if present.tobytes() in seen:
            continue
        seen.add(present.tobytes())
        for filled in inflows(balance, examples, present):
            if filled.any():
                waiting.append(present | filled)
            else:
                found.append(present)
                waiting += list((present | np.eye(balance.size, dtype=bool))[~present])
        if len(found) > _MOST_FACES:
            raise ValueError(
                f"More than {_MOST_FACES} sets of states could be present alone, too many to search. "
                "Ask for those you need with equilibrium(absent=...)."
            )
    return np.array(sorted(found, key=lambda present: (present.sum(), (~present).tolist())))
