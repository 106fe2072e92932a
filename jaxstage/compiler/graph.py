"""The compiler's intermediate form: one scalar of one member a node, in nested loops.

Building a node folds constants, reuses an equal node, and places it in the outermost loop that has its operands.

A node holds one value for each lane, except that an "index" is one integer for all lanes: a loop's counter, or a
position in memory. Memory is a node too (a `table`, a loop's `column`, or what a `call` returns). It is
written once and then read by `fetch`, so that equal nodes have equal values.

Code that a kernel needs several times is a `Procedure`, which is built and written out once.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

Kind = Literal["float", "int", "bool", "index", "memory"]
_SCALAR_TYPES: dict[str, Any] = {"float": np.float64, "int": np.int64, "bool": np.bool_, "index": np.int64}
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


class Listing(tuple[Any, ...]):
    """The numbers of a constant array, which all members read from one place. Each is made once: `==` is identity."""

    __eq__, __hash__ = object.__eq__, object.__hash__


class Region:
    """Straight-line code: the whole kernel, or the body of a loop or of a procedure."""

    def __init__(self, graph: Graph, depth: int) -> None:
        self.graph, self.depth = graph, depth
        self.home: Region = self  # the outermost region of the function that it is written in
        self.nodes: list[Node] = []

    def append(self, op: str, args: tuple[Node, ...], kind: Kind, detail: Any = None) -> Node:
        """A new node at the end of this region, which is neither shared nor moved."""
        self.nodes.append(Node(op, args, kind, self, detail))
        return self.nodes[-1]


class Loop(Region):
    """A loop that runs `trips` times, or while any lane of its first carried value is true."""

    def __init__(self, parent: Region, initial: Sequence[Node], trips: Node | None) -> None:
        super().__init__(parent.graph, parent.depth + 1)
        self.parent, self.initial, self.trips = parent, list(initial), trips
        self.home = parent.home
        self.counter = Node("counter", (), "index", self, self)
        self.carried = [Node("carried", (), node.kind, self, (self, i)) for i, node in enumerate(initial)]
        self.results = [Node("result", (), node.kind, parent, (self, i)) for i, node in enumerate(initial)]
        self.following: list[Node] = []
        self.columns: list[tuple[Node, Node]] = []
        self.is_brief = False  # whether it is sure to end soon, and so need not watch for the scan being cancelled

    def close(self, following: Sequence[Node]) -> list[Node]:
        """End the body, and return the carried values as they stand after the loop."""
        self.following = list(following)
        self.parent.append("loop", (), "index", self)
        return self.results

    def record(self, node: Node, length: int) -> list[Node]:
        """The value that `node` had on each trip."""
        column = Node("column", (), "memory", self.parent, (self, node, length))
        self.columns.append((column, node))
        return [self.graph.fetch(column, node.kind, i) for i in range(length)]


class Procedure(Region):
    """A function of some parameters, which may also use any value of the regions round it.

    What does not depend on a parameter is placed outside it, as for a loop. A `call` of it takes a table of arguments,
    and is the memory that it stores its results in.
    """

    name = "procedure"

    def __init__(self, parent: Region, kinds: Sequence[Kind]) -> None:
        super().__init__(parent.graph, parent.depth + 1)
        self.parameters = [Node("parameter", (), kind, self, i) for i, kind in enumerate(kinds)]
        self.stores: list[Node] = []  # one for each result
        self._memory = Node("argument", (), "memory", self, 0)

    @property
    def slots(self) -> int:
        return len(self.stores)

    def returns(self, node: Node) -> int:
        """Make the node a result, and give its position among them."""
        self.stores.append(self.append("store", (self._memory, self.graph.index(self.slots), node), node.kind))
        return self.slots - 1


def procedure_of(node: Node) -> Procedure | None:
    """The one that the node calls, if it does."""
    return node.detail if node.op == "call" and isinstance(node.detail, Procedure) else None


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
        self.arrays: dict[Any, np.ndarray] = {}  # the long constant arrays, by their contents
        self.listings: dict[int, Listing] = {}  # the numbers of each, by its id
        # A zero of a constant matrix, which drops out of products as in a sparse matrix. Jacobians rely on it.
        self.gap = Node("constant", (), "float", self.root, np.float64(0))

    def __len__(self) -> int:
        return len(self._known)

    def constant(self, value: Any, kind: Kind = "float") -> Node:
        scalar = _SCALAR_TYPES[kind](value)
        key = (kind, scalar.tobytes())
        if key not in self._known:
            self._known[key] = Node("constant", (), kind, self.root, scalar)
        return self._known[key]

    def index(self, value: int | Node) -> Node:
        return value if isinstance(value, Node) else self.constant(value, "index")

    def node(self, op: str, args: tuple[Node, ...], kind: Kind, detail: Any = None) -> Node:
        key = (op, args, detail)
        node = self._known.get(key)
        if node is None:
            if len(self._known) > self._limit:
                raise Unsupported(f"it unrolls to more than {self._limit:,} operations")
            node = self._known[key] = self.innermost(args).append(op, args, kind, detail)
        return node

    def innermost(self, nodes: Iterable[Node]) -> Region:
        region = self.root
        for node in nodes:
            if node.region.depth > region.depth:
                region = node.region
        return region

    def apply(self, op: str, *args: Node, kind: Kind | None = None) -> Node:
        kind = kind or ("bool" if op in COMPARISONS else args[0].kind)
        constants = [arg.op for arg in args].count("constant")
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
        """Memory that holds `nodes` in order. Values that came from memory in that order are not copied.

        Each entry is written in the outermost loop that has its value, so a sparse matrix's zeros are written once.
        """
        source = nodes[0].args[:1]
        is_copy = all(node.op == "fetch" and node.args == source and node.detail == i for i, node in enumerate(nodes))
        if is_copy and not procedure_of(source[0]):  # which stores only the results that are fetched
            return source[0]
        key = ("table", tuple(nodes))
        if key not in self._known:
            entries = tuple(node.region.append("entry", (node,), node.kind) for node in nodes)
            self._known[key] = self.innermost(entries).append("table", entries, "memory")
        return self._known[key]

    def fetch(self, memory: Node, kind: Kind, position: int) -> Node:
        return self.node("fetch", (memory,), kind, position)

    def fetch_at(self, memory: Node, kind: Kind, position: Node, offset: int = 0) -> Node:
        """The value at `position + offset`. That may differ between lanes, but must lie in the memory in all."""
        return self.node("load", (memory, position, self.index(offset)), kind)


def needs(item: Node | Loop) -> Iterator[Node | Loop]:
    """What must be computed for a node to have its value, or for a loop to run."""
    if isinstance(item, Loop):
        yield item.carried[0] if item.trips is None else item.trips
        region = item.parent
    else:
        region = item.region
        if item.op in ("carried", "result"):
            loop, i = item.detail
            yield from (loop, loop.carried[i], loop.initial[i], loop.following[i])
        elif item.op == "column":
            yield from item.detail[:2]
        else:
            yield from item.args
            if item.op == "fetch" and (procedure := procedure_of(item.args[0])):
                yield procedure.stores[item.detail]
    if isinstance(region, Loop):
        yield region


def count_uses(results: Iterable[Node]) -> dict[Node | Loop, int]:
    """The nodes and loops that the results depend on, each with the number of times that it is needed."""
    uses: dict[Node | Loop, int] = dict.fromkeys(results, 0)
    waiting = list(uses)
    while waiting:
        for needed in needs(waiting.pop()):
            if needed not in uses:
                uses[needed] = 0
                waiting.append(needed)
            uses[needed] += 1
    return uses
