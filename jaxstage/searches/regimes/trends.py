"""Whether a density drifts, judged from its means over successive blocks of time.

Without a drift the logarithms of those means are nearly independent, so their variance s² is about half their mean
square successive difference δ² (von Neumann 1941). A trend raises s² and hardly changes δ², and so does a random walk.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ...numerics.arrays import Vectors
from ...numerics.trees import TINY
from ..ragged import overwrite

# For 32 independent blocks, 2s²/δ² exceeds this about once in ten thousand times. A trend does so once it has moved
# the mean by four standard errors of one block's.
_DRIFTING = 2.5
# A change is steady if the mean of its increments is so many standard errors from zero, as a random walk's is not.
_STEADY = 4

BlockLogs: TypeAlias = Float[np.ndarray, "members blocks n"]  # the logarithm of each entry's mean in each block


class Trend(NamedTuple):
    """Of a series of logarithms, by member and entry."""

    change: Vectors  # from the first block to the last, by least squares
    ratio: Vectors  # 2s²/δ², or 0 if the solver's error explains s²
    is_steady: Bool[np.ndarray, "rows n"]

    @property
    def drifts(self) -> Bool[np.ndarray, "rows n"]:
        return np.asarray(self.ratio > _DRIFTING)


def trend_of(logs: BlockLogs, error: float) -> Trend:
    """Regress `logs` on a time t from −½ to ½. The solver may have changed each by `error` over all the blocks."""
    count = logs.shape[1]
    t = np.linspace(-0.5, 0.5, count)
    change = np.einsum("b,mbe->me", t / (t @ t), logs - logs[:, :1])
    increments = np.diff(logs, axis=1)
    is_resolved = np.ptp(logs, axis=1) > error
    ratio = np.where(is_resolved, 2 * logs.var(1, ddof=1) / ((increments**2).mean(1) + TINY), 0)
    standard_error = increments.std(1, ddof=1) / np.sqrt(count - 1)
    return Trend(change, ratio, is_resolved & (np.abs(increments.mean(1)) > _STEADY * standard_error))


def clearest_trend(logs: BlockLogs, error: float, sign: int = -1) -> tuple[Trend, Int[np.ndarray, "rows n"]]:
    """Each entry's trend, and the index of the entry that it is relative to, or −1 if it is its own.

    Similar species fluctuate together, so their ratio reveals a much slower drift than either does. So where no entry
    drifts by itself, each gets the clearest fall of its ratio to another, or with a `sign` of 1 the clearest rise.
    """
    best = trend_of(logs, error)
    shows_none = ~best.drifts.any(1, keepdims=True)
    references = np.full(best.ratio.shape, -1)
    for other in range(logs.shape[2]):
        relative = trend_of(logs - logs[:, :, other, None], error)
        is_clearer = shows_none & relative.drifts & (relative.change * sign > 0) & (relative.ratio > best.ratio)
        overwrite(best, is_clearer, Trend._make(x[is_clearer] for x in relative))
        references[is_clearer] = other
    return best, references
