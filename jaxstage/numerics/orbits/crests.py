"""The derivatives of the greatest values that some quantities take along an orbit.

At a smooth crest the time of the crest does not matter to first order, so the derivative is the tangent there (the
envelope theorem). At a corner it does. One formula serves both. Take a short step over the crest, with the slopes a > 0
and b ≤ 0 and the tangents u and v at its ends. The derivative is then (a·v − b·u) / (a − b): the tangent, interpolated
to where the slope is zero. A shift in time adds a multiple of the slope to a tangent, and so drops out exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..integrate.hermite import Cubic
from ..linalg import EPS
from ..trees import TINY, Number, clamped, larger, smaller

# In units of rtol, as a share of the quantity's swing: how high the tent may be that the slopes at a step's ends make
# over a crest. The error of the interpolated tangent is of the same order.
_TOLERATED_TENT = 10
# A tent under some ulp of the value is rounding error, and one beside the underflow floor means nothing.
_ROUNDING, _NEGLIGIBLE = 16 * EPS, 1e-270
# The cubic of a step underestimates the rise to a corner by about half. With this margin no record is passed over.
_RISE_MARGIN = 3
# A step that is taken again is shortened by at least this share and keeps at least this share, so that it differs.
_LEAST_CUT = 1e-3
# In units of rtol: the error of a whole lap, by which the start of an orbit may seem higher than its true crest.
_LAP_ERROR = 1e3
# Two crests whose heights agree to this many times rtol cannot be told apart. It is well under the last, so that the
# start does not tie with a crest that is merely near it.
_TIE = 1e2
# Tied crests move as one if their derivatives agree to this many times rtol, which is well beyond their errors.
_AGREEMENT = 1e4


class Sample(NamedTuple):
    """A vector of quantities, and their tangents with a row for each direction."""

    values: jax.Array
    tangents: jax.Array

    def where(self, chosen: jax.Array, other: "Sample") -> "Sample":
        """This one for the `chosen` quantities, and the `other` for the rest."""
        return Sample(*(jnp.where(chosen, own, others) for own, others in zip(self, other)))


class Highest(NamedTuple):
    """Each quantity's two highest crests so far. If they tie and move apart, its greatest value has no derivative."""

    first: Sample
    second: Sample

    def including(self, crest: Sample, counts: jax.Array | bool = True) -> "Highest":
        is_first, is_second = (counts & (crest.values > held.values) for held in self)
        second = self.first.where(is_first, crest.where(is_second, self.second))
        return Highest(crest.where(is_first, self.first), second)


class Crests:
    """Finds the crests along one lap."""

    def __init__(self, swings: jax.Array, rtol: Number) -> None:
        """`swings` are the quantities' ranges over the orbit."""
        self._swings = swings
        self._rtol = rtol

    def before_any(self, start: Sample) -> Highest:
        """The start stands for a crest that no step holds: that of a constant, or one that is at the start itself."""
        lowered = start.values - self._margin(_LAP_ERROR, jnp.abs(start.values))
        return Highest(start._replace(values=lowered), start._replace(values=jnp.full_like(lowered, -jnp.inf)))

    def within(self, highest: Highest, path: Cubic, old: Sample, new: Sample) -> tuple[Highest, jax.Array]:
        """The highest crests after a step of a flow, and the share of it to take again, which is 1 if it stands."""
        rising, falling = path.linear, -path.slope_at(jnp.ones(()))
        is_bracketed = (rising > 0) & (falling >= 0)
        place = rising / (rising + falling + TINY)
        crest = Sample(
            values=larger(path.start + place * rising / 2, path.end + (1 - place) * falling / 2),
            tangents=old.tangents + place * (new.tangents - old.tangents),
        )

        first, second = path.turning_points()
        top, higher_end = larger(first.value, second.value), larger(path.start, path.end)
        rise = larger(top - higher_end, 0.0)
        top_place = jnp.where(rise > 0, jnp.where(first.value > second.value, first.place, second.place), place)

        size = jnp.abs(higher_end)
        is_blunt = jnp.where(is_bracketed, place * falling, rise) > self._margin(_TOLERATED_TENT, size)
        may_be_record = higher_end + _RISE_MARGIN * rise > highest.first.values - self._margin(_TIE, size)
        shares = jnp.where(is_blunt & may_be_record, clamped(top_place, _LEAST_CUT, 1 - _LEAST_CUT), 1)
        return highest.including(crest, is_bracketed & may_be_record), shares.min()

    def at_corner_in_time(
        self, highest: Highest, sides: tuple[Sample, Sample], slopes: tuple[jax.Array, jax.Array]
    ) -> Highest:
        """With a step's end, if the quantity peaks or jumps there, as one that reads a driver may at one of its rows.

        That time is fixed, so the derivative is the tangent on the higher side.
        """
        before, after = sides
        jumps = jnp.abs(after.values - before.values) > self._margin(_TIE, jnp.abs(before.values))
        peaks = (slopes[0] > 0) & (slopes[1] <= 0)
        return highest.including(before.where(before.values > after.values, after), jumps | peaks)

    def on_plateau(self, highest: Highest, sample: Sample, drift: jax.Array, counts: jax.Array) -> Highest:
        """With a point that is no crest, but may lie on a level top. `drift` is its slope times the period.

        If it is the highest and is not level, the quantity jumps beside it, and its tangents do not follow the jump.
        """
        margin = self._margin(_LAP_ERROR, jnp.abs(sample.values))
        tangents = jnp.where(jnp.abs(drift) <= margin, sample.tangents, jnp.nan)
        return highest.including(Sample(sample.values - margin, tangents), counts)

    def derivatives(self, highest: Highest, directions: jax.Array, of_means: jax.Array, units: jax.Array) -> jax.Array:
        """Of the greatest values, with a row for each cause, or NaN where there is only a one-sided one.

        A cause has a row of `directions`, which combines the tangents, and a typical size in `units`. A constant ties
        with itself everywhere, and so must move as its mean does.
        """
        first, second = highest
        size = jnp.abs(first.values)
        slopes = directions @ first.tangents
        is_constant = self._swings <= _TIE * self._rtol * size
        is_tied = is_constant | (first.values - second.values <= self._margin(_TIE, size))
        rivals = jnp.where(is_constant, of_means, directions @ second.tangents)
        terms = jnp.abs(directions) @ jnp.abs(first.tangents) + size / units[:, None]
        return jnp.where(is_tied & (jnp.abs(slopes - rivals) > _AGREEMENT * self._rtol * terms), jnp.nan, slopes)

    def _margin(self, multiple: float, size: jax.Array) -> jax.Array:
        """So many times rtol, of the swing or, in a deep trough, of the quantity's own size."""
        return multiple * self._rtol * smaller(self._swings, size) + _ROUNDING * size + _NEGLIGIBLE
