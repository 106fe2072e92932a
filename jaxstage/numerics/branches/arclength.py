"""Follows a branch one way from a seed, by pseudo-arclength continuation (Keller 1977).

A step over which a test function changes is cut back to just past the first change. That point becomes a row
of the branch and the next step starts from it, so two changes within one step are both found.

At a kink in the rates the branch has a corner. Steps pass one of less than a right angle. At a sharper one they fail,
however short, and the next step then sets out along the tangent of the far side.

Every length here is in the units of arclength that `Frame.units` gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ..equilibria.residual import Residual
from ..linalg import norm
from ..streams import Stream
from ..trees import Array, Flag, Number, choose, first_status, larger, loop, smaller
from . import monitors
from .curve import PARAMETER, STATE, Curve, Frame, cosine
from .monitors import Reading

# What has become of a branch. It is CLOSED if it has come round to its seed.
RUNNING, ENDED, CLOSED = 0.0, 1.0, 2.0

# At least fifty steps cross the span, which draws a smooth curve and seldom steps over two changes that cancel.
_LONGEST_STEP = 0.02
# A branch ends where a step this short fails, since that is as far as the corrector may be out.
_SHORTEST_STEP = 1e-9
# The tangent may turn by ten degrees in a step. More suggests that the corrector has jumped to another branch.
_LEAST_COSINE = 0.985
# For the same reason a step may end at most this many times as far away as was predicted.
_FARTHEST_CORRECTION = 2
# A turn that is still sharp over a step this short is a kink, which no shorter step would smooth, and is let through.
_KINK_STEP = 100 * _SHORTEST_STEP
# The step out of a corner: long beside the distance at which steps stopped short of it, and otherwise straight.
_CORNER_STEP = 1000 * _SHORTEST_STEP
# Tangents within a degree of each other are the same. That tells a corner's far side from the way back.
_PARALLEL_COSINE = 0.9999
# A change is located once its bracket is some hundreds of ulp, within which rounding decides an eigenvalue's sign.
_LOCATED = 1e-13
# Interpolation locates a smooth change in about seven trials. After nearly twice that it is not smooth: bisect.
_MOST_INTERPOLATIONS = 12
# A trial lies at least this far from the interpolated change, so that one on each side make a bracket that is located.
_LEAST_TRUNCATION = 0.4 * _LOCATED
# Where branches cross the tangent is undefined. It shows as a turn of over 25 degrees at a located point, after a step
# that is too long to be one over a kink.
_CROSSING_COSINE, _CROSSING_STEP = 0.9, 10 * _KINK_STEP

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


class Place(NamedTuple):
    """A point of the branch."""

    z: Array
    tangent: Array
    reading: Reading


class Progress(NamedTuple):
    """All that is needed to go on with a branch."""

    place: Place
    next_length: Number
    steps: Number  # taken so far
    is_cornering: Flag  # whether the place is at a corner, and its tangent that of the far side
    outcome: Number  # RUNNING, ENDED or CLOSED


class Row(NamedTuple):
    """What one step gives."""

    found: Array  # false at a corner and after the branch's end, and the other fields then mean nothing
    z: Array
    reported: Parts
    growth: Array
    changed: Array  # for each monitor, whether its change is located here
    at_boundary: Array  # whether the branch ends here, since a density has all but reached zero


def at_seeds(seeds: Seed) -> Progress:
    """The progress before the first step, on the host and for a batch."""
    count = len(seeds.z)
    place = Place(seeds.z, seeds.direction, monitors.unread(count))
    return Progress(
        place, seeds.offset, steps=np.zeros(count), is_cornering=np.zeros(count, bool), outcome=np.full(count, RUNNING)
    )


def follow(residual: Residual, along: str, values: Values, frame: Frame, seed: Seed, start: Progress) -> Stream:
    """Each item takes a step, and gives a `Row`. The stream ends with its `Progress`, from which another may go on."""
    curve = Curve(residual, along, values, seed.present, frame)

    def advance(progress: Progress, _: jax.Array) -> tuple[Progress, Row]:
        step = _step(curve, progress)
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
        row = Row(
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
        return Progress(place, length, progress.steps + 1, is_cornering, outcome), row

    return Stream(start, advance, lambda progress: progress)


# One step


class _Step(NamedTuple):
    place: Place
    found: Flag
    length: Number
    is_located: Flag  # whether it was cut back to a change
    tangent_ahead: Array  # at the last prediction


class _Bracket(NamedTuple):
    """The longest trial over which nothing has changed, and the shortest over which something has."""

    short: Number
    long: Number  # infinite until a change is seen
    before: Place  # where each ends
    after: Place

    @property
    def is_closed(self) -> jax.Array:
        return self.long < jnp.inf

    def including(self, length: Number, place: Place, has_changed: Flag) -> "_Bracket":
        shortened, lengthened = self._replace(long=length, after=place), self._replace(short=length, before=place)
        return choose(has_changed, shortened, lengthened)


class _Search(NamedTuple):
    """For a step's length."""

    trial: Number
    is_interpolated: Flag  # whether that trial is
    interpolations_left: Number
    bracket: _Bracket
    tangent_ahead: Array
    found: Flag
    done: Flag


