"""When each timed event happens next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.traced_resets import TracedAt, TracedEvery
from ...model.tracing import Values
from ..arrays import Array, Flag, Scalar
from ..trees import choose, only_if

# As a share of the time: 8 ulp. Times this close are the same, as 3 × 0.1 and 0.3 are meant to be.
_SAME_TIME = 8 * 2.0**-52
# A linear search of a list this short costs no more than one indexed load from memory.
_SHORT_LIST = 16


def same_time(t: Scalar) -> Scalar:
    """The tolerance 8ε·|t|, within which another time counts as equal to `t`."""
    return _SAME_TIME * jnp.abs(t)


class Occurrence(NamedTuple):
    time: Scalar  # infinite if there is no other
    position: Scalar  # among the event's times, as a float
    heads: tuple["Occurrence", ...] = ()  # the next occurrence from each list; see `Listed`


class _List:
    """Some of the times of a `js.at`. A position counts from the first of them."""

    def __init__(self, times: Float[Array, " times"]) -> None:
        self.times, self._positions = times, np.arange(len(times), dtype=float)
        self._is_in_order = (times[1:] >= times[:-1]).all()

    def earliest(self, among: Bool[Array, " times"]) -> Occurrence:
        time = jnp.min(jnp.where(among, self.times, jnp.inf))
        return Occurrence(time, jnp.min(jnp.where(among & (self.times == time), self._positions, len(self.times))))

    def following(self, last: Occurrence) -> Occurrence:
        """In a long list that is in order it is the next entry. Only in another must they all be searched."""

        def searched(last: Occurrence) -> Occurrence:
            return self.earliest(
                (self.times > last.time) | ((self.times == last.time) & (self._positions > last.position))
            )

        if len(self.times) <= _SHORT_LIST:
            return searched(last)
        position = last.position + 1
        entry = Occurrence(jnp.append(self.times, jnp.inf)[position.astype(int)], position)
        return only_if(jnp.asarray(~self._is_in_order), searched, last, entry)


class Listed:
    """The times of a `js.at`. It merges the lists of them, and so keeps the next occurrence from each."""

    def __init__(self, event: TracedAt, values: Values) -> None:
        self._event = event
        self._lists = list(map(_List, event.lists(values)))
        self._starts = np.cumsum([0, *(len(each.times) for each in self._lists)])
        self.is_endless: Flag = False

    def tolerance(self, t: Scalar) -> Scalar:
        return same_time(t)

    def first_from(self, t: Scalar, inclusive: bool) -> Occurrence:
        are_ahead = [
            x.times >= t - self.tolerance(t) if inclusive else x.times > t + self.tolerance(t) for x in self._lists
        ]
        return self._merged(list(map(_List.earliest, self._lists, are_ahead)))

    def following(self, last: Occurrence) -> Occurrence:
        each = zip(self._lists, last.heads, self._starts)
        return self._merged(
            [choose(start + x.position == last.position, own.following(x), x) for own, x, start in each]
        )

    def _merged(self, heads: list[Occurrence]) -> Occurrence:
        first = heads[0]
        for head, start in zip(heads[1:], self._starts[1:]):
            first = choose(head.time < first.time, Occurrence(head.time, start + head.position), first)
        return first._replace(heads=tuple(heads))

    def time_of(self, index: Scalar, values: Values) -> Scalar:
        """As a function of the values, which can be differentiated."""
        return jnp.concatenate(self._event.lists(values))[index.astype(int)]


class Repeated:
    """The times of a `js.every`: t_k = t₀ + k·Δt. Each is computed from k, so rounding errors do not add up."""

    def __init__(self, event: TracedEvery, values: Values) -> None:
        self._event, self._values = event, values
        self._first, self._interval = event.first(values), event.interval(values)
        self.is_endless: Flag = ~(self._interval > 0)  # whether it would happen for ever at one time

    def tolerance(self, t: Scalar) -> Scalar:
        return jnp.maximum(same_time(t), same_time(self._first))

    def first_from(self, t: Scalar, inclusive: bool) -> Occurrence:
        if inclusive:
            index = jnp.ceil((t - self.tolerance(t) - self._first) / self._interval)
        else:
            index = jnp.floor((t + self.tolerance(t) - self._first) / self._interval) + 1
        return self._at(jnp.where(index > 0, index, 0))

    def following(self, last: Occurrence) -> Occurrence:
        return self._at(last.position + 1)

    def _at(self, index: Scalar) -> Occurrence:
        return Occurrence(self.time_of(index, self._values), index)

    def time_of(self, index: Scalar, values: Values) -> Scalar:
        """As a function of the values, which can be differentiated."""
        return self._event.first(values) + jnp.where(index > 0, index * self._event.interval(values), 0)


Timetable = Listed | Repeated


def timetable(event: object, values: Values) -> Timetable | None:
    """None for an event that has a condition in place of times."""
    if isinstance(event, TracedAt):
        return Listed(event, values)
    return Repeated(event, values) if isinstance(event, TracedEvery) else None


def is_due(table: Timetable, occurrence: Occurrence, t: Scalar) -> Bool[Array, ""]:
    return (occurrence.time <= t + table.tolerance(t)) & (occurrence.time < jnp.inf)
