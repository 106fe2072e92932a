"""Iterates a map."""

import jax.numpy as jnp

from ...model.equations import Parts
from ...status import NEGATIVE, NOT_FINITE, OK
from ..trees import Number, any_of, first_status, loop, strongly_typed, summed
from .integrator import Integrator, Point

# A density that is left as x − x may come out below zero by some dozens of ulp of x. That is a zero, not a failure.
_ROUNDING = 1e-14


class MapIterator(Integrator):
    """Applies the map once for each unit of time. There is no error to control."""

    flags_underflow = False

    def start(self, y: Parts, h: Number = 0.0) -> Point:
        return strongly_typed(Point(jnp.asarray(self.control.start, float), y, jnp.asarray(OK), h))

    def step(self, point: Point, until: Number) -> Point:
        dynamics = self.dynamics
        t = point.t + 1
        new = dynamics.field(point.t, dynamics.without_integrals(point.y))
        terms = dynamics.integrands(t, dynamics.states(new))
        new += tuple(total + term for total, term in zip(dynamics.integrals(point.y), terms))

        negative = any_of(x < -_ROUNDING * old for x, old, is_density in dynamics.each(new, point.y) if is_density)
        finite = jnp.isfinite(summed(new))  # one test serves all, as a sum keeps inf and NaN
        status = first_status((point.status != OK, point.status), (~finite, NOT_FINITE), (negative, NEGATIVE))
        return Point(t, dynamics.clipped(new), status, point.h)

    def advance(self, point: Point, until: Number) -> Point:
        # A failed member goes on harmlessly, so that no step has to wait for the check on the one before.
        return loop(lambda p: p.t < until, lambda p: self.step(p, until), point)

    def nearest_time(self, time: Number) -> Number:
        return jnp.round(time)