def _step(curve: Curve, progress: Progress) -> _Step:
    """Halve the step until it succeeds; and then, if a test function has changed, close in on the first change.

    The two share one loop, so that the corrector and the eigenvalues are compiled once.
    """
    old = progress.place
    units = curve.frame.units(old.z)
    is_first = progress.steps == 0  # a seed has no reading, and its direction is only a guess
    least_cosine = jnp.where(progress.is_cornering, _PARALLEL_COSINE, _LEAST_COSINE)

    def attempt(search: _Search) -> _Search:
        z, tangent, tangent_ahead, converged = curve.corrected(old.z, old.tangent, search.trial)
        new = Place(z, tangent, monitors.read(curve, z))
        is_equilibrium = converged & curve.is_feasible(z) & ~jnp.isnan(new.reading.growth)
        may_turn = is_first | search.bracket.is_closed | ((search.trial < _KINK_STEP) & ~progress.is_cornering)
        succeeds = is_equilibrium & (may_turn | _is_smooth(old, new, units, search.trial, least_cosine))
        has_changed = ~is_first & _differ(curve.frame, old, new)
        bracket = choose(succeeds, search.bracket.including(search.trial, new, has_changed), search.bracket)

        # The corrector fails very near a branch point, and interpolation may land there while the bracket is still
        # wide. Bisection then takes over, and when that fails too its bracket must do.
        interpolations_left = jnp.where(search.is_interpolated & ~succeeds, 0, search.interpolations_left)
        interpolates = bracket.is_closed & (interpolations_left > 0)
        inside = jnp.where(interpolates, _interpolated(curve.frame, bracket), (bracket.short + bracket.long) / 2)
        is_settled = ~bracket.is_closed | (bracket.long - bracket.short < _LOCATED)
        gives_up = jnp.where(bracket.is_closed, ~search.is_interpolated, search.trial < _SHORTEST_STEP)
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
        trial=progress.next_length,
        is_interpolated=False,
        interpolations_left=float(_MOST_INTERPOLATIONS),
        bracket=_Bracket(short=0.0, long=jnp.inf, before=old, after=old),
        tangent_ahead=old.tangent,
        found=False,
        done=progress.outcome != RUNNING,
    )
    end = loop(lambda search: ~search.done, attempt, first)
    bracket, is_located = end.bracket, end.bracket.is_closed
    length, place = choose(is_located, (bracket.long, bracket.after), (bracket.short, bracket.before))
    turns_sharply = cosine(place.tangent / units, old.tangent / units) < _CROSSING_COSINE
    is_at_crossing = is_located & turns_sharply & (length > _CROSSING_STEP)
    place = place._replace(tangent=jnp.where(is_at_crossing, old.tangent, place.tangent))
    return _Step(place, end.found, length, is_located, end.tangent_ahead)


