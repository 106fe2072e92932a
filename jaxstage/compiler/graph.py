"""The compiler's intermediate form: one scalar of one member a node, in nested loops.

Building a node folds constants, reuses an equal node, and places it in the outermost loop that has its operands.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

Kind = Literal["float", "int", "bool"]
_SCALAR_TYPES: dict[str, Any] = {"float": np.float64, "int": np.int64, "bool": np.bool_}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", *COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
    "div": operator.truediv,
    "max": np.maximum,
    "min": np.minimum,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "to_float": np.float64,
    "remainder": np.fmod,
    "quotient": lambda a, b: (a - np.fmod(a, b)) // b,
}


class Unsupported(Exception):
    """The function cannot be compiled; the message says why."""


class Region:
    """Straight-line code: the whole function, or the body of a loop."""

    def __init__(self, graph: Graph, depth: int) -> None:
        self.graph, self.depth = graph, depth
        self.nodes: list[Node] = []


class Loop(Region):
    """A loop that runs `trips` times, or while any lane of its first carried value is true."""

    def __init__(self, parent: Region, initial: Sequence[Node], trips: Node | None) -> None:
        super().__init__(parent.graph, parent.depth + 1)
        self.parent, self.initial, self.trips = parent, list(initial), trips
        self.counter = Node("counter", (), "int", self, self)
        self.carried = [Node("carried", (), node.kind, self, (self, i)) for i, node in enumerate(initial)]
        self.results = [Node("result", (), node.kind, parent, (self, i)) for i, node in enumerate(initial)]
        self.following: list[Node] = []
        self.columns: list[tuple[Node, Node]] = []

    def close(self, following: Sequence[Node]) -> list[Node]:
        """End the body, and return the carried values as they stand after the loop."""
        self.following = list(following)
        self.parent.nodes.append(Node("loop", (), "int", self.parent, self))
        return self.results

    def record(self, node: Node, length: int) -> list[Node]:
        """The value that `node` had on each trip."""
        column = Node("column", (), node.kind, self.parent, (self, node, length))
        self.columns.append((column, node))
        return [self.graph.fetch(column, i) for i in range(length)]


def _binary(op: str, reflected: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: Any) -> Node:
        return self.graph.apply(op, self.like(other), self) if reflected else self.apply(op, other)

    return method


class Node:
    """One scalar. Operators build further nodes; `==` stays identity."""

    __slots__ = ("args", "detail", "kind", "op", "region")

    def __init__(self, op: str, args: tuple[Node, ...], kind: Kind, region: Region, detail: Any = None) -> None:
        self.op, self.args, self.kind, self.region, self.detail = op, args, kind, region, detail

    @property
    def graph(self) -> Graph:
        return self.region.graph

    def like(self, value: Any) -> Node:
        return value if isinstance(value, Node) else self.graph.constant(value, self.kind)

    def apply(self, op: str, *others: Any) -> Node:
        return self.graph.apply(op, self, *map(self.like, others))

    def cast(self, op: str, kind: Kind) -> Node:
        return self.graph.apply(op, self, kind=kind)

    def select(self, yes: Any, no: Any) -> Node:
        like = yes.like if isinstance(yes, Node) else no.like if isinstance(no, Node) else self.graph.constant
        return self.graph.select(self, like(yes), like(no))

    def __neg__(self) -> Node:
        return self.apply("neg")

    def __abs__(self) -> Node:
        return self.apply("abs")

    def __invert__(self) -> Node:
        return self.apply("xor", -1)

    __add__, __sub__, __mul__, __truediv__ = map(_binary, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_binary(op, True) for op in ("add", "sub", "mul", "div"))
    __lt__, __le__, __gt__, __ge__ = map(_binary, ("lt", "le", "gt", "ge"))
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(_binary, ("and", "or", "xor", "shl", "ashr"))


class Graph:
    """All the nodes of one kernel."""

    def __init__(self, limit: int, reciprocals: bool) -> None:
        self.root = Region(self, 0)
        self._limit, self._reciprocals = limit, reciprocals
        self._known: dict[Any, Node] = {}
        # A zero of a constant matrix, which drops out of products as in a sparse matrix. Jacobians rely on it.
        self.gap = Node("constant", (), "float", self.root, np.float64(0))

    def constant(self, value: Any, kind: Kind = "float") -> Node:
        scalar = _SCALAR_TYPES[kind](value)
        key = (kind, scalar.tobytes())
        if key not in self._known:
            self._known[key] = Node("constant", (), kind, self.root, scalar)
        return self._known[key]

    def node(self, op: str, args: tuple[Node, ...], kind: Kind, detail: Any = None) -> Node:
        key = (op, args, detail)
        node = self._known.get(key)
        if node is None:
            if len(self._known) > self._limit:
                raise Unsupported(f"it unrolls to more than {self._limit:,} operations")
            region = self.root
            for arg in args:
                if arg.region.depth > region.depth:
                    region = arg.region
            node = self._known[key] = Node(op, args, kind, region, detail)
            region.nodes.append(node)
        return node

    def apply(self, op: str, *args: Node, kind: Kind | None = None) -> Node:
        kind = kind or ("bool" if op in COMPARISONS else args[0].kind)
        constants = sum(arg.op == "constant" for arg in args)
        if constants and (simpler := self._simplify(op, args)) is not None:
            return simpler
        if constants == len(args) and op in _FOLDS:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(arg.detail for arg in args)), kind)
        if op == "div" and self._reciprocals and args[1].region.depth < args[0].region.depth:
            return args[0] * (1 / args[1])
        return self.node(op, args, kind)

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        if args[0] is self.gap and op in ("neg", "div", "abs"):
            return self.gap
        if op in ("sub", "div") and args[1] is (self.gap if op == "sub" else args[1].like(1)):
            return args[0]
        if op == "sub" and args[0] is self.gap:
            return -args[1]
        if op not in ("add", "mul", "and", "or"):
            return None
        for one, other in (args, args[::-1]):
            if one is self.gap:
                return other if op == "add" else one
            if one.op == "constant" and op == "mul" and one.detail == 1:
                return other
            if one.op == "constant" and one.kind == "bool":
                return other if one.detail == (op == "and") else one
        return None

    def select(self, condition: Node, yes: Node, no: Node) -> Node:
        if condition.op == "constant":
            return yes if condition.detail else no
        if yes is no:
            return yes
        if {yes, no} == {self.gap, self.constant(0.0)}:
            return self.gap
        return self.node("select", (condition, yes, no), yes.kind)

    def table(self, nodes: Sequence[Node]) -> Node:
        """Memory that holds `nodes` in order. Values that came from memory in that order are not copied."""
        source = nodes[0].args[:1]
        if all(node.op == "fetch" and node.args == source and node.detail == i for i, node in enumerate(nodes)):
            return source[0]
        return self.node("table", tuple(nodes), nodes[0].kind)

    def fetch(self, memory: Node, position: int | Node) -> Node:
        if isinstance(position, Node):
            return self.node("fetch", (memory, position), memory.kind)
        return self.node("fetch", (memory,), memory.kind, position)
