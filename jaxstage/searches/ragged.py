"""Tables in which each owner has any number of rows. A table is a record of arrays that share their first axis."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from ..numerics.arrays import Column, Indices, RowMask

Table = TypeVar("Table")


def select(table: Table, rows: np.ndarray) -> Table:
    """The rows that a mask or a list of indices picks."""
    indices = np.flatnonzero(rows) if rows.dtype == bool else rows
    return jax.tree.map(lambda column: column.take(indices, axis=0), table)


def concatenated(tables: Sequence[Table]) -> Table:
    return tables[0] if len(tables) == 1 else jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def with_rows(table: Table, indices: Indices, rows: Table) -> Table:
    """A copy, with the rows at those indices replaced."""

    def replaced(column: np.ndarray, new: np.ndarray) -> np.ndarray:
        column = column.copy()
        column[indices] = new
        return column

    return jax.tree.map(replaced, table, rows)


def overwrite(table: Table, rows: np.ndarray | tuple[np.ndarray, ...], new: Table) -> None:
    """In place. `new` has a row for each of those that a mask, a list of indices, or a list for each axis picks."""
    for column, values in zip(jax.tree.leaves(table), jax.tree.leaves(new), strict=True):
        column[rows] = values


def starts(lengths: Indices) -> Indices:
    """The first index of each of several runs that are laid end to end."""
    return np.cumsum(lengths) - lengths


def ranges(firsts: Indices, lengths: Indices) -> Indices:
    """All the indices of several ranges, one range after another."""
    return np.arange(lengths.sum()) + np.repeat(firsts - starts(lengths), lengths)


def ranks(keys: np.ndarray) -> Indices:
    """For each row, the number of earlier rows with the same key."""
    order = np.argsort(keys, kind="stable")
    in_order = keys[order]
    result = np.empty(len(keys), int)
    result[order] = np.arange(len(keys)) - np.searchsorted(in_order, in_order)
    return result


def matches(left: np.ndarray, right: np.ndarray) -> tuple[Indices, Indices]:
    """The indices of every pair of rows, one from each side, that have the same key."""
    order = np.argsort(right, kind="stable")
    firsts = np.searchsorted(right[order], left, side="left")
    counts = np.searchsorted(right[order], left, side="right") - firsts
    return np.repeat(np.arange(len(left)), counts), order[ranges(firsts, counts)]


def marked(indices: Indices, length: int) -> RowMask:
    """The mask that is true at those indices."""
    mask = np.zeros(length, bool)
    mask[indices] = True
    return mask


def medians(values: Column, owners: Indices, count: int) -> Column:
    """Of the values of each of so many owners; NaN for one that has none."""
    in_order = values[np.lexsort((values, owners))]
    lengths = np.bincount(owners, minlength=count)
    has_any = lengths > 0
    firsts, lengths = starts(lengths)[has_any], lengths[has_any]
    result = np.full(count, np.nan)
    result[has_any] = (in_order[firsts + (lengths - 1) // 2] + in_order[firsts + lengths // 2]) / 2
    return result


def either(mask: RowMask, yes: Table, no: Table) -> Table:
    """Each row from one table or the other."""
    return jax.tree.map(lambda a, b: np.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no)
