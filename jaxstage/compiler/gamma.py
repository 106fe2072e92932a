"""The gamma function's logarithm and its derivatives, and the incomplete gamma functions.

DLMF is NIST's Digital Library of Mathematical Functions. Every loop has a fixed length, whatever its arguments.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from .elementary import (
    exact_product,
    exact_sum,
    exp,
    exp_remainder,
    expm1,
    fma,
    log,
    log1p,
    long_log,
    polynomial,
    rarely,
    sin,
    special,
)
from .graph import Loop, Node, Unsupported
from .special import called, is_whole

# B₂, B₄, …, which are enough for the asymptotic series from this argument on.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_LARGE = 10
_DIGAMMA_ROOT, _DIGAMMA_ROOT_LOW = 1.4616321449683622, 9.549995429965697e-17
_HIGHEST_ORDER = 8  # of a derivative of ψ


# log Γ


def _stirling(x: Node) -> Node:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π = Σ B₂ₖ / (2k (2k − 1) x²ᵏ⁻¹), DLMF 5.11.1."""
    return polynomial(1 / (x * x), [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI[:-1], 1)]) / x


def _lgamma_near_two(z: Node) -> Node:
    """log Γ(2 + z) for |z| up to 1/2. The terms of its series fall by 4 each."""
    from scipy.special import psi, zetac

    return z * fma(z, polynomial(z, [(-1) ** k * float(zetac(k)) / k for k in range(2, 28)]), float(psi(2)))


def _lgamma_from_minus_half(x: Node) -> Node:
    """Γ(x + 1) = x Γ(x) leads to the series about 2; a large x has Stirling's."""
    nearest = x.apply("roundeven")
    z = x - nearest
    product = x.like(1)
    for k in range(2, _LARGE):
        product = (nearest > k).select(product * (z + k), product)
    downward = log1p(z) + (nearest < 1).select(log(abs(z)), 0)
    small = _lgamma_near_two(z) + (nearest < 2).select(-downward, log(product))
    large = fma(x - 0.5, log(x) - 1, _stirling(x) + (math.log(2 * math.pi) - 1) / 2)
    return (x < _LARGE).select(small, large)


@called
def lgamma(x: Node) -> Node:
    """Below -1/2 by reflection, where the error is a few ulp of its two terms, which cancel at the zeros there."""
    is_reflected = x < -0.5
    direct = _lgamma_from_minus_half(is_reflected.select(-x, x))
    sine = sin((x - x.apply("roundeven")) * math.pi)
    value = is_reflected.select(log(math.pi / abs(x * sine)) - direct, direct)
    is_pole = (x <= 0) & is_whole(x)
    return is_pole.select(math.inf, value)


# ψ = (log Γ)′, and its derivatives


def _log_minus_digamma(x: Node) -> Node:
    """log x − ψ(x) = 1 / 2x + Σ B₂ₖ / (2k x²ᵏ), DLMF 5.11.2."""
    r = 1 / x
    return r * fma(r, polynomial(r * r, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]), 0.5)


def _digamma_of_positive(x: Node) -> Node:
    """ψ(x) − ψ(x₀), with ψ(x + 1) = ψ(x) + 1/x applied to both. At the root x₀ each term vanishes, so none cancel."""
    gap = x - _DIGAMMA_ROOT - _DIGAMMA_ROOT_LOW
    far, far_root = x + _LARGE, _DIGAMMA_ROOT + _LARGE
    # The series at both ends differ by the gap times a divided difference, which Horner's rule gives.
    r, r_root, value, slope = 1 / far, 1 / far_root, 0.0, x.like(0)
    for term in reversed([0.5, *(c for k, b in enumerate(_BERNOULLI, 1) for c in (b / (2 * k), 0))]):
        value = value * r_root + term
        slope = fma(slope, r, value)
    total = log1p(gap * r_root) + gap * r * r_root * slope
    for k in reversed(range(_LARGE)):
        total = total + gap / (x + k) * (1 / (_DIGAMMA_ROOT + k))
    return (x < math.inf).select(total, x)


