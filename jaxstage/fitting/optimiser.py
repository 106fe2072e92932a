"""Finds the least loss from bounds alone: screen a sample, descend from the best together, and polish."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .. import errors
from ..engine import Kernel, Runner
from ..engine.progress import Bar
from ..space import sobol
from .problem import Problem

_DESCENT_STEPS, _ROUGH_STEPS, _POLISH_STEPS = 8, 40, 200
_ADAM_STEP = 0.02  # as a share of each value's range
_USUAL_STARTS = 32


class Points(NamedTuple):
    unit: np.ndarray
    losses: np.ndarray
    curvature: np.ndarray


class _Moments(NamedTuple):
    """What Adam remembers of one start."""

    steps: np.ndarray
    mean: np.ndarray
    square: np.ndarray


def _adam(gradient: jax.Array, moments: _Moments) -> tuple[jax.Array, _Moments]:
    """One start's move. It is a kernel, so that its code is kept on disk."""
    import optax  # slow to import, and needed only to compile

    direction, state = optax.scale_by_adam(b1=0.5, b2=0.9).update(gradient, optax.ScaleByAdamState(*moments))
    return -_ADAM_STEP * direction, _Moments(*state)


def _descend(problem: Problem, unit: np.ndarray) -> np.ndarray:
    """Adam's steps have a set length, so they carry a start over the small ridges of an oscillating model's loss."""
    run, adam = Runner("xla"), Kernel(_adam, block=_USUAL_STARTS)
    best, least = unit.copy(), np.full(len(unit), np.inf)
    moments = _Moments(np.zeros(len(unit), np.int32), np.zeros_like(unit), np.zeros_like(unit))
    for _ in range(_DESCENT_STEPS):
        losses, gradient, _ = problem.linearised(unit, rough=True)
        better = losses < least
        best[better], least[better] = unit[better], losses[better]
        moves, moments = run(adam, gradient / (losses[:, None] + 1e-300), moments)
        unit = np.where(np.isfinite(losses)[:, None], unit + moves, best).clip(0, 1)
    return best


def levenberg_marquardt(
    problem: Problem, unit: np.ndarray, steps: int = _POLISH_STEPS, rough: bool = False, held: Any = False
) -> Points:
    """All points together, inside the unit cube, with the coordinates in `held` fixed."""
    unit, identity, held = unit.copy(), np.eye(unit.shape[1]), np.broadcast_to(held, unit.shape)
    losses, gradient, curvature = problem.linearised(unit, rough)
    damping, moving = np.full(len(unit), 1e-2 if rough else 1e-4), np.isfinite(losses)
    for _ in range(steps):
        if not (who := np.flatnonzero(moving)).size:
            break
        x, g = unit[who], gradient[who]
        free = ~(held[who] | ((x <= 0) & (g > 0)) | ((x >= 1) & (g < 0)))
        matrix = curvature[who] * free[:, None] * free[:, :, None]
        diagonal = np.einsum("ijj->ij", matrix)
        ridge = (
            damping[who, None] * (diagonal + (1e-3 if rough else 1e-10) * diagonal.max(1, keepdims=True))
            + ~free
            + 1e-300
        )
        step = -np.linalg.solve(matrix + identity * ridge[:, None], (g * free)[..., None])[..., 0]
        promised = -(step * (2 * g + (matrix @ step[..., None])[..., 0])).sum(1)
        trial = (x + step / np.maximum(1, np.abs(step).max(1, keepdims=True) / 0.25)).clip(0, 1)
        new = problem.linearised(trial, rough)
        gain = (losses[who] - new[0]) / (promised + 1e-300)
        better = new[0] < losses[who]
        # At the optimum a step promises no more than the solver's own error.
        moving[who] = (promised > (1e-5 if rough else 1e-12) * losses[who]) & (np.abs(step).max(1) > 1e-14)
        for whole, part in zip((unit, losses, gradient, curvature), (trial, *new)):
            whole[who[better]] = part[better]
        damping[who] = np.clip(damping[who] * np.where(better, np.where(gain > 0.5, 0.15, 1), 6), 1e-13, 1e13)
    return Points(unit, losses, curvature)


def _spread(unit: np.ndarray, count: int) -> np.ndarray:
    """The first points, but with each somewhat apart from those before it."""
    chosen, apart = list[Any](), np.ones(len(unit), bool)
    while len(chosen) < count and apart.any():
        chosen.append(apart.argmax())
        apart &= np.abs(unit - unit[chosen[-1]]).max(1) > 0.02
    return unit[chosen]


def optimise(problem: Problem, samples: int, starts: int, seed: int, progress: bool | None) -> Points:
    """Where each start ended, the best first."""
    samples, starts = errors.whole("samples", samples), errors.whole("starts", starts)
    with Bar("fit", 4, progress) as bar:

        def begin(stage: str, done: int) -> None:
            bar.done = done
            bar.show(stage)

        begin("screening", 0)
        unit = sobol(samples, len(problem.box.low), seed)
        losses = problem.losses(unit, rough=True)
        order = np.argsort(losses, kind="stable")[: min(np.isfinite(losses).sum(), 8 * starts)]
        if order.size:
            begin("descending", 1)
            unit = _descend(problem, _spread(unit[order], starts))
            begin("converging", 2)
            points = levenberg_marquardt(problem, unit, _ROUGH_STEPS, rough=True)
            begin("polishing", 3)
            close = points.losses <= 1.5 * points.losses.min() + 1e8 * problem.resolution
            for whole, part in zip(points, levenberg_marquardt(problem, points.unit[close])):
                whole[close] = part
        if not order.size or np.isinf(points.losses.min()):
            raise ValueError(
                f"None of {samples:,} parameter sets gave a finite loss: the model failed, had no equilibrium, or gave "
                "a zero on the log scale. Check the bounds, and try the model alone with values between them."
            )
        begin("fit", 4)
    order = np.argsort(points.losses, kind="stable")
    return Points(*(part[order] for part in points))
