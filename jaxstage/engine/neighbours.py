"""Puts members with like values side by side.

The lanes of a vector, or the members of a block, all wait for the slowest of them. Neighbours in a grid take about as
many steps as each other, but those in a random sample do not, and then half of the lanes' time is idle.
"""

from collections.abc import Mapping

import numpy as np

# Fewer members than this make too few blocks for their order to matter.
_FEWEST_MEMBERS = 256
# The bits of a member's place on the curve. NumPy sorts keys of this size in linear time.
_KEY_BITS = 16
# More values than this would get too few bits each.
_MOST_COLUMNS = 8
# The first so many members show whether they are in order already.
_INSPECTED = 64
# They are, if each value's median change from one to the next is under this share of its range. In a random sample
# that share is about 0.3.
_SMALL_CHANGE = 0.1


def neighbourly_order(values: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """The members along Morton's Z-shaped curve through their values, or None if their own order will do."""
    varied = [x.reshape(len(x), -1) for x in values.values() if len(x) >= _FEWEST_MEMBERS]
    columns = [column for x in varied for column in x.T[:_MOST_COLUMNS]][:_MOST_COLUMNS]
    if not any(map(_jumps_about, columns)):
        return None
    bits = _KEY_BITS // len(columns)
    # Each cell's number, with its bits spread out to leave room for those of the other columns.
    spread = np.zeros(1, np.uint16)
    for bit in range(bits):
        spread = np.concatenate([spread, spread | np.uint16(1 << bit * len(columns))])
    keys = sum(spread[_cells(column, 2**bits)] << shift for shift, column in enumerate(columns))
    return np.argsort(keys, kind="stable")


def _jumps_about(column: np.ndarray) -> bool:
    changes = np.sort(np.abs(np.diff(column[:_INSPECTED])))
    return bool(changes[len(changes) // 2] > _SMALL_CHANGE * np.ptp(column[:_INSPECTED]))


def _cells(column: np.ndarray, count: int) -> np.ndarray:
    """Which of so many equal cells each value lies in: in its logarithm, if all are positive."""
    x = np.log(column) if column.min() > 0 else column
    with np.errstate(all="ignore"):  # a constant or infinite value gives any cell, which costs only time
        return ((x - x.min()) * (count / np.ptp(x))).astype(np.intp).clip(0, count - 1)
