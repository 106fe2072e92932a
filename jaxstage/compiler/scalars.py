"""JAX's elementwise primitives, on one real or complex scalar."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from jax.dtypes import float0

from . import elementary, gamma
from .graph import COMPARISONS, Kind, Node, Unsupported


class Complex:
    """A complex scalar, as two nodes."""

    def __init__(self, real: Node, imag: Node) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: Complex) -> Complex:
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: Complex) -> Complex:
        size, unit, square = other._normalised()
        inverse = 1 / (square * size)
        return self * Complex(unit.real * inverse, -unit.imag * inverse)

    def __abs__(self) -> Node:
        size, _, square = self._normalised()
        return (size < math.inf).select(size * square.apply("sqrt"), size)

    def _normalised(self) -> tuple[Node, Complex, Node]:
        """Scaled to about 1, so that its square neither overflows nor vanishes."""
        size = abs(self.real) + abs(self.imag)
        size = (size < 1e-300).select(1e-300, size)
        inverse = 1 / size
        unit = Complex(self.real * inverse, self.imag * inverse)
        return size, unit, unit.real * unit.real + unit.imag * unit.imag

    def exp(self) -> Complex:
        size = elementary.exp(self.real)
        return Complex(size * elementary.cos(self.imag), size * elementary.sin(self.imag))

    def sqrt(self) -> Complex:
        large = ((abs(self) + abs(self.real)) * 0.5).apply("sqrt")
        small = large.apply("eq", 0).select(0, abs(self.imag) / (large + large))
        right = self.real >= 0
        return Complex(right.select(large, small), right.select(small, large).apply("copysign", self.imag))


@cache
def kind_of(dtype: Any) -> Kind:
    name = str(dtype)
    if name in ("float64", "float32", "complex128"):
        return "float"
    if name in ("int64", "int32", "uint32", "int8"):
        return "int"
    if name == "bool" or dtype == float0:  # the tangent of an integer, which holds nothing and is only passed along
        return "bool"
    raise Unsupported(f"it uses the type {name}")


def narrow(x: Any, dtype: Any) -> Any:
    """Round or wrap as `dtype` does: every node is 64 bits wide."""
    if dtype == np.float32:
        return x if x is x.graph.gap else x.apply("single")
    if dtype.kind not in "iu" or dtype.itemsize == 8:
        return x
    if x.op == "constant":
        return x.like(x.detail.astype(dtype))
    spare = 64 - 8 * dtype.itemsize
    return (x << spare).apply("ashr" if dtype.kind == "i" else "lshr", spare)


def convert(x: Any, dtype: Any) -> Any:
    if dtype.kind == "c":
        return x if isinstance(x, Complex) else Complex(convert(x, np.dtype(float)), x.graph.gap)
    x, kind = x.real if isinstance(x, Complex) else x, kind_of(dtype)
    if x.kind == kind:
        return x
    if kind == "bool":
        return x.apply("ne", 0)
    if x.kind == "bool":
        return x.select(x.graph.constant(1, kind), 0)
    if kind == "float":
        return x.cast("to_float", kind)
    return x.apply("max", np.iinfo(dtype).min).apply("min", np.iinfo(dtype).max).cast("to_int", kind)


def select(condition: Node, yes: Any, no: Any) -> Any:
    if isinstance(yes, Complex):
        return Complex(condition.select(yes.real, no.real), condition.select(yes.imag, no.imag))
    return condition.select(yes, no)


def select_n(which: Node, *cases: Any) -> Any:
    if which.kind == "bool":
        return select(which, cases[-1], cases[0])
    if which.op == "constant":
        return cases[min(max(which.detail, 0), len(cases) - 1)]
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = select(which >= i, case, chosen)
    return chosen


def integer_power(x: Any, exponent: int) -> Any:
    if exponent <= 0:
        one = Complex(x.real.like(1), x.real.graph.gap) if isinstance(x, Complex) else x.like(1)
        return one / integer_power(x, -exponent) if exponent else one
    if exponent == 1:
        return x
    half = integer_power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def reinterpreted(old_dtype: Any, x: Node, *, new_dtype: Any) -> Node:
    """The same bits as another type. Narrower types are held in 64 bits, so theirs are not at hand."""
    if {str(old_dtype), str(new_dtype)} != {"float64", "int64"}:
        raise Unsupported(f"it reads the bits of {old_dtype} as {new_dtype}")
    return x.cast("bitcast", kind_of(new_dtype))


def _power(x: Node, y: Node) -> Node:
    if y.op == "constant" and y.detail in (1, 2, 3, 4):
        return integer_power(x, int(y.detail))
    return elementary.power(x, convert(y, np.dtype(float)))


def _sign(x: Node) -> Node:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _divide_integers(op: str, x: Node, y: Node) -> Node:
    """XLA's answers for the divisors on which the processor would trap."""
    zero, minus_one = y.apply("eq", 0), y.apply("eq", -1)
    usual = x.apply(op, (zero | minus_one).select(1, y))
    return zero.select(x, usual) if op == "remainder" else zero.select(-1, minus_one.select(-x, usual))


