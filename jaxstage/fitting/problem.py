"""A likelihood over the unit cube, whose predictions come from the engine for many points at once."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import errors
from ..engine import Runner
from ..engine.provenance import Provenance
from ..engine.runner import BACKENDS
from ..engine.threads import in_threads, worker_count
from .block_jacobian import Blocks
from .box import Box
from .likelihood import Likelihood

# A rough solve has this tolerance, which is enough to rank starts and to find a basin.
ROUGH_RTOL = 1e-5
# A chunk of points holds at most about this many predictions and slopes.
_NUMBERS_A_CHUNK = 1_000_000
# It is worth a thread of its own with the first number of points, or with the second if the last call took longer than
# so many seconds, beside which Python's share is small. A point's results are the same in any chunk.
_POINTS_A_THREAD, _SLOW_POINTS_A_THREAD, _SLOW = 256, 8, 0.01

Result = TypeVar("Result", bound=tuple[Any, ...])


class Predictions(NamedTuple):
    values: np.ndarray  # by point and observation; NaN where a solve failed
    slopes: np.ndarray | None  # by each column's value, along a last axis
    blocks: Blocks | None = None  # if only some columns are on that axis


# Of a runner, each point's values by column, whether slopes are wanted, and rtol.
Predictor = Callable[[Runner, np.ndarray, bool, float], Predictions]


class Quadratic(NamedTuple):
    """Of each point: the deviance, which is infinite if a solve failed, and half its gradient and its curvature."""

    deviance: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray  # Gauss and Newton's


@dataclass(frozen=True)
class Problem:
    box: Box
    likelihood: Likelihood
    predictor: Predictor
    backend: str
    rtol: float
    _durations: list[float] = field(default_factory=lambda: [0.0])  # of the last call
    _used: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        errors.one_of("backend", self.backend, BACKENDS)

    def on(self, box: Box) -> "Problem":
        """With the scales of another box, whose columns are its own or the first of them."""
        return replace(self, box=replace(self.box, chosen_scales=box.scales))

    def check_has_enough_data(self) -> None:
        if len(self.likelihood) < self.box.size:
            raise ValueError(
                f"There are fewer observations ({len(self.likelihood)}) than free parameters ({self.box.size}). "
                "Add data, or fix some parameters by leaving them out of free."
            )

    def _tolerance(self, rough: bool) -> float:
        return max(ROUGH_RTOL, self.rtol) if rough else self.rtol

    def _note(self, used: Provenance) -> None:
        """A search makes hundreds of calls, and a GPU's fault is told for the first that meets it."""
        Provenance(reasons=used.reasons - self._used.reasons).warn_of_faults()
        self._used.include(used)

    def _in_chunks(self, compute: Callable[[Runner, np.ndarray], Result], unit: np.ndarray, numbers: int) -> list[Any]:
        """The fields of `compute`'s results, joined. It takes so many numbers for each point."""
        began, least = time.perf_counter(), _SLOW_POINTS_A_THREAD if self._durations[0] > _SLOW else _POINTS_A_THREAD
        size = max(1, min(_NUMBERS_A_CHUNK // numbers, max(least, -(-len(unit) // worker_count(self.backend)))))

        def work(run: Runner, first: int) -> tuple[int, Result, Provenance]:
            with np.errstate(all="ignore"):
                return first, compute(run, unit[first : first + size]), run.used

        chunks: dict[int, Result] = {}
        with contextlib.closing(in_threads(work, range(0, len(unit), size), self.backend)) as finished:
            for first, chunk, used in filter(None, finished):
                chunks[first] = chunk
                self._note(used)
        self._durations[0] = time.perf_counter() - began
        return [np.concatenate(field) for field in zip(*(chunks[first] for first in sorted(chunks)))]

    def deviances(self, unit: np.ndarray, rough: bool = False) -> np.ndarray:
        """Infinite where a solve fails."""

        def compute(run: Runner, unit: np.ndarray) -> tuple[np.ndarray]:
            predicted = self.predictor(run, self.box.values(unit), False, self._tolerance(rough)).values
            return (self.likelihood.deviance(predicted, rough),)

        (deviances,) = self._in_chunks(compute, unit, len(self.likelihood))
        return np.where(np.isfinite(deviances), deviances, np.inf)

    def quadratic(self, unit: np.ndarray, rough: bool = False) -> Quadratic:
        def compute(run: Runner, unit: np.ndarray) -> Quadratic:
            predicted, slopes, blocks = self.predictor(run, self.box.values(unit), True, self._tolerance(rough))
            deviance, (score, root_weight) = self.likelihood.with_slopes(predicted, rough)
            stretch = self.box.slopes(unit)
            slopes = slopes * (stretch[:, blocks.columns[blocks.replicate]] if blocks else stretch[:, None])
            weighted = slopes * root_weight[..., None]
            if blocks:
                result = Quadratic(deviance, *blocks.sums(score, slopes, weighted, self.box.size))
            else:
                result = Quadratic(deviance, (score[:, None] @ slopes)[:, 0], weighted.swapaxes(1, 2) @ weighted)
            failed = ~np.isfinite(deviance + result.gradient.sum(1) + result.curvature.sum((1, 2)))
            result.deviance[failed], result.gradient[failed], result.curvature[failed] = np.inf, 0, 0
            return result

        width = sum(own[0].size for own in self.box.columns_of(np.zeros(1, int)).values())
        return Quadratic(*self._in_chunks(compute, unit, len(self.likelihood) * (1 + width) + self.box.size**2))

    def predict(self, unit: np.ndarray, predictor: Predictor | None = None, with_slopes: bool = False) -> Predictions:
        """By its own predictor, or by another on the same box."""
        with np.errstate(all="ignore"):
            found = (predictor or self.predictor)(Runner(self.backend), self.box.values(unit), with_slopes, self.rtol)
        if found.slopes is None or found.blocks is None:
            return found
        return Predictions(found.values, found.blocks.spread(found.slopes, self.box.size))
