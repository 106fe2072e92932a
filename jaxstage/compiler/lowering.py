"""From a kernel's jaxprs to the plan that either target writes out."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import Graph, Loop, Node, Unsupported, count_uses
from .node_arrays import boxed, each, flatten, unflatten
from .plan import CodePlan
from .scalars import convert
from .traces import Traces
from .translate import Translator

_FLOAT = np.dtype(float)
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
    translator, stores = Translator(graph, filter(None, (traces.start, traces.step, traces.finish))), []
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


def _planned(results: list[Node], graph: Graph, limit: int) -> CodePlan:
    """With its repetition rolled into loops, if that shortens it by enough or if it is otherwise too long."""
    uses = count_uses(results)
    rolled, unrolled = CodePlan(uses, graph.root), CodePlan(uses, graph.root, may_roll=False)
    return rolled if unrolled.length > limit or rolled.length < _WORTH_ROLLING * unrolled.length else unrolled


def lower(traces: Traces, limit: int, reciprocals: bool) -> CodePlan:
    """A plan of at most `limit` operations. With `reciprocals`, a loop may multiply by 1 / c for dividing by c."""
    graph = Graph(_ROLLING_ALLOWANCE * limit, reciprocals)
    plan = _planned(_build(graph, traces), graph, limit)
    if plan.length > limit:
        raise Unsupported(f"it unrolls to more than {limit:,} operations")
    return plan
