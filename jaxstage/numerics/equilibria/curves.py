"""Finds the next root along a curve through a known one, as in Branin's (1972) method.

Let one entry be stocked or harvested at whatever rate keeps it still. The states at which all the others are at rest
then form a curve. Every root lies on such a curve, where that rate passes through zero, and along it saddles alternate
with the other roots. So a saddle is found however narrow its basin is for Newton's method.

The curve is followed by pseudo-arclength steps, in the logarithms of the densities and with their rates per head.
Prediction and correction share one loop, because the members of a block run in step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...model.tracing import Values
from ..arrays import Array, Flag, Number
from ..linalg import Factors, diagonal_matrix
from ..trees import TINY, choose, clamped, computed_once, larger, loop, smaller
from .residual import Residual

# A step's length is the largest relative change of an entry. The longest is a factor of 7, over which the rate's two
# slopes still show a bend between them. The shortest is about the distance at which two roots are no longer regular.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.02, 2.0, 1e-5
_LENGTHENING, _SHORTENING = 2.0, 0.3
# A step this short is taken however much the curve turns in it, since at a kink no step is short enough.
_AT_KINK = 1e-3
# Otherwise the cosine of the turn is at least this, and a correction at most this share of the step.
_LEAST_COSINE, _LARGEST_CORRECTION = 0.8, 0.5
# The corrector stops at this share of the step. The root is polished afterwards, so only its rate's sign must be right.
_CORRECTED = 0.005
# Iterations of the corrector: in a step, and to find the curve beside the boundary, where an iteration may change the
# ratio of two stages by only a factor e.
_CORRECTIONS, _FIRST_CORRECTIONS = 4, 40
# The trapezoidal rule must give the change of the rate within this share of the rate, or that of its logarithm.
_SMOOTH = 0.1
# A step goes at most this many times as far as the rate's tangent takes to reach zero. Under 2, it cannot pass both
# roots of a parabola; over 1, it passes one.
_OVERSHOOT = 1.5
# A curve is left once an entry has changed by e⁵⁰, or 1e21, or after this many iterations, as a closed one must be.
_FARTHEST, _ITERATIONS = 50.0, 500


class Departure(NamedTuple):
    y: Array  # a root; or one on a smaller face, with a little of each entry that it lacks
    freed: Array  # the mask of the one entry whose equation is dropped
    way: Number  # from a root, the sign of that entry's rate on the way out. It is 0 from a smaller face.


class _Point(NamedTuple):
    y: Array
    tangent: Array  # in relative terms, with a largest entry of 1
    rate: Number  # of the freed entry, per head
    slope: Number  # of that rate, along the tangent


class _Walk(NamedTuple):
    last: _Point  # on the curve
    trial: Array
    step: Number  # from the one to the other; 0 until the first point is found
    side: Number  # the sign that the rate has had
    corrections: Number
    travelled: Array  # each entry's relative changes, added up
    iterations: Number
    crossing: Array  # NaN until the rate changes its sign
    is_over: Flag


class _Curve:
    def __init__(self, residual: Residual, values: Values, present: Array, departure: Departure) -> None:
        self.residual = residual
        self.values = values
        self.present = present
        self.departure = departure

    def moved(self, y: Array, move: Array) -> Array:
        densities = self.residual.system.densities
        return jnp.where(densities, y * jnp.exp(move), y + move * self.residual.scale(y, self.values))

    def corrected(self, walk: _Walk) -> tuple[_Point, Array]:
        """One Newton iteration from the trial state, across the last tangent. Also the size of its move."""
        residual, freed, y = self.residual, self.departure.freed, walk.trial
        relative = residual.relative(y, self.values, self.present, residual.scale(y, self.values))
        rates, matrix = computed_once(relative, walk.iterations)
        matrix = matrix - diagonal_matrix(jnp.where(residual.system.densities, rates, 0))  # the quotient rule
        gradient = jnp.where(freed[:, None], matrix, 0).sum(0)

        outwards = jnp.where(self.departure.way == 0, freed, self.departure.way * gradient)
        border = jnp.where(walk.step == 0, outwards, walk.last.tangent)
        factors = Factors(jnp.where(freed[:, None], border, matrix))
        move, tangent = factors.solve(jnp.stack([jnp.where(freed, 0, -rates), jnp.where(freed, 1.0, 0)], axis=1)).T
        tangent = tangent / jnp.abs(tangent).max()
        rate = jnp.where(freed, rates, 0).sum() + gradient @ move
        y = self.moved(y, jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP))
        return _Point(y, tangent, rate, gradient @ tangent), jnp.abs(move).max()

    def iterate(self, walk: _Walk) -> _Walk:
        point, correction = self.corrected(walk)
        is_first, at_kink = walk.step == 0, walk.step < _AT_KINK
        is_on_curve = correction < _CORRECTED * jnp.where(is_first, _FIRST_STEP, walk.step)
        is_accepted = is_on_curve & (at_kink | (_is_straight(walk.last, point) & _is_smooth(walk, point)))
        has_time = walk.corrections + 1 < jnp.where(is_first, _FIRST_CORRECTIONS, _CORRECTIONS)
        is_near = jnp.where(at_kink, jnp.isfinite(correction), correction < _LARGEST_CORRECTION * walk.step)
        goes_on_correcting = ~is_on_curve & has_time & is_near

        first_side = jnp.where(self.departure.way == 0, jnp.sign(point.rate), self.departure.way)
        side = jnp.where(is_first, first_side, walk.side)
        has_crossed = is_accepted & ~is_first & (side * point.rate < 0)
        share = clamped(walk.last.rate / (walk.last.rate - point.rate), 0, 1)
        crossing = jnp.where(has_crossed, walk.last.y + share * (point.y - walk.last.y), jnp.nan)

        longer = jnp.where(is_first, _FIRST_STEP, smaller(_LENGTHENING * walk.step, _LONGEST_STEP))
        to_zero = jnp.where(side * point.slope < 0, jnp.abs(point.rate / point.slope), jnp.inf)
        step = jnp.where(is_accepted, clamped(_OVERSHOOT * to_zero, _SHORTEST_STEP, longer), _SHORTENING * walk.step)
        last = choose(is_accepted, point, walk.last)
        travelled = walk.travelled + jnp.where(is_accepted, walk.step * point.tangent, 0)
        is_lost = ~goes_on_correcting & (step < _SHORTEST_STEP)
        return _Walk(
            last=last,
            trial=jnp.where(goes_on_correcting, point.y, self.moved(last.y, step * last.tangent)),
            step=jnp.where(goes_on_correcting, walk.step, step),
            side=side,
            corrections=jnp.where(goes_on_correcting, walk.corrections + 1, 0),
            travelled=travelled,
            iterations=walk.iterations + 1,
            crossing=crossing,
            is_over=has_crossed | is_lost | (jnp.abs(travelled).max() > _FARTHEST),
        )


def _is_straight(last: _Point, point: _Point) -> Array:
    lengths = jnp.sqrt((last.tangent @ last.tangent) * (point.tangent @ point.tangent))
    return last.tangent @ point.tangent > _LEAST_COSINE * lengths


def _is_smooth(walk: _Walk, point: _Point) -> Array:
    """Whether the rate did nothing in the step that its slopes at the two ends do not show."""
    last, half_step = walk.last, walk.step / 2
    missed = point.rate - last.rate - half_step * (last.slope + point.slope)
    is_nearly_linear = jnp.abs(missed) <= _SMOOTH * larger(jnp.abs(last.rate), jnp.abs(point.rate)) + TINY
    missed = jnp.log(point.rate / last.rate) - half_step * (last.slope / last.rate + point.slope / point.rate)
    return is_nearly_linear | (jnp.abs(missed) < _SMOOTH)


def next_crossing(residual: Residual, values: Values, present: Array, departure: Departure) -> Array:
    """A state near the next root along the curve, or NaN if none is met."""
    zeros = jnp.zeros(residual.system.size)
    first = _Walk(
        last=_Point(departure.y, zeros, rate=0.0, slope=0.0),
        trial=departure.y,
        step=0.0,
        side=0.0,
        corrections=0.0,
        travelled=zeros,
        iterations=0.0,
        crossing=zeros + jnp.nan,
        is_over=False,
    )
    curve = _Curve(residual, values, present, departure)
    return loop(lambda walk: ~walk.is_over & (walk.iterations < _ITERATIONS), curve.iterate, first).crossing
