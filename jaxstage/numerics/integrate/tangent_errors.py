"""The error allowed in a derivative that is itself a result.

The floor that `Tangents` gives is the size at which a derivative would matter beside its state. That is far too loose
if a parameter is tiny or zero, and nothing else keeps the steps short while the state is at rest. So a derivative's
error is also relative to its own recent size. But one may be nothing but rounding error, which no step could resolve.
So now and then the noise in the derivatives' rates is measured, by moving the time and the states a few ulp.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...model.tracing import Parts
from ..arrays import Array, Number, Scalar
from ..trees import larger, largest, only_if, smaller
from .dynamics import Dynamics
from .fields import Evaluation, Field
from .pieces import scattered

# A derivative may pass through zero, so its error is relative to this share of its recent size too. That is its
# greatest size so far, faded by the second factor in each step.
_SHARE_OF_RECENT, _FADING = 0.1, 0.5
# The steps from one measurement to the next, each of which costs one evaluation of the rates.
_INTERVAL = 32
# As a share of each state, how far it is moved: 16 ulp or so. Its effect is allowed for with the second margin.
_PERTURBATION, _MARGIN = 16 * 2.0**-52, 8.0
# A derivative that has died away to this share of its direction's peak is lost in the rounding of the others.
_LOST = 1e-14


class _Size(NamedTuple):
    """The greatest so far over all the states, for each direction of differentiation."""

    absolute: Float[Array, "*directions"]
    relative: Float[Array, "*directions"]  # to each one's state

    def of(self, x: Array) -> Array:
        """For the derivatives of one state. Either measure alone would let a state of another size loosen them."""
        absolute, relative = (size.reshape(size.shape + (1,) * jnp.ndim(x)) for size in self)
        return smaller(relative * jnp.abs(x), absolute)


class Noise(NamedTuple):
    """Of each set of tangents."""

    peaks: list[_Size]
    rates: list[_Size]  # the rounding error in their rates
    countdown: Number  # the steps until the next measurement


def no_noise(dynamics: Dynamics, y: Parts) -> Noise:
    states, *groups = dynamics.groups(y)
    zeros = [jnp.zeros(jnp.shape(group[0])[: jnp.ndim(group[0]) - jnp.ndim(states[0])]) for group in groups]
    return Noise([_Size(x, x) for x in zeros], [_Size(x, x) for x in zeros], 0.0)


def faded(mark: Array) -> Array:
    return _FADING * mark


def measured(noise: Noise, dynamics: Dynamics, field: Field, t: Scalar, at: Evaluation, h: Scalar) -> Noise:
    """The noise before a step of size `h`. Every 32 steps it is measured as |f(t + δt, y + δy) − f(t, y)|."""

    def measure(operands: tuple[Scalar, Evaluation]) -> Noise:
        t, (y, slope) = operands
        states = dynamics.states(y)
        perturbed = tuple(x + _PERTURBATION * change for x, change in zip(states, scattered(states)))
        changes = tuple(
            k - other for k, other in zip(slope, field(t + _PERTURBATION * t, perturbed + y[len(states) :]))
        )
        if dynamics.one_sided_field is not None:
            # A slide leaves the rounding error of what it cancels, which the perturbation may not change.
            cancelled = tuple(
                k - one for k, one in zip(slope, dynamics.one_sided_field(t, dynamics.without_integrals(y)))
            )
            changes = (
                tuple(jnp.abs(a) + _PERTURBATION * jnp.abs(b) for a, b in zip(changes, cancelled))
                + changes[len(cancelled) :]
            )
        sizes = tuple(jnp.abs(x) + h * jnp.abs(k) for x, k in zip(y, slope))
        return Noise(
            peaks=[_running_maximum(*pair, states) for pair in zip(noise.peaks, dynamics.groups(sizes)[1:])],
            rates=[_running_maximum(*pair, states) for pair in zip(noise.rates, dynamics.groups(changes)[1:])],
            countdown=float(_INTERVAL),
        )

    return only_if(noise.countdown <= 0, measure, (t, at), noise._replace(countdown=noise.countdown - 1))


def _running_maximum(size: _Size, tangents: Parts, states: Parts) -> _Size:
    def greatest(arrays: list[Array]) -> Float[Array, "*directions"]:
        rows = jnp.concatenate([x.reshape(size.absolute.size, -1) for x in arrays], axis=1)
        return jax.vmap(lambda row: largest([jnp.where(row < jnp.inf, row, 0)]))(rows).reshape(size.absolute.shape)

    absolute = greatest([jnp.abs(tangent) for tangent in tangents])
    relative = greatest([jnp.abs(tangent / x) for tangent, x in zip(tangents, states)])
    return _Size(larger(absolute, size.absolute), larger(relative, size.relative))


def own_floors(
    dynamics: Dynamics, loosest: Parts, noise: Noise, marks: Parts, y: Parts, h: Scalar, rtol: Number
) -> Parts:
    """For each tangent: min(loosest, 0.1·recent + (10⁻¹⁴·peak + 8h·noise)/rtol). `marks` holds the recent sizes."""
    states, *_ = dynamics.groups(y)
    floors = []
    for peak, rate, recent in zip(noise.peaks, noise.rates, dynamics.groups(marks)[1:]):
        unresolved = _Size(*((_LOST * size + _MARGIN * h * error) / rtol for size, error in zip(peak, rate)))
        floors += [_SHARE_OF_RECENT * size + unresolved.of(x) for size, x in zip(recent, states)]
    return tuple(map(smaller, floors, loosest))
