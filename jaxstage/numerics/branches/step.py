"""One step along a branch, which is shortened until it succeeds.

A step over which a test function changes is cut back to just past the first change. The next step starts from there,
so two changes within one step are both found. Lengths are in the units of arclength that `Frame.units` gives.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Bool

from ..arrays import Array, Flag, Number, Scalar
from ..linalg import norm
from ..trees import choose, larger, loop
from . import branch_tests
from .branch_tests import BranchTests
from .curve import Curve, Extended, Frame, cosine

# A branch ends where a step this short fails, since that is as far as the corrector may be out.
SHORTEST_STEP = 1e-9
# The tangent may turn by ten degrees in a step. More suggests that the corrector has jumped to another branch.
_LEAST_COSINE = 0.985
# For the same reason a step may end at most this many times as far away as was predicted.
_FARTHEST_CORRECTION = 2
# A turn that is still sharp over a step this short is a kink, which no shorter step would smooth, and is let through.
_KINK_STEP = 100 * SHORTEST_STEP
# Tangents within a degree of each other are the same. That tells a corner's far side from the way back.
PARALLEL_COSINE = 0.9999
# A change is located once its bracket is some hundreds of ulp, within which rounding decides an eigenvalue's sign.
_LOCATED = 1e-13
# Interpolation locates a smooth change in about seven trials. After nearly twice that it is not smooth: bisect.
_MOST_INTERPOLATIONS = 12
# A trial lies at least this far from the interpolated change, so that two, one on each side, locate it.
_LEAST_TRUNCATION = 0.4 * _LOCATED
# Where branches cross the tangent is undefined. It shows as a turn of over 25 degrees at a located point, after a step
# that is too long to be one over a kink.
_CROSSING_COSINE, _CROSSING_STEP = 0.9, 10 * _KINK_STEP


class CurvePoint(NamedTuple):
    """A point of the branch."""

    z: Extended
    tangent: Extended
    tests: BranchTests


class ArclengthStep(NamedTuple):
    point: CurvePoint
    found: Flag
    ds: Number
    is_located: Flag  # whether it was cut back to a change
    tangent_ahead: Extended  # at the last prediction


class _Bracket(NamedTuple):
    """The longest trial over which nothing has changed, and the shortest over which something has."""

    short: Number
    long: Number  # infinite until a change is seen
    before: CurvePoint  # where each ends
    after: CurvePoint

    @property
    def is_closed(self) -> Bool[Array, ""]:
        return cast(Array, self.long < jnp.inf)

    def including(self, ds: Number, point: CurvePoint, has_changed: Flag) -> "_Bracket":
        shortened, lengthened = self._replace(long=ds, after=point), self._replace(short=ds, before=point)
        return choose(has_changed, shortened, lengthened)


class _Search(NamedTuple):
    """The state of the search for a step's length ds."""

    trial: Number
    is_interpolated: Flag  # whether `trial` came from interpolation
    interpolations_left: Number
    bracket: _Bracket
    tangent_ahead: Extended
    found: Flag
    done: Flag


