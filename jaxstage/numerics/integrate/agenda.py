"""When each timed event happens next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ...model.traced_resets import TracedAt, TracedEvery
from ..trees import Flag

# As a share of the time: 8 ulp. Times this close are the same, as 3 × 0.1 and 0.3 are meant to be.
_SAME_TIME = 8 * 2.0**-52


def same_time(t: jax.Array) -> jax.Array:
    """How far another time may be from `t`, and be the same."""
    return _SAME_TIME * jnp.abs(t)


class Occurrence(NamedTuple):
    time: jax.Array  # infinite if there is no other
    place: jax.Array  # among the event's times, as a float


class Listed:
    """The times of a `js.at`, which are taken in order, and in the order listed if they are equal."""

    def __init__(self, event: TracedAt, values: Values) -> None:
        self._event = event
        self._times = event.times(values)
        self._indices = np.arange(len(self._times), dtype=float)
        self.is_endless: Flag = False

    def margin(self, t: jax.Array) -> jax.Array:
        return same_time(t)

    def first_from(self, t: jax.Array, inclusive: bool) -> Occurrence:
        return self._earliest(self._times >= t - self.margin(t) if inclusive else self._times > t + self.margin(t))

    def following(self, last: Occurrence) -> Occurrence:
        return self._earliest((self._times > last.time) | ((self._times == last.time) & (self._indices > last.place)))

    def _earliest(self, among: jax.Array) -> Occurrence:
        time = jnp.min(jnp.where(among, self._times, jnp.inf))
        return Occurrence(time, jnp.min(jnp.where(among & (self._times == time), self._indices, len(self._indices))))

    def time_of(self, index: jax.Array, values: Values) -> jax.Array:
        """As a function of the values, which can be differentiated."""
        return jnp.sum(jnp.where(self._indices == index, self._event.times(values), 0))


class Repeated:
    """The times of a `js.every`. Each is computed from its index, so rounding errors do not add up."""

    def __init__(self, event: TracedEvery, values: Values) -> None:
        self._event, self._values = event, values
        self._first, self._interval = event.first(values), event.interval(values)
        self.is_endless: Flag = ~(self._interval > 0)  # whether it would happen for ever at one time

    def margin(self, t: jax.Array) -> jax.Array:
        return jnp.maximum(same_time(t), same_time(self._first))

    def first_from(self, t: jax.Array, inclusive: bool) -> Occurrence:
        if inclusive:
            index = jnp.ceil((t - self.margin(t) - self._first) / self._interval)
        else:
            index = jnp.floor((t + self.margin(t) - self._first) / self._interval) + 1
        return self._at(jnp.where(index > 0, index, 0))

    def following(self, last: Occurrence) -> Occurrence:
        return self._at(last.place + 1)

    def _at(self, index: jax.Array) -> Occurrence:
        return Occurrence(self.time_of(index, self._values), index)

    def time_of(self, index: jax.Array, values: Values) -> jax.Array:
        """As a function of the values, which can be differentiated."""
        return self._event.first(values) + jnp.where(index > 0, index * self._event.interval(values), 0)


Timetable = Listed | Repeated


def timetable(event: object, values: Values) -> Timetable | None:
    """None for an event that has a condition in place of times."""
    if isinstance(event, TracedAt):
        return Listed(event, values)
    return Repeated(event, values) if isinstance(event, TracedEvery) else None


def is_due(table: Timetable, occurrence: Occurrence, t: jax.Array) -> jax.Array:
    return (occurrence.time <= t + table.margin(t)) & (occurrence.time < jnp.inf)
