"""Interval arithmetic on a jaxpr: bounds on every value, for arguments that range over intervals (Moore 1966).

A value that does not range is a plain array. Results are widened by their rounding error, so that a width also says
how much of a change is mere noise.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ...jaxprs import CALLS, MOVES, applied, called, interpreted
from ...model.switch_forms import holds_still
from ...model.switches import is_linear
from ..trees import TINY, clamped, larger, smaller

_ROUNDING = 2.0**-52
# Bounds are kept finite, so that no product of them is NaN.
_HUGE = 1 / TINY
# A wave of an affine argument counts as of this degree: over a radian or so it is much like a parabola.
_WAVE_DEGREE = 2


class Interval(NamedTuple):
    low: jax.Array
    high: jax.Array
    degree: float = 1  # as a polynomial in the arguments that range; infinite if it is none

    @property
    def width(self) -> jax.Array:
        return self.high - self.low


Ends = tuple[jax.Array, jax.Array]
# Is told of each operation that is not linear: its name, its operands that range, and its result.
Listener = Callable[[str, list[Interval], Interval], None]


def widened(low: jax.Array, high: jax.Array, degree: float = 1) -> Interval:
    """By a rounding error. A NaN is kept, so that it decides nothing."""
    low, high = (smaller(_HUGE, larger(-_HUGE, x)) for x in (low, high))
    return Interval(low - (_ROUNDING * jnp.abs(low) + TINY), high + (_ROUNDING * jnp.abs(high) + TINY), degree)


def _ends(x: Any) -> tuple[Any, ...]:
    return (x.low, x.high) if isinstance(x, Interval) else (x,)


def _hull(values: Sequence[jax.Array]) -> Ends:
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
    places = x.low, x.high, clamped(0.0, x.low, x.high).astype(x.low.dtype)
    return _hull([applied(equation, [place] * len(operands))[0] for place in places])


def _unbounded_if(has_pole: jax.Array, ends: Ends) -> Ends:
    return jnp.where(has_pole, -_HUGE, ends[0]), jnp.where(has_pole, _HUGE, ends[1])


def _quotient(equation: JaxprEqn, operands: list[Any]) -> Ends:
    divisor = _ends(operands[1])
    return _unbounded_if((divisor[0] < 0) & (divisor[-1] > 0), _at_corners(equation, operands))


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


def _wave(equation: JaxprEqn, operands: list[Any]) -> Ends:
    (x,) = operands
    crest = math.pi / 2 if equation.primitive.name == "sin" else 0.0

    def passes(phase: float) -> jax.Array:
        return jnp.floor((x.low - phase) / math.tau) < jnp.floor((x.high - phase) / math.tau)

    low, high = _at_corners(equation, operands)
    return jnp.where(passes(crest + math.pi), -1, low), jnp.where(passes(crest), 1, high)


def _contraction(equation: JaxprEqn, operands: list[Any]) -> Ends:
    """A matrix product, by midpoints and radii."""
    middles = [(_ends(x)[0] + _ends(x)[-1]) / 2 if isinstance(x, Interval) else x for x in operands]
    sizes = [jnp.abs(x) for x in middles]
    reaches = [size + x.width / 2 if isinstance(x, Interval) else size for x, size in zip(operands, sizes)]
    (middle,), (size,), (reach,) = (applied(equation, xs) for xs in (middles, sizes, reaches))
    radius = reach - size + _ROUNDING * reach
    return middle - radius, middle + radius


_RULES: dict[str, Callable[[JaxprEqn, list[Any]], Ends]] = {
    **dict.fromkeys(("sub", "atan2"), _at_corners),
    **dict.fromkeys(("abs", "square", "integer_pow", "cosh"), _even),
    **dict.fromkeys(("sin", "cos"), _wave),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "dot_general": _contraction,
}


def _degree(equation: JaxprEqn, ranging: list[Interval], linear: bool) -> float:
    name, highest = equation.primitive.name, max(x.degree for x in ranging)
    if linear:
        return highest
    if name in ("mul", "dot_general"):
        return sum(x.degree for x in ranging)
    if name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        return highest * equation.params.get("y", 2)
    return _WAVE_DEGREE if name in ("sin", "cos") and highest == 1 else math.inf


def bounded(closed: ClosedJaxpr, arguments: Sequence[Any], listener: Listener) -> list[Any]:
    """The jaxpr's results. A function with no rule here is taken to be monotone, as nearly all the others are."""

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, ranging = equation.primitive.name, [x for x in operands if isinstance(x, Interval)]
        if not ranging or holds_still(equation):
            return applied(equation, [_ends(x)[0] for x in operands])
        if name in CALLS:
            return bounded(called(equation), operands, listener)
        linear = is_linear(name, [isinstance(x, Interval) for x in operands])
        degree = _degree(equation, ranging, linear)
        all_ends = [_RULES[name](equation, operands)] if name in _RULES else _at_both_ends(equation, operands)
        results: list[Any] = []
        for low, high in all_ends:
            if not jnp.issubdtype(low.dtype, jnp.floating):
                results.append(low)
                continue
            results.append(Interval(low, high, degree) if name in MOVES else widened(low, high, degree))
            if not linear:
                listener(name, ranging, results[-1])
        return results

    return interpreted(closed, arguments, rule)
