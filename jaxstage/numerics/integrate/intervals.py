"""Interval arithmetic on a jaxpr: bounds on every value, for arguments that range over intervals (Moore 1966).

A value that does not range is a plain array. Results are widened by their rounding error, so that a width also says
how much of a change is mere noise.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from ...jaxprs import CALLS, LOOPS, MOVES, Interpreter, JaxprLoop, applied, called, holds_still, interpreted, is_float
from ...model.switch_forms import is_opaque
from ..arrays import Array
from ..trees import TINY, clamped, larger, smaller

_ROUNDING = 2.0**-52
# Bounds are kept finite, so that no product of them is NaN.
_HUGE = 1 / TINY


class Interval(NamedTuple):
    low: Array
    high: Array

    @property
    def width(self) -> Array:
        return self.high - self.low


Ends = tuple[Array, Array]


def widened(low: Array, high: Array) -> Interval:
    """The interval widened at each end by ε·|x|. A NaN is kept, so that it decides nothing."""
    low, high = (smaller(_HUGE, larger(-_HUGE, x)) for x in (low, high))
    return Interval(low - (_ROUNDING * jnp.abs(low) + TINY), high + (_ROUNDING * jnp.abs(high) + TINY))


def _ends(x: Any) -> tuple[Any, ...]:
    return (x.low, x.high) if isinstance(x, Interval) else (x,)


def _hull(values: Sequence[Array]) -> Ends:
    return reduce(jnp.minimum, values), reduce(jnp.maximum, values)


def _at_corners(equation: JaxprEqn, operands: list[Any]) -> Ends:
    """Right for a function that is monotone in each operand."""
    return _hull([applied(equation, corner)[0] for corner in product(*map(_ends, operands))])


def _at_both_ends(equation: JaxprEqn, operands: list[Any]) -> list[Ends]:
    """Right for a function that rises with all its operands, as one that only rearranges them does."""
    lows, highs = (applied(equation, [_ends(x)[side] for x in operands]) for side in (0, -1))
    return [_hull(pair) for pair in zip(lows, highs)]


def _even(equation: JaxprEqn, operands: list[Any]) -> Ends:
    """For a function that is monotone on either side of zero."""
    x = operands[0]
    points = x.low, x.high, clamped(0.0, x.low, x.high).astype(x.low.dtype)
    return _hull([applied(equation, [point] * len(operands))[0] for point in points])


def _quotient(equation: JaxprEqn, operands: list[Any]) -> Ends:
    """A pole is unbounded. Of 0/0 nothing is known, and a model may rest there."""
    above, below = ((_ends(x)[0] <= 0) & (_ends(x)[-1] >= 0) for x in operands)
    far, (low, high) = jnp.where(above, jnp.nan, _HUGE), _at_corners(equation, operands)
    return jnp.where(below, -far, low), jnp.where(below, far, high)


def _product(equation: JaxprEqn, operands: list[Any]) -> Ends:
    return (_even if operands[0] is operands[1] else _at_corners)(equation, operands)


def _power(equation: JaxprEqn, operands: list[Any]) -> Ends:
    """A base may be negative if the exponent is whole. Otherwise it is negative only by overestimation."""
    base, exponent = operands
    if not isinstance(base, Interval):
        return _at_corners(equation, operands)
    nearest_zero = clamped(0.0, base.low, base.high).astype(base.low.dtype)
    values = [applied(equation, pair)[0] for pair in product((base.low, base.high, nearest_zero), _ends(exponent))]
    return reduce(jnp.fmin, values), reduce(jnp.fmax, values)


def _sinusoid(equation: JaxprEqn, operands: list[Any]) -> Ends:
    (x,) = operands
    crest = math.pi / 2 if equation.primitive.name == "sin" else 0.0

    def passes(phase: float) -> Array:
        return jnp.floor((x.low - phase) / math.tau) < jnp.floor((x.high - phase) / math.tau)

    low, high = _at_corners(equation, operands)
    return jnp.where(passes(crest + math.pi), -1, low), jnp.where(passes(crest), 1, high)


def _contraction(equation: JaxprEqn, operands: list[Any]) -> Ends:
    """A matrix product in midpoint–radius form: the radius is (|A| + r_A)(|B| + r_B) − |A||B|, plus rounding."""
    midpoints = [(_ends(x)[0] + _ends(x)[-1]) / 2 if isinstance(x, Interval) else x for x in operands]
    sizes = [jnp.abs(x) for x in midpoints]
    outer_sizes = [size + x.width / 2 if isinstance(x, Interval) else size for x, size in zip(operands, sizes)]
    (midpoint,), (size,), (outer_size,) = (applied(equation, xs) for xs in (midpoints, sizes, outer_sizes))
    radius = outer_size - size + _ROUNDING * outer_size
    return midpoint - radius, midpoint + radius


_RULES: dict[str, Callable[[JaxprEqn, list[Any]], Ends]] = {
    **dict.fromkeys(("sub", "atan2", "igamma", "igammac"), _at_corners),
    **dict.fromkeys(("abs", "square", "integer_pow", "cosh"), _even),
    **dict.fromkeys(("sin", "cos"), _sinusoid),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "dot_general": _contraction,
}


class Bounds(Interpreter):
    """A function with no rule here is taken to be monotone, as nearly all the others are."""

    def __init__(self) -> None:
        self._ranging: set[Any] = set()  # the variables that a loop carries as intervals

    def noticed(self, equation: JaxprEqn, operands: list[Any], result: Interval) -> None:
        """A hook, called with each result that is an interval."""

    def loop(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        def spread(inner: JaxprEqn, ranging: list[bool]) -> list[bool]:
            if inner.primitive.name in LOOPS:
                return JaxprLoop.of(inner, ranging).fixed_point(call, or_)
            return [any(ranging) and not holds_still(inner)] * len(inner.outvars)

        def call(closed: Any, ranging: list[bool]) -> list[bool]:
            return interpreted(closed, ranging, spread, lambda _: False)

        loop = JaxprLoop.of(equation, [isinstance(x, Interval) for x in operands])
        carried = zip(loop.body.jaxpr.invars[len(loop.constants) :], loop.fixed_point(call, or_), loop.carry)
        self._ranging.update(variable for variable, ranges, _ in carried if ranges and is_float(variable))
        return super().loop(equation, operands)

    def carried(self, value: Any, variable: Any) -> Any:
        low, high = (jnp.asarray(_ends(value)[side], variable.aval.dtype) for side in (0, -1))
        return Interval(low, high) if variable in self._ranging else low

    def rule(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, lows = equation.primitive.name, [_ends(x)[0] for x in operands]
        if not any(isinstance(x, Interval) for x in operands) or holds_still(equation) or "callback" in name:
            return applied(equation, lows)
        if name in LOOPS:
            return self.loop(equation, operands)
        if name in CALLS and not is_opaque(equation):
            return self.call(called(equation), operands)
        all_ends = [_RULES[name](equation, operands)] if name in _RULES else _at_both_ends(equation, operands)
        results: list[Any] = []
        for low, high in all_ends:
            if not jnp.issubdtype(low.dtype, jnp.floating):
                results.append(low)
                continue
            results.append(Interval(low, high) if name in MOVES else widened(low, high))
            self.noticed(equation, operands, results[-1])
        return results
