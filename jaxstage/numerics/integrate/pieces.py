"""The smooth motion between two switchings, which may slide along thresholds.

Where the rates on both sides of a threshold point towards it, the solution follows the threshold. Its rate is then the
mixture of the two that keeps the level constant (Filippov 1988). On several thresholds at once, each has a share of its
own and their effects add. A share is watched as a level is: the solution leaves the threshold when it reaches 0 or 1.
"""

from operator import sub
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.switches import Anchor, Held, Levels
from ...model.tracing import Parts, Values
from ..arrays import Array
from ..linalg.unpivoted import UnpivotedFactors
from ..trees import clamped
from .dynamics import Dynamics

# The most thresholds that can be followed at once. Each that a model could slide on costs an evaluation of its rates.
MOST_SLIDES = 8
# Within a step a share may pass its bounds, so that the rates stay smooth, but by no more than this.
_SHARE_OVERRUN = 1.0
# If the other side does not push back there is no share. This makes it so large that the slide ends, yet finite.
_WEAKEST_PUSH, _NO_PUSH = 1e-3, 1e-150
# The rounding error of a level or a rate, as a share of its terms: 64 ulp.
ROUNDING = 64 * 2.0**-52
# Two levels that reach their bounds together are one threshold, written twice, if the same change delays them equally
# to within this share.
SAME_DELAY = 1e-4
_GOLDEN = (5**0.5 - 1) / 2


class Piece(NamedTuple):
    """The modes of the switches, and a row for each slide that there may be. An unused row is zero."""

    modes: Array
    flips: Array  # what is added to the modes on the threshold's other side
    normals: Array  # 1 or −1 at the switch that is followed: the way that its level would move on the other side
    anchor: Anchor | None

    @property
    def held(self) -> Held:
        return Held(self.modes, self.anchor)

    @property
    def is_used(self) -> Array:
        return (self.normals != 0).any(1)

    @property
    def is_sliding(self) -> Array:
        """Of each switch."""
        return (self.flips != 0).any(0)

    def without(self, rows: Array) -> "Piece":
        return self._replace(
            flips=jnp.where(rows[:, None], 0, self.flips), normals=jnp.where(rows[:, None], 0, self.normals)
        )


class SwitchLevels(NamedTuple):
    """The levels of the switches at a point, followed by the shares of the slides."""

    value: Array
    low: Array
    high: Array
    rate: Array
    # Its change if the states, or the parameters, all changed by about their own sizes in one arbitrary direction.
    by_states: Array
    by_parameters: Array

    @property
    def rounding(self) -> Array:
        size = jnp.where(jnp.isinf(self.value), 0, jnp.abs(self.value))  # a threshold may be infinite, to turn it off
        return ROUNDING * (jnp.abs(self.by_states) + jnp.abs(self.by_parameters) + size)

    def noise(self, t: Array) -> Array:
        """With the rounding of the time."""
        return self.rounding + ROUNDING * jnp.abs(t * self.rate)

    def gap(self, heading: Array) -> Array:
        """How far each is from its upper bound, where `heading` is positive, or else from its lower."""
        return jnp.where(heading > 0, self.high - self.value, self.value - self.low)

    @property
    def wait(self) -> Array:
        """The time until each reaches a bound at its present rate. It is negative for one that has passed it."""
        return jnp.where(self.rate != 0, self.gap(self.rate) / jnp.abs(self.rate), jnp.inf)


def picked(weights: Array, vector: Array) -> Array:
    """A product with a vector, whose entries may be NaN where their weights are zero."""
    return jnp.where(weights != 0, weights * vector, 0).sum(-1)


def scattered(arrays: Parts) -> Parts:
    """Each entry times its own number between 1 and 2, so that their effects on a formula are unlikely to cancel."""
    ends = np.cumsum([jnp.size(x) for x in arrays])
    counts = (np.arange(end - jnp.size(x), end).reshape(jnp.shape(x)) + 1 for x, end in zip(arrays, ends))
    return tuple(x * (1 + count**2 * _GOLDEN % 1) for x, count in zip(arrays, counts))


