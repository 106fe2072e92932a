"""Decides which multiplications are fused into additions.

Left to LLVM and to NVIDIA's assembler, the choice would differ between a CPU and a GPU, and with it the last bits of
each result. In a chaotic model those grow until nothing agrees, and one device could not be checked against the other.
"""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

from . import machine
from .graph import Node
from .plan import CodePlan


class MultiplyAdd(NamedTuple):
    """± a b ± addend, rounded once."""

    factors: tuple[Node, ...]
    negates_product: bool
    addend: Node
    negates_addend: bool


class Contractions:
    """A product is fused into a sum that alone uses it, with no loop or call between them."""

    def __init__(self, plan: CodePlan) -> None:
        self.sums: dict[Node, MultiplyAdd] = {}
        self.absorbed: set[Node] = set()  # the products and negations that need no code of their own
        if machine.has_fused_multiply_add():
            for steps in plan.steps.values():
                self._search(plan, steps)

    def _search(self, plan: CodePlan, steps: Sequence[Node]) -> None:
        products: set[Node] = set()  # and their negations
        for node in steps:
            if node.op in ("loop", "call"):
                products.clear()
            elif node.kind != "float":
                continue
            elif node.op in ("add", "sub"):
                self._fuse(node, products)
            elif node.op == "mul" or (node.op == "neg" and node.args[0] in products):
                # The nodes of a rolled loop are not counted, and each has one use.
                has_one_use = plan.uses.get(node, 1) == 1 and node not in plan.places
                if has_one_use:
                    products.add(node)

    def _fuse(self, node: Node, products: set[Node]) -> None:
        left, right = node.args
        subtracts = node.op == "sub"
        if left in products:
            product, negates_product, addend, negates_addend = left, False, right, subtracts
        elif right in products:
            product, negates_product, addend, negates_addend = right, subtracts, left, False
        else:
            return
        while product.op == "neg":
            self.absorbed.add(product)
            product, negates_product = product.args[0], not negates_product
        self.absorbed.add(product)
        self.sums[node] = MultiplyAdd(product.args, negates_product, addend, negates_addend)


_found: weakref.WeakKeyDictionary[CodePlan, Contractions] = weakref.WeakKeyDictionary()


def contractions_of(plan: CodePlan) -> Contractions:
    """They are found once, for all the functions and the tiers that are written from a plan."""
    if plan not in _found:
        _found[plan] = Contractions(plan)
    return _found[plan]
