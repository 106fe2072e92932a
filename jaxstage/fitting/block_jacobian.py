"""The slopes of a fit whose replicates have values of their own, which are mostly zero."""

from typing import Any, NamedTuple, cast

import numpy as np


class Blocks(NamedTuple):
    """The pattern of the slopes, where a replicate's predictions depend on the shared columns and its own alone."""

    replicate: np.ndarray  # of each observation
    columns: np.ndarray  # by replicate: the column of each of its slopes, or −1 for one that it lacks
    rows: np.ndarray  # by replicate: its observations, padded with −1

    @staticmethod
    def of(replicate: np.ndarray, columns: np.ndarray) -> "Blocks":
        counts = np.bincount(replicate, minlength=len(columns))
        rows = np.full((len(columns), counts.max()), -1)
        rows[np.arange(counts.max()) < counts[:, None]] = np.argsort(replicate, kind="stable")
        return Blocks(replicate, columns, rows)

    def spread(self, slopes: np.ndarray, size: int) -> np.ndarray:
        """By every column of the box."""
        every = np.zeros((*slopes.shape[:2], size + 1))  # the last takes those that have no column
        every[:, np.arange(slopes.shape[1])[:, None], self.columns[self.replicate]] = slopes
        return every[..., :-1]

    def sums(self, score: np.ndarray, slopes: np.ndarray, weighted: np.ndarray, size: int) -> tuple[Any, Any]:
        """Jᵀs and JᵀW J, a replicate at a time, so that their cost grows only as the number of replicates does."""

        def by_replicate(x: np.ndarray) -> np.ndarray:
            return np.where(self.rows[..., None] < 0, 0, x[:, self.rows])

        gradient, curvature = np.zeros((len(slopes), size + 1)), np.zeros((len(slopes), size + 1, size + 1))
        own, every = by_replicate(weighted), cast(Any, slice(None))
        np.add.at(gradient, (every, self.columns), by_replicate(score[..., None] * slopes).sum(2))
        np.add.at(curvature, (every, self.columns[:, :, None], self.columns[:, None]), own.swapaxes(2, 3) @ own)
        return gradient[:, :-1], curvature[:, :-1, :-1]
