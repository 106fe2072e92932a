"""Finds where in a step a level first passes its bound, with any stepper.

Each level's path is taken as Hermite's cubic through the step's ends. A step that passes a bound is taken again, to end
at the cubic's root, until it ends so near that the rest of the way is a straight line to the solver's accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Number
from ..trees import clamped, larger, only_if, smaller
from .hermite import Cubic
from .pieces import SwitchLevels

# The shares of a step at which a level that is not linear is compared with its cubic.
SAMPLES: Array = np.array([1 / 3, 2 / 3])
# The cubic is believed if it misses a sample by under the first share of its distance from the bound, or by under the
# second share of its range.
_SHARE_OF_CLEARANCE, _SHARE_OF_RANGE = 0.1, 0.01
# A cubic that turns back may be wrong by this share of its dip. If the bound is nearer, the step is ended at the turn.
_DOUBTFUL_DIP = 0.1
# As a share of the step. So near an end the cubic is exact enough.
_NEAR_AN_END = 0.01
# The bisections bring Newton's method near enough to converge, and it then gives more digits than the cubic has.
_BISECTIONS, _NEWTON_STEPS = 5, 3
# A level that comes to rest on its bound, as max(x, 0) does, is approached by this share of the way at a time.
_APPROACH = 0.9


class Passage(NamedTuple):
    """The levels over one step."""

    old: SwitchLevels
    new: SwitchLevels
    h: Array
    samples: Array | None  # the levels at `SAMPLES`, unless all are linear in the time and the states
    blur: Array  # the error in each level. One that passes its bound by less has not yet crossed.


class Finding(NamedTuple):
    cut: Array  # the share of the step that may be kept
    at_start: Array  # the heading of each level that leaves its bounds at the very start; 0 for the others
    reach: Array  # each level's greatest absolute value


class _Turn(NamedTuple):
    place: Array
    gap: Array


def examined(passage: Passage, has_arrived: Array, shortest: Number) -> Finding:
    """`has_arrived` marks the levels that end the step on a bound, or as good as on it."""
    old, new, h, samples, blur = passage
    path = Cubic.through(old.value, new.value, h * old.rate, h * new.rate)
    first_turn, second_turn = turns = path.turning_points()
    highest = larger(larger(first_turn.value, second_turn.value), larger(old.value, new.value))
    lowest = smaller(smaller(first_turn.value, second_turn.value), smaller(old.value, new.value))
    heading = jnp.where((old.high - highest < lowest - old.low) | (old.low == -jnp.inf), 1.0, -1.0)
    start, end = old.gap(heading), new.gap(heading)
    gap = Cubic(start, end, *(-heading * x for x in (path.linear, path.quadratic, path.cubic)))

    crest, trough = _Turn(0 * h, start), _Turn(1 + 0 * h, end)
    for place, _ in turns:
        bends_up = gap.quadratic + 3 * gap.cubic * place > 0
        turn = place, gap.at(place)
        crest = _Turn(*(jnp.where((place > 0) & ~bends_up, *pair) for pair in zip(turn, crest)))
        trough = _Turn(*(jnp.where((place > 0) & bends_up, *pair) for pair in zip(turn, trough)))

    dips = (trough.place < 1) & (trough.gap < smaller(start, 0) - blur)
    ends_beyond = (end < -blur) & ((heading * new.rate > 0) | ~(end >= start - blur))
    crosses = dips | (ends_beyond & ~has_arrived)
    last = jnp.where(dips, trough.place, 1)
    first = jnp.where(crest.place < last, crest.place, 0)
    root = only_if(crosses.any(), lambda bracket: _root(*bracket), (gap, first, last), first)
    cut = jnp.where(crosses, jnp.where(gap.at(first) <= old.rounding, first, root), jnp.inf)
    cut = jnp.where(jnp.isnan(start) & crosses, 1 / 2, cut)

    # `x > 0` turns false when x comes to rest at zero, although it never passes.
    rests = (new.value == 0) & (new.rate == 0) & (old.low == 0) & (old.high == jnp.inf)
    approach = jnp.where(old.rate < 0, _APPROACH * smaller(old.wait / h, 1), 1 / 2)
    cut = jnp.where(rests, jnp.where((old.value <= old.rounding) & (old.rate <= 0), 0, approach), cut)
    heading = jnp.where(rests, -1, heading)

    depth = smaller(start, end) - trough.gap
    is_inside = (trough.place > _NEAR_AN_END) & (trough.place < 1 - _NEAR_AN_END)
    doubt = jnp.where(is_inside & (depth > blur) & (trough.gap < _DOUBTFUL_DIP * depth), trough.place, jnp.inf)
    is_misled = jnp.zeros_like(crosses)
    if samples is not None:
        clearance = larger(smaller(smaller(start, end), trough.gap), 0)
        allowed = _SHARE_OF_CLEARANCE * clearance + _SHARE_OF_RANGE * (highest - lowest) + blur
        is_misled = (jnp.abs(samples - jax.vmap(path.at)(SAMPLES)) > allowed).any(0) & (h > 2 * shortest)
    doubt = jnp.where(is_misled, 1 / 2, jnp.where(doubt * h > shortest, doubt, jnp.inf))

    is_now = cut * h <= shortest
    at_start = jnp.where(is_now & ~is_misled, heading, 0)
    cut = jnp.where(is_now, jnp.inf, jnp.where(cut < jnp.inf, smaller(cut, 1 - shortest / (2 * h)), cut))
    return Finding(jnp.min(smaller(cut, doubt)), at_start, larger(highest, -lowest))


def _root(gap: Cubic, low: Array, high: Array) -> Array:
    """Of a cubic that falls through zero between those places."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_before = gap.at(middle) > 0
        low, high = jnp.where(is_before, middle, low), jnp.where(is_before, high, middle)
    place = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        nearer = clamped(place - gap.at(place) / gap.slope_at(place), low, high)
        place = jnp.where(nearer > low, nearer, (low + place) / 2)
    return place
