"""Whether a density drifts, judged from its means over successive blocks of time.

Without a drift the logarithms of those means are nearly independent, so their variance s² is about half their mean
square successive difference δ² (von Neumann 1941). A trend raises s² and hardly changes δ², and so does a random walk.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.trees import TINY
from ..ragged import overwrite

# For 32 independent blocks, 2s²/δ² exceeds this about once in ten thousand times. A trend does so once it has moved
# the mean by four standard errors of one block's.
_DRIFTING = 2.5
# A change is steady if the mean of its increments is so many standard errors from zero, as a random walk's is not.
_STEADY = 4


class Trend(NamedTuple):
    """Of a series of logarithms, by member and entry."""

    change: np.ndarray  # from the first block to the last, by least squares
    ratio: np.ndarray  # 2s²/δ², or 0 if the solver's error explains s²
    is_steady: np.ndarray

    @property
    def drifts(self) -> np.ndarray:
        return np.asarray(self.ratio > _DRIFTING)


def trend_of(logs: np.ndarray, error: float) -> Trend:
    """`logs` is by member, block and entry. The solver may have changed each by `error` over all the blocks."""
    count = logs.shape[1]
    places = np.linspace(-0.5, 0.5, count)
    change = np.einsum("b,mbe->me", places / (places @ places), logs - logs[:, :1])
    increments = np.diff(logs, axis=1)
    is_resolved = np.ptp(logs, axis=1) > error
    ratio = np.where(is_resolved, 2 * logs.var(1, ddof=1) / ((increments**2).mean(1) + TINY), 0)
    standard_error = increments.std(1, ddof=1) / np.sqrt(count - 1)
    return Trend(change, ratio, is_resolved & (np.abs(increments.mean(1)) > _STEADY * standard_error))


def clearest_trend(logs: np.ndarray, error: float, sign: int = -1) -> tuple[Trend, np.ndarray]:
    """Each entry's own trend, and −1. Where no entry drifts, its clearest fall beside another, and that one's index.

    Similar species fluctuate together, so their ratio shows a much slower drift than either does. With a `sign` of 1
    it is the clearest rise.
    """
    best = trend_of(logs, error)
    shows_none = ~best.drifts.any(1, keepdims=True)
    references = np.full(best.ratio.shape, -1)
    for other in range(logs.shape[2]):
        beside = trend_of(logs - logs[:, :, other, None], error)
        is_clearer = shows_none & beside.drifts & (beside.change * sign > 0) & (beside.ratio > best.ratio)
        overwrite(best, is_clearer, Trend._make(x[is_clearer] for x in beside))
        references[is_clearer] = other
    return best, references
