"""Profile-likelihood intervals, of the free values or of any function q(u) of them.

A point of a profile is the best fit with q held at some value. It is found by a quadratic penalty, as the minimum of
D(u) + k (q(u) − target)². So one method serves every q, and the minimum is exactly on the profile, though a little
short of the target. An interval ends where the deviance D has risen from its least, D₀, by a threshold Δ. That is
where τ = √((D − D₀) / Δ) is 1. τ is the root of the likelihood-ratio statistic over its critical value, and is
nearly linear in q.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import Indices
from .fit_arrays import PerPoint, Point, Points
from .levenberg_marquardt import FINE, Iterates, levenberg_marquardt
from .problem import Problem, Quadratic

# (the indices of some quantities, a point u for each) → q(u) and ∇q(u).
Quantities = Callable[[Indices, Points], tuple[PerPoint, Points]]

_MOST_STEPS = 60
_EFFORT = FINE._replace(steps=50, tolerance=1e-8)
# k is this many times the deviance's curvature along the profile, so q falls short by a hundredth of a step.
_PENALTY = 100
# A step that gets nowhere is tried once more, with k set by this share of the half-width.
_RETRY_SHARE = 1e-2
# A step moves the point by about this share of the cube at most, and is at most this many times the last.
_LONGEST_STEP, _LENGTHENING = 0.15, 4
# An end is found once τ is this near 1. The rest of the way is extrapolated linearly.
_CLOSE = 2e-3
# Within a bracket a step goes at least this share of the way. After a failed solve it goes the second.
_LEAST_SHARE, _AFTER_FAILURE = 0.1, 0.3
# A point may be rejected only for a poor start, so it is forgotten after this many steps towards it are accepted.
_TRUSTED_FOR = 2
# The target allows for a shortfall of up to this share of the half-width. A larger one is not the penalty's doing.
_MOST_SHORTFALL = 0.1
# A bracket has closed if it is under this share of the way from the estimate. A quantity that moves by less than this
# share of a step is held by the bounds.
_CLOSED = 1e-4
# As a share of its trace, what is added to the curvature so that a flat direction has a finite variance.
_RIDGE, _TINY = 1e-14, 1e-150


class Limits(NamedTuple):
    """Each has a row for each quantity, and then its low and its high end."""

    value: Float[np.ndarray, "quantities 2"]
    u: Float[np.ndarray, "quantities 2 columns"]  # the point of the cube there
    is_open: Bool[np.ndarray, "quantities 2"]  # whether the profile was lost before the data ruled it out


def columns(number: Indices, u: Points) -> tuple[PerPoint, Points]:
    """The cube's own coordinates, as `Quantities`."""
    return u[np.arange(len(u)), number], np.eye(u.shape[1])[number]


def covariance(curvature: np.ndarray) -> np.ndarray:
    """H⁻¹ for one `Quadratic`'s curvature H or several: the covariance at a rise of 1 in the deviance."""
    sizes = np.sqrt(np.einsum("...jj->...j", curvature) + _TINY)
    outer = sizes[..., :, None] * sizes[..., None, :]
    return np.linalg.inv(curvature / outer + _RIDGE * np.eye(curvature.shape[-1])) / outer


class _Walk:
    """Solves τ(q) = 1 on one side of the estimate, by secant steps. Distances in q are positive outward."""

    def __init__(self, sign: float, u: Point, value: float, half_width: float, du_dq: Point) -> None:
        self._sign, self._estimate = sign, value
        self.u, self._value, self._tau = u, value, 0.0  # of the farthest point that the data allow, so far
        self.half_width, self._du_dq = half_width, du_dq  # see `Profiler._linearised`
        self._step, self._shortfall = half_width, 0.0  # the second is how far q fell short last time
        self._beyond, self._beyond_tau = np.inf, np.inf  # the distance to a point that is rejected, and its τ
        self._accepted = 0  # the steps since that one
        self._span = np.inf  # from the estimate to there; it limits the half-width, for a profile that is steep
        self._has_stalled = False
        self.limit, self.is_open = value, False
        self.is_moving = bool(np.isfinite(value) and half_width > 10 * _TINY)

    def proposal(self) -> tuple[Point, float, float]:
        """The predicted point u to start from, the target for q, and the half-width that sets the penalty."""
        start = self.u + self._du_dq * self._sign * self._step
        # Short of any bound, since a population that starts at zero has no gradient to lead it off again.
        start = start.clip(_LEAST_SHARE * self.u, 1 - _LEAST_SHARE * (1 - self.u))
        return start, self._value + self._sign * (self._step + self._shortfall), min(self.half_width, self._span)

    def take(self, u: Point, value: float, tau: float) -> None:
        """Go on from the point of the profile that the proposal led to."""
        taken = max(self._sign * (value - self._value), 0.0)
        dtau_dq = max((tau - self._tau) / (taken + _TINY), _TINY)
        self._shortfall = float(
            np.clip(self._step + self._shortfall - taken, 0, _MOST_SHORTFALL * min(self.half_width, self._span))
        )
        if abs(tau - 1) < _CLOSE and taken > 0:
            self.u, self.limit, self.is_moving = u, value + self._sign * (1 - tau) / dtau_dq, False
        elif tau >= 1:
            self._reject(taken, tau)
        elif taken < _CLOSED * self._step and not self._has_stalled:  # the profile may pull harder than the penalty
            self._span, self._shortfall, self._has_stalled = _RETRY_SHARE * min(self.half_width, self._span), 0.0, True
        elif taken < _CLOSED * self._step:  # the bounds hold it, or else solves that fail
            self.is_open, self.is_moving = not ((u <= 0) | (u >= 1)).any(), False
        else:
            self._accept(u, value, tau, taken, dtau_dq)

    def _reject(self, taken: float, tau: float) -> None:
        self._beyond, self._beyond_tau, self._accepted = taken, tau, 0
        self._step = self._within_bracket()
        if np.isfinite(tau) and taken > 0:
            self._span = abs(self._value - self._estimate) + taken
            self._shortfall = min(self._shortfall, _MOST_SHORTFALL * self._span)
        if taken < _CLOSED * (abs(self._value - self._estimate) + self.half_width):
            self.is_open, self.is_moving = bool(np.isinf(tau)), False

    def _accept(self, u: Point, value: float, tau: float, taken: float, dtau_dq: float) -> None:
        self._du_dq = (u - self.u) / (value - self._value)
        self.u, self._value, self._tau, self.limit = u, value, tau, value
        self._beyond, self._accepted = self._beyond - taken, self._accepted + 1
        if self._accepted < _TRUSTED_FOR and 0 < self._beyond < np.inf:
            self._step = self._within_bracket()
        else:
            longest = _LONGEST_STEP / (np.abs(self._du_dq).max() + _TINY)
            self._step = min((1 - tau) / dtau_dq, _LENGTHENING * taken, longest)

    def _within_bracket(self) -> float:
        if np.isinf(self._beyond_tau):
            return _AFTER_FAILURE * self._beyond
        return max((1 - self._tau) / (self._beyond_tau - self._tau), _LEAST_SHARE) * self._beyond


