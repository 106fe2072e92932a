"""The rarer functions, and the rare cases of the common ones. Each is written once in a module, and called.

A GPU has no C library, and the libraries of different systems round differently. These are good to a few ulp.
"""

import inspect
import math
import sys
from collections.abc import Callable

from .elementary import (
    HALF_PI_PARTS,
    LN2_HIGH,
    LN2_LOW,
    bits,
    clamp,
    cos,
    exact_product,
    exp,
    expm1,
    fma,
    log,
    log1p,
    polynomial,
    short_remainder,
    sin,
    sine_in_quadrant,
    split,
)
from .graph import Graph, Loop, Node

_FUNCTIONS: dict[str, Callable[..., Node]] = {}
# Past this argument, 1 is lost beside x²; and past the second, exp(-x) beside exp(x).
_HUGE, _ONE_EXPONENTIAL = 1e9, 20
# Long division takes so many bits at a time, which leaves a few of a float's 53 to spare.
_DIGIT_BITS = 48
# 2/π to so many of those digits reduces an angle of 2^1024, with over a hundred bits left.
_ANGLE_DIGITS = 24
_EXPONENT_FIELD = 0x7FF << 52


def graph_of(name: str) -> tuple[int, Node]:
    """The number of a function's operands, and its result in a graph of its own."""
    function, graph = _FUNCTIONS[name], Graph(sys.maxsize, reciprocals=False)
    operands = [graph.node("operand", (), "float", i) for i in range(len(inspect.signature(function).parameters))]
    return len(operands), function(*operands)


def called(function: Callable[..., Node]) -> Callable[..., Node]:
    """Makes a function one that `elementary.special` can call by its name."""
    _FUNCTIONS[function.__name__] = function
    return function


def _equals(x: Node, y: Node | float) -> Node:
    return x.apply("eq", y)


def is_whole(x: Node) -> Node:
    return _equals(x.apply("floor"), x)


def _nan_with(x: Node, y: Node, otherwise: Node) -> Node:
    return (_equals(x, x) & _equals(y, y)).select(otherwise, math.nan)


# Rare cases


@called
def power_at_edges(x: Node, y: Node, magnitude: Node) -> Node:
    """x^y as C defines it for zeros, infinities and negative x. `magnitude` is |x|^y, if neither is such an edge."""
    size = abs(x)
    is_limit = _equals(size, 0) | _equals(size, math.inf) | _equals(abs(y), math.inf)
    limit = _equals(size, 1).select(1, _equals(size > 1, y > 0).select(math.inf, 0))
    is_real = (x > 0) | is_whole(y)
    value = is_limit.select(limit, is_real.select(magnitude, math.nan))
    is_odd = is_whole(y) & ~is_whole(y * 0.5)
    value = is_odd.select(value.apply("copysign", x), value)
    return (_equals(y, 0) | _equals(x, 1)).select(1, _nan_with(x, y, value))