def take_step(
    curve: Curve, old: CurvePoint, ds: Number, *, is_first: Flag, is_cornering: Flag, wanted: Bool[Array, ""]
) -> ArclengthStep:
    """Halve the step until it succeeds; and then, if a test function has changed, close in on the first change.

    The two share one loop, so that the corrector and the eigenvalues are compiled once. The first step is from a
    seed, whose test functions are unknown and whose direction is a guess. A step that is not `wanted` does nothing.
    """
    units = curve.frame.units(old.z)
    least_cosine = jnp.where(is_cornering, PARALLEL_COSINE, _LEAST_COSINE)

    def attempt(search: _Search) -> _Search:
        z, tangent, tangent_ahead, converged = curve.corrected(old.z, old.tangent, search.trial)
        new = CurvePoint(z, tangent, branch_tests.evaluate(curve, z))
        is_equilibrium = converged & curve.is_feasible(z) & ~jnp.isnan(new.tests.growth)
        may_turn = is_first | search.bracket.is_closed | ((search.trial < _KINK_STEP) & ~is_cornering)
        succeeds = is_equilibrium & (may_turn | _is_smooth(old, new, units, search.trial, least_cosine))
        has_changed = ~is_first & _differ(curve.frame, old, new)
        bracket = choose(succeeds, search.bracket.including(search.trial, new, has_changed), search.bracket)

        # The corrector fails very near a branch point, and interpolation may land there while the bracket is still
        # wide. Bisection then takes over, and when that fails too its bracket must do.
        interpolations_left = jnp.where(search.is_interpolated & ~succeeds, 0, search.interpolations_left)
        interpolates = bracket.is_closed & (interpolations_left > 0)
        inside = jnp.where(interpolates, _interpolated(curve.frame, bracket), (bracket.short + bracket.long) / 2)
        is_settled = ~bracket.is_closed | (bracket.long - bracket.short < _LOCATED)
        gives_up = jnp.where(bracket.is_closed, ~search.is_interpolated, search.trial < SHORTEST_STEP)
        return _Search(
            trial=jnp.where(bracket.is_closed, inside, search.trial / 2),
            is_interpolated=interpolates,
            interpolations_left=interpolations_left - interpolates,
            bracket=bracket,
            tangent_ahead=tangent_ahead,
            found=search.found | succeeds,
            done=jnp.where(succeeds, is_settled, gives_up),
        )

    first = _Search(
        trial=ds,
        is_interpolated=False,
        interpolations_left=float(_MOST_INTERPOLATIONS),
        bracket=_Bracket(short=0.0, long=jnp.inf, before=old, after=old),
        tangent_ahead=old.tangent,
        found=False,
        done=~wanted,
    )
    end = loop(lambda search: ~search.done, attempt, first)
    bracket, is_located = end.bracket, end.bracket.is_closed
    taken, point = choose(is_located, (bracket.long, bracket.after), (bracket.short, bracket.before))
    turns_sharply = cosine(point.tangent / units, old.tangent / units) < _CROSSING_COSINE
    is_at_crossing = is_located & turns_sharply & (taken > _CROSSING_STEP)
    point = point._replace(tangent=jnp.where(is_at_crossing, old.tangent, point.tangent))
    return ArclengthStep(point, end.found, taken, is_located, end.tangent_ahead)


def _interpolated(frame: Frame, bracket: _Bracket) -> Scalar:
    """The next trial within a bracket: by false position, truncated as in the ITP method (Oliveira and Takahashi 2020).

    False position misses the change by about the square of the bracket's width, or less. The trial is moved that far
    towards the middle, so that it lands beyond the change and the farther end closes in too.
    """
    before, after = bracket.before, bracket.after
    share = jnp.minimum(branch_tests.share_to_change(before.tests, after.tests), frame.share_to_end(before.z, after.z))
    width = bracket.long - bracket.short
    from_middle = jnp.where(jnp.isfinite(share), share - 0.5, 0) * width
    truncation = larger(width**2, _LEAST_TRUNCATION)
    return bracket.short + width / 2 + jnp.sign(from_middle) * larger(jnp.abs(from_middle) - truncation, 0)


def _is_smooth(old: CurvePoint, new: CurvePoint, units: Extended, ds: Number, least_cosine: Number) -> Bool[Array, ""]:
    """Whether the step has stayed on its branch: it ends near its prediction, and has hardly turned."""
    predicted_norm = len(units) ** 0.5 * ds  # the largest 1-norm that a step of this length has
    is_near = norm((new.z - old.z) / units) < _FARTHEST_CORRECTION * predicted_norm
    return is_near & (cosine(new.tangent / units, old.tangent / units) > least_cosine)


def _differ(frame: Frame, old: CurvePoint, new: CurvePoint) -> Bool[Array, ""]:
    """Whether a test function has changed. Leaving the span counts, so that a branch stops exactly at its end."""
    return jnp.any(new.tests.counts != old.tests.counts) | frame.excludes(new.z)
