"""When each timed event happens next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...model.traced_resets import TracedAt, TracedEvery
from ...model.tracing import Values
from ..arrays import Array, Flag
from ..trees import choose, only_if

# As a share of the time: 8 ulp. Times this close are the same, as 3 × 0.1 and 0.3 are meant to be.
_SAME_TIME = 8 * 2.0**-52
# To search so many times costs no more than to load one from memory.
_SHORT_LIST = 16


def same_time(t: Array) -> Array:
    """How far another time may be from `t`, and be the same."""
    return _SAME_TIME * jnp.abs(t)


class Occurrence(NamedTuple):
    time: Array  # infinite if there is no other
    place: Array  # among the event's times, as a float
    heads: tuple["Occurrence", ...] = ()  # see `Listed`


class _List:
    """Some of the times of a `js.at`. A place counts from the first of them."""

    def __init__(self, times: Array) -> None:
        self.times, self._places = times, np.arange(len(times), dtype=float)
        self._is_in_order = (times[1:] >= times[:-1]).all()

    def earliest(self, among: Array) -> Occurrence:
        time = jnp.min(jnp.where(among, self.times, jnp.inf))
        return Occurrence(time, jnp.min(jnp.where(among & (self.times == time), self._places, len(self.times))))

    def following(self, last: Occurrence) -> Occurrence:
        """In a long list that is in order it is the next entry. Only in another must they all be searched."""

        def searched(last: Occurrence) -> Occurrence:
            return self.earliest((self.times > last.time) | ((self.times == last.time) & (self._places > last.place)))

        if len(self.times) <= _SHORT_LIST:
            return searched(last)
        place = last.place + 1
        entry = Occurrence(jnp.append(self.times, jnp.inf)[place.astype(int)], place)
        return only_if(~self._is_in_order, searched, last, entry)


class Listed:
    """The times of a `js.at`. It merges the lists of them, and so keeps the next occurrence from each."""

    def __init__(self, event: TracedAt, values: Values) -> None:
        self._event = event
        self._lists = list(map(_List, event.lists(values)))
        self._starts = np.cumsum([0, *(len(each.times) for each in self._lists)])
        self.is_endless: Flag = False

    def margin(self, t: Array) -> Array:
        return same_time(t)

    def first_from(self, t: Array, inclusive: bool) -> Occurrence:
        are_ahead = [x.times >= t - self.margin(t) if inclusive else x.times > t + self.margin(t) for x in self._lists]
        return self._merged(list(map(_List.earliest, self._lists, are_ahead)))

    def following(self, last: Occurrence) -> Occurrence:
        each = zip(self._lists, last.heads, self._starts)
        return self._merged([choose(start + x.place == last.place, own.following(x), x) for own, x, start in each])

    def _merged(self, heads: list[Occurrence]) -> Occurrence:
        first = heads[0]
        for head, start in zip(heads[1:], self._starts[1:]):
            first = choose(head.time < first.time, Occurrence(head.time, start + head.place), first)
        return first._replace(heads=tuple(heads))

    def time_of(self, index: Array, values: Values) -> Array:
        """As a function of the values, which can be differentiated."""
        return jnp.concatenate(self._event.lists(values))[index.astype(int)]


class Repeated:
    """The times of a `js.every`. Each is computed from its index, so rounding errors do not add up."""

    def __init__(self, event: TracedEvery, values: Values) -> None:
        self._event, self._values = event, values
        self._first, self._interval = event.first(values), event.interval(values)
        self.is_endless: Flag = ~(self._interval > 0)  # whether it would happen for ever at one time

    def margin(self, t: Array) -> Array:
        return jnp.maximum(same_time(t), same_time(self._first))

    def first_from(self, t: Array, inclusive: bool) -> Occurrence:
        if inclusive:
            index = jnp.ceil((t - self.margin(t) - self._first) / self._interval)
        else:
            index = jnp.floor((t + self.margin(t) - self._first) / self._interval) + 1
        return self._at(jnp.where(index > 0, index, 0))

    def following(self, last: Occurrence) -> Occurrence:
        return self._at(last.place + 1)

    def _at(self, index: Array) -> Occurrence:
        return Occurrence(self.time_of(index, self._values), index)

    def time_of(self, index: Array, values: Values) -> Array:
        """As a function of the values, which can be differentiated."""
        return self._event.first(values) + jnp.where(index > 0, index * self._event.interval(values), 0)


Timetable = Listed | Repeated


def timetable(event: object, values: Values) -> Timetable | None:
    """None for an event that has a condition in place of times."""
    if isinstance(event, TracedAt):
        return Listed(event, values)
    return Repeated(event, values) if isinstance(event, TracedEvery) else None


def is_due(table: Timetable, occurrence: Occurrence, t: Array) -> Array:
    return (occurrence.time <= t + table.margin(t)) & (occurrence.time < jnp.inf)
