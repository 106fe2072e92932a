"""Finds the repetition in long straight-line code, so that it can be rolled back into loops.

Unrolling arrays into scalars exposes their zeros and shared terms, but a dense matrix then makes thousands of nodes
for each operation on it, and LLVM's time grows faster than their number. So the nodes of a region are cut into small
expression trees, and trees of one shape are gathered into a batch: one loop, which reads each tree's operands from
memory. A batch needs no regular pattern, so it serves a sparse matrix as it does a dense one.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from .graph import Loop, Node

# A larger tree keeps more of its values in registers, but fewer trees share its shape.
LARGEST_TREE = 16
# A loop takes LLVM about as long as some dozens of nodes do, and runs slower, so it must replace many more.
FEWEST_NODES = 256
# These stand for memory or for other code, rather than for one operation on scalars.
_UNROLLABLE = ("loop", "table", "call", "fetch", "length")


@dataclass(eq=False)
class Tree:
    """A node, with those of its operands that nothing else uses, and theirs in turn."""

    nodes: list[Node]  # each after its operands, so that the root is last
    leaves: list[Node]  # the other operands, from left to right
    shape: int  # equal for trees that differ only in their leaves
    users: list["Tree"] = field(default_factory=list)
    awaited: int = 0  # the leaves that are not computed yet

    @property
    def root(self) -> Node:
        return self.nodes[-1]


Batch = list[Tree]  # in an order in which they can run: one may use the root of an earlier one


def batched(nodes: Sequence[Node], uses: Mapping[Node | Loop, int]) -> list[Node | Batch]:
    """A region's nodes in an order in which they can run, with batches in place of as many as is worthwhile.

    This is list scheduling. The earliest tree left is always ready, and takes with it every tree of its shape that
    is ready or becomes so. The nodes outside batches keep their order as far as they can, since it suits registers.
    """
    trees = _cut(nodes, uses)
    _link(trees)
    ready: dict[int, list[Tree]] = defaultdict(list)
    for tree in trees:
        if not tree.awaited:
            ready[tree.shape].append(tree)

    position = {node: i for i, node in enumerate(nodes)}
    steps: list[Node | Batch] = []
    unrolled: list[Node] = []
    done: set[Tree] = set()
    for earliest in trees:
        if earliest in done:
            continue
        batch = _drain(ready, earliest.shape)
        done.update(batch)
        if len(batch) * len(earliest.nodes) < FEWEST_NODES:
            unrolled += [node for tree in batch for node in tree.nodes]
        else:
            steps += sorted(unrolled, key=position.__getitem__)
            steps.append(batch)
            unrolled = []
    return steps + sorted(unrolled, key=position.__getitem__)


def _cut(nodes: Sequence[Node], uses: Mapping[Node | Loop, int]) -> list[Tree]:
    """Trees that hold each node once, in the order of their roots."""
    trees: dict[Node, Tree] = {}
    shapes: dict[Hashable, int] = {}
    for node in nodes:
        if node.op in _UNROLLABLE:
            trees[node] = Tree([node], list(node.args), shapes.setdefault(node, len(shapes)))
            continue
        inner: list[Node] = []
        leaves: list[Node] = []
        form: list[Hashable] = [node.op, node.kind, node.detail]
        for arg in node.args:
            branch = trees.get(arg) if uses[arg] == 1 and arg.op not in _UNROLLABLE else None
            if branch is not None and len(inner) + len(branch.nodes) < LARGEST_TREE:
                del trees[arg]
                inner += branch.nodes
                leaves += branch.leaves
                form.append(branch.shape)
            else:
                leaves.append(arg)
                form.append(_leaf_shape(arg))
        trees[node] = Tree([*inner, node], leaves, shapes.setdefault(tuple(form), len(shapes)))
    return list(trees.values())


def _leaf_shape(leaf: Node) -> Hashable:
    """A batch looks constants up in a list, and loads other values. What it cannot load, all its trees must share."""
    if leaf.op == "constant":
        return ("constant", leaf.kind)
    return leaf if leaf.kind in ("index", "memory") else leaf.kind


def _link(trees: Sequence[Tree]) -> None:
    """Tell each tree which others wait for it."""
    makers = {tree.root.detail if tree.root.op == "loop" else tree.root: tree for tree in trees}
    for tree in trees:
        for leaf in tree.leaves:
            maker = makers.get(leaf.detail[0] if leaf.op in ("result", "column") else leaf)
            if maker is not None:
                maker.users.append(tree)
                tree.awaited += 1


def _drain(ready: dict[int, list[Tree]], shape: int) -> Batch:
    """Take the ready trees of a shape, first come first served, so that the terms of separate sums alternate."""
    batch = ready[shape]
    for tree in batch:  # which grows meanwhile
        for user in tree.users:
            user.awaited -= 1
            if not user.awaited:
                ready[user.shape].append(user)
    return ready.pop(shape)