def _interpolated(frame: Frame, bracket: _Bracket) -> jax.Array:
    """The next trial within a bracket: by false position, truncated as in the ITP method (Oliveira and Takahashi 2020).

    False position misses the change by about the square of the bracket's width, or less. The trial is moved that far
    towards the middle, so that it lands beyond the change and the farther end closes in too.
    """
    before, after = bracket.before, bracket.after
    share = jnp.minimum(monitors.share_to_change(before.reading, after.reading), frame.share_to_end(before.z, after.z))
    width = bracket.long - bracket.short
    from_middle = jnp.where(jnp.isfinite(share), share - 0.5, 0) * width
    truncation = larger(width**2, _LEAST_TRUNCATION)
    return bracket.short + width / 2 + jnp.sign(from_middle) * larger(jnp.abs(from_middle) - truncation, 0)


def _is_smooth(old: Place, new: Place, units: jax.Array, length: Number, least_cosine: Number) -> jax.Array:
    """Whether the step has stayed on its branch: it ends near its prediction, and has hardly turned."""
    predicted_norm = len(units) ** 0.5 * length  # the largest 1-norm that a step of this length has
    is_near = norm((new.z - old.z) / units) < _FARTHEST_CORRECTION * predicted_norm
    return is_near & (cosine(new.tangent / units, old.tangent / units) > least_cosine)


def _differ(frame: Frame, old: Place, new: Place) -> jax.Array:
    """Whether a test function has changed. Leaving the span counts, so that a branch stops exactly at its end."""
    return jnp.any(new.reading.counts != old.reading.counts) | frame.excludes(new.z)


def _is_at_corner(frame: Frame, before: Progress, step: _Step) -> jax.Array:
    """Whether a step has failed where the tangent jumps. The first step, and one out of a corner, just fail."""
    units = frame.units(before.place.z)
    jumps = cosine(step.tangent_ahead / units, before.place.tangent / units) < _PARALLEL_COSINE
    return ~step.found & jumps & (before.steps > 0) & ~before.is_cornering


# The next step's length


def _room_to_boundary(curve: Curve, old: Place, new: Place) -> jax.Array:
    """The distance along the tangent at which the first density would be zero."""
    speed = jnp.sqrt(jnp.sum((new.tangent / curve.frame.units(old.z)) ** 2))
    velocity = (new.tangent / speed)[STATE]
    is_falling = curve.present & curve.residual.system.densities & (velocity < 0)
    return jnp.where(is_falling, -new.z[STATE] / velocity, jnp.inf).min()


def _next_length(before: Progress, step: _Step, room: jax.Array) -> jax.Array:
    """Longer than the last, but only just past a predicted change, and short of a zero density."""
    longest = _MOST_LENGTHENING * step.length
    past_change = _OVERSHOOT * monitors.steps_to_change(before.place.reading, step.place.reading) * step.length
    from_trend = smaller(larger(past_change, _LEAST_PREDICTED_STEP), longest)
    wanted = jnp.where(step.is_located | (before.steps == 0), _CAUTIOUS_STEP, from_trend)
    return smaller(smaller(wanted, _LONGEST_STEP), _SHARE_OF_ROOM * room)


# The ends of a branch


def _is_unbounded(frame: Frame, seed: Seed, place: Place) -> jax.Array:
    return jnp.any(jnp.abs(place.z[STATE]) > _UNBOUNDED_GROWTH * (jnp.abs(seed.z[STATE]) + frame.floor))


def _is_vertical(frame: Frame, old: Place, step: _Step) -> jax.Array:
    moved = jnp.abs(step.place.z - old.z) / frame.units(old.z)
    return ~step.is_located & (step.length > _CAUTIOUS_STEP) & (moved[PARAMETER] < _VERTICAL * step.length)


def _passes_seed(frame: Frame, seed: Seed, old: Place, step: _Step) -> jax.Array:
    """Whether the step crosses the plane through the seed, beside it and in the direction in which it set out."""
    units = frame.units(seed.z)
    before = (old.z - seed.z) / units
    after = (step.place.z - seed.z) / units
    heading = seed.direction / units
    crosses = (before @ heading < 0) & (after @ heading >= 0)
    return crosses & (after @ after < (_CLOSING_STEPS * step.length) ** 2)
