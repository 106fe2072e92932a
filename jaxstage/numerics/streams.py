"""A one-member computation that gives a row for each of any number of items, such as times."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Stream(NamedTuple):
    """As for `lax.scan`, but the engine runs the loop, so the number of items may change without compiling again."""

    first: Any  # the carry before the first item
    step: Callable[[Any, Any], tuple[Any, Any]]  # from a carry and an item to the next carry and a row
    finish: Callable[[Any], Any]  # from the last carry to the results that have no row
