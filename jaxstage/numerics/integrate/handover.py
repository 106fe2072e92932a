"""Hands a parameter set that proves stiff from an explicit stepper to an implicit one.

The explicit flow stops with the status STIFF: see `stiffness`. The implicit one then does the work afresh, or if it is
a stream goes on from where that paused. Each parameter set is judged by itself.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ...status import MAX_STEPS, OK, STIFF
from ..arrays import Array, Flag, Number
from ..streams import Stream
from .state import State

Result = TypeVar("Result")  # its first leaf is a status
# `(mask, function, operands, otherwise)` gives `function(operands)` where the mask holds, as `trees.only_if` does.
OnlyWhere = Callable[[Any, Callable[[Any], Result], Any, Result], Result]


def hand_over(
    explicit: Callable[[Any], Result],
    implicit: Callable[[Any, Result], Result],
    arguments: Any,
    only_where: OnlyWhere[Result],
    starts_afresh: bool,
) -> tuple[Result, Any]:
    """`explicit(arguments)`, or where that proves stiff `implicit(arguments, its result)`; and the mask of those.

    An absent species' tangents may be stiff where the states are not, which only running out of steps shows. So that
    counts too, if the implicit stepper `starts_afresh` with steps of its own.
    """
    first = explicit(arguments)
    status = jax.tree.leaves(first)[0]
    is_stiff = (status == STIFF) | (starts_afresh & (status == MAX_STEPS))
    return only_where(is_stiff, lambda operands: implicit(*operands), (arguments, first), first), is_stiff


class Bookmark(NamedTuple):
    """How far a stream has got."""

    carry: Any  # it holds one `State`
    finished_rows: Number  # how many rows were complete when it stopped as stiff


class Paused(NamedTuple):
    result: Any  # the stream's own
    bookmark: Bookmark


def pausable(stream_of: Callable[..., Stream], *arguments: object) -> Stream:
    """The stream `stream_of(*arguments)`, ending with a `Paused`."""
    stream = stream_of(*arguments)

    def step(before: Bookmark, item: Array) -> tuple[Bookmark, Any]:
        carry, row = stream.step(before.carry, item)
        return Bookmark(carry, before.finished_rows + (_state(carry).status != STIFF)), row

    return Stream(Bookmark(stream.first, 0.0), step, lambda last: Paused(stream.finish(last.carry), last))


def resumed(stream_of: Callable[..., Stream], *arguments: Any) -> Stream:
    """The same stream from a `Bookmark`, which is the last argument. The rows that were finished then mean nothing."""
    *others, bookmark = arguments
    stream = stream_of(*others)

    def step(before: Bookmark, item: Array) -> tuple[Bookmark, Any]:
        # A stopped member stands still, so it is kept stopped until the items have caught up with it.
        carry, row = stream.step(_released(before.carry, before.finished_rows == bookmark.finished_rows), item)
        return Bookmark(carry, before.finished_rows + 1), row

    return Stream(Bookmark(bookmark.carry, 0.0), step, lambda last: Paused(stream.finish(last.carry), last))


def spliced(bookmark: Bookmark, earlier: Any, later: Any, xp: ModuleType = np) -> Any:
    """The rows that were finished before the bookmark, and then those of the resumed stream."""

    def of(before: Array, after: Array) -> Array:
        count = before.shape[np.ndim(bookmark.finished_rows)]
        is_later = np.arange(count) >= cast(Array, bookmark.finished_rows)[..., None]
        return xp.where(is_later.reshape(is_later.shape + (1,) * (before.ndim - is_later.ndim)), after, before)

    return jax.tree.map(of, earlier, later)


def _is_state(node: object) -> bool:
    return isinstance(node, State)


def _state(carry: object) -> State:
    (state,) = filter(_is_state, jax.tree.leaves(carry, is_leaf=_is_state))
    return state


def _released(carry: Any, now: Flag) -> Any:
    state = _state(carry)
    state = state._replace(status=jnp.where(now & (state.status == STIFF), OK, state.status))
    return jax.tree.map(lambda node: state if _is_state(node) else node, carry, is_leaf=_is_state)
