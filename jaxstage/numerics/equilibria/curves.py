"""Finds the next root along a curve through a known one, as in Branin's (1972) method.

Let one entry k be stocked or harvested at whatever rate keeps it still. The states at which all the others are at rest
then form a curve, Fᵢ(y) = 0 for i ≠ k. Every root lies on such a curve, where the *rate* Fₖ passes through zero, and
along it saddles alternate with the other roots. So a saddle is found however narrow its Newton basin is.

The curve is followed by pseudo-arclength steps, in the logarithms of the densities and with their rates per head.
Prediction and correction share one loop, because the members of a block run in step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool

from ...model.tracing import Values
from ..arrays import Array, Flag, Mask, Number, Scalar, Vector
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
    y: Vector  # a root; or one on a smaller face, with a little of each entry that it lacks
    freed: Mask  # the mask of the one entry whose equation is dropped
    way: Number  # from a root, the sign of that entry's rate on the way out. It is 0 from a smaller face.


class _Point(NamedTuple):
    y: Vector
    tangent: Vector  # in relative terms, with a largest entry of 1
    rate: Number  # of the freed entry, per head
    slope: Number  # of that rate, along the tangent


class _Continuation(NamedTuple):
    last: _Point  # on the curve
    trial: Vector
    ds: Number  # the arclength from `last` to `trial`; 0 until the first point is found
    side: Number  # the sign of the rate so far
    corrections: Number
    travelled: Vector  # each entry's relative changes, added up
    iterations: Number
    crossing: Vector  # NaN until the rate changes its sign
    is_over: Flag


class _Curve:
    def __init__(self, residual: Residual, values: Values, present: Mask, departure: Departure) -> None:
        self.residual = residual
        self.values = values
        self.present = present
        self.departure = departure

    def displaced(self, y: Vector, dx: Vector) -> Vector:
        """y after the relative step dx: y·exp(dx) for a density, and y + dx·scale for a signed entry."""
        densities = self.residual.system.densities
        return jnp.where(densities, y * jnp.exp(dx), y + dx * self.residual.scale(y, self.values))

    def corrected(self, state: _Continuation) -> tuple[_Point, Scalar]:
        """One Newton iteration from the trial state, normal to the last tangent. Also the largest entry of its step.

        A is the Jacobian with row k replaced by that tangent. Then A dx = −F, with Fₖ set to 0, and A·tangent = eₖ.
        """
        residual, freed, y = self.residual, self.departure.freed, state.trial
        relative = residual.relative(y, self.values, self.present, residual.scale(y, self.values))
        F, J = computed_once(relative, state.iterations)
        J = J - diagonal_matrix(jnp.where(residual.system.densities, F, 0))  # the quotient rule
        gradient = jnp.where(freed[:, None], J, 0).sum(0)

        outwards = jnp.where(self.departure.way == 0, freed, self.departure.way * gradient)
        border = jnp.where(state.ds == 0, outwards, state.last.tangent)
        factors = Factors(jnp.where(freed[:, None], border, J))
        dx, tangent = factors.solve(jnp.stack([jnp.where(freed, 0, -F), jnp.where(freed, 1.0, 0)], axis=1)).T
        tangent = tangent / jnp.abs(tangent).max()
        rate = jnp.where(freed, F, 0).sum() + gradient @ dx
        y = self.displaced(y, jnp.clip(dx, -_LONGEST_STEP, _LONGEST_STEP))
        return _Point(y, tangent, rate, gradient @ tangent), jnp.abs(dx).max()

    def iterate(self, state: _Continuation) -> _Continuation:
        point, correction = self.corrected(state)
        is_first, at_kink = state.ds == 0, state.ds < _AT_KINK
        is_on_curve = correction < _CORRECTED * jnp.where(is_first, _FIRST_STEP, state.ds)
        is_accepted = is_on_curve & (at_kink | (_is_straight(state.last, point) & _is_smooth(state, point)))
        has_iterations = state.corrections + 1 < jnp.where(is_first, _FIRST_CORRECTIONS, _CORRECTIONS)
        is_near = jnp.where(at_kink, jnp.isfinite(correction), correction < _LARGEST_CORRECTION * state.ds)
        goes_on_correcting = ~is_on_curve & has_iterations & is_near

        first_side = jnp.where(self.departure.way == 0, jnp.sign(point.rate), self.departure.way)
        side = jnp.where(is_first, first_side, state.side)
        has_crossed = is_accepted & ~is_first & (side * point.rate < 0)
        share = clamped(state.last.rate / (state.last.rate - point.rate), 0, 1)
        crossing = jnp.where(has_crossed, state.last.y + share * (point.y - state.last.y), jnp.nan)

        longer = jnp.where(is_first, _FIRST_STEP, smaller(_LENGTHENING * state.ds, _LONGEST_STEP))
        to_zero = jnp.where(side * point.slope < 0, jnp.abs(point.rate / point.slope), jnp.inf)
        ds = jnp.where(is_accepted, clamped(_OVERSHOOT * to_zero, _SHORTEST_STEP, longer), _SHORTENING * state.ds)
        last = choose(is_accepted, point, state.last)
        travelled = state.travelled + jnp.where(is_accepted, state.ds * point.tangent, 0)
        is_lost = ~goes_on_correcting & (ds < _SHORTEST_STEP)
        return _Continuation(
            last=last,
            trial=jnp.where(goes_on_correcting, point.y, self.displaced(last.y, ds * last.tangent)),
            ds=jnp.where(goes_on_correcting, state.ds, ds),
            side=side,
            corrections=jnp.where(goes_on_correcting, state.corrections + 1, 0),
            travelled=travelled,
            iterations=state.iterations + 1,
            crossing=crossing,
            is_over=has_crossed | is_lost | (jnp.abs(travelled).max() > _FARTHEST),
        )


def _is_straight(last: _Point, point: _Point) -> Bool[Array, ""]:
    lengths = jnp.sqrt((last.tangent @ last.tangent) * (point.tangent @ point.tangent))
    return last.tangent @ point.tangent > _LEAST_COSINE * lengths


def _is_smooth(state: _Continuation, point: _Point) -> Bool[Array, ""]:
    """Whether the trapezoidal rule, Δg ≈ ds·(g₀′ + g₁′)/2, holds over the step for g = the rate or its logarithm."""
    last, half_ds = state.last, state.ds / 2
    defect = point.rate - last.rate - half_ds * (last.slope + point.slope)
    is_nearly_linear = jnp.abs(defect) <= _SMOOTH * larger(jnp.abs(last.rate), jnp.abs(point.rate)) + TINY
    defect = jnp.log(point.rate / last.rate) - half_ds * (last.slope / last.rate + point.slope / point.rate)
    return is_nearly_linear | (jnp.abs(defect) < _SMOOTH)


def next_crossing(residual: Residual, values: Values, present: Mask, departure: Departure) -> Vector:
    """A state near the next root along the curve, or NaN if none is met."""
    zeros = jnp.zeros(residual.system.size)
    first = _Continuation(
        last=_Point(departure.y, zeros, rate=0.0, slope=0.0),
        trial=departure.y,
        ds=0.0,
        side=0.0,
        corrections=0.0,
        travelled=zeros,
        iterations=0.0,
        crossing=zeros + jnp.nan,
        is_over=False,
    )
    curve = _Curve(residual, values, present, departure)
    return loop(lambda state: ~state.is_over & (state.iterations < _ITERATIONS), curve.iterate, first).crossing
