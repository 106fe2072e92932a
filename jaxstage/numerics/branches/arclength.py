"""Follows a branch one way from a seed, by pseudo-arclength continuation (Keller 1977).

At a kink in the rates the branch has a corner. Steps pass one of less than a right angle. At a sharper one they fail,
however short, and the next step then sets out along the tangent of the far side.

Every length here is in the units of arclength that `Frame.units` gives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...model.tracing import Parts, Values
from ..arrays import Array, Flag, Mask, Number, Scalar
from ..equilibria.residual import Residual
from ..streams import Stream
from ..trees import choose, first_status, larger, smaller
from . import branch_tests
from .curve import PARAMETER, STATE, Curve, Extended, Frame, cosine
from .step import PARALLEL_COSINE, SHORTEST_STEP, ArclengthStep, CurvePoint, take_step

# What has become of a branch. It is CLOSED if it has come round to its seed.
RUNNING, ENDED, CLOSED = 0.0, 1.0, 2.0

# At least fifty steps cross the span, which draws a smooth curve and seldom steps over two changes that cancel.
_LONGEST_STEP = 0.02
# The step out of a corner: long beside the distance at which steps stopped short of it, and otherwise straight.
_CORNER_STEP = 1000 * SHORTEST_STEP
# The step after the seed or a located point, where no trend is known: a twentieth of the longest.
_CAUTIOUS_STEP = 1e-3
# A step is at most this many times the last.
_MOST_LENGTHENING = 2.0
# A step goes this far past a predicted change, as a multiple of the way there: it brackets that change and no other.
_OVERSHOOT = 1.3
# An eigenvalue that only nears the axis must not stall the branch, so no prediction cuts a step to less than this.
_LEAST_PREDICTED_STEP = 1e-4
# A step goes at most this share of the way to a zero density, so that the distance falls fivefold each time.
_SHARE_TO_BOUNDARY = 0.8

# A branch this near a zero density has met a smaller face. Any nearer, the corrector's matrix is too nearly singular.
_AT_BOUNDARY = 1e-6
# A state this many times its size at the seed is on its way to infinity, which takes some two hundred longest steps.
_UNBOUNDED_GROWTH = 1e7
# Near an asymptote the parameter moves by less than this share of a step, and rounding would soon make false folds.
# Over a step shorter than the cautious one, it may do so at a true fold.
_VERTICAL = 1e-7
# So many first steps are still beside the seed, and cannot have come round to it.
_STEPS_BESIDE_SEED = 4
# A branch that passes its seed is closed if it is then within this many steps of it.
_CLOSING_STEPS = 2


class Seed(NamedTuple):
    """Where a branch is taken up."""

    z: Extended
    direction: Extended  # in the units of z. It need only be near enough to the tangent for the corrector to converge.
    present: Mask  # the face
    offset: Number  # the length of the first step, which is not zero if it must leave another branch


class BranchState(NamedTuple):
    """All that is needed to go on with a branch."""

    point: CurvePoint
    next_ds: Number
    steps: Number  # taken so far
    is_cornering: Flag  # whether the point is at a corner, and its tangent that of the far side
    outcome: Number  # RUNNING, ENDED or CLOSED


class BranchPoint(NamedTuple):
    """What one step gives."""

    found: Bool[Array, ""]  # false at a corner and after the branch's end, and the other fields then mean nothing
    z: Extended
    reported: Parts
    growth: Scalar
    changed: Bool[Array, " tests"]  # for each test function, whether its change is located here
    at_boundary: Bool[Array, ""]  # whether the branch ends here, since a density has all but reached zero


def at_seeds(residual: Residual, seeds: Seed) -> BranchState:
    """The state before the first step, on the host and for a batch."""
    count = len(seeds.z)
    point = CurvePoint(seeds.z, seeds.direction, branch_tests.unevaluated(residual, count))
    return BranchState(
        point, seeds.offset, steps=np.zeros(count), is_cornering=np.zeros(count, bool), outcome=np.full(count, RUNNING)
    )


def follow(residual: Residual, along: str, values: Values, frame: Frame, seed: Seed, start: BranchState) -> Stream:
    """Each item takes a step, and gives a `BranchPoint`. It ends with the `BranchState` to go on from."""
    curve = Curve(residual, along, values, seed.present, frame)

    def advance(state: BranchState, _: Array) -> tuple[BranchState, BranchPoint]:
        step = take_step(
            curve,
            state.point,
            state.next_ds,
            is_first=state.steps == 0,
            is_cornering=state.is_cornering,
            wanted=jnp.asarray(state.outcome == RUNNING),
        )
        old, new = state.point, step.point
        to_boundary = _distance_to_boundary(curve, old, new)
        is_cornering = _is_at_corner(frame, state, step)
        at_boundary = (to_boundary < _AT_BOUNDARY) & (state.steps > 0)
        outcome = first_status(
            (state.outcome != RUNNING, state.outcome),
            (is_cornering, RUNNING),
            (~step.found | frame.excludes(new.z), ENDED),
            (at_boundary, ENDED),
            (_is_unbounded(frame, seed, new) | _is_vertical(frame, old, step), ENDED),
            ((state.steps >= _STEPS_BESIDE_SEED) & _passes_seed(frame, seed, old, step), CLOSED),
            default=RUNNING,
        )
        row = BranchPoint(
            found=jnp.asarray(step.found),
            z=new.z,
            reported=residual.system.observe(new.z[STATE], curve.values_at(new.z)),
            growth=new.tests.growth,
            changed=step.is_located & (new.tests.counts != old.tests.counts),
            at_boundary=at_boundary,
        )
        # The corrector's tangents point ahead, but the far side of such a corner leads back.
        around_corner = old._replace(tangent=-step.tangent_ahead), _CORNER_STEP
        point, ds = choose(is_cornering, around_corner, (new, _next_ds(state, step, to_boundary)))
        return BranchState(point, ds, state.steps + 1, is_cornering, outcome), row

    return Stream(start, advance, lambda state: state)


def _is_at_corner(frame: Frame, before: BranchState, step: ArclengthStep) -> Bool[Array, ""]:
    """Whether a step has failed where the tangent jumps. The first step, and one out of a corner, just fail."""
    units = frame.units(before.point.z)
    jumps = cosine(step.tangent_ahead / units, before.point.tangent / units) < PARALLEL_COSINE
    return ~step.found & jumps & (before.steps > 0) & ~before.is_cornering


# The next step's length


def _distance_to_boundary(curve: Curve, old: CurvePoint, new: CurvePoint) -> Scalar:
    """The arclength along the tangent at which the first density would be zero: the least −yᵢ / (dyᵢ/ds)."""
    speed = jnp.sqrt(jnp.sum((new.tangent / curve.frame.units(old.z)) ** 2))
    dy_ds = (new.tangent / speed)[STATE]
    is_falling = curve.present & curve.residual.system.densities & (dy_ds < 0)
    return jnp.where(is_falling, -new.z[STATE] / dy_ds, jnp.inf).min()


def _next_ds(before: BranchState, step: ArclengthStep, to_boundary: Scalar) -> Scalar:
    """Longer than the last, but only just past a predicted change, and short of a zero density."""
    longest = _MOST_LENGTHENING * step.ds
    past_change = _OVERSHOOT * branch_tests.steps_to_change(before.point.tests, step.point.tests) * step.ds
    from_trend = smaller(larger(past_change, _LEAST_PREDICTED_STEP), longest)
    wanted = jnp.where(step.is_located | (before.steps == 0), _CAUTIOUS_STEP, from_trend)
    return smaller(smaller(wanted, _LONGEST_STEP), _SHARE_TO_BOUNDARY * to_boundary)


# The ends of a branch


def _is_unbounded(frame: Frame, seed: Seed, point: CurvePoint) -> Bool[Array, ""]:
    return jnp.any(jnp.abs(point.z[STATE]) > _UNBOUNDED_GROWTH * (jnp.abs(seed.z[STATE]) + frame.floor))


def _is_vertical(frame: Frame, old: CurvePoint, step: ArclengthStep) -> Bool[Array, ""]:
    """Whether dλ/ds is all but zero over a long step, as beside an asymptote."""
    dz = jnp.abs(step.point.z - old.z) / frame.units(old.z)
    return ~step.is_located & (step.ds > _CAUTIOUS_STEP) & (dz[PARAMETER] < _VERTICAL * step.ds)


def _passes_seed(frame: Frame, seed: Seed, old: CurvePoint, step: ArclengthStep) -> Bool[Array, ""]:
    """Whether the step crosses the plane through the seed, beside it and in the direction in which it set out."""
    units = frame.units(seed.z)
    before = (old.z - seed.z) / units
    after = (step.point.z - seed.z) / units
    heading = seed.direction / units
    crosses = (before @ heading < 0) & (after @ heading >= 0)
    return crosses & (after @ after < (_CLOSING_STEPS * step.ds) ** 2)
