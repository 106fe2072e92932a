"""True extremes and time means along a trajectory, without keeping it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Equations, Parts, Values
from ..trees import choose, larger, largest, smaller
from .motion import Control, Motion, Point, System

_TRUSTED_GAIN = 20  # in units of rtol: the cubic's own error is a small part of what it adds to an end point


class Record(NamedTuple):
    """A point whose last parts are the integrals of what is observed, and the extremes so far."""

    point: Point
    low: Parts
    high: Parts


def turning_points(start: Any, end: Any, start_slope: Any, end_slope: Any) -> list[tuple[jax.Array, jax.Array]]:
    """Where in (0, 1) the Hermite cubic through a step turns, and its value there; (0, start) if it does not."""
    b = 3 * (end - start) - 2 * start_slope - end_slope
    a = start_slope + end_slope - 2 * (end - start)
    size = jnp.abs(a) + jnp.abs(b) + 1e-300  # so that the squares of tiny densities do not vanish
    q = -(b + jnp.where(b < 0, -size, size) * jnp.sqrt((b / size) ** 2 - 3 * (a / size) * (start_slope / size)))
    places = [jnp.where((s > 0) & (s < 1), s, 0) for s in (q / (3 * a), start_slope / q)]
    return [(s, jnp.where(s > 0, start + s * (start_slope + s * (b + s * a)), start)) for s in places]


class Recorder:
    """Follows a model from `y`, and summarises all that it reports."""

    def __init__(self, equations: Equations, values: Values, control: Control, implicit: bool, y: Parts) -> None:
        system, observe = System.of(equations, values), partial(equations.observe, values=values)
        self._own = own = len(y)
        self._observe, self._first = observe, y

        def field(t: jax.Array, parts: Parts) -> Parts:
            rates = system.field(t, parts[:own])
            if system.discrete:
                return (*rates, *(total + x for total, x in zip(parts[own:], observe(rates))))
            return (*rates, *observe(parts[:own]))

        def floors(parts: Parts, slope: Parts, h: jax.Array) -> Parts:
            return tuple(jnp.abs(k) * h for k in slope[own:])

        self.motion = Motion(system.extended(len(observe(y)), field, floors), control, implicit)

    def start(self, h: Any = 0.0) -> Record:
        seen = self._observe(self._first)
        return Record(self.motion.start((*self._first, *map(jnp.zeros_like, seen)), h), seen, seen)

    def restarted(self, point: Point) -> Record:
        """Forget all before `point`."""
        seen = self.seen(point)
        return Record(point._replace(y=(*point.y[: self._own], *map(jnp.zeros_like, seen))), seen, seen)

    def seen(self, point: Point) -> Parts:
        return self._observe(self.motion.reported(point)[: self._own])

    def summaries(self, record: Record, duration: Any) -> dict[str, Parts]:
        return dict(min=record.low, max=record.high, mean=tuple(x / duration for x in record.point.y[self._own :]))

    def step(self, record: Record, until: Any) -> Record:
        old, new = record.point, self.motion.step(record.point, until)
        seen = self.seen(new)
        low, high = list(map(jnp.minimum, seen, record.low)), list(map(jnp.maximum, seen, record.high))
        if self.motion.system.discrete:
            return Record(new, tuple(low), tuple(high))
        # A step that holds a record turning point far from both its ends is taken again, to end near that point.
        h, cuts = new.t - old.t, []
        ends = [jax.jvp(self._observe, (p.y[: self._own],), (p.slope[: self._own],)) for p in (old, new)]
        for i, (start, start_slope, end, end_slope) in enumerate(zip(*ends[0], *ends[1])):
            for place, value in turning_points(start, end, h * start_slope, h * end_slope):
                gain = larger(value - larger(start, end), smaller(start, end) - value)
                matters = (value + gain > high[i]) | (value - gain < low[i])
                allowed = _TRUSTED_GAIN * self.motion.control.rtol * jnp.abs(value) + 1e-270
                cuts.append(jnp.where(matters & (gain > allowed), 1 - jnp.clip(place, 1e-3, 1 - 1e-3), 0))
                trusted = (place > 0) & (gain <= allowed) & (jnp.abs(value) > 1e-260)
                low[i] = jnp.where(trusted, jnp.minimum(value, low[i]), low[i])
                high[i] = jnp.where(trusted, jnp.maximum(value, high[i]), high[i])
        cut = largest(cuts)
        again = old._replace(h=h * (1 - cut), steps=new.steps, status=new.status)
        retaken = (cut > 0) & (h > 1e-11 * jnp.abs(new.t))
        return choose(retaken, record._replace(point=again), Record(new, tuple(low), tuple(high)))
