"""Finds where in a step a level first passes its bound, with any stepper.

Each level's path is taken as Hermite's cubic through the step's ends. A step that passes a bound is taken again, to end
at the cubic's root, until it ends so near that the rest of the way is a straight line to the solver's accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arrays import Array, Number, Scalar
from ..trees import clamped, larger, only_if, smaller
from .hermite import Cubic
from .pieces import LevelMask, PerLevel, SwitchLevels

# The fractions of a step at which a level that is not linear is compared with its cubic.
SAMPLES: Float[Array, " 2"] = np.array([1 / 3, 2 / 3])
# The cubic is believed if it misses a sample by under the first share of its distance from the bound, or by under the
# second share of its range.
_SHARE_OF_CLEARANCE, _SHARE_OF_RANGE = 0.1, 0.01
# A cubic that turns back may be wrong by this share of its dip. If the bound is nearer, the step is ended at the turn.
_DIP_ERROR = 0.1
# As a share of the step. So near an end the cubic is exact enough.
_NEAR_AN_END = 0.01
# The bisections bring Newton's method near enough to converge, and it then gives more digits than the cubic has.
_BISECTIONS, _NEWTON_STEPS = 5, 3
# A level that comes to rest on its bound, as max(x, 0) does, is approached by this share of the way at a time.
_APPROACH = 0.9


class StepLevels(NamedTuple):
    """The levels over one step."""

    old: SwitchLevels
    new: SwitchLevels
    h: Scalar
    samples: Float[Array, "2 levels"] | None  # at `SAMPLES`, unless all are linear in the time and the states
    level_error: PerLevel  # the error in each level. One that passes its bound by less has not yet crossed.


class Crossing(NamedTuple):
    cut: Scalar  # the fraction of the step that may be kept
    at_start: PerLevel  # the direction of each level that leaves its bounds at the very start; 0 for the others
    max_abs: PerLevel  # each level's greatest absolute value


class _Extremum(NamedTuple):
    """A turning point of the gap between each level and its bound."""

    s: PerLevel
    gap: PerLevel


def first_crossing(step: StepLevels, has_arrived: LevelMask, shortest: Number) -> Crossing:
    """Find the first s in [0, 1] at which the gap between a level's cubic and its nearer bound falls through zero.

    The step is also cut where the cubic cannot be trusted: at a minimum near the bound, or in half if it misses the
    samples. `has_arrived` marks the levels that end the step on a bound, or as good as on it.
    """
    old, new, h, samples, level_error = step
    path = Cubic.through(old.value, new.value, h * old.rate, h * new.rate)
    first_turn, second_turn = turns = path.turning_points()
    highest = larger(larger(first_turn.value, second_turn.value), larger(old.value, new.value))
    lowest = smaller(smaller(first_turn.value, second_turn.value), smaller(old.value, new.value))
    direction = jnp.where((old.high - highest < lowest - old.low) | (old.low == -jnp.inf), 1.0, -1.0)
    start, end = old.gap(direction), new.gap(direction)
    gap = Cubic(start, end, *(-direction * x for x in (path.linear, path.quadratic, path.cubic)))

    maximum, minimum = _Extremum(0 * h, start), _Extremum(1 + 0 * h, end)
    for s, _ in turns:
        bends_up = gap.quadratic + 3 * gap.cubic * s > 0
        turn = s, gap.at(s)
        maximum = _Extremum(*(jnp.where((s > 0) & ~bends_up, *pair) for pair in zip(turn, maximum)))
        minimum = _Extremum(*(jnp.where((s > 0) & bends_up, *pair) for pair in zip(turn, minimum)))

    dips = (minimum.s < 1) & (minimum.gap < smaller(start, 0) - level_error)
    ends_beyond = (end < -level_error) & ((direction * new.rate > 0) | ~(end >= start - level_error))
    crosses = dips | (ends_beyond & ~has_arrived)
    last = jnp.where(dips, minimum.s, 1)
    first: PerLevel = jnp.where(maximum.s < last, maximum.s, 0)
    root = only_if(jnp.any(crosses), lambda bracket: _root(*bracket), (gap, first, last), first)
    cut = jnp.where(crosses, jnp.where(gap.at(first) <= old.rounding, first, root), jnp.inf)
    cut = jnp.where(jnp.isnan(start) & crosses, 1 / 2, cut)

    # `x > 0` turns false when x comes to rest at zero, although it never passes.
    rests = (new.value == 0) & (new.rate == 0) & (old.low == 0) & (old.high == jnp.inf)
    approach = jnp.where(old.rate < 0, _APPROACH * smaller(old.time_to_bound / h, 1), 1 / 2)
    cut = jnp.where(rests, jnp.where((old.value <= old.rounding) & (old.rate <= 0), 0, approach), cut)
    direction = jnp.where(rests, -1, direction)

    depth = smaller(start, end) - minimum.gap
    is_inside = (minimum.s > _NEAR_AN_END) & (minimum.s < 1 - _NEAR_AN_END)
    cautious_cut = jnp.where(is_inside & (depth > level_error) & (minimum.gap < _DIP_ERROR * depth), minimum.s, jnp.inf)
    is_poor_fit = jnp.zeros_like(crosses)
    if samples is not None:
        clearance = larger(smaller(smaller(start, end), minimum.gap), 0)
        allowed = _SHARE_OF_CLEARANCE * clearance + _SHARE_OF_RANGE * (highest - lowest) + level_error
        is_poor_fit = (jnp.abs(samples - jax.vmap(path.at)(SAMPLES)) > allowed).any(0) & (h > 2 * shortest)
    cautious_cut = jnp.where(is_poor_fit, 1 / 2, jnp.where(cautious_cut * h > shortest, cautious_cut, jnp.inf))

    is_now = cut * h <= shortest
    at_start = jnp.where(is_now & ~is_poor_fit, direction, 0)
    cut = jnp.where(is_now, jnp.inf, jnp.where(cut < jnp.inf, smaller(cut, 1 - shortest / (2 * h)), cut))
    return Crossing(jnp.min(smaller(cut, cautious_cut)), at_start, larger(highest, -lowest))


def _root(gap: Cubic, low: PerLevel, high: PerLevel) -> PerLevel:
    """The root of a cubic that falls through zero in [low, high], by bisection and then safeguarded Newton steps."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_before = gap.at(middle) > 0
        low, high = jnp.where(is_before, middle, low), jnp.where(is_before, high, middle)
    s = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        nearer = clamped(s - gap.at(s) / gap.slope_at(s), low, high)
        s = jnp.where(nearer > low, nearer, (low + s) / 2)
    return s
