"""A compiled kernel, and the passing of arrays in and out of it."""

import ctypes
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import machine
from .arrays import boxed, each, flatten, unflatten
from .emit import emit
from .graph import Graph, Loop, Node, Unsupported
from .plan import Plan
from .scalars import convert
from .traces import Traces
from .translate import Translator, check_sizes

_FLOAT = np.dtype(float)
_SHORT_PROGRAM, _LONG_PROGRAM = 400, 6_000
_ROLLING_ALLOWANCE = 4  # a graph may pass the limit by this factor, since much of it may yet be rolled into loops
# Rolled code passes its values through memory, and may run half as fast. So it must be under this share of the length.
_WORTH_ROLLING = 2 / 3


def _receive(graph: Graph, op: str, avals: Sequence[Any], counter: Node | None = None) -> list[np.ndarray]:
    """Everything crosses into and out of a kernel as float64."""
    slots, width = itertools.count(), sum(aval.size for aval in avals)

    def node() -> Node:
        slot = graph.index(next(slots))
        return graph.node(op, (slot,) if counter is None else (counter * width, slot), "float")

    return [boxed([convert(node(), aval.dtype) for _ in range(aval.size)], aval.shape) for aval in avals]


def _floats(values: Sequence[np.ndarray]) -> list[Node]:
    return flatten(each(lambda node: convert(node, _FLOAT), x) for x in values)


def _build(graph: Graph, traces: Traces) -> list[Node]:
    for closed in filter(None, (traces.start, traces.step, traces.finish)):
        check_sizes(closed)
    translator, stores = Translator(graph), []
    values = translator.call(traces.start, _receive(graph, "input", traces.start.in_avals))
    if traces.step is not None:
        fixed, carry = values[: traces.fixed], values[traces.fixed :]
        loop = Loop(graph.root, flatten(carry), graph.node("length", (), "index"))
        item = _receive(graph, "item", traces.step.in_avals[len(values) :], loop.counter)
        results = translator.within(
            loop, translator.running, traces.step, fixed + unflatten(loop.carried, carry) + item
        )
        row = _floats(results[len(carry) :])
        stores = [graph.node("row", (x, loop.counter * len(row), graph.index(i)), "float") for i, x in enumerate(row)]
        values = translator.call(traces.finish, fixed + unflatten(loop.close(flatten(results[: len(carry)])), carry))
    return stores + [graph.node("output", (x, graph.index(i)), "float") for i, x in enumerate(_floats(values))]


def _planned(results: list[Node], graph: Graph, limit: int) -> Plan:
    """With its repetition rolled into loops, if that shortens it by enough or if it is otherwise too long."""
    rolled, unrolled = Plan(results, graph.root), Plan(results, graph.root, may_roll=False)
    return rolled if unrolled.length > limit or rolled.length < _WORTH_ROLLING * unrolled.length else unrolled


class _Layout:
    """Where each of several arrays lies along one axis of floats."""

    def __init__(self, avals: Sequence[Any]) -> None:
        edges = [0, *itertools.accumulate(aval.size for aval in avals)]
        self.width = edges[-1]
        self.pieces = [(slice(*ends), aval.shape, aval.dtype) for *ends, aval in zip(edges, edges[1:], avals)]

    def split(self, buffer: np.ndarray) -> list[np.ndarray]:
        with np.errstate(invalid="ignore"):
            return [
                buffer[..., place].reshape(buffer.shape[:-1] + shape).astype(dtype, copy=False)
                for place, shape, dtype in self.pieces
            ]


class Program:
    """Machine code that runs a one-member function on many members."""

    def __init__(self, traces: Traces, limit: int, reciprocals: bool) -> None:
        graph = Graph(_ROLLING_ALLOWANCE * limit, reciprocals)
        plan = _planned(_build(graph, traces), graph, limit)
        if plan.length > limit:
            raise Unsupported(f"it unrolls to more than {limit:,} operations")
        # Several registers a value hide each instruction's latency, but a long program then compiles slowly.
        length = len(plan.uses)
        registers = 4 if length < _SHORT_PROGRAM else 2 if length < _LONG_PROGRAM else 1
        self._lanes = registers * machine.register_width(machine.host()[1])
        text = emit(plan, self._lanes)
        self._scratch, self._structure = plan.slots, traces.structure
        self._inputs, self._outputs, self._rows = map(
            _Layout, (traces.start.in_avals, traces.output_avals, traces.row_avals)
        )
        # LLVM's own order is the better one for a short program, and for one with a single register a value.
        self._function = machine.assemble(text, 2 if registers > 1 else 1, keeps_order=registers == 2)

    def _lay_out(self, leaves: Sequence[np.ndarray], width: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each input's address and stride, and the memory behind them. A value shared by all has stride 0."""
        shared, strides = np.zeros(self._inputs.width), np.zeros(self._inputs.width, np.int64)
        varied = []
        for leaf, (place, _, _) in zip(leaves, self._inputs.pieces):
            if len(leaf) == 1:
                shared[place] = leaf.ravel()
            else:
                columns = np.empty((place.stop - place.start, width))
                columns[:, : len(leaf)] = leaf.reshape(len(leaf), -1).T
                columns[:, len(leaf) :] = columns[:, len(leaf) - 1, None]  # spare lanes repeat the last member
                varied.append((place, columns))
        memory = [shared.repeat(self._lanes)]
        addresses = memory[0].ctypes.data + 8 * self._lanes * np.arange(len(shared))
        for place, columns in varied:
            addresses[place], strides[place] = columns.ctypes.data + 8 * width * np.arange(len(columns)), 1
            memory.append(columns)
        return addresses, strides, memory

    def __call__(self, leaves: Sequence[np.ndarray], items: Sequence[np.ndarray], count: int, cancelled: Any) -> Any:
        blocks, length = -(-count // self._lanes), len(items[0]) if items else 0
        width = blocks * self._lanes
        addresses, strides, _memory = self._lay_out(leaves, width)
        sequence = np.concatenate([x.reshape(length, -1) for x in items], 1, dtype=float) if items else np.empty(0)
        sequence = np.ascontiguousarray(sequence)
        outputs, rows = np.empty((self._outputs.width, width)), np.empty((length, self._rows.width, width))
        scratch = np.empty(self._scratch * self._lanes + 8)
        self._function(
            *(addresses.ctypes.data, strides.ctypes.data, blocks, outputs.ctypes.data, rows.ctypes.data),
            *(sequence.ctypes.data, length, -(-scratch.ctypes.data // 64) * 64, ctypes.addressof(cancelled)),
        )
        results = self._outputs.split(outputs.T[:count]) + self._rows.split(rows.transpose(2, 0, 1)[:count])
        return self._structure.unflatten(results)
