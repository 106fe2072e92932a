"""Recognises frequencies: states that add up to 1 for ever if they do at the start, as in the replicator equation.

Their total is not conserved at any other value. The equations then have a mode that leads off the simplex, which no
population of frequencies has, and which must not count towards stability.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..engine import Batch
from ..numerics.dynamical import Dynamical, Simplex
from ..numerics.equilibria.conserved import probes
from ..numerics.equilibria.residual import Steady
from .groups import in_full
from .probing import changes_at, member_count
from .structure import nudged

# Up to so many states, every subset is tried. Beyond, only those that are declared one after another.
_ALL_SUBSETS = 8
# A total's change counts as zero under this share of the changes in it, which cancel to some ulp of the payoffs.
_BALANCED = 1e-9
# Frequencies typed to a dozen digits, or computed, add up to 1 within this.
_TYPED = 1e-11
# A simplex is tested at this many compositions, and beside it at this total.
_COMPOSITIONS, _OTHER_TOTAL = 4, 0.7


def simplices(system: Dynamical, examples: Batch) -> tuple[Simplex, ...]:
    """The smallest ones. They are the model's own, since a simplex must hold when every value is nudged too."""
    candidates = _candidates(system)
    if not candidates:
        return ()
    values = {name: np.concatenate([x, nudged(x)]) for name, x in in_full(examples, member_count(examples)).items()}
    masks = np.array([system.equations.mask(names) for names in candidates])
    changes = _changes_with_total(system.moment_by_moment, values, masks, np.zeros(len(masks), int), total=1)
    found: list[Simplex] = []
    for index in np.flatnonzero(_is_balanced(changes)):
        is_apart = not any(set(candidates[index]) & set(other) for other in found)
        if is_apart and _holds_frequencies(system, values, masks[index]):
            found.append(candidates[index])
    return tuple(found)


def starts_on(simplex: Simplex, values: Batch) -> np.ndarray:
    """By member, whether its initial frequencies add up to 1."""
    total = sum(values[name].reshape(len(values[name]), -1).sum(1) for name in simplex)
    return np.broadcast_to(np.abs(total - 1) <= _TYPED, member_count(values))


def _candidates(system: Dynamical) -> list[Simplex]:
    names = [name for name, is_density in zip(system.states, system.equations.densities) if is_density]
    candidates: list[Simplex] = []
    for length in range(1, len(names) + 1):
        if len(names) <= _ALL_SUBSETS:
            candidates += itertools.combinations(names, length)
        else:
            candidates += [tuple(names[i : i + length]) for i in range(len(names) - length + 1)]
    return [names for names in candidates if len(names) > 1 or np.prod(system.states[names[0]]) > 1]


def _changes_with_total(
    system: Steady, values: Batch, masks: np.ndarray, composition: np.ndarray, total: float
) -> np.ndarray:
    """By member, row of `masks` and entry: the changes of the masked entries, when they add up to the total."""
    scattered = probes(system.size)[composition]
    shares = np.where(masks, scattered**0.2, 0)  # within an order of magnitude of one another
    frequencies = total * shares / shares.sum(1, keepdims=True)
    return np.where(masks, changes_at(system, values, np.where(masks, 0, scattered), frequencies), 0)


def _is_balanced(changes: np.ndarray) -> np.ndarray:
    """By row: whether the entries change in some member, and their total in none."""
    gross, net = np.abs(changes).sum(2), np.abs(changes.sum(2))
    return (gross > 0).any(0) & ~(net > _BALANCED * gross).any(0)


def _holds_frequencies(system: Dynamical, values: Batch, mask: np.ndarray) -> bool:
    """Whether the total stays at 1, and is not a population's size that is regulated to 1 or simply conserved.

    Such a size has dynamics of its own, which the composition does not enter, and which lead back to 1.
    """
    masks, compositions = np.tile(mask, (_COMPOSITIONS, 1)), np.arange(_COMPOSITIONS)
    if not _is_balanced(_changes_with_total(system, values, masks, compositions, 1)).all():
        return False
    beside = _changes_with_total(system, values, masks, compositions, _OTHER_TOTAL)
    net, rounding = beside.sum(2), _BALANCED * np.abs(beside).sum(2).max(1)
    depends_on_composition = np.ptp(net, axis=1) > rounding
    return bool(np.any(depends_on_composition | (net[:, 0] < -rounding)))
