"""Decides which of a kernel's jitted functions are compiled once and called, and builds them.

A solver evaluates the model at each stage of a step, and Newton's method needs the same flow map in several places.
Inlined at each, they would be most of a kernel's code. The choice depends on the kernel alone, so it is the same for
every target, and so are the bits of the results.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import jaxprs
from .graph import Graph, Node, Procedure, Region, Unsupported
from .node_arrays import flatten, unflatten

Arrays = list[np.ndarray]  # of nodes
# Translates the function's body within a region, for the lanes that are running it.
Body = Callable[[Region, Node, Arrays], Arrays]

# Each entry of an array becomes a node, and a few operations on a larger one would use up all that are allowed.
_LARGEST_ARRAY = 20_000
# A function of fewer equations is one operation on arrays.
_FEWEST_EQUATIONS = 20
# A call costs a small function a tenth of its speed, so it must save this many nodes, which LLVM takes 0.2 s for.
_LEAST_SAVING = 4_000
# Each argument and each result is stored and loaded, so a function must do more than this for each.
_NODES_A_VALUE = 6


class _Outline(NamedTuple):
    """Of a jaxpr, with all that is within it."""

    equations: int
    has_while: bool


class _Built(NamedTuple):
    procedure: Procedure
    results: Arrays  # in terms of its own nodes
    positions: dict[Node, int]  # in its memory, of those that it computes


class Procedures:
    """Those of one kernel. It refuses an array that is too large to unroll, before any time is spent on the rest."""

    def __init__(self, graph: Graph, kernel: Iterable[Any]) -> None:
        self._graph = graph
        self._calls: Counter[Any] = Counter()
        self._outlines: dict[Any, _Outline] = {}
        self._built: dict[Any, _Built] = {}
        for closed in kernel:
            self._outline(jaxprs.opened(closed)[0])

    def _outline(self, jaxpr: Any) -> _Outline:
        self._calls[jaxpr] += 1
        if jaxpr not in self._outlines:
            made = (v for eqn in jaxpr.eqns for v in (*eqn.invars, *eqn.outvars))
            if any(getattr(v.aval, "size", 0) > _LARGEST_ARRAY for v in (*jaxpr.constvars, *jaxpr.invars, *made)):
                raise Unsupported(f"it makes an array of more than {_LARGEST_ARRAY:,} numbers")
            inner = [self._outline(each) for eqn in jaxpr.eqns if eqn.params for each in jaxprs.jaxprs_in(eqn)]
            has_while = any(eqn.primitive.name == "while" for eqn in jaxpr.eqns) or any(x.has_while for x in inner)
            self._outlines[jaxpr] = _Outline(len(jaxpr.eqns) + sum(x.equations for x in inner), has_while)
        return self._outlines[jaxpr]

    def call(self, closed: Any, args: Arrays, running: Node, body: Body) -> Arrays | None:
        """The function's results, or None if it is to be inlined."""
        jaxpr = jaxprs.opened(closed)[0]
        if self._calls[jaxpr] < 2 or (outline := self._outlines[jaxpr]).equations < _FEWEST_EQUATIONS:
            return None
        # A function with a loop of its own serves callers anywhere, with any masks. Any other belongs to its caller's
        # loop, and uses directly what that loop does not change, so that work on those values is still done once.
        nodes = flatten(args)
        if outline.has_while:
            is_passed = [node.op != "constant" or node.kind == "bool" for node in nodes]
        else:
            innermost = self._graph.innermost(nodes)
            is_passed = [node.op != "constant" and node.region is innermost for node in nodes]
        passed = [node for node, passes in zip(nodes, is_passed) if passes] + [running] * outline.has_while
        if not passed:
            return None

        key = closed, tuple(None if passes else node for node, passes in zip(nodes, is_passed))
        if key not in self._built:
            procedure = Procedure(self._graph.innermost(filter(None, key[1])), [node.kind for node in passed])
            parameters, size = iter(procedure.parameters), len(self._graph)
            own = unflatten([node or next(parameters) for node in key[1]], args)
            own = [given if flatten([x]) == flatten([given]) else x for given, x in zip(args, own)]  # a table has an id
            results = body(procedure, next(parameters, running), own)
            computed = dict.fromkeys(x for x in flatten(results) if x.region is procedure and x.op != "parameter")
            length = len(self._graph) - size if outline.has_while else len(procedure.nodes)
            saving = (self._calls[jaxpr] - 1) * length
            if saving < _LEAST_SAVING or length < _NODES_A_VALUE * (len(passed) + len(computed)):
                del self._calls[jaxpr]
                return None
            self._built[key] = _Built(procedure, results, {node: procedure.returns(node) for node in computed})
        return self._invoked(self._built[key], passed)

    def _invoked(self, built: _Built, arguments: Sequence[Node]) -> Arrays:
        graph = self._graph
        memory = graph.node("call", (graph.table(arguments),), "memory", built.procedure)
        outside = dict(zip(built.procedure.parameters, arguments))
        outside |= {node: graph.fetch(memory, node.kind, position) for node, position in built.positions.items()}
        return unflatten([outside.get(node, node) for node in flatten(built.results)], built.results)