def _polygamma_of_positive(m: int, x: Node) -> Node:
    """(−1)ᵐ⁺¹ m! Σ (x + k)⁻ᵐ⁻¹, whose tail has the asymptotic series DLMF 5.15.8."""
    steps = _LARGE + 2 * m

    def power(r: Node, n: int) -> Node:
        return math.prod([r] * n, start=r.like(1))

    r = 1 / (x + steps)
    terms = [b * math.factorial(2 * k + m - 1) / math.factorial(2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    total = power(r, m) * fma(r, fma(r, polynomial(r * r, terms), math.factorial(m) / 2), math.factorial(m - 1))
    for k in reversed(range(steps)):
        total = total + math.factorial(m) * power(1 / (x + k), m + 1)
    return total if m % 2 else -total


def _polygamma(m: int) -> Callable[[Node], Node]:
    def function(x: Node) -> Node:
        """Below zero, ψ⁽ᵐ⁾(x) = (−1)ᵐ ψ⁽ᵐ⁾(1 − x) − π dᵐ/dxᵐ cot πx, DLMF 5.15.6."""
        positive = (x < 0).select(1 - x, x)
        direct = _polygamma_of_positive(m, positive) if m else _digamma_of_positive(positive)
        pole = Polynomial([0, math.pi])  # in powers of cot πx, whose derivative is −π (1 + cot² πx)
        for _ in range(m):
            pole = -math.pi * Polynomial([1, 0, 1]) * pole.deriv()
        z = x - x.apply("roundeven")
        cotangent = sin((0.5 - abs(z)) * math.pi) / sin(z * math.pi)
        reflected = (-direct if m % 2 else direct) - polynomial(cotangent, pole.coef.real.tolist())
        return (x < 0).select(is_whole(x).select(math.inf if m % 2 else math.nan, reflected), direct)

    function.__name__ = f"polygamma{m}"
    return function


for _order in range(_HIGHEST_ORDER + 1):
    called(_polygamma(_order))


def digamma(x: Node) -> Node:
    return special("polygamma0", x)


def polygamma(m: Node, x: Node) -> Node:
    if m.op != "constant" or m.detail not in range(_HIGHEST_ORDER + 1):
        raise Unsupported(f"it uses 'polygamma' of an order that is not a fixed whole number up to {_HIGHEST_ORDER}")
    return special(f"polygamma{int(m.detail)}", x)


# P(a, x) = ∫₀ˣ tᵃ⁻¹ e⁻ᵗ dt / Γ(a), and Q = 1 − P. The smaller of the two is computed, so that a tail keeps its digits.

# The series serves a shape under the first number, for which the second number of terms is enough.
_SERIES_SHAPES, _SERIES_TERMS = 20, 52
# The integral ends where its integrand has fallen by e⁴⁰, and Gauss's rule has so many nodes.
_DECAY, _NODES = 40, 32
_LARGEST_SHAPE = 1e300  # past which its square root's factors overflow


def _log_ratio(a: Node, x: Node) -> tuple[Node, Node]:
    """log(x / a) for a large shape, and otherwise log x, as the sum of two floats."""
    scale = (a < _LARGE).select(1, a)
    ratio = (x / scale).apply("max", math.ulp(0.0))
    high, low = long_log(ratio)
    return high, low + fma(-ratio, scale, x) / x


@called
def poisson(a: Node, x: Node) -> Node:
    """xᵃ e⁻ˣ / Γ(a + 1). The terms of its exponent cancel, so they are summed in twice the precision."""

    def add(first: Node, second: Node) -> tuple[Node, Node]:
        is_larger = abs(first) > abs(second)
        return exact_sum(is_larger.select(first, second), is_larger.select(second, first))

    log_high, log_low = _log_ratio(a, x)
    product, product_low = exact_product(a, log_high)
    gap, gap_low = add((a < _LARGE).select(0, a), -x)
    total, total_low = add(product, gap)
    total, first_low = add(total, fma(a, log_low, product_low + gap_low + total_low))
    total, second_low = add(total, -(a < _LARGE).select(special("lgamma", a + 1), _stirling(a)))
    value = exp(total, (abs(total) < 750).select(first_low + second_low, 0))
    return (a < _LARGE).select(value, value / (2 * math.pi * a).apply("sqrt"))


def _series(a: Node, x: Node, is_slope: bool) -> Node:
    """P / poisson = Σ xⁿ / ((a + 1) ⋯ (a + n)), DLMF 8.7.1. In ∂P/∂a each term has log x − ψ(a + n + 1) too."""
    factor = log(x) - digamma(a + 1) if is_slope else x.like(1)
    loop = Loop(x.graph.root, [x.like(1), x.like(1), factor, factor], x.graph.index(_SERIES_TERMS))
    loop.is_brief = True
    n, term, factor, total = loop.carried
    r = 1 / (a + n)
    term, factor = term * (x * r), factor - r if is_slope else factor
    return loop.close([n + 1, term, factor, fma(term, factor, total)])[-1]


@cache
def _gauss_rule() -> tuple[tuple[float, ...], ...]:
    """Its nodes and weights on (0, 1). With z = 2 v − 1, a weight is 1 / ((1 − z²) Pₙ′(z)²), and Pₙ is Legendre's."""
    from decimal import Decimal  # whose 28 digits give the small nodes all of a float's

    rule = []
    for z in map(Decimal, np.polynomial.legendre.leggauss(_NODES)[0].tolist()):
        for _ in range(2):  # steps of Newton's method
            before, value = Decimal(1), z
            for n in range(1, _NODES):
                before, value = value, ((2 * n + 1) * z * value - n * before) / (n + 1)
            slope = _NODES * (before - z * value) / (1 - z * z)
            z -= value / slope
        rule.append((float((1 + z) / 2), float(1 / ((1 - z * z) * slope**2))))
    return tuple(zip(*rule))


def _integral(a: Node, x: Node, is_slope: bool) -> Node:
    """The tail on the side of x away from a, over `poisson`. With t = x eʷ it is a |∫ exp(a w − x (eʷ − 1)) dw|.

    In its derivative by a, the integrand has the factor log t − ψ(a) too.
    """
    gap, graph = abs(a - x), x.graph
    # The exponent is −|a − x| |w| − x φ(w), where φ = eʷ − 1 − w is over w²/2 above zero, and over w²/(2 − w) below.
    above = 2 * _DECAY / (gap + fma(gap, gap, 2 * _DECAY * x).apply("sqrt"))
    above = log1p(fma(a, above, _DECAY) / x)
    linear = 2 * gap - _DECAY
    end = (x < a).select(-4 * _DECAY / (linear + fma(linear, linear, 8 * _DECAY * a).apply("sqrt")), above)
    log_high, log_low = _log_ratio(a, x)
    start = log_high + log_low + (a < _LARGE).select(-digamma(a), _log_minus_digamma(a))

    loop = Loop(graph.root, [x.like(0)], graph.index(_NODES))
    loop.is_brief = True
    node, weight = (graph.node("lookup", (loop.counter,), "float", column) for column in _gauss_rule())
    w = end * node
    term = exp(fma(a - x, w, -x * exp_remainder(w)))
    (total,) = loop.close([fma(weight, term * (start + w) if is_slope else term, loop.carried[0])])
    return a * abs(end) * total


@called
def gamma_series(a: Node, x: Node) -> Node:
    return _series(a, x, is_slope=False)


@called
def gamma_series_slope(a: Node, x: Node) -> Node:
    return _series(a, x, is_slope=True)


@called
def gamma_integral(a: Node, x: Node) -> Node:
    return _integral(a, x, is_slope=False)


@called
def gamma_integral_slope(a: Node, x: Node) -> Node:
    return _integral(a, x, is_slope=True)


def _tail(a: Node, x: Node, suffix: str = "") -> tuple[Node, Node]:
    """Whether it is the lower, and then P or Q, or with the suffix their derivative by a."""
    is_lower = x < a.apply("max", 1)
    by_series = is_lower & (a < _SERIES_SHAPES)
    ratio = rarely(by_series, x.like(0), f"gamma_series{suffix}", a, x)
    ratio = rarely(~by_series, ratio, f"gamma_integral{suffix}", a, x)
    scale = special("poisson", a, x)
    is_inside = (x > 0) & (x < math.inf) & (a < math.inf) & (scale > 0)
    return is_lower, is_inside.select(scale * ratio, 0)


def _where_defined(a: Node, x: Node, value: Node) -> Node:
    is_clear = (a < _LARGEST_SHAPE) | (x < a / 2)
    return ((a >= 0) & (x >= 0) & (a + x > 0) & is_clear).select(value, math.nan)


@called
def igamma(a: Node, x: Node) -> Node:
    is_lower, tail = _tail(a, x)
    return _where_defined(a, x, (a > 0).select(is_lower.select(tail.apply("min", 1), 1 - tail), 1))


@called
def igammac_of_small(a: Node, x: Node) -> Node:
    """For a < ½ and x < 1, where P is near 1: Q = 1 − e^u − e^u a Σ (−x)ⁿ / (n! (a + n)), with e^u = xᵃ / Γ(a + 1)."""
    total = x.like(0)
    for n in range(19, 0, -1):
        total = -x * (total + 1 / math.factorial(n) / (a + n))
    u = a * log(x) - (_lgamma_near_two(a) - log1p(a))
    return -expm1(u) - exp(u) * a * total


@called
def igammac(a: Node, x: Node) -> Node:
    is_lower, tail = _tail(a, x)
    return _where_defined(a, x, rarely(is_lower & (a < 0.5), is_lower.select(1 - tail, tail), "igammac_of_small", a, x))


@called
def igamma_grad_a(a: Node, x: Node) -> Node:
    is_lower, slope = _tail(a, x, "_slope")
    return _where_defined(a, x, (a > 0).select(is_lower.select(slope, -slope), math.nan))