def _two_over_pi() -> tuple[float, ...]:
    """Its digits, each as a fraction of the place before it. π comes from Machin's formula, in whole numbers."""
    places = _DIGIT_BITS * (_ANGLE_DIGITS + 1)  # with one to take the rounding

    def arccot(n: int) -> int:
        terms = math.ceil(places / math.log2(n * n))
        return sum((-1) ** k * ((1 << places) // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(terms))

    fraction, base = (2 << 2 * places) // (16 * arccot(5) - 4 * arccot(239)), 2**_DIGIT_BITS
    return tuple((fraction >> places - _DIGIT_BITS * k) % base / base for k in range(1, _ANGLE_DIGITS + 1))


@called
def far_sine(x: Node, quarter_turns: Node) -> Node:
    """sin(x + quarter_turns · π/2) for any x, by Payne and Hanek's reduction: x · 2/π, exactly, modulo 4."""
    graph = x.graph
    loop = Loop(graph.root, [x, quarter_turns, x.like(0)], graph.index(_ANGLE_DIGITS))
    loop.is_brief = True
    scaled, high, low = loop.carried
    for part in exact_product(scaled, graph.node("lookup", (loop.counter,), "float", _two_over_pi())):
        term = fma((part * 0.25).apply("roundeven"), -4, part)
        total = high + term
        added = total - high
        high, low = total, low + ((high - (total - added)) + (term - added))
    _, high, low = loop.close([scaled * 2.0**-_DIGIT_BITS, high, low])
    quadrant = high.apply("roundeven")
    rest, (half_pi, half_pi_low, _) = high - quadrant, HALF_PI_PARTS
    angle = fma(rest, half_pi, fma(low, half_pi, rest * half_pi_low))
    return sine_in_quadrant(angle, quadrant.cast("to_int", "int"))


@called
def long_remainder(size: Node, divisor: Node) -> Node:
    """By long division: each step divides by the divisor times a power of two that keeps the quotient short."""
    is_defined = (size < math.inf) & (divisor > 0)
    loop = Loop(size.graph.root, [is_defined & (size >= divisor), size], None)
    loop.is_brief = True
    unfinished, rest = loop.carried
    leading_bit = (bits(rest) & _EXPONENT_FIELD).cast("bitcast", "float")
    scaled = (split(divisor)[1] + 1) * (leading_bit * 2.0**-_DIGIT_BITS)
    rest = unfinished.select(short_remainder(rest, scaled.apply("max", divisor)), rest)
    return is_defined.select(loop.close([unfinished & (rest >= divisor), rest])[1], math.nan)


# Angles


@called
def tan(x: Node) -> Node:
    return sin(x) / cos(x)


@called
def atan2(y: Node, x: Node) -> Node:
    """Taylor's series, about the nearest multiple of π/4."""
    is_steep = abs(y) > abs(x)
    low, high = is_steep.select(abs(x), abs(y)), is_steep.select(abs(y), abs(x))
    slope = _equals(high, 0).select(0, _equals(low, high).select(1, low / high))
    is_diagonal = slope > math.tan(math.pi / 8)
    r = is_diagonal.select((slope - 1) / (slope + 1), slope)
    angle = fma(r * r * r, polynomial(r * r, [(-1) ** n / (2 * n + 1) for n in range(1, 22)]), r)
    half_pi, half_pi_low, _ = HALF_PI_PARTS
    angle = is_diagonal.select(angle + half_pi_low / 2 + half_pi / 2, angle)
    angle = is_steep.select(half_pi - (angle - half_pi_low), angle)
    angle = (bits(x) < 0).select(2 * half_pi - (angle - 2 * half_pi_low), angle)
    return _nan_with(x, y, angle.apply("copysign", y))


@called
def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


@called
def asin(x: Node) -> Node:
    return atan2(x, fma(-x, x, 1).apply("sqrt"))


@called
def acos(x: Node) -> Node:
    return atan2(fma(-x, x, 1).apply("sqrt"), x)


# Exponentials and their inverses


def _half_exp(x: Node) -> Node:
    """exp(x) / 2, which is finite a little further than exp is."""
    root = exp(x * 0.5)
    return root * 0.5 * root


@called
def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return (
        (abs(x) < _ONE_EXPONENTIAL).select((grown + grown / (grown + 1)) * 0.5, _half_exp(abs(x))).apply("copysign", x)
    )


@called
def cosh(x: Node) -> Node:
    grown = exp(abs(x))
    return (abs(x) < _ONE_EXPONENTIAL).select((grown + 1 / grown) * 0.5, _half_exp(abs(x)))


@called
def asinh(x: Node) -> Node:
    size, square = abs(x), x * x
    usual = log1p(size + square / (1 + (1 + square).apply("sqrt")))
    return (size > _HUGE).select(log(size) + LN2_HIGH, usual).apply("copysign", x)


@called
def acosh(x: Node) -> Node:
    excess = x - 1
    usual = log1p(excess + (excess * (excess + 2)).apply("sqrt"))
    return (x < 1).select(math.nan, (x > _HUGE).select(log(x) + LN2_HIGH, usual))


@called
def atanh(x: Node) -> Node:
    return (log1p(2 * abs(x) / (1 - abs(x))) * 0.5).apply("copysign", x)


@called
def exp2(x: Node) -> Node:
    x = clamp(x, -1100, 1100)  # past which it is zero or infinite
    high, low = exact_product(x, LN2_HIGH)
    return exp(high, fma(x, LN2_LOW, low))


@called
def cbrt(x: Node) -> Node:
    """One step of Newton's method mends the bits that the logarithm loses."""
    size = abs(x)
    root = exp(log(size) / 3)
    mended = root + (size / (root * root) - root) / 3
    return ((size > 0) & (size < math.inf)).select(mended, size).apply("copysign", x)


@called
def nextafter(x: Node, toward: Node) -> Node:
    is_outward = _equals(toward > x, x > 0)
    stepped = (bits(x) + is_outward.select(x.graph.constant(1, "int"), -1)).cast("bitcast", "float")
    stepped = _equals(x, 0).select(x.like(math.ulp(0.0)).apply("copysign", toward), stepped)
    return _nan_with(x, toward, _equals(x, toward).select(toward, stepped))


# The error function

_ERF_SERIES_LIMIT = 0.75  # up to here erfc is over 1/4, so that 1 - erf loses two bits at most
_ERFC_VANISHES = 28
# With this step the trapezoidal rule is out by exp(-π² / h²), or 7e-18. Its terms are as small from the 13th on.
_STEP, _NODES = 0.5, 13


def _erf_near_zero(x: Node) -> Node:
    terms = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(16)]
    return x * fma(x * x, polynomial(x * x, terms[1:]), terms[0])


def _erfc_of_positive(x: Node) -> Node:
    """The trapezoidal rule for (x/π) exp(-x²) ∫ exp(-t²) / (t² + x²) dt, less the residue of the poles at ±ix."""
    x = clamp(x, 0, _ERFC_VANISHES)
    square, square_low = exact_product(x, x)
    total = x.like(0)
    for n in reversed(range(_NODES)):
        node = (n * _STEP) ** 2
        total = total + (2 if n else 1) * math.exp(-node) / (square + node)
    residue = (x < math.pi / _STEP).select(2 / expm1(x * (2 * math.pi / _STEP)), 0)
    return x * total * (_STEP / math.pi) * exp(-square, -square_low) - residue


@called
def erf(x: Node) -> Node:
    tail = (1 - _erfc_of_positive(abs(x))).apply("copysign", x)
    return (abs(x) < _ERF_SERIES_LIMIT).select(_erf_near_zero(x), tail)


@called
def erfc(x: Node) -> Node:
    tail = _erfc_of_positive(abs(x))
    return (abs(x) < _ERF_SERIES_LIMIT).select(1 - _erf_near_zero(x), (x < 0).select(2 - tail, tail))
