"""The smooth motion between two switchings, which may slide along thresholds.

Where the rates on both sides of a threshold point towards it, the solution follows the threshold. Its rate is then the
mixture of the two that keeps the level constant (Filippov 1988). On several thresholds at once, each has a Filippov
weight α of its own and their effects add. A weight is watched as a level is: the slide ends when it reaches 0 or 1.
"""

from operator import sub
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.switches import Anchor, Held, Levels
from ...model.tracing import Parts, Values
from ..arrays import Array, Scalar
from ..linalg.unpivoted import UnpivotedFactors
from ..trees import clamped
from .dynamics import Dynamics

# The most thresholds that can be followed at once. Each that a model could slide on costs an evaluation of its rates.
MOST_SLIDES = 8
# Within a step a weight may pass its bounds, so that the rates stay smooth, but by no more than this.
_WEIGHT_OVERRUN = 1.0
# If the other side's field does not point back, no weight exists. A diagonal entry A_ii = 10⁻³·|ġ_i| + 10⁻¹⁵⁰ then
# makes it so large that the slide ends, yet finite.
_FALLBACK_RELATIVE, _FALLBACK_ABSOLUTE = 1e-3, 1e-150
# The rounding error of a level or a rate, as a share of its terms: 64 ulp.
ROUNDING = 64 * 2.0**-52
# Two levels that reach their bounds together are one threshold, written twice, if the same change delays them equally
# to within this share.
SAME_DELAY = 1e-4
_GOLDEN = (5**0.5 - 1) / 2

# There is a level for each switch, and then one for the Filippov weight of each slide.
PerSwitch: TypeAlias = Float[Array, " switches"]
PerLevel: TypeAlias = Float[Array, " levels"]
SwitchMask: TypeAlias = Bool[Array, " switches"]
LevelMask: TypeAlias = Bool[Array, " levels"]


class Piece(NamedTuple):
    """The modes of the switches, and a row for each slide that there may be. An unused row is zero."""

    modes: PerSwitch
    mode_changes: Float[Array, "slides switches"]  # what is added to the modes on the threshold's other side
    # 1 or −1 at the switch that is followed: the way that its level would move on the other side.
    normals: Float[Array, "slides switches"]
    anchor: Anchor | None

    @property
    def held(self) -> Held:
        return Held(jnp.asarray(self.modes), self.anchor)

    @property
    def is_used(self) -> Bool[Array, " slides"]:
        return (self.normals != 0).any(1)

    @property
    def is_sliding(self) -> SwitchMask:
        """Of each switch, whether the solution slides along its threshold."""
        return (self.mode_changes != 0).any(0)

    def without(self, rows: Bool[Array, " slides"]) -> "Piece":
        return self._replace(
            mode_changes=jnp.where(rows[:, None], 0, self.mode_changes),
            normals=jnp.where(rows[:, None], 0, self.normals),
        )


class SwitchLevels(NamedTuple):
    """The levels of the switches at a point, followed by the Filippov weights of the slides."""

    value: PerLevel
    low: PerLevel
    high: PerLevel
    rate: PerLevel
    # g_y·δy and g_p·δp, for one arbitrary δy and δp whose entries are about as large as those of y and p.
    by_states: PerLevel
    by_parameters: PerLevel

    @property
    def rounding(self) -> PerLevel:
        size = jnp.where(jnp.isinf(self.value), 0, jnp.abs(self.value))  # a threshold may be infinite, to turn it off
        return ROUNDING * (jnp.abs(self.by_states) + jnp.abs(self.by_parameters) + size)

    def noise(self, t: Scalar) -> PerLevel:
        """The rounding error in each level, including the part |t·ġ|·64ε that comes from the rounding of the time."""
        return self.rounding + ROUNDING * jnp.abs(t * self.rate)

    def gap(self, direction: Array) -> PerLevel:
        """How far each is from its upper bound, where `direction` is positive, or else from its lower."""
        return jnp.where(direction > 0, self.high - self.value, self.value - self.low)

    @property
    def time_to_bound(self) -> PerLevel:
        """The time until each reaches a bound at its present rate. It is negative for one that has passed it."""
        return jnp.where(self.rate != 0, self.gap(self.rate) / jnp.abs(self.rate), jnp.inf)


def masked_dot(weights: Array, vector: Array) -> Array:
    """Σ wᵢ·vᵢ over the nonzero weights. The other entries of the vector may be NaN."""
    return jnp.where(weights != 0, weights * vector, 0).sum(-1)


def scattered(arrays: Parts) -> Parts:
    """Each entry times its own number between 1 and 2, so that their effects on a formula are unlikely to cancel."""
    ends = np.cumsum([jnp.size(x) for x in arrays])
    counts = (np.arange(end - jnp.size(x), end).reshape(jnp.shape(x)) + 1 for x, end in zip(arrays, ends))
    return tuple(x * (1 + count**2 * _GOLDEN % 1) for x, count in zip(arrays, counts))


