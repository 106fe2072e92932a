"""A jaxpr as one graph, in which an expression that is written twice is one node."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ...jaxprs import CALLS, called, expansion, interpreted
from ..exprel import is_exprel
from ..switch_forms import other_form

# These are zero at one point and nearly linear beside it, though no difference is to be seen in them.
THROUGH_ZERO = frozenset(
    ("expm1", "log", "log1p", "sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf")
)
FUNCTIONS = THROUGH_ZERO | {"exp", "exp2", "exprel", "pow", "sqrt", "rsqrt", "cbrt", "cos", "cosh", "logistic", "erfc"}
PRODUCTS = frozenset(("mul", "div", "neg", "integer_pow", "square"))
ELEMENTWISE = FUNCTIONS | PRODUCTS | {"add", "sub", "abs", "max", "min", "select_n", "convert_element_type", "copy"}
# A test that |x| is under a number this small is there to keep a formula from 0/0, as one that x is zero is.
NARROW = 1e-5


@dataclass(eq=False)
class Term:
    """One result of an equation, or else an argument or a constant."""

    number: int  # it is greater than those of its operands
    name: str  # of the primitive, or "argument" or "constant"
    shape: tuple[int, ...]
    is_float: bool
    operands: tuple[Term, ...] = ()
    equation: JaxprEqn | None = None
    position: int = 0  # among the equation's results
    constant: Any = None
    # For a result of a loop or of a call that stays whole: the nodes inside it that may give that result.
    inner: tuple[Term, ...] = ()
    is_inner: bool = False
    sources: int = 0  # a bit for itself and for each node that moves it smoothly

    def follows(self, other: Term) -> bool:
        return bool(self.sources >> other.number & 1)


def upstream(nodes: Iterable[Term], first: int = 0, inner: bool = False) -> list[Term]:
    """The nodes and all that they need, from the number `first` on, in the order of evaluation."""
    found, waiting = set[Term](), list(nodes)
    while waiting:
        node = waiting.pop()
        if node not in found and node.number >= first:
            found.add(node)
            waiting += node.operands + (node.inner if inner else ())
    return sorted(found, key=lambda node: node.number)


def path(start: Term, ends: Iterable[Term]) -> list[Term]:
    """The nodes through which `start` moves the ends."""
    return [node for node in upstream(ends, start.number + 1, inner=True) if node.follows(start)]


def comparison(select: Term) -> Term:
    """The comparison by which it chooses."""
    test = select.operands[0]
    while test.name in ("broadcast_in_dim", "convert_element_type") and not test.operands[0].is_float:
        test = test.operands[0]
    return test


def usual_case(node: Term) -> int | None:
    """If it is a *guard*, which chooses another formula at one point only: the operand that it takes elsewhere."""
    if (
        node.name != "select_n"
        or len(node.operands) != 3
        or not (test := comparison(node)).operands
        or not test.operands[0].is_float
    ):
        return None
    if test.name in ("lt", "le", "gt", "ge"):
        size, limit = test.operands
        if size.name != "abs" or limit.name != "constant" or limit.shape or not np.asarray(limit.constant) <= NARROW:
            return None
    return dict(eq=1, lt=1, le=1, ne=2, gt=2, ge=2).get(test.name)


class Formula:
    """The body of a loop is there for one trip, as inner nodes, which are only looked at and never evaluated."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self._count, self._depth = 0, 0
        self._known: dict[Hashable, list[Term]] = {}
        self.arguments = [self._node("argument", aval) for aval in closed.in_avals]
        self.results: list[Term] = self._call(closed, self.arguments)
        self.nodes = upstream(self.results, inner=True)

    def _node(self, name: str, aval: Any, **fields: Any) -> Term:
        dtype = getattr(aval, "dtype", bool)
        is_float = jnp.issubdtype(dtype, jnp.floating)
        node = Term(self._count, name, getattr(aval, "shape", ()), is_float, is_inner=self._depth > 0, **fields)
        self._count += 1
        if is_float and name != "constant":
            node.sources = 1 << node.number
            for operand in node.operands + node.inner:
                node.sources |= operand.sources
        return node

    def _constant(self, value: Any) -> Term:
        aval = jax.typeof(value)
        if isinstance(value, jax.core.Tracer) or not jnp.issubdtype(aval.dtype, jnp.number):
            return self._node("unknown", aval, constant=value)
        key = (str(aval.dtype), np.asarray(value).item()) if not aval.shape else id(value)
        if key not in self._known:
            self._known[key] = [self._node("constant", aval, constant=value)]
            self._known[key][0].is_inner = False
        return self._known[key][0]

    def _call(self, closed: ClosedJaxpr, operands: Iterable[Term]) -> list[Term]:
        return interpreted(closed, list(operands), self._equation, self._constant)

    def _equation(self, equation: JaxprEqn, operands: list[Term]) -> list[Term]:
        name = equation.primitive.name
        if name == "jit":
            return self._call(called(equation), operands)
        if (expanded := expansion(equation)) is not None:
            return self._call(expanded, operands)
        if name == "cond" and (as_choice := other_form(equation, [])):
            return self._call(jax.make_jaxpr(as_choice)(*(x.aval for x in equation.invars)), operands)
        negated = next((i for i, x in enumerate(operands) if x.name == "neg"), None)
        if name in ("mul", "div") and negated is not None:  # so that −a·P is seen to hold a·P
            plain = [x.operands[0] if i == negated else x for i, x in enumerate(operands)]
            return self._equation(equation.replace(primitive=jax.lax.neg_p, params={}), self._equation(equation, plain))

        numbers = [x.number for x in operands]
        settings = tuple((key, x if isinstance(x, Hashable) else id(x)) for key, x in equation.params.items())
        key = equation.primitive, *(sorted(numbers) if name in ("add", "mul") else numbers), settings, self._depth
        if key not in self._known:
            name = "exprel" if is_exprel(equation) else name
            bodies = self._bodies(name, equation, operands)
            self._known[key] = [
                self._opened(
                    self._node(
                        name,
                        variable.aval,
                        operands=tuple(operands),
                        equation=equation,
                        position=i,
                        inner=tuple(body[i] for body in bodies),
                    )
                )
                for i, variable in enumerate(equation.outvars)
            ]
        return self._known[key]

    def _bodies(self, name: str, equation: JaxprEqn, operands: list[Term]) -> list[list[Term]]:
        """The results of each jaxpr that the equation may run."""
        parameters, bodies = equation.params, []
        self._depth += 1
        if name in CALLS:
            bodies = [self._call(called(equation), operands)]
        if name == "while":
            bodies = [self._call(parameters["body_jaxpr"], operands[parameters["cond_nconsts"] :])]
        if name == "scan":
            bodies = [self._call(parameters["jaxpr"], operands)]
        self._depth -= 1
        return bodies

    def _opened(self, node: Term) -> Term:
        """A guard's usual case, without the guards that it has on the same test, as in where(x == 0, 1, x).

        That changes no value, since the case is not taken where they act. But its 0/0 can then be seen, and mended.
        """
        usual = usual_case(node)
        if usual is None or node.equation is None:
            return node
        test, opened = comparison(node), dict[Term, Term]()
        for each in upstream([node.operands[usual]], test.number):
            if each.name == "select_n" and comparison(each) is test:
                opened[each] = opened.get(each.operands[usual], each.operands[usual])
            elif each.equation and each.name in ELEMENTWISE and opened.keys() & set(each.operands):
                (opened[each],) = self._equation(each.equation, [opened.get(x, x) for x in each.operands])
        if node.operands[usual] not in opened:
            return node
        return self._equation(node.equation, [opened[x] if i == usual else x for i, x in enumerate(node.operands)])[0]