def _extreme(op: str, x: Node, y: Node) -> Node:
    return x.apply({"max": "or", "min": "and"}[op] if x.kind == "bool" else op, y)


def _method(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "add_any": operator.add,
    "square": lambda x: x * x,
    "select_n": select_n,
}
_SPECIAL = ("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "cbrt", "erf", "erfc")
REAL: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    **{name: _method(name) for name in (*COMPARISONS, "and", "or", "xor", "sqrt", "floor", "ceil")},
    **{name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos")},
    **{name: partial(elementary.special, name) for name in (*_SPECIAL, "lgamma", "exp2", "nextafter")},
    **{name: partial(elementary.special, name) for name in ("igamma", "igammac", "igamma_grad_a")},
    "digamma": gamma.digamma,
    "polygamma": gamma.polygamma,
    "max": partial(_extreme, "max"),
    "min": partial(_extreme, "min"),
    "clamp": lambda low, x, high: x.apply("max", low).apply("min", high),
    "div": lambda x, y: x / y if x.kind == "float" else _divide_integers("quotient", x, y),
    "rem": lambda x, y: elementary.fmod(x, y) if x.kind == "float" else _divide_integers("remainder", x, y),
    "not": operator.invert,
    "pow": _power,
    "sign": _sign,
    "shift_right_arithmetic": lambda x, bits: x >> ((bits < 0) | (bits > 63)).select(63, bits),
    "shift_right_logical": lambda x, bits: ((bits < 0) | (bits > 63)).select(x.like(0), x.apply("lshr", bits & 63)),
    "shift_left": lambda x, bits: ((bits < 0) | (bits > 63)).select(x.like(0), x << (bits & 63)),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    "is_finite": lambda x: abs(x) < math.inf,
    "complex": Complex,
    "le_to": lambda x, y: (x <= y) | y.apply("ne", y),  # the order of sorting, with NaN last
    "lt_to": lambda x, y: (x < y) | (y.apply("ne", y) & x.apply("eq", x)),
}
COMPLEX: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    "div": operator.truediv,
    "exp": Complex.exp,
    "sqrt": Complex.sqrt,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: Complex(z.real, -z.imag),
    "eq": lambda z, w: z.real.apply("eq", w.real) & z.imag.apply("eq", w.imag),
    "ne": lambda z, w: z.real.apply("ne", w.real) | z.imag.apply("ne", w.imag),
}

WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    "convert_element_type": lambda x, *, new_dtype: convert(x, new_dtype),
    "integer_pow": lambda x, *, y: integer_power(x, y),
    "round": lambda x, *, rounding_method: x.apply("roundeven" if rounding_method else "round"),
}


def elementwise(primitive: str, is_complex: bool) -> Callable[..., Any]:
    rules = COMPLEX if is_complex else REAL
    if primitive not in rules:
        raise Unsupported(f"it uses the operation '{primitive}'" + " on complex numbers" * is_complex)
    return rules[primitive]