class Motion:
    """The rates and the levels of a model in any regime."""

    def __init__(self, dynamics: Dynamics) -> None:
        assert dynamics.hybrid is not None
        self._dynamics, self._hybrid = dynamics, dynamics.hybrid
        self.switches = switches = dynamics.hybrid.switches
        self.slide_count = min(int(switches.may_slide.sum()), switches.state_size, MOST_SLIDES)
        # The switches that may be a slide's threshold, written again.
        self.may_join = ~switches.is_of_time & ~switches.is_condition & ~switches.is_watched
        self.count = switches.count + self.slide_count  # of the entries in a reading
        # Under jit each of these is traced once, and not for each use.
        self._mixed = jax.jit(self._mixture)
        self.field = jax.jit(self._field)
        self.reading = jax.jit(self._reading)

    def padded(self, of_switches: np.ndarray) -> np.ndarray:
        """A mask of the switches, as one of a reading's entries."""
        return np.pad(of_switches, (0, self.slide_count))

    def free(self, held: Held) -> Piece:
        """The regime with no slide."""
        unused = jnp.zeros((self.slide_count, self.switches.count))
        return Piece(held.modes, unused, unused, held.anchor)

    def rates(self, regime: Piece, t: Array, y: Parts, values: Values) -> Parts:
        return self._mixed(regime, t, y, values)[0]

    def _field(self, regime: Piece, t: Array, parts: Parts) -> Parts:
        return self._dynamics.with_derivatives(lambda *at: self.rates(regime, *at), t, parts)

    def _mixture(self, regime: Piece, t: Array, y: Parts, values: Values) -> tuple[Parts, Array]:
        """The rates, and each slide's share of the other side."""
        own = self._hybrid.held_rates(regime.held)(t, y, values)
        if not self.slide_count:
            return own, jnp.zeros(0)

        def change(flips: Array) -> Parts:
            modes = jnp.where(self.may_join, regime.modes + flips, regime.modes)
            return tuple(map(sub, self._hybrid.held_rates(Held(modes, regime.anchor))(t, y, values), own))

        def levels(t: Array, y: Parts) -> Array:
            return jnp.where(self.may_join, self.switches.levels(t, y, values, regime.held).value, 0)

        # Not by `vmap`, under which a custom derivative may be batched where its value is not.
        changes = tuple(map(jnp.stack, zip(*map(change, regime.flips))))
        drift = picked(regime.normals, jax.jvp(levels, (t, y), (jnp.ones_like(t), own))[1])
        pushes = jax.vmap(lambda dy: picked(regime.normals, jax.jvp(lambda y: levels(t, y), (y,), (dy,))[1]))(changes).T
        weakest = jnp.where(regime.is_used, jax.lax.stop_gradient(_WEAKEST_PUSH * jnp.abs(drift)) + _NO_PUSH, 1)
        pushes = jnp.where(np.eye(self.slide_count, dtype=bool) & ~(pushes > 0), weakest, pushes)
        shares = UnpivotedFactors(pushes).solve(-drift)

        weights = clamped(shares, -_SHARE_OVERRUN, 1 + _SHARE_OVERRUN)
        rates = []
        for x, rate, by_slide in zip(y, own, changes):
            mixed = rate + jnp.tensordot(weights, by_slide, 1)
            stays_at_zero = (x == 0) & (jnp.abs(mixed) < ROUNDING * jnp.abs(rate))  # where noise passes no error test
            rates.append(jnp.where(stays_at_zero, 0, mixed))
        return tuple(rates), shares

    def levels(self, regime: Piece, t: Array, y: Parts, values: Values) -> Levels:
        """As in a reading. What cannot end the regime has no bounds."""
        levels = self.switches.levels(t, y, values, regime.held)
        if not self.slide_count:
            return levels
        shares = self._mixed(regime, t, y, values)[1]
        value, low, high = map(jnp.concatenate, zip(levels, (shares, jnp.zeros_like(shares), jnp.ones_like(shares))))
        is_idle = jnp.concatenate([regime.is_sliding, ~regime.is_used])
        return Levels(value, jnp.where(is_idle, -jnp.inf, low), jnp.where(is_idle, jnp.inf, high))

    def _reading(self, regime: Piece, t: Array, y: Parts, slope: Parts) -> SwitchLevels:
        values = self._dynamics.values
        levels, rates = jax.jvp(lambda t, y: self.levels(regime, t, y, values), (t, y), (jnp.ones_like(t), slope))

        def of_switches(y: Parts, parameters: Parts) -> Array:
            return self.switches.levels(t, y, dict(zip(names, parameters)), regime.held).value

        names = self.switches.parameter_names
        parameters = tuple(jnp.asarray(values[name], float) for name in names)
        direction = scattered(y + parameters)
        by_states = jax.jvp(lambda y: of_switches(y, parameters), (y,), (direction[: len(y)],))[1]
        by_parameters = jax.jvp(lambda p: of_switches(y, p), (parameters,), (direction[len(y) :],))[1]
        sizes = (jnp.pad(x, (0, self.slide_count), constant_values=1) for x in (by_states, by_parameters))
        return SwitchLevels(*levels, *(jnp.where(jnp.isfinite(x), x, 0) for x in (rates.value, *sizes)))
