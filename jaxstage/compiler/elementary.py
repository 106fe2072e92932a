"""Vector exp, log, pow, tanh, sin and cos, good to a few ulp. LLVM would split its own into scalar calls."""

import math
from collections.abc import Sequence

from numpy.polynomial import Chebyshev, Polynomial

from .graph import Node

LN2_HIGH, LN2_LOW = math.log(2), 2.3190468138462996e-17
HALF_PI_PARTS = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
TWO_THIRDS_LOW = 3.700743415417188e-17
ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, and leaves that integer in the low bits
# Taylor's series of (exp(r) - 1 - r) / r², with its last terms folded into the others by Chebyshev economisation.
_FOLDED = Polynomial([0] * 10 + [1 / math.factorial(n) for n in range(12, 16)]).convert((-0.347, 0.347), Chebyshev)
_EXP_SERIES = [
    1 / math.factorial(n) + float(x) for n, x in enumerate(_FOLDED.truncate(10).convert(kind=Polynomial).coef, 2)
]
# Beyond these exp is zero or infinite. expm1 has the same limits, so that the two of one argument share their work.
_EXP_RANGE = (-708.5, 710)
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# Up to this angle, three parts of π/2 reduce it with an error far under an ulp of the result.
_NEAR_ANGLE = 1e9
# Up to this quotient, its floor is wrong by one at most.
_SHORT_QUOTIENT = 2.0**50


def special(name: str, *args: Node) -> Node:
    """A function of `special.py` or `gamma.py`, whose code stands once in a module however often it is used."""
    return args[0].graph.node("special", args, "float", name)


def rarely(rare: Node, usual: Node, name: str, *args: Node) -> Node:
    """That function's value where a rare condition holds. It is not called unless some lane needs it."""
    return usual.graph.node("special_where", (rare, usual, *args), "float", name)


def fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.apply("fma", b, c)


