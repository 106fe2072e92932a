"""The Jacobian J of a fit whose replicates have free values of their own. It is block sparse."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Int

from ..numerics.arrays import Indices
from .fit_arrays import Curvatures, Jacobians, PerObservation, Points


class BlockPattern(NamedTuple):
    """J's sparsity pattern: a replicate's predictions depend only on the shared columns and on its own."""

    replicate: Indices  # of each observation
    columns: Int[np.ndarray, "replicates width"]  # the box's column for each of its own in J, or −1 if it lacks one
    rows: Int[np.ndarray, "replicates longest"]  # its observations, padded with −1

    @staticmethod
    def of(replicate: Indices, columns: Int[np.ndarray, "replicates width"]) -> "BlockPattern":
        counts = np.bincount(replicate, minlength=len(columns))
        rows = np.full((len(columns), counts.max()), -1)
        rows[np.arange(counts.max()) < counts[:, None]] = np.argsort(replicate, kind="stable")
        return BlockPattern(replicate, columns, rows)

    def dense(self, J: Jacobians, size: int) -> Jacobians:
        """J with all `size` columns of the box, zeros included."""
        padded = np.zeros((*J.shape[:2], size + 1))  # the last takes those that have no column
        padded[:, np.arange(J.shape[1])[:, None], self.columns[self.replicate]] = J
        return padded[..., :-1]

    def normal_equations(
        self, score: PerObservation, J: Jacobians, weighted_J: Jacobians, size: int
    ) -> tuple[Points, Curvatures]:
        """Jᵀs and JᵀW J from the score s, J and √W J.

        They are summed a replicate at a time, so that their cost grows only as the number of replicates does.
        """

        def by_replicate(x: np.ndarray) -> np.ndarray:
            return np.where(self.rows[..., None] < 0, 0, x[:, self.rows])

        gradient, curvature = np.zeros((len(J), size + 1)), np.zeros((len(J), size + 1, size + 1))
        blocks, all_points = by_replicate(weighted_J), cast(Any, slice(None))
        np.add.at(gradient, (all_points, self.columns), by_replicate(score[..., None] * J).sum(2))
        np.add.at(
            curvature, (all_points, self.columns[:, :, None], self.columns[:, None]), blocks.swapaxes(2, 3) @ blocks
        )
        return gradient[:, :-1], curvature[:, :-1, :-1]
