"""What the likelihood says of how well a fit is known: intervals, bands, and other optima that fit as well."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..model import Model
from ..model.base import defaults
from ..model.tracing import Named
from ..numerics.arrays import Column, Indices
from ..searches.ragged import select
from . import profiles
from .fit_arrays import PerPoint, Point, PointMask, Points
from .levenberg_marquardt import FINE, Iterates, levenberg_marquardt
from .problem import Problem
from .profiles import Limits, Profiler, Quantities
from .runs import Runs

LEVEL = 0.95
# A direction is flat if its curvature is under this share of the largest, and a value is in it with the second share.
_FLAT, _IN_FLAT = 1e-12, 1e-6
# A value is on a bound if it is within the first share of its range, and the second of its own interval.
_ON_BOUND, _OF_INTERVAL = 1e-7, 1e-3
# A band's ends are profiled for at most this many of its rows. The others take the envelope of those solutions.
_PROFILED_ROWS = 48
# Central differences over this share of the cube give a user's function's gradient to nine digits.
_DIFFERENCE = 1e-6
# An optimum is another one if some value is further outside the first's interval than this share of its width.
_CLEAR = 0.01


def linearised(problem: Problem, ends: Iterates) -> tuple[Point, PointMask]:
    """The Wald half-widths √(Δ (H⁻¹)ⱼⱼ) of the first end, in the cube; and whether each value is in a flat direction.

    Δ is `Likelihood.threshold`. The curvature H is scaled to a unit diagonal, and inverted without its flat directions.
    """
    H = ends.curvature[0]
    root_diagonal = np.sqrt(np.diag(H)) + 1e-150
    eigenvalues, eigenvectors = np.linalg.eigh(H / root_diagonal / root_diagonal[:, None])
    is_flat = eigenvalues < _FLAT
    variances = (eigenvectors**2 / np.where(is_flat, np.inf, eigenvalues)).sum(1) / root_diagonal**2
    threshold = problem.likelihood.threshold(problem.box.size, LEVEL)
    return np.sqrt(threshold * variances), (eigenvectors[:, is_flat] ** 2).sum(1) > _IN_FLAT


class Uncertainty:
    """About one optimum. `wider` is the same problem with more columns at the end, such as noisy starts."""

    def __init__(self, problem: Problem, end: Iterates, wider: Callable[[], Problem]) -> None:
        self.problem, self.end, self._wider = problem, end, wider
        self._limits: dict[float, Limits] = {}

    @cached_property
    def _centre(self) -> tuple[Problem, Iterates]:
        wider, size = self._wider().on(self.problem.box), self.problem.box.size
        if wider.box.size == size:
            return self.problem, self.end
        start = wider.box.centred(np.zeros((1, wider.box.size)))
        start[:, :size] = self.end.u
        return wider, levenberg_marquardt(wider, start, FINE)

    def profiler(self, level: float, quantities: Quantities = profiles.columns) -> Profiler:
        problem, best = self._centre
        return Profiler(problem, best, problem.likelihood.threshold(problem.box.size, level), quantities)

    # From the curvature alone.

    @cached_property
    def _linearised(self) -> tuple[Point, PointMask]:
        return linearised(self.problem, self.end)

    @property
    def is_undetermined(self) -> PointMask:
        """Whether the deviance is flat in some direction that moves the value, or too flat to rule out either bound."""
        half_widths, is_flat = self._linearised
        return is_flat | (half_widths > 1)

    @property
    def is_on_bound(self) -> PointMask:
        u = self.end.u[0]
        return np.minimum(u, 1 - u) <= np.minimum(_ON_BOUND, _OF_INTERVAL * self._linearised[0])

    # From profiles.

    def limits(self, level: float) -> Limits:
        """The listed columns' intervals, in the cube. Each contains its estimate, and an open end is at the bound."""
        if level not in self._limits:
            listed = self.problem.box.listed
            limits = self.profiler(level).limits(listed)
            value = np.where(limits.is_open, [0, 1], _containing(limits.value, self.end.u[0, :listed])).clip(0, 1)
            self._limits[level] = limits._replace(value=value)
        return self._limits[level]

    def contains(self, u: np.ndarray) -> np.ndarray:
        """Whether each point lies within all the intervals."""
        low, high = self.limits(LEVEL).value.T
        u, margin = u[..., : len(low)], _CLEAR * (high - low) + _ON_BOUND
        return np.asarray(((u >= low - margin) & (u <= high + margin)).all(-1))

    def other_optima(self, ends: Iterates) -> list["Uncertainty"]:
        """Those of the ends that the data do not reject, and that lie in no earlier one's intervals."""
        threshold = self.problem.likelihood.threshold(self.problem.box.size, LEVEL)
        # An end within the linearised intervals needs no profile to be placed.
        is_near = (np.abs(ends.u - self.end.u) <= np.minimum(self._linearised[0], _CLEAR)).all(1)
        waiting = select(ends, (ends.deviance < self.end.deviance[0] + threshold) & ~is_near)
        found, last = [], self
        while len(waiting.u) and len((waiting := select(waiting, ~last.contains(waiting.u))).u):
            last = Uncertainty(self.problem, select(waiting, np.zeros(1, int)), self._wider)
            found.append(last)
            waiting = select(waiting, np.arange(1, len(waiting.u)))
        return found

    def of_functions(self, model: Model, functions: Mapping[str, Any], level: float) -> tuple[np.ndarray, np.ndarray]:
        """The functions' estimates, and their profile-likelihood limits, which are NaN where they are open."""
        box, listed = self._centre[0].box, list(functions.values())

        def evaluated(number: int, u: Point, box: Any = box) -> float:
            return float(listed[number](Named("parameter", {**defaults(model), **box.named(box.values(u))})))

        def quantities(numbers: Indices, points: Points) -> tuple[PerPoint, Points]:
            gradients = np.zeros_like(points)
            for row, column in np.ndindex(points.shape):
                ends = (points[row] + np.outer([-_DIFFERENCE, _DIFFERENCE], np.eye(box.size)[column])).clip(0, 1)
                low, high = (evaluated(numbers[row], end) for end in ends)
                gradients[row, column] = (high - low) / np.ptp(ends[:, column])
            return np.array(list(map(evaluated, numbers, points))), gradients

        with jax.enable_x64(True), np.errstate(all="ignore"):
            estimates = np.array([evaluated(i, self.end.u[0], self.problem.box) for i in range(len(listed))])
            limits = self.profiler(level, quantities).limits(len(listed))
        return estimates, np.where(limits.is_open, np.nan, _containing(limits.value, estimates))

    def band(self, runs: Runs, predicted: Column, level: float) -> Float[np.ndarray, "rows 2"]:
        """Pointwise profile-likelihood limits of some predictions. `runs` gives them on the wider problem's box."""
        problem = self._centre[0]
        by_name = np.lexsort((runs.readout.run, runs.readout.name))
        rows = by_name[np.unique(np.linspace(0, len(by_name) - 1, _PROFILED_ROWS).round().astype(int))]
        sparse = runs.subset(rows)

        def quantities(numbers: Indices, points: Points) -> tuple[PerPoint, Points]:
            values, J, _ = problem.predict(points, sparse, with_jacobian=True)
            assert J is not None
            own = np.arange(len(points)), numbers
            return values[own], J[own] * problem.box.dx_du(points)

        limits = self.profiler(level, quantities).limits(len(rows))
        solutions = problem.predict(limits.u.reshape(-1, problem.box.size), runs).values
        band = np.column_stack([np.fmin.reduce(solutions), np.fmax.reduce(solutions)])
        band[rows] = np.where(limits.is_open, np.nan, band[rows])
        return _containing(band, predicted)


def _containing(limits: Float[np.ndarray, "rows 2"], estimates: Column) -> Float[np.ndarray, "rows 2"]:
    """The intervals, widened if need be to contain the estimates."""
    return np.column_stack([np.minimum(limits[:, 0], estimates), np.maximum(limits[:, 1], estimates)])
