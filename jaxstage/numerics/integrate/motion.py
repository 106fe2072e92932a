"""Moves one member through time, a step at a time: an ODE with relative error control, or a map."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ...model.equations import Equations, Parts, Values
from ...status import MAX_STEPS, NEGATIVE, NOT_FINITE, OK, STIFF, UNDERFLOW
from ..trees import all_finite, any_of, choose, computed_once, firm, first_status, larger, largest, loop, smaller
from . import steppers
from .forcing import safe_step

# A dying density is held at _HELD so that its return would be seen. Under SUNK it is reported as zero.
_HELD, _NEGLIGIBLE, SUNK, _RESURFACING = 1e-300, 1e-290, 1e-280, (1e-270, 1e-240)
_SHORTEST_STEP = 64 * 2.0**-52  # as a fraction of the time
_STALL_LIMIT, _BAD_STALL = 2048.0, 512.0
_STIFF_RATIO, _STIFF_STREAK, _STIFF_STEPS = 3.0, 25.0, 100_000.0
_SIGNED_FLOOR = 1e-3  # a signed state passes through zero, so its error is relative to this much of its peak too


class Control(NamedTuple):
    """Options that are data, and so may change without compiling again."""

    start: Any
    end: Any
    rtol: Any
    atol: Any
    max_steps: Any
    max_dt: Any
    gives_up: Any = False  # whether the explicit solver hands a stiff member over

    @staticmethod
    def of(start: Any, end: Any, rtol: float, atol: float | None, max_steps: int, max_dt: float | None) -> "Control":
        return Control(start, end, rtol, (atol or 0.0) + _NEGLIGIBLE, float(max_steps), max_dt or float("inf"))


class System(NamedTuple):
    """Equations with their parameters filled in, perhaps with more parts after the model's own."""

    field: steppers.Field
    densities: tuple[bool, ...]
    discrete: bool
    # Of (y, slope, h): the least size that an error is relative to.
    floors: Callable[[Parts, Parts, Any], tuple[Any, ...]]
    safe_step: Callable[[jax.Array], jax.Array] | None

    @staticmethod
    def of(equations: Equations, values: Values) -> "System":
        limit = None if equations.autonomous else lambda t: safe_step(equations, values, t)
        return System(
            lambda t, y: equations.rates(t, y, values),
            equations.densities,
            equations.discrete,
            lambda y, slope, h: (None,) * len(equations.densities),
            limit,
        )

    def extended(self, count: int, field: steppers.Field, floors: Callable[..., tuple[Any, ...]]) -> "System":
        """With `count` more signed parts. `field` gives the rates of all parts, and `floors` those of the new."""
        own = len(self.densities)
        return self._replace(
            field=field,
            densities=self.densities + (False,) * count,
            floors=lambda y, slope, h: (*self.floors(y[:own], slope[:own], h), *floors(y, slope, h)),
        )


class Point(NamedTuple):
    """Where a member is, and what its solver remembers. A map uses the first three fields."""

    t: jax.Array
    y: Parts
    status: jax.Array
    slope: Any = None
    h: Any = None
    past: Any = None  # whether each density has sunk, and each signed state's peak
    steps: Any = None
    stalls: Any = None
    stiffness: Any = None
    timescale: Any = None


