"""Profile-likelihood intervals, for errors that are normal, independent and alike on the scale of the loss."""

import numpy as np
from scipy.special import fdtri

from .optimiser import Points, levenberg_marquardt
from .problem import Problem

_STEPS, _LONGEST_STEP, _CLOSE = 60, 0.15, 1e-3


def threshold(problem: Problem, loss: float, level: float) -> float:
    """The rise in the loss that the F test rejects (Bates and Watts 1988)."""
    spare = len(problem.observed) - len(problem.box.low)
    return max(loss * fdtri(1, spare, level) / spare if spare else 0.0, problem.resolution)


def limits(problem: Problem, ends: Points, rise: float) -> np.ndarray:
    """In the unit cube, a row a free value. Both ends of every profile are followed outward together."""
    best, size = ends.unit[0], ends.unit.shape[1]
    held, way, rows = np.eye(size, dtype=bool).repeat(2, 0), np.tile([-1.0, 1.0], size), np.arange(2 * size)
    # Another optimum that fits about as well belongs inside the interval, so begin from the outermost.
    rivals = np.flatnonzero(ends.losses < ends.losses[0] + rise)
    outermost = rivals[(ends.unit[rivals][:, rows // 2] * way).argmax(0)]
    inside, height = ends.unit[outermost], np.sqrt((ends.losses[outermost] - ends.losses[0]) / rise)
    covariance = np.linalg.inv(ends.curvature[0] + np.eye(size) * (1e-14 * np.trace(ends.curvature[0]) + 1e-150))
    variance = np.abs(np.diag(covariance)).repeat(2)
    drift = covariance.repeat(2, 0) / variance[:, None]  # how the others follow the held one
    step, beyond, beyond_height = np.sqrt(rise * variance), np.full(2 * size, np.inf), np.full(2 * size, np.inf)
    answer, moving = best.repeat(2), np.ones(2 * size, bool)
    for _ in range(_STEPS):
        if not (who := np.flatnonzero(moving)).size:
            break
        here = inside[held][who]
        there = (here + way[who] * np.minimum(step[who], _LONGEST_STEP)).clip(0, 1)
        start = np.where(held[who], there[:, None], inside[who] + drift[who] * (there - here)[:, None]).clip(0, 1)
        found = levenberg_marquardt(problem, start, 50, held=held[who])
        reached, taken = np.sqrt(np.maximum(found.losses - ends.losses[0], 0) / rise), np.abs(there - here)
        within, climb = reached < 1, (reached - height[who]) / (taken + 1e-300)
        moved = who[within & (taken > 0)]
        drift[moved] = ((found.unit - inside[who]) / (there - here + 1e-300)[:, None])[within & (taken > 0)]
        inside[who[within]], height[who[within]] = found.unit[within], reached[within]
        beyond[who] = np.where(within, beyond[who] - taken, taken)
        beyond_height[who] = np.where(within, beyond_height[who], reached)
        # The square root of the rise is nearly linear in the value, so secant steps close in fast.
        with np.errstate(all="ignore"):
            between = beyond[who] * np.clip((1 - height[who]) / (beyond_height[who] - height[who]), 0.1, 0.999)
            onward = np.minimum((1 - height[who]) / np.maximum(climb, 1e-300), 4 * taken)
        step[who], answer[who] = np.where(np.isfinite(beyond[who]), between, onward), there
        on_bound = within & (there == (way[who] > 0))
        moving[who] = (np.abs(reached - 1) > _CLOSE) & ~on_bound & (beyond[who] > 1e-13)
    return answer.reshape(size, 2)
