"""A model's events, checked and traced, as an integrator takes them.

Here `y` is a tuple of the model's states alone, and `values` maps the model's names to one member's arrays.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .. import errors
from .habits import called
from .resets import DIRECTIONS, At, Event, Every, Time, When
from .tracing import Named, Parts, Shapes, Traced, Values, as_float


class Host(Protocol):
    """What an event needs of the model that it belongs to."""

    states: Shapes
    param_shapes: Shapes
    arguments: tuple[Any, ...]  # the types of (t, y, parameters)

    def parameters(self, values: Values) -> dict[str, jax.Array]: ...

    def as_named(self, y: Parts, p: Values, t: jax.Array) -> tuple[Named, Named]: ...


def time_value(time: Time, values: Values) -> jax.Array:
    """What a time that may be a parameter's name is for one member."""
    return jnp.asarray(values[time] if isinstance(time, str) else time, float)


class TracedEvent:
    """What all events share: a reset."""

    def __init__(self, equations: Host, event: Event, label: str) -> None:
        self.event, self.label = event, label
        self._equations = equations
        self.changed: tuple[str, ...] = ()  # the states that the reset names
        self.traced_reset = Traced(f"The reset of {label}", self._reset, *equations.arguments, is_strict=True)
        self.traced: tuple[Traced, ...] = (self.traced_reset,)  # each is a function of (t, y, parameters)

    def reset(self, t: jax.Array | np.ndarray, y: Parts, values: Values) -> Parts:
        """All the states just after the event, from those just before."""
        return self.traced_reset(t, y, self._equations.parameters(values))

    def _reset(self, t: jax.Array, y: Parts, p: Values) -> Parts:
        states, what = self._equations.states, f"The reset of {self.label}"
        result = called(self.event.reset, "t, y, p", t, *self._equations.as_named(y, p, t))
        example = f"return dict({next(iter(states))}=...)"
        if not isinstance(result, Mapping):
            raise ValueError(f"{what} must return a dict of new values, not {type(result).__name__}: {example}.")
        if not result:
            raise ValueError(f"{what} names no state. Give the new value of at least one: {example}.")
        after = dict(zip(states, y))
        for name, value in result.items():
            if name in self._equations.param_shapes:
                raise ValueError(
                    f"{what} sets the parameter {name}, but only states can be reset. Make it a state whose rate is 0."
                )
            if name not in states:
                raise ValueError(f"{what} returns an extra state. {errors.unknown('state', name, states)}")
            new = as_float(f"What the reset of {self.label} returns for {name}", value)
            if new.shape not in ((), states[name]):
                raise ValueError(f"{what} returns shape {new.shape} for {name}. Return its shape, {states[name]}.")
            after[name] = jnp.broadcast_to(new, states[name])
        self.changed = tuple(name for name in states if name in result)
        return tuple(after.values())

    @property
    def depends_on_time(self) -> bool:
        """Whether it would act otherwise if the clock were set to another time."""
        return True


class TracedAt(TracedEvent):
    event: At

    @cached_property
    def numbers(self) -> np.ndarray:
        """The times that are given as numbers, in order."""
        return np.sort([time for time in self.event.times if not isinstance(time, str)])

    def lists(self, values: Values) -> list[jax.Array]:
        """Vectors of all the times. A parameter's are in no particular order, and may be equal or infinite."""
        named = [jnp.ravel(time_value(time, values)) for time in self.event.times if isinstance(time, str)]
        return [jnp.asarray(self.numbers, float)] * bool(self.numbers.size) + named


class TracedEvery(TracedEvent):
    """It happens at first + k·interval, for k = 0, 1, 2 and so on."""

    event: Every

    def interval(self, values: Values) -> jax.Array:
        return time_value(self.event.interval, values)

    def first(self, values: Values) -> jax.Array:
        return time_value(self.event.first, values)


class TracedWhen(TracedEvent):
    event: When

    def __init__(self, equations: Host, event: When, label: str) -> None:
        super().__init__(equations, event, label)
        self.direction = DIRECTIONS[event.direction]  # 1 for up, -1 for down, 0 for both
        self.traced_condition = Traced(f"The condition of {label}", self._condition, *equations.arguments)
        self.traced += (self.traced_condition,)

    def condition(self, t: jax.Array, y: Parts, values: Values) -> jax.Array:
        """The one number whose zeros are the event."""
        return self.traced_condition(t, y, self._equations.parameters(values))

    def _condition(self, t: jax.Array, y: Parts, p: Values) -> jax.Array:
        what = f"The condition of {self.label}"
        result = called(self.event.condition, "t, y, p", t, *self._equations.as_named(y, p, t))
        level = as_float(what, result)
        if jnp.asarray(result).dtype == bool:
            raise ValueError(
                f"{what} is true or false, but must be a number that crosses zero. "
                "For y.A > p.limit, write y.A - p.limit and give direction='up'."
            )
        if level.size != 1:
            raise ValueError(f"{what} has the shape {level.shape}, but must be one number. Give each its own js.when.")
        return level.reshape(())

    @property
    def depends_on_time(self) -> bool:
        return any(function.uses(0) for function in self.traced)


_TRACED: dict[type[Event], type[TracedEvent]] = {At: TracedAt, Every: TracedEvery, When: TracedWhen}


def traced_events(equations: Host, listed: tuple[Event, ...]) -> tuple[TracedEvent, ...]:
    """In the order listed, which is that in which events at one time act."""
    events = enumerate(listed, 1)
    return tuple(_TRACED[type(event)](equations, event, f"event {number} ({event})") for number, event in events)