class Motion:
    def __init__(self, system: System, control: Control, implicit: bool = False) -> None:
        self.system, self.control, self.implicit = system, control, implicit

    def start(self, y: Parts, h: Any = 0.0) -> Point:
        """`h` is the size of the first step, if one is known."""
        t = jnp.asarray(self.control.start, float)
        if self.system.discrete:
            return firm(Point(t, y, jnp.asarray(OK)))
        slope = self.system.field(t, y)
        rate = largest(jnp.where(x != 0, jnp.abs(k / x), 0) for x, k in zip(y, slope))
        span = smaller(self.control.end - t, 1e6)
        timescale = stop_gradient(larger(smaller(1 / rate, 0.1 * span), _NEGLIGIBLE))
        past = tuple((x > 0) & (x < SUNK) if density else jnp.zeros_like(x) for x, density in self._parts(y))
        h = jnp.where(h > 0, h, 0.1 * timescale)
        status = jnp.where(all_finite(slope), OK, NOT_FINITE)
        return firm(Point(t, y, status, slope, h, past, 0.0, 0.0, 0.0, 0.1 * h))

    def _parts(self, *trees: Any) -> Any:
        return zip(*trees, self.system.densities)

    def reported(self, point: Point) -> Parts:
        if self.system.discrete:
            return point.y
        return tuple(jnp.where((x < SUNK) & (x != 0), 0, x) if density else x for x, density in self._parts(point.y))

    def advance(self, point: Point, until: Any) -> Point:
        # A failed map goes on harmlessly, so that no step waits for the check on the last.
        return loop(
            lambda p: (p.t < until) & (self.system.discrete or p.status == OK), lambda p: self.step(p, until), point
        )

    def step(self, point: Point, until: Any) -> Point:
        """Try one step, no further than `until`. If it is rejected, the time stays as it was."""
        return self._iterate(point) if self.system.discrete else self._integrate(point, until)

    def _iterate(self, point: Point) -> Point:
        new = self.system.field(point.t, point.y)
        negative = any_of(x < -1e-14 * old for x, old, density in self._parts(new, point.y) if density)
        finite = jnp.isfinite(reduce(jnp.add, map(jnp.sum, new)))
        status = first_status((point.status != OK, point.status), (~finite, NOT_FINITE), (negative, NEGATIVE))
        return Point(point.t + 1, self._clipped(new), status)

    def _clipped(self, y: Parts) -> Parts:
        return tuple(jnp.where(x < 0, 0, x) if density else x for x, density in self._parts(y))

    def _allowed_errors(self, point: Point, new: Parts, slope: Parts, h: jax.Array) -> Parts:
        allowed = []
        floors = self.system.floors(new, slope, h)
        for old, x, past, floor, density in self._parts(point.y, new, point.past, floors):
            size = larger(old, jnp.abs(x)) if density else larger(jnp.abs(old), jnp.abs(x))
            if not density:
                size = larger(_SIGNED_FLOOR * past if floor is None else floor, size)
            allowed.append(self.control.rtol * size + self.control.atol)
        return tuple(allowed)

    def _try(self, point: Point, h: jax.Array) -> steppers.Step:
        # A sunk density that is falling fast would limit the step for nothing, so it sits the step out at zero.
        # The last slope is taken with it held again, which shows when it stops falling.
        parts = self._parts(point.y, point.slope)
        resting = [density and (x > 0) & (x < SUNK) & (h * k < -x) for x, k, density in parts]
        y, slope = (tuple(jnp.where(rests, 0, x) for rests, x in zip(resting, xs)) for xs in (point.y, point.slope))

        def last_field(t: jax.Array, y: Parts) -> Parts:
            held = (jnp.where(rests & (x < _HELD), _HELD, x) for rests, x in zip(resting, self._clipped(y)))
            return self.system.field(t, tuple(held))

        if not self.implicit:  # a stage may dip below zero, where the model need not be defined
            return steppers.explicit(
                lambda t, y: self.system.field(t, self._clipped(y)), last_field, point.t, h, y, slope
            )
        largest_state = largest(jnp.abs(x + h * k) for x, k in zip(y, slope))  # an empty stage has no size of its own
        allowed = self._allowed_errors(point, y, slope, h)
        allowed = tuple(jnp.where(x == 0, a + 1e-16 * largest_state, a) for x, a in zip(point.y, allowed))
        return steppers.implicit(self.system.field, last_field, point.t, h, y, allowed)

    def _integrate(self, point: Point, until: Any) -> Point:
        control = self.control
        shortest = _SHORTEST_STEP * larger(jnp.abs(point.t), point.timescale)
        wanted = smaller(larger(point.h, shortest), control.max_dt)
        h = wanted
        if self.system.safe_step is not None:
            h = smaller(larger(stop_gradient(self.system.safe_step(point.t)), shortest / 4), h)
        arrives = h >= until - point.t
        h = jnp.where(arrives, until - point.t, h)
        step = self._try(point, h)

        seen = stop_gradient(step)
        allowed = stop_gradient(self._allowed_errors(point, step.y, step.slope, h))
        weights = [1 / a for a in allowed]
        finite = all_finite((seen.y, seen.error))
        negative = any_of(x < -a for x, a, density in self._parts(seen.y, allowed) if density)
        error = largest(jnp.abs(e) * w for e, w in zip(seen.error, weights))
        error = computed_once(jnp.where(finite & ~negative, error, jnp.inf), point.t)
        # No step passes the test where a rate jumps or an empty stage starts to fill, so the shortest is let through.
        stalled = (error > 1) & (h <= shortest)
        accepted = (error <= 1) | (stalled & finite)
        harmful = largest(map(jnp.abs, seen.error)) > control.rtol * largest(map(jnp.abs, seen.y))
        stalls = jnp.where(stalled, point.stalls + jnp.where(harmful, _BAD_STALL, 1), point.stalls * (error > 1))

        root = error**0.2 if self.implicit else jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
        proposed = stop_gradient(h * smaller(larger(0.85 / root, 0.2), 6.0))
        proposed = jnp.where((h < wanted) & accepted, larger(proposed, wanted), proposed)
        y, past, resurfaced = self._remember(point, step.y)
        steps = jnp.where(arrives & accepted, point.steps, point.steps + 1)
        stiffness = jnp.where(error <= 1, self._stiffness(point, seen, weights, h), point.stiffness)
        affordable = smaller(control.max_steps - steps, _STIFF_STEPS) * wanted
        status = first_status(
            (stalled & ~finite, NOT_FINITE),
            (stalls > _STALL_LIMIT, jnp.where(negative, NEGATIVE, NOT_FINITE)),
            (accepted & resurfaced, UNDERFLOW),
            (control.gives_up & (stiffness > _STIFF_STREAK) & (control.end - point.t > affordable), STIFF),
            (steps >= control.max_steps, MAX_STEPS),
            default=point.status,
        )
        moved = (jnp.where(arrives, until, point.t + h), y, step.slope, past)
        t, y, slope, past = choose(accepted, moved, (point.t, point.y, point.slope, point.past))
        return Point(t, y, status, slope, proposed, past, steps, stalls, stiffness, point.timescale)

    def _remember(self, point: Point, new: Parts) -> tuple[Parts, Parts, jax.Array]:
        y, pasts, resurfaced = [], [], []
        for old, x, past, density in self._parts(point.y, new, point.past):
            if density:
                dying = (old > 0) & (x < _HELD) & (x > -SUNK)
                x = jnp.where(dying, _HELD, jnp.where(x < 0, 0, x))
                resurfaced.append(past & (x > _RESURFACING[0]) & (x < _RESURFACING[1]))
                pasts.append((past & (x <= _RESURFACING[0])) | ((old >= SUNK) & (x < SUNK) & (x > 0)))
            else:
                pasts.append(larger(stop_gradient(jnp.abs(x)), past))
            y.append(x)
        return tuple(y), tuple(pasts), any_of(resurfaced)

    @staticmethod
    def _stiffness(point: Point, step: steppers.Step, weights: list[jax.Array], h: jax.Array) -> jax.Array:
        """A score that rises while stability, not accuracy, limits the step (Hairer and Wanner 1996, IV.2)."""
        if step.nearby is None:
            return point.stiffness
        apart, slopes_apart = (
            largest(jnp.abs(a - b) * w for a, b, w in zip(own, other, weights))
            for own, other in zip((step.y, step.slope), step.nearby)
        )
        limited = h * slopes_apart > _STIFF_RATIO * apart
        return smaller(larger(point.stiffness + jnp.where(limited, 1, -0.25), 0.0), 2 * _STIFF_STREAK)
