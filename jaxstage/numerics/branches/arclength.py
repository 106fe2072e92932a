"""Follows a branch one way from a seed, by pseudo-arclength continuation (Keller 1977).

At a kink in the rates the branch has a corner. Steps pass one of less than a right angle. At a sharper one they fail,
however short, and the next step then sets out along the tangent of the far side.

Every length here is in the units of arclength that `Frame.units` gives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...model.tracing import Parts, Values
from ..arrays import Array, Flag, Number
from ..equilibria.residual import Residual
from ..streams import Stream
from ..trees import choose, first_status, larger, smaller
from . import branch_tests
from .curve import PARAMETER, STATE, Curve, Frame, cosine
from .step import PARALLEL_COSINE, SHORTEST_STEP, ArclengthStep, Place, take_step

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
_SHARE_OF_ROOM = 0.8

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

    z: Array
    direction: Array  # in the units of z. It need only be near enough to the tangent for the corrector to converge.
    present: Array  # the face
    offset: Number  # the length of the first step, which is not zero if it must leave another branch


class BranchState(NamedTuple):
    """All that is needed to go on with a branch."""

    place: Place
    next_length: Number
    steps: Number  # taken so far
    is_cornering: Flag  # whether the place is at a corner, and its tangent that of the far side
    outcome: Number  # RUNNING, ENDED or CLOSED


class BranchPoint(NamedTuple):
    """What one step gives."""

    found: Array  # false at a corner and after the branch's end, and the other fields then mean nothing
    z: Array
    reported: Parts
    growth: Array
    changed: Array  # for each monitor, whether its change is located here
    at_boundary: Array  # whether the branch ends here, since a density has all but reached zero


def at_seeds(residual: Residual, seeds: Seed) -> BranchState:
    """The progress before the first step, on the host and for a batch."""
    count = len(seeds.z)
    place = Place(seeds.z, seeds.direction, branch_tests.unread(residual, count))
    return BranchState(
        place, seeds.offset, steps=np.zeros(count), is_cornering=np.zeros(count, bool), outcome=np.full(count, RUNNING)
    )


def follow(residual: Residual, along: str, values: Values, frame: Frame, seed: Seed, start: BranchState) -> Stream:
    """Each item takes a step, and gives a `BranchPoint`. It ends with the `BranchState` to go on from."""
    curve = Curve(residual, along, values, seed.present, frame)

    def advance(progress: BranchState, _: Array) -> tuple[BranchState, BranchPoint]:
        step = take_step(
            curve,
            progress.place,
            progress.next_length,
            is_first=progress.steps == 0,
            is_cornering=progress.is_cornering,
            wanted=progress.outcome == RUNNING,
        )
        old, new = progress.place, step.place
        room = _room_to_boundary(curve, old, new)
        is_cornering = _is_at_corner(frame, progress, step)
        at_boundary = (room < _AT_BOUNDARY) & (progress.steps > 0)
        outcome = first_status(
            (progress.outcome != RUNNING, progress.outcome),
            (is_cornering, RUNNING),
            (~step.found | frame.excludes(new.z), ENDED),
            (at_boundary, ENDED),
            (_is_unbounded(frame, seed, new) | _is_vertical(frame, old, step), ENDED),
            ((progress.steps >= _STEPS_BESIDE_SEED) & _passes_seed(frame, seed, old, step), CLOSED),
            default=RUNNING,
        )
        row = BranchPoint(
            found=step.found,
            z=new.z,
            reported=residual.system.observe(new.z[STATE], curve.values_at(new.z)),
            growth=new.reading.growth,
            changed=step.is_located & (new.reading.counts != old.reading.counts),
            at_boundary=at_boundary,
        )
        # The corrector's tangents point ahead, but the far side of such a corner leads back.
        around_corner = old._replace(tangent=-step.tangent_ahead), _CORNER_STEP
        place, length = choose(is_cornering, around_corner, (new, _next_length(progress, step, room)))
        return BranchState(place, length, progress.steps + 1, is_cornering, outcome), row

    return Stream(start, advance, lambda progress: progress)


def _is_at_corner(frame: Frame, before: BranchState, step: ArclengthStep) -> Array:
    """Whether a step has failed where the tangent jumps. The first step, and one out of a corner, just fail."""
    units = frame.units(before.place.z)
    jumps = cosine(step.tangent_ahead / units, before.place.tangent / units) < PARALLEL_COSINE
    return ~step.found & jumps & (before.steps > 0) & ~before.is_cornering


# The next step's length


def _room_to_boundary(curve: Curve, old: Place, new: Place) -> Array:
    """The distance along the tangent at which the first density would be zero."""
    speed = jnp.sqrt(jnp.sum((new.tangent / curve.frame.units(old.z)) ** 2))
    velocity = (new.tangent / speed)[STATE]
    is_falling = curve.present & curve.residual.system.densities & (velocity < 0)
    return jnp.where(is_falling, -new.z[STATE] / velocity, jnp.inf).min()


def _next_length(before: BranchState, step: ArclengthStep, room: Array) -> Array:
    """Longer than the last, but only just past a predicted change, and short of a zero density."""
    longest = _MOST_LENGTHENING * step.length
    past_change = _OVERSHOOT * branch_tests.steps_to_change(before.place.reading, step.place.reading) * step.length
    from_trend = smaller(larger(past_change, _LEAST_PREDICTED_STEP), longest)
    wanted = jnp.where(step.is_located | (before.steps == 0), _CAUTIOUS_STEP, from_trend)
    return smaller(smaller(wanted, _LONGEST_STEP), _SHARE_OF_ROOM * room)


# The ends of a branch


def _is_unbounded(frame: Frame, seed: Seed, place: Place) -> Array:
    return jnp.any(jnp.abs(place.z[STATE]) > _UNBOUNDED_GROWTH * (jnp.abs(seed.z[STATE]) + frame.floor))


def _is_vertical(frame: Frame, old: Place, step: ArclengthStep) -> Array:
    moved = jnp.abs(step.place.z - old.z) / frame.units(old.z)
    return ~step.is_located & (step.length > _CAUTIOUS_STEP) & (moved[PARAMETER] < _VERTICAL * step.length)


def _passes_seed(frame: Frame, seed: Seed, old: Place, step: ArclengthStep) -> Array:
    """Whether the step crosses the plane through the seed, beside it and in the direction in which it set out."""
    units = frame.units(seed.z)
    before = (old.z - seed.z) / units
    after = (step.place.z - seed.z) / units
    heading = seed.direction / units
    crosses = (before @ heading < 0) & (after @ heading >= 0)
    return crosses & (after @ after < (_CLOSING_STEPS * step.length) ** 2)
