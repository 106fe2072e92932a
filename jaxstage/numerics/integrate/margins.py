"""Finds which of an anchor's margins first turns negative, and moves the anchor past it. See `model/anchored`."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...model.anchored import Margins
from ...model.switches import NO_MARGIN, Anchor, Held, Switches
from ...model.tracing import Parts, Values
from ..arrays import Array, Flag, Number, Scalar
from ..derivatives import lifted
from ..trees import TINY, choose, larger, smaller
from .dynamics import Dynamics
from .pieces import ROUNDING, SAME_DELAY, Motion, Piece, SwitchLevels
from .state import State

# The fractions of a step at which the margins are sampled. `pulses` keeps a step so short that no feature of theirs
# is narrower.
SAMPLES = (0.0, 1 / 3, 2 / 3, 1.0)
# As a share of a step, the furthest ahead that an anchor is put. A landing is far nearer than that to its threshold.
_LONGEST_LEAD = 1e-4

_Points = Sequence[tuple[jax.Array, Parts]]  # times, and the states then


class FirstBreach(NamedTuple):
    """Of the margins that were not watched during a step."""

    share: Number  # of the step, m₀/(m₀ − m₁), at which the first turns negative; infinite if none does
    number: Number  # of that margin
    is_unresolved: Flag  # whether any turns round so near zero that the samples cannot tell


def first_breach(
    switches: Switches, held: Held, points: Sequence[tuple[Scalar, Parts]], values: Values, rtol: Number
) -> FirstBreach:
    """`points` are the times and the states at `SAMPLES`."""
    assert held.anchor is not None
    watched, (first, *_, last) = held.anchor.watched, (t for t, _ in points)
    time_error = ROUNDING * larger(jnp.abs(first), jnp.abs(last)) / (last - first)  # as a share of the step

    def gather(so_far: FirstBreach, margins: Margins) -> FirstBreach:
        m: Sequence[Array] = margins.values
        dm = [b - a for a, b in pairwise(m)]
        # Between samples m is within max|Δ²m| / 8 of its chords. Four times that is allowed for.
        second_differences: list[Array] = [jnp.abs(b - a) for a, b in pairwise(dm)]
        d2m = reduce(larger, second_differences)
        level_error = rtol * margins.size + time_error * jnp.abs(m[-1] - m[0])
        is_near = (reduce(smaller, m) - d2m / 2 < -level_error) & (margins.numbers != watched)
        abs_dm: list[Array] = list(map(jnp.abs, dm))
        is_monotone = d2m < reduce(smaller, abs_dm)
        falls = is_near & is_monotone & (m[-1] < smaller(m[0], -level_error))
        shares = jnp.where(falls, larger(m[0], 0) / (m[0] - m[-1]), jnp.inf)
        own = shares.min(), jnp.where(shares == shares.min(), margins.numbers, jnp.inf).min()
        is_unresolved = (is_near & ~is_monotone & (d2m > level_error)).any()
        return FirstBreach(*choose(own[0] < so_far.share, own, so_far[:2]), so_far.is_unresolved | is_unresolved)

    none = FirstBreach(np.float64(np.inf), np.float64(NO_MARGIN), cast(Flag, np.False_))
    survey: FirstBreach = switches.gathered(cast(_Points, points), values, held, gather, none)
    return survey


def last_breached(
    switches: Switches,
    held: Held,
    state: tuple[Scalar, Parts],
    values: Values,
    rtol: Number,
    jumps_only: bool = False,
) -> Scalar:
    """The number of the last margin that is negative at a point by over `rtol` of its terms, or `NO_MARGIN`.

    With `jumps_only`, those of kinks and the one that is watched are passed over.
    """
    assert held.anchor is not None
    watched = held.anchor.watched if jumps_only else NO_MARGIN

    def gather(last: Any, margins: Margins) -> Any:
        if jumps_only and margins.is_kink:
            return last
        is_breached = (margins.values[0] < -rtol * margins.size) & (margins.numbers != watched)
        return larger(jnp.where(is_breached, margins.numbers, NO_MARGIN).max(), last)

    number: Scalar = switches.gathered(cast(_Points, [state]), values, held, gather, np.float64(NO_MARGIN))
    return number


def anchor_beyond(
    dynamics: Dynamics, motion: Motion, state: State, piece: Piece, levels: SwitchLevels
) -> tuple[Anchor | None, Flag]:
    """An anchor just beyond the margin that is watched, for a point that has landed on it.

    Whatever else lies before that anchor is crossed too. Also whether the tangents would delay that by another amount,
    so that one saltation cannot serve both.
    """
    switches, values, anchor, groups = motion.switches, dynamics.values, piece.anchor, dynamics.groups(state.y)
    assert anchor is not None
    (place,), rates = np.flatnonzero(switches.is_watched), motion.rates(piece, state.t, groups[0], values)
    distance = larger(levels.value[place], 0) + levels.noise(state.t)[place]
    lead = smaller(larger(2 * distance / jnp.abs(levels.rate[place]), TINY), _LONGEST_LEAD * state.h)
    beyond = jnp.asarray(state.t + lead), tuple(x + lead * k for x, k in zip(groups[0], rates))
    if not dynamics.wrt:
        return switches.anchor_at(*beyond), False

    def advances(number: Scalar) -> Float[Array, "*directions"]:
        """By how much each tangent brings that margin's crossing forward: δm / (dm/dt)."""

        def margin(t: Scalar, y: Parts, values: Values) -> Scalar:
            held = Held(piece.held.modes, anchor._replace(watched=number))
            return switches.levels(jnp.asarray(t), y, values, held).value[place]

        dm_dt = jax.jvp(lambda t, y: margin(t, y, values), (state.t, groups[0]), (jnp.ones(()), rates))[1]
        return lifted(partial(margin, state.t), dynamics.wrt[:1], groups[:2], values)[1] / dm_dt

    other = last_breached(switches, piece.held, beyond, values, 0.0, jumps_only=True)
    own, others = advances(anchor.watched), advances(other)
    differs = jnp.abs(own - others) > SAME_DELAY * jnp.abs(own + others)
    return switches.anchor_at(*beyond), (other != NO_MARGIN) & differs.any()
