"""Changes to some rows of a table, which is a record of arrays that share their first axis."""

from typing import TypeVar

import jax
import numpy as np

Table = TypeVar("Table")


def overwrite(table: Table, rows: np.ndarray, new: Table) -> None:
    """In place. `new` has a row for each of those that a mask or a list of indices picks."""
    for column, values in zip(jax.tree.leaves(table), jax.tree.leaves(new), strict=True):
        column[rows] = values


def either(mask: np.ndarray, yes: Table, no: Table) -> Table:
    """Each row from one table or the other."""
    return jax.tree.map(lambda a, b: np.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no)
