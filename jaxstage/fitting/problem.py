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
from .block_jacobian import BlockPattern
from .box import Box
from .fit_arrays import Curvatures, Jacobians, PerObservation, PerPoint, Points
from .likelihood import Likelihood

# A rough solve has this tolerance, which is enough to rank starts and to find a basin.
ROUGH_RTOL = 1e-5
# A chunk of points holds at most about this many predictions and derivatives.
_NUMBERS_A_CHUNK = 1_000_000
# It is worth a thread of its own with the first number of points, or with the second if the last call took longer than
# so many seconds, beside which Python's share is small. A point's results are the same in any chunk.
_POINTS_A_THREAD, _SLOW_POINTS_A_THREAD, _SLOW = 256, 8, 0.01

Result = TypeVar("Result", bound=tuple[Any, ...])


class Predictions(NamedTuple):
    values: PerObservation  # μ; NaN where a solve failed
    jacobian: Jacobians | None  # ∂μ/∂x, for the free values x
    blocks: BlockPattern | None = None  # if that holds only each replicate's columns


# (a runner, the free values x of each point, whether the Jacobian is wanted, rtol) → the predictions.
Predictor = Callable[[Runner, Points, bool, float], Predictions]


class Quadratic(NamedTuple):
    """The Gauss–Newton model D(u + δ) ≈ D + 2 g·δ + δ·H δ of the deviance at each point.

    J = ∂μ/∂u is the Jacobian of the predictions μ, and the scores s and weights W are those of `ScoreAndWeight`.
    """

    deviance: PerPoint  # D, which is infinite if a solve failed
    gradient: Points  # g = Jᵀs
    curvature: Curvatures  # H = JᵀW J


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

    def _in_chunks(self, compute: Callable[[Runner, Points], Result], u: Points, numbers: int) -> list[Any]:
        """`compute` on chunks of the points, in threads, with each field joined. It holds `numbers` floats a point."""
        began, least = time.perf_counter(), _SLOW_POINTS_A_THREAD if self._durations[0] > _SLOW else _POINTS_A_THREAD
        size = max(1, min(_NUMBERS_A_CHUNK // numbers, max(least, -(-len(u) // worker_count(self.backend)))))

        def work(run: Runner, first: int) -> tuple[int, Result, Provenance]:
            with np.errstate(all="ignore"):
                return first, compute(run, u[first : first + size]), run.used

        chunks: dict[int, Result] = {}
        with contextlib.closing(in_threads(work, range(0, len(u), size), self.backend)) as finished:
            for first, chunk, used in filter(None, finished):
                chunks[first] = chunk
                self._note(used)
        self._durations[0] = time.perf_counter() - began
        return [np.concatenate(field) for field in zip(*(chunks[first] for first in sorted(chunks)))]

    def deviances(self, u: Points, rough: bool = False) -> PerPoint:
        """Infinite where a solve fails."""

        def compute(run: Runner, u: Points) -> tuple[PerPoint]:
            predicted = self.predictor(run, self.box.values(u), False, self._tolerance(rough)).values
            return (self.likelihood.deviance(predicted, rough),)

        (deviances,) = self._in_chunks(compute, u, len(self.likelihood))
        return np.where(np.isfinite(deviances), deviances, np.inf)

    def quadratic(self, u: Points, rough: bool = False) -> Quadratic:
        def compute(run: Runner, u: Points) -> Quadratic:
            predicted, J, blocks = self.predictor(run, self.box.values(u), True, self._tolerance(rough))
            deviance, (score, root_weight) = self.likelihood.deviance_and_score(predicted, rough)
            dx_du = self.box.dx_du(u)
            J = J * (dx_du[:, blocks.columns[blocks.replicate]] if blocks else dx_du[:, None])
            weighted_J = J * root_weight[..., None]
            if blocks:
                result = Quadratic(deviance, *blocks.normal_equations(score, J, weighted_J, self.box.size))
            else:
                result = Quadratic(deviance, (score[:, None] @ J)[:, 0], weighted_J.swapaxes(1, 2) @ weighted_J)
            failed = ~np.isfinite(deviance + result.gradient.sum(1) + result.curvature.sum((1, 2)))
            result.deviance[failed], result.gradient[failed], result.curvature[failed] = np.inf, 0, 0
            return result

        width = sum(own[0].size for own in self.box.columns_of(np.zeros(1, int)).values())
        return Quadratic(*self._in_chunks(compute, u, len(self.likelihood) * (1 + width) + self.box.size**2))

    def predict(self, u: Points, predictor: Predictor | None = None, with_jacobian: bool = False) -> Predictions:
        """By its own predictor, or by another on the same box."""
        with np.errstate(all="ignore"):
            found = (predictor or self.predictor)(
                Runner(self.backend, is_long=True), self.box.values(u), with_jacobian, self.rtol
            )
        if found.jacobian is None or found.blocks is None:
            return found
        return Predictions(found.values, found.blocks.dense(found.jacobian, self.box.size))
