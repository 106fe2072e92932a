"""Does the work on a batch in parts, where its members need different code."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from ..engine import take
from .ragged import concatenated, select, with_rows

Key = TypeVar("Key")
Result = TypeVar("Result")  # a record of arrays, with a row for each member


def alike(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row, with the indices of the rows that equal it."""
    waiting = np.arange(len(rows))
    while waiting.size:
        is_same = (rows[waiting] == rows[waiting[0]]).all(1)
        yield rows[waiting[0]], waiting[is_same]
        waiting = waiting[~is_same]


def in_groups(groups: Iterable[tuple[Key, np.ndarray]], compute: Callable[[Key, Any], Result], batch: Any) -> Result:
    """`compute(key, the group's part of the batch)` for each group of members, put back in the members' order."""
    listed = list(groups)
    if len(listed) == 1:
        return compute(listed[0][0], batch)
    results = [in_full(compute(key, take(batch, members)), len(members)) for key, members in listed]
    return select(concatenated(results), np.argsort(np.concatenate([members for _, members in listed])))


def only_where(mask: np.ndarray, function: Callable[[Any], Result], batch: Any, otherwise: Result) -> Result:
    """`function(batch)` for the members in the mask, and `otherwise` for the rest. It is not called for none."""
    members = np.flatnonzero(mask)
    if not members.size:
        return otherwise
    return with_rows(in_full(otherwise, len(mask)), members, function(take(batch, members)))


def in_full(results: Result, count: int) -> Result:
    """A row for each member, where one stood for all."""
    return jax.tree.map(lambda rows: np.broadcast_to(rows, (count, *rows.shape[1:])), results)