def bits(x: Node) -> Node:
    return x.cast("bitcast", "int")


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        unpaired = terms[len(terms) // 2 * 2 :]
        terms, x = [fma(high, x, low) for low, high in zip(terms[::2], terms[1::2])] + unpaired, x * x
    return terms[0]


def clamp(x: Node, low: float, high: float) -> Node:
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _reduced_expm1(x: Node, correction: Node | None = None) -> tuple[Node, Node]:
    """The power of two h and the small p with exp(x + correction) = 2 h (1 + p). 2 h itself may overflow."""
    rounder = ROUNDER + 1022  # so that the low bits are h's biased exponent
    shifted = fma(x, 1 / LN2_HIGH, rounder)
    k = shifted - rounder
    r = fma(k, -LN2_LOW, fma(k, -LN2_HIGH, x))
    if correction is not None:
        r = r + correction
    return (bits(shifted) << 52).cast("bitcast", "float"), fma(r * r, polynomial(r, _EXP_SERIES), r)


def exp(x: Node, correction: Node | None = None) -> Node:
    """A result under 3e-308 is zero, much as XLA flushes subnormal numbers."""
    half, p = _reduced_expm1(clamp(x, *_EXP_RANGE), correction)
    return fma(p, half, half) * 2


def expm1(x: Node) -> Node:
    half, p = _reduced_expm1(clamp(x, *_EXP_RANGE))
    return (fma(p, half, half - 0.5) * 2).apply("copysign", x)  # for the sign of a zero


def exp_remainder(x: Node) -> Node:
    """exp(x) - 1 - x."""
    return (abs(x) < LN2_HIGH / 2).select(x * x * polynomial(x, _EXP_SERIES), expm1(x) - x)


def tanh(x: Node) -> Node:
    grown = expm1(clamp(abs(x), 0, 20) * 2)
    return (grown / (grown + 2)).apply("copysign", x)


def split(x: Node) -> tuple[Node, Node]:
    """The exponent e and the f in (-0.3, 0.42) with x = 2^e (1 + f)."""
    subnormal = x < 2.0**-1022
    pattern = bits(subnormal.select(x * 2.0**54, x))
    exponent = (pattern - SQRT_HALF_BITS) >> 52
    mantissa = (pattern - (exponent << 52)).cast("bitcast", "float")
    as_float = (exponent + bits(x.like(ROUNDER))).cast("bitcast", "float") - ROUNDER
    return subnormal.select(as_float - 54, as_float), mantissa - 1


def _with_log_edges(x: Node, usual: Node) -> Node:
    edge = x.apply("eq", 0).select(-math.inf, (x > 0).select(x, math.nan))
    return ((x > 0) & (x < math.inf)).select(usual, edge)


def log(x: Node) -> Node:
    e, f = split(x)
    s = f / (f + 2)  # log(1 + f) = 2 atanh(s)
    tail = s * s * polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    return _with_log_edges(x, fma(e, LN2_HIGH, fma(s, tail - f, e * LN2_LOW) + f))


def log1p(x: Node) -> Node:
    u = x + 1
    lost = ((u > 0) & (u < math.inf)).select((x - (u - 1)) / u, 0)
    return u.apply("eq", 1).select(x, log(u) + lost)


def exact_product(a: Node, b: Node | float) -> tuple[Node, Node]:
    """The rounded product, and what the rounding lost."""
    high = fma(a, b, -0.0)  # an fma, so that it is not itself fused into an addition
    return high, fma(a, b, -high)


def exact_sum(large: Node, small: Node) -> tuple[Node, Node]:
    high = large + small
    return high, small - (high - large)


def long_log(x: Node) -> tuple[Node, Node]:
    """log(x) as the sum of two floats: pow multiplies its error by up to 700."""
    e, f = split(x)
    divisor, divisor_low = exact_sum(f.like(2), f)
    inverse = 1 / divisor
    s = exact_product(f, inverse)[0]
    s_low = fma(-s, divisor_low, fma(-s, divisor, f)) * inverse
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    third, third_low = exact_product(cube, 2 / 3)
    rest = fma(square, polynomial(square, [2 / n for n in range(5, 27, 2)]), TWO_THIRDS_LOW)
    low = cube * rest + third_low + fma(square_low, s, cube_low) * (2 / 3) + s_low * 2 * (1 + square + square * square)
    whole, whole_low = exact_product(e, LN2_HIGH)
    high, first_low = exact_sum(whole, s + s)
    high, second_low = exact_sum(high, third)
    return exact_sum(high, low + first_low + second_low + fma(e, LN2_LOW, whole_low))


def power(x: Node, y: Node) -> Node:
    high, low = long_log(abs(x))
    product, product_low = exact_product(y, high)
    usual = exp(product, (abs(product) < 750).select(fma(y, low, product_low), 0))
    empty = bits(x).apply("eq", 0) & (y > 0)  # common, since densities may be zero
    ordinary = (x > 0) & (x < math.inf) & (abs(y) < math.inf)
    return rarely(~(ordinary | empty), empty.select(0, usual), "power_at_edges", x, y, usual)


def sine_in_quadrant(r: Node, quadrant: Node) -> Node:
    """sin(r + quadrant · π/2), for |r| up to π/4."""
    square = r * r
    sine = fma(r * square, polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]), r)
    cosine = fma(square, polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]), 1)
    value = (quadrant & 1).apply("eq", 0).select(sine, cosine)
    return (quadrant & 2).apply("eq", 0).select(value, -value)


def _sine(x: Node, quarter_turns: int) -> Node:
    shifted = fma(x, 2 / math.pi, ROUNDER)
    k, r = shifted - ROUNDER, x
    for part in HALF_PI_PARTS:
        r = fma(k, -part, r)
    usual = sine_in_quadrant(r, bits(shifted) + quarter_turns)
    return rarely(abs(x) > _NEAR_ANGLE, usual, "far_sine", x, x.like(quarter_turns))


def sin(x: Node) -> Node:
    return x.apply("eq", 0).select(x, _sine(x, 0))


def cos(x: Node) -> Node:
    return _sine(x, 1)


def short_remainder(size: Node, divisor: Node) -> Node:
    """Of two positive numbers, and exact unless their quotient is huge."""
    rest = fma(-(size / divisor).apply("floor"), divisor, size)
    return (rest < 0).select(rest + divisor, rest)  # the quotient was rounded up to an integer


def fmod(x: Node, y: Node) -> Node:
    size, divisor = abs(x), abs(y)
    is_long = (size / divisor > _SHORT_QUOTIENT) | divisor.apply("eq", math.inf)
    return rarely(is_long, short_remainder(size, divisor), "long_remainder", size, divisor).apply("copysign", x)
