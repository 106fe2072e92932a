"""Tells a loop that solves an equation from one whose comparisons are thresholds of the model's.

An iteration compares its iterates, and so has a staircase of jumps. They are all under its tolerance, and its limit is
smooth, so they are not switches to be located.
"""

from enum import Enum, auto
from typing import Any

from jax.extend.core import JaxprEqn

from ..jaxprs import CALLS, JaxprLoop, called, interpreted, is_float

_COMPARISONS = frozenset(("lt", "le", "gt", "ge", "sign"))
# What a value depends on: the place of each float in the carry that it is computed from, and these.
_MOVES = "moves"  # with the time or the states, continuously
_DECIDED = "decided"  # by a comparison of a value that moves
_MAGNITUDE = "magnitude"  # the size of an iterate's residual, which is what an iteration tests

Facts = frozenset[Any]


class Convergence(Enum):
    NONE = auto()
    RESIDUAL = auto()  # it runs until a residual is small, as Newton's method does
    BISECTION = auto()  # it narrows a bracket, whose ends move only by jumps


def convergence(equation: JaxprEqn, moving: list[bool]) -> Convergence:
    """Of a loop, given which of its operands move."""
    loop = JaxprLoop.of(equation, [frozenset([_MOVES] if moves else []) for moves in moving])
    variables = JaxprLoop.of(equation, equation.invars).carry
    loop = loop._replace(carry=[x | {i} if is_float(v) else x for i, (x, v) in enumerate(zip(loop.carry, variables))])
    compared: list[Facts] = []

    def rule(inner: JaxprEqn, operands: list[Facts]) -> list[Facts]:
        name, facts = inner.primitive.name, frozenset().union(*operands)
        if name in CALLS:
            return call(called(inner), operands)
        if name in _COMPARISONS and _MOVES in facts:
            compared.append(facts)
            facts = facts & {_MAGNITUDE} | {_DECIDED}
        is_square = name in ("square", "integer_pow") or (name == "mul" and inner.invars[0] is inner.invars[1])
        if (name == "abs" or is_square) and _MOVES in facts and any(isinstance(fact, int) for fact in facts):
            facts |= {_MAGNITUDE}
        return [facts] * len(inner.outvars)

    def call(closed: Any, arguments: list[Facts]) -> list[Facts]:
        return interpreted(closed, arguments, rule, lambda _: frozenset())

    carry = loop.fixed_point(call, frozenset.union)[: len(variables)]
    ends = {i for i, facts in enumerate(carry) if i in facts and _DECIDED in facts and _MOVES not in facts}
    if any(len(ends & facts) > 1 for facts in compared):
        return Convergence.BISECTION
    tests_residual = loop.test is not None and _MAGNITUDE in call(loop.test, [*loop.test_constants, *carry])[0]
    return Convergence.RESIDUAL if tests_residual else Convergence.NONE
