"""Minimises the deviance D from many points u of the unit cube together (Levenberg 1944, Marquardt 1963)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..engine import Kernel, on_host
from ..numerics.arrays import Array, Indices
from ..searches.ragged import overwrite, select
from .fit_arrays import Curvatures, PerPoint, Points
from .problem import Problem, Quadratic

_ADAM_STEPS, _ADAM_LENGTH = 8, 0.02  # the length is a share of each value's range
_USUAL_STARTS = 32
# No Levenberg–Marquardt step crosses more than this share of a range.
_LONGEST_STEP = 0.25
# The damping λ is multiplied by the first if the gain ratio, actual over predicted reduction, is over ½, and by the
# second if the deviance does not fall.
_DAMPING_DECREASE, _DAMPING_INCREASE = 0.15, 6
_DAMPING_RANGE = (1e-13, 1e13)
_SHORTEST_STEP, _TINY = 1e-14, 1e-300


class Effort(NamedTuple):
    is_rough: bool  # whether the model is solved to the rough tolerance
    steps: int
    damping: float  # the initial λ
    ridge: float  # the least damping of any column, as a share of the largest
    tolerance: float  # a step whose predicted reduction is under this share of `Likelihood.magnitude` is the last


# At the optimum the predicted reduction is no more than the solver's own error.
ROUGH = Effort(True, steps=40, damping=1e-2, ridge=1e-3, tolerance=1e-5)
FINE = Effort(False, steps=200, damping=1e-4, ridge=1e-10, tolerance=1e-13)


class Iterates(NamedTuple):
    """A table. The last three are a `Quadratic`."""

    u: Points
    deviance: PerPoint
    gradient: Points
    curvature: Curvatures


# (the indices of the starts that are still moving, their points u) → the objective there.
Objective = Callable[[Indices, Points], Quadratic]


class _Moments(NamedTuple):
    """Adam's running means of the gradient and of its square, for one start."""

    steps: Array
    mean: Array
    square: Array


def _adam(gradient: jax.Array, moments: _Moments) -> tuple[jax.Array, _Moments]:
    """One step of Adam (Kingma and Ba 2015) for one start. It is a kernel, so that its code is kept on disk."""
    import optax  # slow to import, and needed only to compile

    direction, state = optax.scale_by_adam(b1=0.5, b2=0.9).update(gradient, optax.ScaleByAdamState(*moments))
    return -_ADAM_LENGTH * direction, _Moments(*state)


def adam_warm_up(problem: Problem, u: Points) -> Points:
    """The best point of a few Adam steps from each start.

    The steps have a set length, so they carry a start over the small ridges of an oscillating model's loss.
    """
    run, adam = on_host("auto"), Kernel(_adam, block=_USUAL_STARTS)
    best, least = u.copy(), np.full(len(u), np.inf)
    moments = _Moments(np.zeros(len(u), np.int32), np.zeros_like(u), np.zeros_like(u))
    for _ in range(_ADAM_STEPS):
        deviance, gradient, _ = problem.quadratic(u, rough=True)
        is_better = deviance < least
        best[is_better], least[is_better] = u[is_better], deviance[is_better]
        moves, moments = run(adam, gradient / np.reshape(problem.likelihood.magnitude(deviance), (-1, 1)), moments)
        u = np.where(np.isfinite(deviance)[:, None], u + moves, best).clip(0, 1)
    return best


def damped_steps(points: Iterates, damping: PerPoint, ridge: float) -> tuple[Points, PerPoint]:
    """The step δ that solves (H + λ S) δ = −g, and the reduction −(2 g·δ + δ·H δ) in D that it predicts.

    g and H are as in `Quadratic`, and S = diag H + ridge·max(diag H). A value on a bound stays there if −g points out.
    """
    u, _, g, H = points
    is_free = ~(((u <= 0) & (g > 0)) | ((u >= 1) & (g < 0)))
    A = H * (is_free[:, None] & is_free[:, :, None])
    diagonal = np.einsum("ijj->ij", A)
    added = damping[:, None] * (diagonal + ridge * diagonal.max(1, keepdims=True)) + ~is_free + _TINY
    diagonal += added  # which is a view of the matrix
    step = -np.linalg.solve(A, (g * is_free)[..., None])[..., 0]
    return step, -(step * (2 * g + (H @ step[..., None])[..., 0])).sum(1)


def levenberg_marquardt(problem: Problem, u: Points, effort: Effort, objective: Objective | None = None) -> Iterates:
    """Minimise the problem's deviance, or else `objective`, from each row of `u`."""
    evaluate = objective or (lambda rows, u: problem.quadratic(u, effort.is_rough))
    points = Iterates(u.copy(), *evaluate(np.arange(len(u)), u))
    damping, is_moving = np.full(len(u), effort.damping), np.isfinite(points.deviance)
    for _ in range(effort.steps):
        if not (rows := np.flatnonzero(is_moving)).size:
            break
        old = Iterates._make(column[rows] for column in points)
        step, predicted_reduction = damped_steps(old, damping[rows], effort.ridge)
        length = np.abs(step).max(1)
        trial = (old.u + step / np.maximum(1, length / _LONGEST_STEP)[:, None]).clip(0, 1)
        new = Iterates(trial, *evaluate(rows, trial))

        reduction = old.deviance - new.deviance
        overwrite(points, rows[reduction > 0], select(new, reduction > 0))
        factor = np.where(
            reduction > 0, np.where(reduction > predicted_reduction / 2, _DAMPING_DECREASE, 1), _DAMPING_INCREASE
        )
        damping[rows] = np.clip(damping[rows] * factor, *_DAMPING_RANGE)
        is_worthwhile = predicted_reduction > effort.tolerance * problem.likelihood.magnitude(old.deviance)
        is_moving[rows] = is_worthwhile & (length > _SHORTEST_STEP)
    return points
