"""Descends from many points of the unit cube together."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..engine import Kernel, on_host
from ..searches.ragged import overwrite, select
from .problem import Problem, Quadratic

_ADAM_STEPS, _ADAM_LENGTH = 8, 0.02  # the length is a share of each value's range
_USUAL_STARTS = 32
# No step of Levenberg and Marquardt's crosses more than this share of a range.
_LONGEST_STEP = 0.25
# Damping falls by the first factor after a step that gains half of what it promised, and rises by the second after one
# that gains nothing.
_BOLDER, _WARIER = 0.15, 6
_DAMPING_RANGE = (1e-13, 1e13)
_SHORTEST_STEP, _TINY = 1e-14, 1e-300


class Effort(NamedTuple):
    is_rough: bool  # whether the solver is
    steps: int
    damping: float  # at first
    ridge: float  # the least damping of any column, as a share of the largest
    tolerance: float  # a step that promises less than this share of the likelihood's magnitude is the last


# At its optimum a step promises no more than the solver's own error.
ROUGH = Effort(True, steps=40, damping=1e-2, ridge=1e-3, tolerance=1e-5)
FINE = Effort(False, steps=200, damping=1e-4, ridge=1e-10, tolerance=1e-13)


class Iterates(NamedTuple):
    """A table. The last three are a `Quadratic`."""

    unit: np.ndarray
    deviance: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


# Of the rows of some points that are descending, and of where they now are.
Objective = Callable[[np.ndarray, np.ndarray], Quadratic]


class _Moments(NamedTuple):
    """What Adam remembers of one start."""

    steps: np.ndarray
    mean: np.ndarray
    square: np.ndarray


def _adam(gradient: jax.Array, moments: _Moments) -> tuple[jax.Array, _Moments]:
    """One start's move. It is a kernel, so that its code is kept on disk."""
    import optax  # slow to import, and needed only to compile

    direction, state = optax.scale_by_adam(b1=0.5, b2=0.9).update(gradient, optax.ScaleByAdamState(*moments))
    return -_ADAM_LENGTH * direction, _Moments(*state)


def over_ridges(problem: Problem, unit: np.ndarray) -> np.ndarray:
    """Adam's steps have a set length, so they carry a start over the small ridges of an oscillating model's loss."""
    run, adam = on_host("auto"), Kernel(_adam, block=_USUAL_STARTS)
    best, least = unit.copy(), np.full(len(unit), np.inf)
    moments = _Moments(np.zeros(len(unit), np.int32), np.zeros_like(unit), np.zeros_like(unit))
    for _ in range(_ADAM_STEPS):
        deviance, gradient, _ = problem.quadratic(unit, rough=True)
        is_better = deviance < least
        best[is_better], least[is_better] = unit[is_better], deviance[is_better]
        moves, moments = run(adam, gradient / np.reshape(problem.likelihood.magnitude(deviance), (-1, 1)), moments)
        unit = np.where(np.isfinite(deviance)[:, None], unit + moves, best).clip(0, 1)
    return best


def damped_steps(points: Iterates, damping: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Also the fall in the deviance that each promises. A value that presses on a bound stays there."""
    unit, _, gradient, curvature = points
    is_free = ~(((unit <= 0) & (gradient > 0)) | ((unit >= 1) & (gradient < 0)))
    matrix = curvature * (is_free[:, None] & is_free[:, :, None])
    diagonal = np.einsum("ijj->ij", matrix)
    added = damping[:, None] * (diagonal + ridge * diagonal.max(1, keepdims=True)) + ~is_free + _TINY
    diagonal += added  # which is a view of the matrix
    step = -np.linalg.solve(matrix, (gradient * is_free)[..., None])[..., 0]
    return step, -(step * (2 * gradient + (curvature @ step[..., None])[..., 0])).sum(1)


def levenberg_marquardt(
    problem: Problem, unit: np.ndarray, effort: Effort, objective: Objective | None = None
) -> Iterates:
    """On the problem's own deviance, unless another `objective` is given."""
    evaluate = objective or (lambda rows, unit: problem.quadratic(unit, effort.is_rough))
    points = Iterates(unit.copy(), *evaluate(np.arange(len(unit)), unit))
    damping, is_moving = np.full(len(unit), effort.damping), np.isfinite(points.deviance)
    for _ in range(effort.steps):
        if not (rows := np.flatnonzero(is_moving)).size:
            break
        old = Iterates._make(column[rows] for column in points)
        step, promised = damped_steps(old, damping[rows], effort.ridge)
        length = np.abs(step).max(1)
        trial = (old.unit + step / np.maximum(1, length / _LONGEST_STEP)[:, None]).clip(0, 1)
        new = Iterates(trial, *evaluate(rows, trial))

        gained = old.deviance - new.deviance
        overwrite(points, rows[gained > 0], select(new, gained > 0))
        factor = np.where(gained > 0, np.where(gained > promised / 2, _BOLDER, 1), _WARIER)
        damping[rows] = np.clip(damping[rows] * factor, *_DAMPING_RANGE)
        is_worthwhile = promised > effort.tolerance * problem.likelihood.magnitude(old.deviance)
        is_moving[rows] = is_worthwhile & (length > _SHORTEST_STEP)
    return points
