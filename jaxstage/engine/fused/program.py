"""A compiled kernel, and the passing of arrays in and out of it."""

import ctypes
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..kernel import Traces
from . import machine
from .arrays import boxed, each
from .emit import Emitter, live_nodes
from .graph import Graph, Loop, Node
from .scalars import convert
from .translate import Translator, flatten, unflatten

_FLOAT = np.dtype(float)
_SHORT_PROGRAM = 400


def _receive(graph: Graph, op: str, avals: Sequence[Any], counter: Node | None = None) -> list[np.ndarray]:
    """Everything crosses into and out of a kernel as float64."""
    slots, width = itertools.count(), sum(aval.size for aval in avals)

    def node() -> Node:
        if counter is None:
            return graph.node(op, (), "float", next(slots))
        return graph.node(op, (counter,), "float", (width, next(slots)))

    return [boxed([convert(node(), aval.dtype) for _ in range(aval.size)], aval.shape) for aval in avals]


def _floats(values: Sequence[np.ndarray]) -> list[Node]:
    return flatten(each(lambda node: convert(node, _FLOAT), x) for x in values)


def _build(traces: Traces, limit: int) -> tuple[Graph, list[Node]]:
    graph = Graph(limit)
    translator, stores = Translator(graph), []
    values = translator.call(traces.start, _receive(graph, "input", traces.start.in_avals))
    if traces.step is not None:
        fixed, carry = values[: traces.fixed], values[traces.fixed :]
        loop = Loop(graph.root, flatten(carry), graph.node("length", (), "int"))
        item = _receive(graph, "item", traces.step.in_avals[len(values) :], loop.counter)
        results = translator.within(loop, translator.running, traces.step, fixed + unflatten(loop.carried, carry) + item)
        row = _floats(results[len(carry) :])
        stores = [graph.node("output", (x, loop.counter), "float", (len(row), i)) for i, x in enumerate(row)]
        values = translator.call(traces.finish, fixed + unflatten(loop.close(flatten(results[: len(carry)])), carry))
    return graph, stores + [graph.node("output", (x,), "float", i) for i, x in enumerate(_floats(values))]


def _split(buffer: np.ndarray, avals: Sequence[Any]) -> list[np.ndarray]:
    """Cut the last axis into arrays of the given shapes and types."""
    edges = [0, *itertools.accumulate(aval.size for aval in avals)]
    with np.errstate(invalid="ignore"):
        return [
            buffer[..., start:stop].reshape(*buffer.shape[:-1], *aval.shape).astype(aval.dtype, copy=False)
            for start, stop, aval in zip(edges, edges[1:], avals)
        ]


class Program:
    """Machine code that runs a one-member function on many members."""

    def __init__(self, traces: Traces, limit: int) -> None:
        graph, stores = _build(traces, limit)
        # Several registers a value hide each instruction's latency; a short program has room for more.
        registers = 4 if len(live_nodes(stores)) < _SHORT_PROGRAM else 2
        self._lanes = registers * machine.register_width(machine.host()[1])
        emitted = Emitter(graph.root, stores, self._lanes)
        self._traces, self._scratch, self._host_calls = traces, emitted.scratch_vectors, emitted.host_calls
        self._function, self._owner = machine.assemble(emitted.text)
        self._host = machine.HostFunction(self._call_host)

    def _call_host(self, which: int, *addresses: int) -> None:
        call, pointer = self._host_calls[which], ctypes.POINTER(ctypes.c_double)
        widths = (call.width, *call.input_widths)
        call(*(np.ctypeslib.as_array(ctypes.cast(a, pointer), (w, self._lanes)) for a, w in zip(addresses, widths)))

    def __call__(self, leaves: Sequence[np.ndarray], items: Sequence[np.ndarray], count: int, cancelled: Any) -> Any:
        lanes, traces = self._lanes, self._traces
        blocks = -(-count // lanes)
        sizes = [aval.size for aval in traces.start.in_avals]
        strides = np.repeat([len(leaf) > 1 for leaf in leaves], sizes).astype(np.int64)
        widths = np.where(strides, blocks * lanes, lanes)
        starts = np.cumsum(widths) - widths
        inputs, at = np.empty(widths.sum()), 0
        for leaf, size in zip(leaves, sizes):
            width = blocks * lanes if len(leaf) > 1 else lanes
            target = inputs[at : at + size * width].reshape(size, width)
            target[:, : len(leaf)] = leaf.reshape(len(leaf), size).T
            target[:, len(leaf) :] = target[:, len(leaf) - 1 : len(leaf)]
            at += size * width
        length = len(items[0]) if items else 0
        sequence = np.concatenate([x.reshape(length, -1) for x in items], 1, dtype=float) if items else np.empty(0)
        sequence = np.ascontiguousarray(sequence)
        outputs = np.empty((sum(aval.size for aval in traces.output_avals), blocks * lanes))
        rows = np.empty((length, sum(aval.size for aval in traces.row_avals), blocks * lanes))
        scratch, addresses = np.empty((self._scratch + 1) * lanes + 8), inputs.ctypes.data + 8 * starts
        self._function(
            *(addresses.ctypes.data, strides.ctypes.data, blocks, outputs.ctypes.data, rows.ctypes.data),
            *(sequence.ctypes.data, length, -(-scratch.ctypes.data // 64) * 64, ctypes.addressof(cancelled)),
            self._host,
        )
        results = _split(outputs.T[:count], traces.output_avals)
        results += _split(rows.transpose(2, 0, 1)[:count], traces.row_avals)
        return jax.tree.unflatten(traces.structure, results)
