"""Profile-likelihood intervals, of the free values or of any function of them.

A point of a profile is the best fit with one quantity held at some value. It is held by a stiff spring, so one method
serves every quantity, and wherever the spring lets it settle is exactly a point of the profile. A point's *height* is
the root of its rise in deviance, as a share of that at the interval's end. It is nearly linear in the quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .levenberg_marquardt import FINE, Iterates, levenberg_marquardt
from .problem import Problem, Quadratic

# Of some quantities' numbers, and a point of the cube for each: their values, and their gradients there.
Quantities = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_STEPS = 60
_EFFORT = FINE._replace(steps=50, tolerance=1e-8)
# The spring is this many times as stiff as the likelihood is along the profile, so it gives by a hundredth of a step.
_STIFFNESS = 100
# A step that gets nowhere is tried once more, with this share of the reach.
_STIFFER = 1e-2
# A step moves the point by about this share of the cube at most, and is at most this many times the last.
_LONGEST_STEP, _LENGTHENING = 0.15, 4
# An end is found once the height is this near 1. The last of the way is a straight line.
_CLOSE = 2e-3
# Within a bracket a step goes at least this share of the way. After a failed solve it goes the second.
_LEAST_SHARE, _AFTER_FAILURE = 0.1, 0.3
# A point may be rejected only for a poor start, so it is forgotten after this many steps towards it are accepted.
_TRUSTED_FOR = 2
# The spring is allowed for by up to this share of the reach. If it gives more, something else is holding the point.
_MOST_LAG = 0.1
# A bracket has closed if it is under this share of the way from the estimate. A quantity that moves by less than this
# share of a step is held by the bounds.
_CLOSED = 1e-4
# As a share of its trace, what is added to the curvature so that a flat direction has a finite variance.
_RIDGE, _TINY = 1e-14, 1e-150


class Limits(NamedTuple):
    """Each has a row for each quantity, and then its low and its high end."""

    value: np.ndarray
    unit: np.ndarray  # the point of the cube there
    is_open: np.ndarray  # whether the profile could be followed no further, though the data do not rule it out


def columns(number: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cube's own coordinates, as `Quantities`."""
    return unit[np.arange(len(unit)), number], np.eye(unit.shape[1])[number]


def covariance(curvature: np.ndarray) -> np.ndarray:
    """For a rise of 1 in the deviance, from one `Quadratic`'s curvature or several."""
    sizes = np.sqrt(np.einsum("...jj->...j", curvature) + _TINY)
    outer = sizes[..., :, None] * sizes[..., None, :]
    return np.linalg.inv(curvature / outer + _RIDGE * np.eye(curvature.shape[-1])) / outer


class _Walk:
    """From the estimate to one end of one profile, by secant steps. Distances are counted the way that it goes."""

    def __init__(self, way: float, unit: np.ndarray, value: float, reach: float, drift: np.ndarray) -> None:
        self._way, self._estimate = way, value
        self.unit, self._value, self._height = unit, value, 0.0  # of the farthest point that the data allow, so far
        self.reach, self._drift = reach, drift  # see `Profiler._guide`
        self._step, self._lag = reach, 0.0  # the second is how far the spring gave last time
        self._beyond, self._beyond_height = np.inf, np.inf  # the distance to a point that is rejected, and its height
        self._accepted = 0  # the steps since that one
        self._span = np.inf  # from the estimate to there; it limits the reach, for a profile that is steep
        self._has_stalled = False
        self.answer, self.is_open = value, False
        self.is_moving = bool(np.isfinite(value) and reach > 10 * _TINY)

    def proposal(self) -> tuple[np.ndarray, float, float]:
        """Where to start, the target, and the reach."""
        start = self.unit + self._drift * self._way * self._step
        # Short of any bound, since a population that starts at zero has no slope to lead it off again.
        start = start.clip(_LEAST_SHARE * self.unit, 1 - _LEAST_SHARE * (1 - self.unit))
        return start, self._value + self._way * (self._step + self._lag), min(self.reach, self._span)

    def take(self, unit: np.ndarray, value: float, height: float) -> None:
        """The point that the proposal led to."""
        taken = max(self._way * (value - self._value), 0.0)
        climb = max((height - self._height) / (taken + _TINY), _TINY)
        self._lag = float(np.clip(self._step + self._lag - taken, 0, _MOST_LAG * min(self.reach, self._span)))
        if abs(height - 1) < _CLOSE and taken > 0:
            self.unit, self.answer, self.is_moving = unit, value + self._way * (1 - height) / climb, False
        elif height >= 1:
            self._reject(taken, height)
        elif taken < _CLOSED * self._step and not self._has_stalled:  # the profile may pull harder than the spring
            self._span, self._lag, self._has_stalled = _STIFFER * min(self.reach, self._span), 0.0, True
        elif taken < _CLOSED * self._step:  # the bounds hold it, or else solves that fail
            self.is_open, self.is_moving = not ((unit <= 0) | (unit >= 1)).any(), False
        else:
            self._accept(unit, value, height, taken, climb)

    def _reject(self, taken: float, height: float) -> None:
        self._beyond, self._beyond_height, self._accepted = taken, height, 0
        self._step = self._within_bracket()
        if np.isfinite(height) and taken > 0:
            self._span = abs(self._value - self._estimate) + taken
            self._lag = min(self._lag, _MOST_LAG * self._span)
        if taken < _CLOSED * (abs(self._value - self._estimate) + self.reach):
            self.is_open, self.is_moving = bool(np.isinf(height)), False

    def _accept(self, unit: np.ndarray, value: float, height: float, taken: float, climb: float) -> None:
        self._drift = (unit - self.unit) / (value - self._value)
        self.unit, self._value, self._height, self.answer = unit, value, height, value
        self._beyond, self._accepted = self._beyond - taken, self._accepted + 1
        if self._accepted < _TRUSTED_FOR and 0 < self._beyond < np.inf:
            self._step = self._within_bracket()
        else:
            longest = _LONGEST_STEP / (np.abs(self._drift).max() + _TINY)
            self._step = min((1 - height) / climb, _LENGTHENING * taken, longest)

    def _within_bracket(self) -> float:
        if np.isinf(self._beyond_height):
            return _AFTER_FAILURE * self._beyond
        return max((1 - self._height) / (self._beyond_height - self._height), _LEAST_SHARE) * self._beyond


