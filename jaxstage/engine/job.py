"""What a verb asks of the engine, and the work on one chunk of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..space import Space, members
from .provenance import Provenance
from .runner import Runner

Batch = dict[str, np.ndarray]  # by name, a row for each member or one row for all
# The fewest members worth a chunk's overhead, and the most whose arrays stay in cache.
DEFAULT_CHUNK_RANGE = (512, 32_768)


class Variable(NamedTuple):
    """One variable of a result. `dims` are its own, after those of the space; a failed member gets `fill`."""

    dims: dict[str, int]
    dtype: Any = np.float64
    fill: Any = np.nan
    attrs: dict[str, Any] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dims.values())

    @property
    def nbytes(self) -> int:
        """For one member."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


FLAG = Variable({}, np.bool_, False)


class Chunk(NamedTuple):
    """The results of a box of members, each in the box's shape, and what computed them."""

    arrays: Batch
    used: Provenance


def _for_each_member(result: Any, variable: Variable, count: int) -> np.ndarray:
    """A result in its variable's type and shape, copied only if it is not so already."""
    shape = (count, *variable.shape)
    if type(result) is np.ndarray and result.shape == shape and result.dtype == variable.dtype:
        return result
    array = np.empty(shape, variable.dtype)
    array[:] = result
    return array


@dataclass(frozen=True)
class Work:
    """All that a thread or a cluster's worker needs. `compute(run, values)` returns each variable, a row a member."""

    compute: Callable[[Runner, Batch], Batch]
    defaults: Batch
    variables: dict[str, Variable]

    @property
    def member_bytes(self) -> int:
        return sum(variable.nbytes for variable in self.variables.values())

    def __call__(self, run: Runner, space: Space) -> Chunk:
        values = {**{name: value[None] for name, value in self.defaults.items()}, **members(space)}
        with np.errstate(all="ignore"):  # failed members hold anything
            results = self.compute(run, values)
        status = _for_each_member(results["status"], self.variables["status"], space.size)
        failed = status.nonzero()[0]
        arrays = {}
        for name, variable in self.variables.items():
            array = _for_each_member(results[name], variable, space.size)
            if failed.size and name != "status":
                array = array.copy()  # it may be an input, or another result too
                array[failed] = variable.fill
            arrays[name] = array.reshape((*space.shape, *variable.shape))
        return Chunk(arrays, run.used)


@dataclass(frozen=True)
class Job:
    """A whole scan."""

    work: Work
    space: Space
    dims: tuple[str, ...]  # one for each axis of the space
    coords: dict[str, Any]
    attrs: dict[str, Any]
    identity: dict[str, Any]  # all that decides the results, which a store keeps to know its own scan
    chunk_range: tuple[int, int] = DEFAULT_CHUNK_RANGE
