"""The derivatives of the greatest values that some quantities take along an orbit.

At a smooth crest the time of the crest does not matter to first order, so the derivative is the tangent there (the
envelope theorem). At a corner it does. One formula serves both. Let a > 0 and b ≤ 0 be a quantity's slopes just before
and just after the crest, and u and v its tangents there. The derivative of the crest's height is then

    (a·v − b·u) / (a − b),

which is the tangent, interpolated to where the slope is zero. A shift in time adds a multiple of the slope to a
tangent, and so drops out exactly. At a jump the derivative is the tangent on the higher side, as it follows the jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.tracing import Parts
from ..arrays import Array, Flag, Mask, Number, Rows, Scalar, Vector
from ..integrate.dynamics import Dynamics
from ..integrate.hermite import Cubic
from ..integrate.smooth import observed_rates
from ..integrate.state import Side, State
from ..linalg import EPS
from ..protocols import Flow, Monitor, StepInfo, Update
from ..trees import TINY, any_of, larger, smaller

# In units of rtol, as a share of the quantity's swing: how far above a step's ends its two tangent lines may meet. The
# error of the interpolated tangent is of the same order.
_TOLERATED_RISE = 10
# A rise under some ulp of the value is rounding error, and one beside the underflow floor means nothing.
_ROUNDING, _NEGLIGIBLE = 16 * EPS, 1e-270
# The cubic of a step underestimates the rise to a corner by about half. With this margin no record is passed over.
_RISE_MARGIN = 3
# In units of rtol: the error of a whole lap, by which the start of an orbit may seem higher than its true crest.
_LAP_ERROR = 1e3
# Two crests whose heights agree to this many times rtol cannot be told apart. It is well under the last, so that the
# start does not tie with a crest that is merely near it.
_TIE = 1e2
# Tied crests move as one if their derivatives agree to this many times rtol, which is well beyond their errors.
_AGREEMENT = 1e4


class Sample(NamedTuple):
    """A vector of quantities, and their tangents with a row for each direction."""

    values: Vector
    tangents: Rows

    def where(self, chosen: Mask, other: "Sample") -> "Sample":
        """This one for the `chosen` quantities, and the `other` for the rest."""
        return Sample(*(jnp.where(chosen, own, others) for own, others in zip(self, other)))


class Highest(NamedTuple):
    """Each quantity's two highest crests so far. If they tie and move apart, its greatest value has no derivative."""

    first: Sample
    second: Sample

    def including(self, crest: Sample, counts: Flag = True) -> "Highest":
        is_first, is_second = (counts & (crest.values > held.values) for held in self)
        second = self.first.where(is_first, crest.where(is_second, self.second))
        return Highest(crest.where(is_first, self.first), second)


