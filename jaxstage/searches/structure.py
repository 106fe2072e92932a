"""Learns which entries can be present alone. Such a set is a *face* of the non-negative states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine import Batch
from ..numerics.equilibria import limits
from ..numerics.equilibria.conserved import probes
from ..numerics.equilibria.residual import Steady
from .probing import changes_at, slices, slopes_at

# Ten species that can each live alone. Every face is searched for every member, so more would take too long.
_MOST_FACES = 1024
# A nudge is a share of a value and a little besides, so that it moves a zero too.
_NUDGE_FACTOR, _NUDGE_OFFSET = 1.01, 1e-3


class Closure(NamedTuple):
    """Of one face, for each member. It is closed at a state where nothing flows into the absent entries."""

    somewhere: np.ndarray  # so that it may hold an equilibrium
    everywhere: np.ndarray  # so that no trajectory leaves it
    is_undefined: np.ndarray  # whether the model or its slope is 0/0 on it, so that only limits can be taken


def nudged(value: np.ndarray) -> np.ndarray:
    """Moved off any special value, such as a loss rate of 0, at which alone a total is conserved."""
    return value * _NUDGE_FACTOR + _NUDGE_OFFSET


def inflows(system: Steady, values: Batch, present: np.ndarray) -> np.ndarray:
    """Which absent entries the present ones fill, a row for each pattern that was seen in any member."""
    factors, patterns = probes(system.size) * present, []
    for some in slices(values, factors.size):
        filled = (np.abs(changes_at(system, some, factors)) > 0).reshape(-1, system.size) & ~present
        differs_from_last = np.append(True, (filled[1:] != filled[:-1]).any(1))  # spares most of the sorting
        patterns.append(filled[differs_from_last])
    return np.unique(np.concatenate(patterns), axis=0)


def closure(system: Steady, values: Batch, present: np.ndarray) -> Closure:
    scattered = probes(system.size)

    def of(some: Batch) -> Closure:
        def with_absent_at(share: float) -> np.ndarray:
            return changes_at(system, some, scattered * np.where(present, 1, share))[..., ~present]

        changes = with_absent_at(0)
        stays_absent, is_undefined = changes == 0, limits.is_undefined(changes)
        if is_undefined.any():
            in_the_limit = limits.vanishes(with_absent_at(limits.NEAR), with_absent_at(limits.NEARER))
            stays_absent |= np.isnan(changes) & in_the_limit
        is_closed = stays_absent.all(2)
        needs_limits = (is_closed & is_undefined).any(1)
        if present.any() and not present.all() and is_closed.any():  # exp(−N/P) is 0 at P = 0, but its slope is 0·∞
            slopes = slopes_at(system.in_own_time, some, scattered[:1] * present)[:, 0, present]
            needs_limits |= is_closed.any(1) & limits.is_undefined(slopes)
        return Closure(is_closed.any(1), is_closed.all(1), needs_limits)

    return Closure(*map(np.concatenate, zip(*map(of, slices(values, scattered.size)))))


def faces(system: Steady, values: Batch) -> np.ndarray:
    """The sets of entries that fill no other, in some member. They are rows of a mask, the smallest first."""
    if system.known_faces is not None:
        return system.known_faces
    found = faces_within(system, values, np.ones(system.size, bool))
    if found is None:
        raise ValueError(
            f"More than {_MOST_FACES} sets of states could be present alone, too many to search. "
            "Ask for those you need with equilibrium(absent=...), or follow those that the initial state leads to "
            "with continuation(branches='connected')."
        )
    return found


def faces_within(system: Steady, values: Batch, allowed: np.ndarray) -> np.ndarray | None:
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
        for filled in inflows(system, values, present):
            if filled.any():
                waiting.append(present | filled)
            else:
                found.append(present)
                with_one_more = present | np.eye(system.size, dtype=bool)
                waiting += list(with_one_more[~present])
        if len(found) > _MOST_FACES:
            return None
    return np.array(sorted(found, key=lambda present: (present.sum(), (~present).tolist())))
