"""A least-squares problem over the unit cube, whose residuals come from the engine for many points at once."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import errors
from ..engine import Batch, Runner
from ..engine.runner import BACKENDS
from ..engine.threads import in_threads, worker_count
from ..model import Model
from ..model.base import conform, defaults
from ..model.equations import entry_names, split

SCALES = ("linear", "log", "sqrt")
_NUMBERS_A_CHUNK = 1_000_000
# Of (run, free values a row a point, whether slopes are wanted, rtol): predictions by point and observation, NaN
# where a solve failed, and their slopes along a last axis.
Predictor = Callable[[Runner, Batch, bool, float], tuple[np.ndarray, np.ndarray | None]]


@dataclass(frozen=True)
class Box:
    """The free values' bounds. Those that are positive are searched in their logarithms."""

    shapes: dict[str, tuple[int, ...]]
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def checked(model: Model, free: Any) -> "Box":
        if not isinstance(free, Mapping) or not free:
            raise ValueError("free must give bounds for at least one name, as in free=dict(mu=(0.01, 2)).")
        bounds = [conform(model, k, np.array(errors.interval(f"The bounds of {k}", pair))) for k, pair in free.items()]
        low, high = np.hstack([pair.reshape(2, -1) for pair in bounds])
        return Box({name: defaults(model)[name].shape for name in free}, low, high)

    @property
    def labels(self) -> list[str]:
        return entry_names(self.shapes)

    def _ratio(self) -> np.ndarray:
        return np.log(np.divide(self.high, self.low, out=np.ones_like(self.low), where=self.low > 0))

    def values(self, unit: np.ndarray) -> np.ndarray:
        values = np.where(
            self.low > 0, self.low * np.exp(unit * self._ratio()), self.low + unit * (self.high - self.low)
        )
        return values.clip(self.low, self.high)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        return np.where(self.low > 0, self.values(unit) * self._ratio(), self.high - self.low)

    def named(self, unit: np.ndarray) -> Batch:
        return dict(zip(self.shapes, split(self.values(unit), self.shapes)))


def transformed(scale: str, x: np.ndarray) -> tuple[np.ndarray, Any]:
    """On the scale of the loss, and the slope of that."""
    if scale == "linear":
        return x, 1.0
    return (np.log(x), 1 / x) if scale == "log" else (np.sqrt(x), np.where(x > 0, 0.5 / np.sqrt(x), 0))


def check_on_scale(scale: str, what: str, values: np.ndarray) -> None:
    errors.one_of("scale", scale, SCALES)
    if np.isinf(values).any():
        raise ValueError(f"{what} holds an infinite value. Correct it, or write NA.")
    if scale == "log" and (values <= 0).any():
        raise ValueError(
            f"{what} holds {(values <= 0).sum()} zero or negative values, which have no log. "
            "Use scale='sqrt' or 'linear', or mark them as missing (NA)."
        )
    if scale == "sqrt" and (values < 0).any():
        raise ValueError(f"{what} holds negative values, which have no square root. Use scale='linear'.")


@dataclass(frozen=True)
class Problem:
    model: Model
    box: Box
    observed: np.ndarray
    scale: str
    predictor: Predictor
    backend: str
    rtol: float

    def __post_init__(self) -> None:
        errors.one_of("backend", self.backend, BACKENDS)
        if len(self.observed) < len(self.box.low):
            raise ValueError(
                f"There are fewer observations ({len(self.observed)}) than free parameters ({len(self.box.low)}). "
                "Add data, or fix some parameters by leaving them out of free."
            )

    def _evaluate(self, run: Runner, unit: np.ndarray, with_slopes: bool, rtol: float) -> tuple[np.ndarray, Any]:
        with np.errstate(all="ignore"):
            predicted, slopes = self.predictor(run, self.box.named(unit), with_slopes, rtol)
            scaled, stretch = transformed(self.scale, predicted)
            residuals = scaled - transformed(self.scale, self.observed)[0]
            if slopes is None:
                return np.einsum("ij,ij->i", residuals, residuals), None
            return residuals, slopes * np.asarray(stretch)[..., None] * self.box.slopes(unit)[:, None]

    def _in_chunks(self, unit: np.ndarray, with_slopes: bool, rtol: float) -> list[Any]:
        numbers = len(self.observed) * (1 + with_slopes * unit.shape[1])
        size = max(1, min(_NUMBERS_A_CHUNK // numbers, max(256, -(-len(unit) // worker_count()))))

        def work(run: Runner, first: int) -> Any:
            return first, self._evaluate(run, unit[first : first + size], with_slopes, rtol)

        with contextlib.closing(in_threads(work, range(0, len(unit), size), self.backend)) as finished:
            return [result for _, result in sorted(filter(None, finished), key=lambda pair: pair[0])]

    def losses(self, unit: np.ndarray, rough: bool = False) -> np.ndarray:
        """Infinite where a solve fails."""
        losses = np.concatenate([part for part, _ in self._in_chunks(unit, False, self._tolerance(rough))])
        return np.where(np.isfinite(losses), losses, np.inf)

    def _tolerance(self, rough: bool) -> float:
        return max(1e-5, self.rtol) if rough else self.rtol

    def linearised(self, unit: np.ndarray, rough: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loss, half its gradient and half its Gauss–Newton curvature, for each point."""
        residuals, slopes = map(np.concatenate, zip(*self._in_chunks(unit, True, self._tolerance(rough))))
        with np.errstate(all="ignore"):
            losses, curvature = (residuals**2).sum(1), slopes.swapaxes(1, 2) @ slopes
            gradient = (residuals[:, None] @ slopes)[:, 0]
        failed = ~np.isfinite(losses + curvature.sum((1, 2)) + gradient.sum(1))
        losses[failed], gradient[failed], curvature[failed] = np.inf, 0, 0
        return losses, gradient, curvature

    def predictions(self, unit: np.ndarray) -> np.ndarray:
        return self.predictor(Runner(self.backend), self.box.named(unit[None]), False, self.rtol)[0][0]

    @property
    def resolution(self) -> float:
        """The smallest loss that rounding and the solver's error leave meaningful."""
        scaled, stretch = transformed(self.scale, np.maximum(np.abs(self.observed), 1e-300))
        return float(((1e-7 * stretch * self.observed) ** 2).sum() + 1e-28 * (scaled**2).sum())
