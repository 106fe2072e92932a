"""Iterates a map.

A density that underflows becomes zero. That is right for one that is dying out, and wrong for one that would have grown
again. To tell which, a member that comes near underflow is iterated once more beside a *shadow* of itself, in which
such densities are held just above zero. The truth lies between the two, so if they part the status is `underflow`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Parts
from ...status import INACCURATE, NEGATIVE, NOT_FINITE, OK, UNDERFLOW
from .. import rounding
from ..trees import Flag, Number, any_of, choose, first_status, loop, smaller, strongly_typed, summed
from .integrator import Integrator, Point
from .saturation import saturated
from .underflow import UNDERFLOW_FLOOR

# A density that is left as x − x may come out below zero by some dozens of ulp of x. That is a zero, not a failure.
_ROUNDING = 1e-14
# A state and its shadow that agree to this share differ by rounding alone, and are made equal so that chaos cannot
# part them. It allows for a step that loses seven digits.
_AGREEMENT = 1e-9
# A shadow has grown again if it is this far from the state: thirty decades above where it is held, which is more than
# the stages of a dying population span.
_PARTED = 1e-270


class _Quick(NamedTuple):
    """A run of steps that looks no further into what it meets."""

    t: jax.Array
    y: Parts
    is_doubtful: Flag


class MapIterator(Integrator):
    """Applies the map once for each unit of time. There is no error to control.

    `advance` notices underflow, and a single `step` does not.
    """

    flags_underflow = False

    def start(self, y: Parts, h: Number = 0.0) -> Point:
        held = tuple(jnp.zeros_like(x) for x in self.dynamics.states(y))
        return strongly_typed(Point(jnp.asarray(self.control.start, float), y, jnp.asarray(OK), h, shadow=held))

    def _mapped(self, t: jax.Array, y: Parts) -> Parts:
        dynamics = self.dynamics
        new = dynamics.field(t, dynamics.without_integrals(y))
        terms = dynamics.integrands(t + 1, dynamics.states(new))
        return new + tuple(total + term for total, term in zip(dynamics.integrals(y), terms))

    def step(self, point: Point, until: Number) -> Point:
        dynamics = self.dynamics
        new = self._mapped(point.t, point.y)
        negative = any_of(x < -_ROUNDING * old for x, old, is_density in dynamics.each(new, point.y) if is_density)
        finite = jnp.isfinite(summed(new))  # one test serves all, as a sum keeps inf and NaN
        status = first_status((point.status != OK, point.status), (~finite, NOT_FINITE), (negative, NEGATIVE))
        if dynamics.has_doubts:
            is_spoilt = rounding.is_step_spoilt(dynamics, point.t, point.y, new)
            status = jnp.where((point.status == OK) & is_spoilt, INACCURATE, status)
        return point._replace(t=point.t + 1, y=dynamics.clipped(new), status=status)

    def advance(self, point: Point, until: Number) -> Point:
        """Quickly; and then again with care, if any density fell under the floor or any part was not finite."""
        quick = loop(lambda run: run.t < until, self._quick_step, _Quick(point.t, point.y, _has_shadow(point)))
        point = choose(quick.is_doubtful, point, point._replace(t=quick.t, y=quick.y))
        point = loop(lambda p: (p.t < until) & (p.status == OK), self._shadowed_step, point)
        return point._replace(t=quick.t)

    def _quick_step(self, run: _Quick) -> _Quick:
        # A doubtful member goes on harmlessly, so that no step has to wait for the check on the one before.
        new = self._mapped(run.t, run.y)
        pairs = self.dynamics.each(new, run.y)
        has_sunk = any_of(x < smaller(old, UNDERFLOW_FLOOR) for x, old, is_density in pairs if is_density)
        if self.dynamics.has_doubts:
            has_sunk |= rounding.is_step_spoilt(self.dynamics, run.t, run.y, new)
        return _Quick(run.t + 1, new, run.is_doubtful | has_sunk | ~jnp.isfinite(summed(new)))

    def _shadowed_step(self, point: Point) -> Point:
        dynamics = self.dynamics
        new = self.step(point, jnp.inf)
        old_states, new_states = jax.lax.stop_gradient((dynamics.states(point.y), dynamics.states(new.y)))
        shadow = tuple(x + excess for x, excess in zip(old_states, point.shadow))
        shadow = saturated(lambda y: dynamics.states(dynamics.field(point.t, y + dynamics.tangents(point.y))), shadow)
        excesses = tuple(map(_excess, dynamics.clipped(shadow), old_states, new_states))
        has_parted = _has_shadow(point) & any_of(jnp.abs(excess) > _PARTED for excess in excesses)
        status = jnp.where((new.status == OK) & has_parted, UNDERFLOW, new.status)
        return new._replace(status=status, shadow=excesses)

    def nearest_time(self, time: Number) -> Number:
        return jnp.round(time)


def _has_shadow(point: Point) -> jax.Array:
    return any_of(excess != 0 for excess in point.shadow)


def _excess(shadow: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """By how much an entry's shadow exceeds it, leaving out what rounding explains, as in x − x."""
    size = jnp.abs(new) + jnp.where(jnp.abs(shadow) > _PARTED, jnp.abs(old), 0)
    return jnp.where(jnp.abs(shadow - new) > _AGREEMENT * size, shadow - new, 0)
