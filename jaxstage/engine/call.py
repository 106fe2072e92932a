"""One run of a kernel: its arguments, and what came of it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

# A core's share of a batch is cut in two, to even out their times, but into no pieces smaller than a kernel's vector.
_PIECES_A_CORE, _SMALLEST_PIECE = 2, 32


class Cancelled(Exception):
    """The scan was stopped while a kernel ran, so its results are incomplete."""


class Call(NamedTuple):
    """The arguments of any back end's program."""

    leaves: Sequence[np.ndarray]  # each with a row a member, or one row for all
    items: Sequence[np.ndarray]
    members: int
    cancelled: Any  # a ctypes.c_bool

    def of(self, chosen: np.ndarray) -> "Call":
        """The same for some of the members."""
        return self._replace(leaves=[x[chosen] if len(x) > 1 else x for x in self.leaves], members=len(chosen))

    def shared_out(self, program: Callable[..., Any], cores: int) -> Any:
        """The program's results, computed on so many cores."""
        pieces = min(_PIECES_A_CORE * cores, self.members // _SMALLEST_PIECE)
        if cores < 2 or pieces < 2:
            return program(*self)
        with ThreadPoolExecutor(cores) as pool:
            results = list(pool.map(lambda x: program(*self.of(x)), np.array_split(np.arange(self.members), pieces)))
        self.raise_if_cancelled()
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    def raise_if_cancelled(self) -> None:
        if self.cancelled:
            raise Cancelled


class Answer(NamedTuple):
    result: Any
    backend: str
    reason: str = ""  # why that was not the back end of first choice
