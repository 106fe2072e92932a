"""A way to write algorithms that loop over arrays and change them in place, as LAPACK's do.

A routine is written once, as Python that runs at compile time: `for i in routine.range(n)` passes through its body a
single time, and leaves a loop in the routine's graph. It becomes one function in the machine code, however often the
kernel calls it. To the kernel it is pure: it reads its arguments, and fills a memory of its own.

All lanes take the same path. So a step that only some lanes need is written with `select`, and may then be skipped,
by `when`, if none does. That keeps each member's result independent of its neighbours, and of the number of lanes.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .graph import Graph, Kind, Loop, Node, Region
from .node_arrays import boxed, flatten
from .scalars import Complex

Index = int | Node


class Local:
    """A scalar that loops may change. It lasts until the end of the loop in which it was made."""

    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass(frozen=True)
class Array:
    """A vector or a matrix in memory, row by row. A complex entry is two slots, of kind float.

    An entry may be read at a subscript that differs between lanes, but is written at one that they share.
    """

    routine: Routine
    memory: Node
    start: int
    shape: tuple[int, ...]
    kind: Kind
    is_complex: bool

    @property
    def slots(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def _position(self, subscripts: Index | tuple[Index, ...]) -> Node:
        position, *others = subscripts if isinstance(subscripts, tuple) else (subscripts,)
        for size, subscript in zip(self.shape[1:], others, strict=True):
            position = position * size + subscript
        return self.routine.graph.index(position * (1 + self.is_complex) + self.start)

    def __getitem__(self, subscripts: Index | tuple[Index, ...]) -> Any:
        position, graph = self._position(subscripts), self.routine.graph
        parts = [
            self.routine.region.append("load", (self.memory, position, graph.index(offset)), self.kind)
            for offset in range(1 + self.is_complex)
        ]
        return Complex(*parts) if self.is_complex else parts[0]

    def __setitem__(self, subscripts: Index | tuple[Index, ...], value: Any) -> None:
        position = self._position(subscripts)
        if isinstance(value, int | float):
            value = self.routine.graph.constant(value, self.kind)
        for offset, part in enumerate(_parts(value)):
            store = self.routine.region.append("store", (self.memory, position + offset, part), self.kind)
            self.routine.stores.append(store)


class Routine:
    """One function, being written. Its arrays are those it `takes`, those it `returns`, and its `workspace`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.graph = Graph(sys.maxsize, reciprocals=False)
        self.region: Region = self.graph.root
        self.stores: list[Node] = []
        self.arguments = 0
        self.slots = 0  # of its own memory
        self._own_memory = self._argument()
        self._results: list[Array] = []
        self._variables: list[Local] = []

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Call it from a kernel's graph, on arrays of nodes."""
        flat = [flatten([array]) for array in arrays]
        graph = flat[0][0].graph
        memory = graph.node("call", tuple(map(graph.table, flat)), "memory", self)
        results = []
        for array in self._results:
            parts: list[Any] = [graph.fetch(memory, array.kind, array.start + i) for i in range(array.slots)]
            results.append(boxed(map(Complex, parts[::2], parts[1::2]) if array.is_complex else parts, array.shape))
        return results

    def _argument(self) -> Node:
        self.arguments += 1
        return self.graph.root.append("argument", (), "memory", self.arguments - 1)

    def takes(self, shape: Sequence[int], is_complex: bool = False) -> Array:
        """The next argument, which must not be changed."""
        return Array(self, self._argument(), 0, tuple(shape), "float", is_complex)

    def workspace(self, shape: Sequence[int], kind: Kind = "float", is_complex: bool = False) -> Array:
        """An array whose entries are undefined until they are written."""
        array = Array(self, self._own_memory, self.slots, tuple(shape), kind, is_complex)
        self.slots += array.slots
        return array

    def returns(self, shape: Sequence[int], kind: Kind = "float", is_complex: bool = False) -> Array:
        """The next result."""
        self._results.append(self.workspace(shape, kind, is_complex))
        return self._results[-1]

    def variable(self, initial: Any, kind: Kind = "float") -> Local:
        is_number = isinstance(initial, int | float)
        self._variables.append(Local(self.graph.constant(initial, kind) if is_number else initial))
        return self._variables[-1]

    def in_lanes(self, index: Index) -> Node:
        """An index as an integer in each lane, to compare with integers that differ between lanes."""
        return self.graph.index(index).cast("spread", "int")

    def highest(self, integers: Node) -> Node:
        """The largest among the lanes, as an index."""
        return integers.cast("highest", "index")

    def lowest(self, integers: Node) -> Node:
        return -self.highest(-integers)

    def range(self, start: Index, stop: Index) -> Iterator[Node]:
        """A loop from `start` up to, but not including, `stop`."""
        with self._loop(self.graph.index(stop - start)) as loop:
            yield loop.counter + start

    @contextmanager
    def when(self, needed: Node) -> Iterator[None]:
        """Code that all lanes run if any needs it. It must change nothing in those that do not."""
        with self._loop(needed.cast("any", "index")):
            yield

    @contextmanager
    def repeat_while(self, unfinished: Local) -> Iterator[None]:
        """Code that all lanes run until all have finished. It must change nothing in those that have."""
        with self._loop(None, unfinished):
            yield

    @contextmanager
    def _loop(self, trips: Node | None, *condition: Local) -> Iterator[Loop]:
        """Every variable is carried round the loop. Those that it leaves alone cost nothing."""
        outer, lasting = self.region, list(self._variables)
        carried = [*condition, *lasting]
        loop = self.region = Loop(outer, _values(carried), trips)
        loop.is_brief = True
        _assign(carried, loop.carried)
        yield loop
        _assign(carried, loop.close(_values(carried)))
        self.region, self._variables = outer, lasting


def _parts(value: Node | Complex) -> tuple[Node, ...]:
    return (value.real, value.imag) if isinstance(value, Complex) else (value,)


def _values(variables: Sequence[Local]) -> list[Node]:
    return [part for variable in variables for part in _parts(variable.value)]


def _assign(variables: Sequence[Local], nodes: Sequence[Node]) -> None:
    rest = iter(nodes)
    for variable in variables:
        variable.value = Complex(next(rest), next(rest)) if isinstance(variable.value, Complex) else next(rest)
