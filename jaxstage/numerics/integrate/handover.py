"""Lets one stepper pause a stream where a member proves stiff, and another go on from there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...status import OK, STIFF
from ..streams import Stream
from ..trees import Array, Flag, Number
from .integrator import Point


class Pause(NamedTuple):
    """How far a stream has got."""

    carry: Any  # it holds one `Point`
    finished_rows: Number  # those before the item on the way to which it stopped

    @property
    def point(self) -> Point:
        return _point(self.carry)


class Paused(NamedTuple):
    result: Any  # the stream's own
    pause: Pause


def pausable(stream_of: Callable[..., Stream], *arguments: object) -> Stream:
    """The stream `stream_of(*arguments)`, ending with a `Paused`."""
    stream = stream_of(*arguments)

    def step(before: Pause, item: Array) -> tuple[Pause, Any]:
        carry, row = stream.step(before.carry, item)
        return Pause(carry, before.finished_rows + (_point(carry).status != STIFF)), row

    return Stream(Pause(stream.first, 0.0), step, lambda last: Paused(stream.finish(last.carry), last))


def resumed(stream_of: Callable[..., Stream], *arguments: Any) -> Stream:
    """The same stream from a `Pause`, which is the last argument. The rows that were finished then mean nothing."""
    *others, pause = arguments
    stream = stream_of(*others)

    def step(before: Pause, item: Array) -> tuple[Pause, Any]:
        # A stopped member stands still, so it is kept stopped until the items have caught up with it.
        carry, row = stream.step(_released(before.carry, before.finished_rows == pause.finished_rows), item)
        return Pause(carry, before.finished_rows + 1), row

    return Stream(Pause(pause.carry, 0.0), step, lambda last: Paused(stream.finish(last.carry), last))


def _is_point(node: object) -> bool:
    return isinstance(node, Point)


def _point(carry: object) -> Point:
    (point,) = filter(_is_point, jax.tree.leaves(carry, is_leaf=_is_point))
    return point


def _released(carry: Any, now: Flag) -> Any:
    point = _point(carry)
    point = point._replace(status=jnp.where(now & (point.status == STIFF), OK, point.status))
    return jax.tree.map(lambda node: point if _is_point(node) else node, carry, is_leaf=_is_point)
