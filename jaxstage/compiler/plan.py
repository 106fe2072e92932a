"""Decides what a function computes, in what order, and which values it keeps in scratch memory."""

import itertools
from collections.abc import Iterator, Sequence

from .graph import Loop, Node, Procedure, Region, count_uses, needs, procedure_of
from .rolling import Batch, batched

# LLVM compiles this many nodes in about a second. A shorter program is left unrolled, which runs fastest.
LONGEST_UNROLLED = 6_000
# But its time grows as the square of the stores in a row, and so a program that passes a routine more is rolled too.
MOST_UNROLLED_STORES = 300


class CodePlan:
    """The steps of each region, for the nodes and loops in `uses`, which `count_uses` gives.

    Scratch memory is a row of slots, each with a value for every lane. A node with a place there is stored as soon
    as it is computed. One that has a place but is no step, as a `fetch` or the root of a rolled tree, is loaded
    wherever it is used. The place of a memory node is its first slot.
    """

    def __init__(self, uses: dict[Node | Loop, int], root: Region, may_roll: bool = True) -> None:
        self.root, self.uses = root, uses
        self.procedures: dict[Procedure, None] = {}  # those that are called, in order
        self.steps: dict[Region, list[Node]] = {}
        self.places: dict[Node, int] = {}
        self.slots = 0
        self.scratch = Node("scratch", (), "memory", root)
        self.places[self.scratch] = 0
        regions = dict(self._live_regions(root))
        for nodes in regions.values():
            for node in nodes:
                self._place_memory(node)
        if self.procedures:
            self._place_free_variables()
        calls = [node for nodes in regions.values() for node in nodes if node.op == "call" and not procedure_of(node)]
        stores = max((len(matrix.args) for call in calls for matrix in call.args), default=0)
        rolls = may_roll and (len(self.uses) > LONGEST_UNROLLED or stores > MOST_UNROLLED_STORES)
        for region, nodes in regions.items():
            steps = batched(nodes, self.uses) if rolls else nodes
            ordered = [step if isinstance(step, Node) else self._rolled(region, step) for step in steps]
            self.steps[region] = [node for node in ordered if node.op not in ("table", "fetch")]

    @property
    def length(self) -> int:
        """The nodes for which code is written."""
        return sum(map(len, self.steps.values())) + sum(
            item in self.uses for region in self.steps if isinstance(region, Loop) for item in region.carried
        )

    def carried(self, loop: Loop) -> list[int]:
        """The positions of the values that a loop must carry."""
        return [i for i, node in enumerate(loop.carried) if node in self.uses]

    def work(self, region: Region) -> float:
        """About the operations in one pass through a region, with any long loop in it left out."""
        return sum(map(self._work_of, self.steps[region]))

    def _work_of(self, step: Node) -> float:
        if step.op == "loop":
            loop = step.detail
            return self.work(loop) * loop.trips.detail if loop.is_brief else 0
        if step.op == "call":  # a routine works on a matrix, with n² entries, for a time of n³
            return self.work(step.detail) if procedure_of(step) else 1 + step.detail.slots**1.5
        return 1

    def reserve(self, slots: int) -> int:
        self.slots += slots
        return self.slots - slots

    def _live_regions(self, region: Region) -> Iterator[tuple[Region, list[Node]]]:
        nodes = [node for node in region.nodes if (node.detail if node.op == "loop" else node) in self.uses]
        yield region, nodes
        for node in nodes:
            if node.op == "loop":
                yield from self._live_regions(node.detail)
            elif (procedure := procedure_of(node)) and procedure not in self.procedures:
                self.procedures[procedure] = None
                yield from self._live_regions(procedure)

    def _place_free_variables(self) -> None:
        """A procedure finds the values of the regions round it in scratch memory."""
        for item in self.uses:
            if (home := item.home if isinstance(item, Loop) else item.region.home) is not self.root:
                for x in needs(item):
                    if isinstance(x, Node) and x.region.home is not home and x.op not in ("constant", "store"):
                        self._place(x)

    def _place_memory(self, node: Node) -> None:
        if node.op == "table":
            self.places[node] = self.reserve(len(node.args))
            self.places.update(zip(node.args, itertools.count(self.places[node])))
        elif node.op == "call":
            self.places[node] = self.reserve(node.detail.slots)
        elif node.op == "fetch":
            self.places[node] = self.places[node.args[0]] + node.detail
        elif node.op == "loop":
            for column, _ in node.detail.columns:
                if column in self.uses:
                    self.places[column] = self.reserve(column.detail[2])

    def _place(self, node: Node) -> int:
        if node not in self.places:
            self.places[node] = self.reserve(1)
        return self.places[node]

    def _rolled(self, region: Region, batch: Batch) -> Node:
        """A loop that computes one tree of the batch on each trip, and stores its root."""
        graph, model = region.graph, batch[0]
        loop = Loop(region, [], graph.index(len(batch)))
        loop.is_brief = True
        has_value = self.uses[model.root] and model.root.op != "store"
        root_places = [self._place(tree.root) for tree in batch] if has_value else None
        operands = iter([self._operand(loop, leaves) for leaves in zip(*(tree.leaves for tree in batch))])

        def copy(node: Node) -> Node:
            args = tuple(copy(arg) if arg in model.nodes else next(operands) for arg in node.args)
            return loop.append(node.op, args, node.kind, node.detail)

        value = copy(model.root)
        if root_places:
            loop.append("store", (self.scratch, _positions(loop, root_places), value), value.kind)
        self.steps[loop] = loop.nodes
        return Node("loop", (), "index", region, loop)

    def _operand(self, loop: Loop, leaves: Sequence[Node]) -> Node:
        """A node that has the value of each leaf in turn."""
        first = leaves[0]
        if all(leaf is first for leaf in leaves):
            return first
        if first.op == "constant":
            return loop.append("lookup", (loop.counter,), first.kind, [leaf.detail for leaf in leaves])
        position = _positions(loop, [self._place(leaf) for leaf in leaves])
        return loop.append("load", (self.scratch, position, loop.graph.index(0)), first.kind)


def _positions(loop: Loop, places: Sequence[int]) -> Node:
    """An index that is each place in turn: computed if they are evenly spaced, and otherwise looked up."""
    first, spacing = places[0], places[1] - places[0]
    if all(place == first + spacing * trip for trip, place in enumerate(places)):
        scaled = loop.append("mul", (loop.counter, loop.graph.index(spacing)), "index")
        return loop.append("add", (scaled, loop.graph.index(first)), "index")
    return loop.append("lookup", (loop.counter,), "index", places)


def plan_of(results: Sequence[Node]) -> CodePlan:
    """For a routine or a special function, whose code is short and so is not rolled."""
    return CodePlan(count_uses(results), results[0].graph.root, may_roll=False)