@dataclass(frozen=True)
class Profiler:
    problem: Problem
    best: Iterates  # one
    rise: float
    quantities: Quantities

    def _guide(self, number: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each quantity: how far it can go by the linearisation, and how the point then moves with it."""
        _, gradient = self.quantities(number, unit)
        # No value is taken to be more uncertain than the longest step, so that a flat direction does not take over.
        spread = covariance(self.best.curvature[0] / self.rise + np.eye(unit.shape[1]) / _LONGEST_STEP**2)
        moves = gradient @ spread
        variance = np.abs((moves * gradient).sum(1)) + _TINY**2
        return np.sqrt(variance), moves / variance[:, None]

    def held(
        self, number: np.ndarray, target: np.ndarray, start: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The points of the profiles near those targets, their quantities, and their heights."""
        stiffness = _STIFFNESS * self.rise / reach**2

        def objective(rows: np.ndarray, unit: np.ndarray) -> Quadratic:
            deviance, gradient, curvature = self.problem.quadratic(unit)
            value, normal = self.quantities(number[rows], unit)
            stretch, spring = value - target[rows], stiffness[rows, None] * normal
            is_sound = np.isfinite(stretch + normal.sum(1))
            return Quadratic(
                np.where(is_sound, deviance + stiffness[rows] * stretch**2, np.inf),
                np.nan_to_num(gradient + spring * stretch[:, None]),
                np.nan_to_num(curvature + spring[:, :, None] * normal[:, None]),
            )

        found = levenberg_marquardt(self.problem, start, _EFFORT, objective)
        value = np.where(np.isfinite(found.deviance), self.quantities(number, found.unit)[0], target)
        deviance = found.deviance - stiffness * (value - target) ** 2
        rise = deviance - self.best.deviance[0] if np.isfinite(self.best.deviance[0]) else np.full(len(value), np.inf)
        return found.unit, value, np.sqrt(np.maximum(rise, 0) / self.rise)

    def limits(self, count: int) -> Limits:
        """Both ends of every profile are followed outward together."""
        number = np.repeat(np.arange(count), 2)
        unit = np.tile(self.best.unit[0], (len(number), 1))
        value = self.quantities(number, unit)[0]
        walks = list(map(_Walk, np.tile([-1.0, 1.0], count), unit, value, *self._guide(number, unit)))
        for _ in range(_MOST_STEPS):
            if not (rows := np.flatnonzero([walk.is_moving for walk in walks])).size:
                break
            starts, targets, reaches = map(np.array, zip(*(walks[row].proposal() for row in rows)))
            for row, *point in zip(rows, *self.held(number[rows], targets, starts, reaches)):
                walks[row].take(*point)
            for row, reach in zip(rows, self._guide(number[rows], np.array([walks[row].unit for row in rows]))[0]):
                walks[row].reach = reach
        ends = ([walk.answer, walk.unit, walk.is_open or walk.is_moving] for walk in walks)
        return Limits._make(np.reshape(x, (count, 2, *np.shape(x[0]))) for x in zip(*ends))

    def heights(self, number: np.ndarray, end: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantities and the heights at so many times the way from the estimate to those points of the cube."""
        start = (self.best.unit + share[:, None] * (end - self.best.unit)).clip(0, 1)
        _, value, height = self.held(number, self.quantities(number, start)[0], start, self._guide(number, start)[0])
        return value, height
