"""Watches a trajectory for its closest return to where it began."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..equilibria.balance import Balance
from ..integrate.motion import Point
from ..trees import choose, larger, largest, smaller

RARE, GONE = 1e-4, 1e-250  # a share of a density's own peak; and a density that is as good as zero


class Return(NamedTuple):
    gap: jax.Array  # the largest relative difference from the start, in units of the amplitude
    time: jax.Array
    laps: jax.Array  # the crossings of the section up to this return
    crossings: jax.Array
    first_gap: jax.Array  # the gap at the first crossing
    fading: jax.Array  # rare entries that came back lower still, which the gap leaves out

    @staticmethod
    def none(size: int) -> "Return":
        return Return(
            jnp.asarray(jnp.inf),
            jnp.zeros(()),
            jnp.zeros(()),
            jnp.zeros(()),
            jnp.asarray(jnp.inf),
            jnp.zeros(size, bool),
        )


class Section:
    """For a flow, the plane through the start that is normal to the motion there. For a map, every step."""

    def __init__(self, balance: Balance, start: Point, peak: jax.Array, rare: jax.Array, amplitude: jax.Array) -> None:
        self._balance, self._rare, self._amplitude = balance, rare & balance.densities, amplitude
        self._start, self._peak = self._flat(start.y), peak
        if not balance.discrete:
            scale = jnp.where(balance.densities, self._start, peak) + GONE
            self._weights = 1 / scale
            self._normal = self._flat(start.slope) * self._weights * jnp.where(self._rare, 1e-6, 1)

    def _flat(self, parts: Any) -> jax.Array:
        equations = self._balance.equations
        return equations.flatten(parts[: len(equations.states)])

    def _crossing(self, old: Point, new: Point) -> tuple[jax.Array, ...]:
        """Whether the step crossed the plane, and when and where on the cubic through it."""
        h, begin, end = new.t - old.t, self._flat(old.y), self._flat(new.y)
        c = h * self._flat(old.slope)
        a = c + h * self._flat(new.slope) - 2 * (end - begin)
        b = end - begin - c - a
        g0, g1, ga, gb, gc = (
            (x * self._weights) @ self._normal for x in (begin - self._start, end - self._start, a, b, c)
        )
        s = g0 / (g0 - g1)
        for _ in range(2):
            s = smaller(larger(s - (g0 + s * (gc + s * (gb + s * ga))) / (gc + s * (2 * gb + 3 * s * ga)), 0.0), 1.0)
        return (g0 < 0) & (g1 >= 0), old.t + s * h, begin + s * (c + s * (b + s * a))

    def update(self, best: Return, old: Point, new: Point, before: Any = jnp.inf) -> Return:
        """A later return must be much closer to count, or every multiple of the period would."""
        discrete, start = self._balance.discrete, self._start
        crossed, time, y = (True, new.t, self._flat(new.y)) if discrete else self._crossing(old, new)
        blur = 1e-11 if discrete else 3e-4  # what interpolation leaves
        fading = (self._rare & (y < start * (1 - 3 * blur))) | (self._balance.densities & (start < GONE) & (y < GONE))
        scale = jnp.where(self._balance.densities, 0.5 * (jnp.abs(y) + start), self._peak) + GONE
        gap = largest(jnp.where(fading, 0, jnp.abs(y - start) / scale)) / self._amplitude
        closer = crossed & (gap < 0.3 * best.gap) & (best.gap > blur) & (time < before) & ~fading.all()
        first_gap = jnp.where(crossed & (best.crossings == 0), gap, best.first_gap)
        best = best._replace(crossings=best.crossings + crossed, first_gap=first_gap)
        return choose(closer, Return(gap, time, best.crossings, best.crossings, first_gap, fading), best)