@dataclass(frozen=True)
class Profiler:
    problem: Problem
    best: Iterates  # one
    threshold: float  # Δ
    quantities: Quantities

    def _linearised(self, number: Indices, u: Points) -> tuple[PerPoint, Points]:
        """Each quantity's Wald half-width √(∇q·C ∇q), and du/dq = C ∇q / (∇q·C ∇q) along its profile. C ≈ Δ H⁻¹."""
        _, dq_du = self.quantities(number, u)
        # No value is taken to be more uncertain than the longest step, so that a flat direction does not take over.
        C = covariance(self.best.curvature[0] / self.threshold + np.eye(u.shape[1]) / _LONGEST_STEP**2)
        C_dq_du = dq_du @ C
        variance = np.abs((C_dq_du * dq_du).sum(1)) + _TINY**2
        return np.sqrt(variance), C_dq_du / variance[:, None]

    def constrained_fits(
        self, number: Indices, target: PerPoint, start: Points, half_width: PerPoint
    ) -> tuple[Points, PerPoint, PerPoint]:
        """Minimise D + k (q − target)² from each start. Returns u, q and τ there."""
        k = _PENALTY * self.threshold / half_width**2

        def objective(rows: Indices, u: Points) -> Quadratic:
            deviance, gradient, curvature = self.problem.quadratic(u)
            q, dq_du = self.quantities(number[rows], u)
            violation, k_dq_du = q - target[rows], k[rows, None] * dq_du
            is_finite = np.isfinite(violation + dq_du.sum(1))
            return Quadratic(
                np.where(is_finite, deviance + k[rows] * violation**2, np.inf),
                np.nan_to_num(gradient + k_dq_du * violation[:, None]),
                np.nan_to_num(curvature + k_dq_du[:, :, None] * dq_du[:, None]),
            )

        found = levenberg_marquardt(self.problem, start, _EFFORT, objective)
        q = np.where(np.isfinite(found.deviance), self.quantities(number, found.u)[0], target)
        deviance = found.deviance - k * (q - target) ** 2
        rise = deviance - self.best.deviance[0] if np.isfinite(self.best.deviance[0]) else np.full(len(q), np.inf)
        return found.u, q, np.sqrt(np.maximum(rise, 0) / self.threshold)

    def limits(self, count: int) -> Limits:
        """Both ends of every profile are followed outward together."""
        number = np.repeat(np.arange(count), 2)
        u = np.tile(self.best.u[0], (len(number), 1))
        value = self.quantities(number, u)[0]
        walks = list(map(_Walk, np.tile([-1.0, 1.0], count), u, value, *self._linearised(number, u)))
        for _ in range(_MOST_STEPS):
            if not (rows := np.flatnonzero([walk.is_moving for walk in walks])).size:
                break
            starts, targets, half_widths = map(np.array, zip(*(walks[row].proposal() for row in rows)))
            for row, *point in zip(rows, *self.constrained_fits(number[rows], targets, starts, half_widths)):
                walks[row].take(*point)
            for row, half_width in zip(
                rows, self._linearised(number[rows], np.array([walks[row].u for row in rows]))[0]
            ):
                walks[row].half_width = half_width
        ends = ([walk.limit, walk.u, walk.is_open or walk.is_moving] for walk in walks)
        return Limits._make(np.reshape(x, (count, 2, *np.shape(x[0]))) for x in zip(*ends))

    def between(self, number: Indices, end: Points, share: PerPoint) -> tuple[PerPoint, PerPoint]:
        """q and τ on the profiles, at `share` times the way from the estimate to the points `end` of the cube."""
        start = (self.best.u + share[:, None] * (end - self.best.u)).clip(0, 1)
        _, value, tau = self.constrained_fits(
            number, self.quantities(number, start)[0], start, self._linearised(number, start)[0]
        )
        return value, tau
