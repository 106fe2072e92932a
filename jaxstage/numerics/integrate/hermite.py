"""Hermite's cubic through the two ends of a step."""

from typing import NamedTuple

import jax.numpy as jnp

from ..arrays import Array
from ..trees import TINY, clamped

# From the secant's root. Two are enough, since the cubic is itself only good to a few digits.
_NEWTON_STEPS = 2


class TurningPoint(NamedTuple):
    """Where in (0, 1) a cubic turns, and its value there. If it does not turn: 0, and its starting value."""

    place: Array
    value: Array


class Cubic(NamedTuple):
    """start + linear·s + quadratic·s² + cubic·s³, where s runs from 0 to 1 over the step."""

    start: Array
    end: Array
    linear: Array
    quadratic: Array
    cubic: Array

    @staticmethod
    def through(y0: Array, y1: Array, dy0: Array, dy1: Array) -> "Cubic":
        """The cubic with p(0) = y0, p(1) = y1, p′(0) = dy0 and p′(1) = dy1. As s = (t − t₀)/h, a slope is h·f."""
        rise = y1 - y0
        quadratic = 3 * rise - 2 * dy0 - dy1
        cubic = dy0 + dy1 - 2 * rise
        return Cubic(y0, y1, dy0, quadratic, cubic)

    def at(self, s: Array | float) -> Array:
        return self.start + s * (self.linear + s * (self.quadratic + s * self.cubic))

    def slope_at(self, s: Array) -> Array:
        return self.linear + s * (2 * self.quadratic + 3 * s * self.cubic)

    def root(self) -> Array:
        """Where it crosses zero, given that its ends have opposite signs."""
        s = self.start / (self.start - self.end)
        for _ in range(_NEWTON_STEPS):
            s = clamped(s - self.at(s) / self.slope_at(s), 0.0, 1.0)
        return s

    def turning_points(self) -> list[TurningPoint]:
        """The roots of p′(s) = 3a·s² + 2b·s + c, where a, b, c = cubic, quadratic, linear.

        In the form that does not cancel they are q/(3a) and c/q, where q = −(b + sign(b)·√(b² − 3ac)).
        """
        size = jnp.abs(self.cubic) + jnp.abs(self.quadratic) + TINY  # or the squares of tiny densities would vanish
        discriminant = (self.quadratic / size) ** 2 - 3 * (self.cubic / size) * (self.linear / size)
        q = -(self.quadratic + jnp.where(self.quadratic < 0, -size, size) * jnp.sqrt(discriminant))
        roots = q / (3 * self.cubic), self.linear / q
        places = [jnp.where((s > 0) & (s < 1), s, 0) for s in roots]
        return [TurningPoint(s, jnp.where(s > 0, self.at(s), self.start)) for s in places]