class Motion:
    """The rates and the levels of a model in any piece."""

    def __init__(self, dynamics: Dynamics) -> None:
        assert dynamics.hybrid is not None
        self._dynamics, self._hybrid = dynamics, dynamics.hybrid
        self.switches = switches = dynamics.hybrid.switches
        self.slide_count = min(int(switches.may_slide.sum()), switches.state_size, MOST_SLIDES)
        # The switches that may be a slide's threshold, written again.
        self.may_join = ~switches.is_of_time & ~switches.is_condition & ~switches.is_watched
        self.count = switches.count + self.slide_count  # of the entries in `SwitchLevels`
        # Under jit each of these is traced once, and not for each use.
        self._traced_filippov = jax.jit(self._filippov)
        self.field = jax.jit(self._field)
        self.switch_levels = jax.jit(self._switch_levels)

    def padded(self, of_switches: np.ndarray) -> np.ndarray:
        """A mask of the switches, extended to all the levels."""
        return np.pad(of_switches, (0, self.slide_count))

    def free(self, held: Held) -> Piece:
        """The piece with no slide."""
        unused = jnp.zeros((self.slide_count, self.switches.count))
        return Piece(held.modes, unused, unused, held.anchor)

    def rates(self, piece: Piece, t: Scalar, y: Parts, values: Values) -> Parts:
        return self._traced_filippov(piece, t, y, values)[0]

    def _field(self, piece: Piece, t: Scalar, parts: Parts) -> Parts:
        return self._dynamics.with_derivatives(lambda *at: self.rates(piece, *at), t, parts)

    def _filippov(self, piece: Piece, t: Scalar, y: Parts, values: Values) -> tuple[Parts, Float[Array, " slides"]]:
        """The Filippov field f = f₀ + Σ α_j·Δf_j, and its weights α.

        f₀ is the field on this side, and Δf_j its jump across threshold j. The weights keep each sliding level g_i
        constant: A α = −ġ, where A_ij = ∇g_i·Δf_j and ġ_i = ∂g_i/∂t + ∇g_i·f₀, both signed by `normals`.
        """
        f0 = self._hybrid.held_rates(piece.held)(t, y, values)
        if not self.slide_count:
            return f0, jnp.zeros(0)

        def field_jump(mode_changes: PerSwitch) -> Parts:
            modes = jnp.where(self.may_join, piece.modes + mode_changes, piece.modes)
            return tuple(map(sub, self._hybrid.held_rates(Held(modes, piece.anchor))(t, y, values), f0))

        def levels(t: Scalar, y: Parts) -> PerSwitch:
            return jnp.where(self.may_join, self.switches.levels(jnp.asarray(t), y, values, piece.held).value, 0)

        # Not by `vmap`, under which a custom derivative may be batched where its value is not.
        df = tuple(map(jnp.stack, zip(*map(field_jump, piece.mode_changes))))
        g_dot = masked_dot(piece.normals, jax.jvp(levels, (t, y), (jnp.ones_like(t), f0))[1])
        A = jax.vmap(lambda dy: masked_dot(piece.normals, jax.jvp(lambda y: levels(t, y), (y,), (dy,))[1]))(df).T
        fallback = jnp.where(
            piece.is_used, jax.lax.stop_gradient(_FALLBACK_RELATIVE * jnp.abs(g_dot)) + _FALLBACK_ABSOLUTE, 1
        )
        A = jnp.where(np.eye(self.slide_count, dtype=bool) & ~(A > 0), fallback, A)
        alpha = UnpivotedFactors(A).solve(-g_dot)

        clamped_alpha = clamped(alpha, -_WEIGHT_OVERRUN, 1 + _WEIGHT_OVERRUN)
        rates = []
        for x, rate, jumps in zip(y, f0, df):
            mixed = rate + jnp.tensordot(clamped_alpha, jumps, 1)
            stays_at_zero = (x == 0) & (jnp.abs(mixed) < ROUNDING * jnp.abs(rate))  # where noise passes no error test
            rates.append(jnp.where(stays_at_zero, 0, mixed))
        return tuple(rates), alpha

    def levels(self, piece: Piece, t: Scalar, y: Parts, values: Values) -> Levels:
        """The levels and then the weights, with their bounds. One that cannot end the piece has infinite bounds."""
        levels = self.switches.levels(jnp.asarray(t), y, values, piece.held)
        if not self.slide_count:
            return levels
        alpha = self._traced_filippov(piece, t, y, values)[1]
        value, low, high = map(jnp.concatenate, zip(levels, (alpha, jnp.zeros_like(alpha), jnp.ones_like(alpha))))
        is_idle = jnp.concatenate([piece.is_sliding, ~piece.is_used])
        return Levels(value, jnp.where(is_idle, -jnp.inf, low), jnp.where(is_idle, jnp.inf, high))

    def _switch_levels(self, piece: Piece, t: Scalar, y: Parts, slope: Parts) -> SwitchLevels:
        values = self._dynamics.values
        levels, rates = jax.jvp(lambda t, y: self.levels(piece, t, y, values), (t, y), (jnp.ones_like(t), slope))

        def of_switches(y: Parts, parameters: Parts) -> PerSwitch:
            return self.switches.levels(jnp.asarray(t), y, dict(zip(names, parameters)), piece.held).value

        names = self.switches.parameter_names
        parameters = tuple(jnp.asarray(values[name], float) for name in names)
        direction = scattered(y + parameters)
        by_states = jax.jvp(lambda y: of_switches(y, parameters), (y,), (direction[: len(y)],))[1]
        by_parameters = jax.jvp(lambda p: of_switches(y, p), (parameters,), (direction[len(y) :],))[1]
        sizes = (jnp.pad(x, (0, self.slide_count), constant_values=1) for x in (by_states, by_parameters))
        return SwitchLevels(*levels, *(jnp.where(jnp.isfinite(x), x, 0) for x in (rates.value, *sizes)))