class Crests(Monitor[Highest]):
    """Finds the crests along one lap of a flow that has first derivatives."""

    def __init__(self, chosen: Callable[[Parts], Array], swings: Vector, rtol: Number) -> None:
        """`chosen` picks the quantities from all that the model reports. `swings` are their ranges over the orbit."""
        self._chosen, self._swings, self._rtol = chosen, swings, rtol

    def init(self, flow: Flow, state: State) -> Highest:
        """The start stands for a crest that no step holds: that of a constant, or one that is at the start itself."""
        start = self._sample(flow.piece(state), state.t, state.y)
        lowered = start.values - self._margin(_LAP_ERROR, jnp.abs(start.values))
        return Highest(start._replace(values=lowered), start._replace(values=jnp.full_like(lowered, -jnp.inf)))

    def update(self, flow: Flow, record: Highest, step: StepInfo) -> Update[Highest]:
        if not (paths := flow.paths(step)):
            return Update(record.including(self._sample(flow.dynamics, step.new.t, step.new.y)))
        path = Cubic(*map(self._chosen, zip(*paths)))
        first, last = (self._sample(flow.piece(step.old), end.t, end.y) for end in (step.old, step.arrival))
        record, share = self._within(record, path, first, last)
        return Update(self._at_jumps(flow, record, step, last) if any(step.jumps) else record, share)

    def _sample(self, dynamics: Dynamics, t: Scalar, parts: Parts) -> Sample:
        g, dg = dynamics.observed_groups(t, parts)
        return Sample(self._chosen(g), jax.vmap(self._chosen)(dg))

    def _beside_jump(self, dynamics: Dynamics, t: Scalar, side: Side) -> Sample:
        """The jump's time moves by δt, which adds g_t δt to the tangents."""
        g, dg = self._sample(dynamics, t, side.y)
        _, g_t = jax.jvp(lambda t: self._chosen(dynamics.observed(t, side.y)), (t,), (jnp.ones_like(t),))
        return Sample(g, dg + jnp.outer(side.delays[0], g_t))

    def _within(self, highest: Highest, path: Cubic, old: Sample, new: Sample) -> tuple[Highest, Array]:
        """The highest crests after a step, and the share of it to take again, which is 1 if it stands."""
        a, b = path.linear, path.slope_at(jnp.ones(()))
        is_bracketed, place = (a > 0) & (b <= 0), a / (a - b + TINY)
        crest = Sample(
            values=larger(path.start + place * a / 2, path.end - (1 - place) * b / 2),
            tangents=old.tangents + place * (new.tangents - old.tangents),
        )

        first, second = path.turning_points()
        top, higher_end = larger(first.value, second.value), larger(path.start, path.end)
        rise = larger(top - higher_end, 0.0)
        top_place = jnp.where(rise > 0, jnp.where(first.value > second.value, first.place, second.place), place)

        size = jnp.abs(higher_end)
        is_coarse = jnp.where(is_bracketed, -place * b, rise) > self._margin(_TOLERATED_RISE, size)
        may_be_record = higher_end + _RISE_MARGIN * rise > highest.first.values - self._margin(_TIE, size)
        shares = jnp.where(is_coarse & may_be_record, top_place, 1)
        return highest.including(crest, is_bracketed & may_be_record), shares.min()

    def _at_jumps(self, flow: Flow, highest: Highest, step: StepInfo, before: Sample) -> Highest:
        """At the end of a step, where an event or a switching may make a corner or a jump."""
        old, new, (events, switch) = step.old, step.new, step.jumps
        pieces = flow.piece(old), flow.piece(new)
        after = self._sample(pieces[1], new.t, new.y)
        a, b = (self._chosen(observed_rates(*each)[1]) for each in zip(pieces, (step.arrival, new)))
        has_jumped = jnp.abs(after.values - before.values) > self._margin(_TIE, jnp.abs(before.values))

        corner = Sample(after.values, (a * after.tangents - b * before.tangents) / (a - b + TINY))
        has_happened = any_of(side.happened for side in (*events, *switch))
        highest = highest.including(corner, has_happened & ~has_jumped & (a > 0) & (b <= 0))
        has_event = any_of(side.happened for side in events)
        for piece, side in zip(pieces, switch):
            highest = highest.including(self._beside_jump(piece, new.t, side), side.happened & has_jumped & ~has_event)
        for side in events:
            highest = highest.including(self._beside_jump(flow.dynamics, new.t, side), side.happened)

        # Any other state may lie on a level top. If it is the highest and is not level, a crest was missed.
        margin, control = self._margin(_LAP_ERROR, jnp.abs(after.values)), flow.control
        tangents = jnp.where(jnp.abs(b) * (control.end - control.start) <= margin, after.tangents, jnp.nan)
        return highest.including(Sample(after.values - margin, tangents), (old.t < new.t) & (new.t < control.end))

    def derivatives(self, highest: Highest, directions: Rows, of_means: Rows, units: Vector) -> Rows:
        """Of the greatest values, with a row for each parameter, or NaN where there is only a one-sided one.

        A parameter has a row of `directions`, which combines the tangents, and a typical size in `units`. A constant
        ties with itself everywhere, and so must move as its mean does.
        """
        first, second = highest
        size = jnp.abs(first.values)
        slopes = directions @ first.tangents
        is_constant = self._swings <= _TIE * self._rtol * size
        is_tied = is_constant | (first.values - second.values <= self._margin(_TIE, size))
        rivals = jnp.where(is_constant, of_means, directions @ second.tangents)
        terms = jnp.abs(directions) @ jnp.abs(first.tangents) + size / units[:, None]
        return jnp.where(is_tied & (jnp.abs(slopes - rivals) > _AGREEMENT * self._rtol * terms), jnp.nan, slopes)

    def _margin(self, multiple: float, size: Vector) -> Vector:
        """So many times rtol, of the swing or, in a deep trough, of the quantity's own size."""
        return multiple * self._rtol * smaller(self._swings, size) + _ROUNDING * size + _NEGLIGIBLE
