"""Evaluates a formula at random points, as one of its values goes to zero, to another value or to infinity.

An expression that is zero at random points is zero identically (Schwartz 1980), so this does the work of algebra. One
number stands for all the entries of an array, and where the formula chooses, each draw makes its own choice.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ...jaxprs import MOVES
from .formula import THROUGH_ZERO, Term

_DRAWS = 12
# The first draws take the first of any choices, and as many again take the last.
_FIRST_CHOICES = 3
# The distances from a pivot's reference. A zero of the third order is still above rounding error at the second.
_OFFSETS = np.array([0, 1e-4, 1e-3])[:, None]
# A sum that is under this share of its terms is zero, but for rounding.
_ROUNDING = 1e-14
# What varies as a lower power of the distance than this is taken to have a limit. A square root does not.
LEAST_ORDER = 0.4
# A difference that is on its way to cancelling is under this share of its terms at the nearer distance.
_SMALL_SHARE = 0.25
# The exponential of more than this is flattened, or a formula with large constants would be all zeros and infinities.
_STEEP = 5.0


class Pivot(NamedTuple):
    """A value of the formula, and what it tends to."""

    node: Term
    reference: Term | float
    sign: float = 1.0  # of a reference that is a node


def _exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(x, -_STEEP, _STEEP)) * np.maximum(np.abs(x) - _STEEP + 1, 1) ** np.sign(x)


def _sum(a: Any, b: Any) -> np.ndarray:
    return np.where(np.abs(a + b) < _ROUNDING * np.abs(a), 0, a + b)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "square", "sqrt", "cbrt", "log1p", "sin", "cos", "tan", "tanh")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "atan", "asinh", "atanh")},
    "add": _sum,
    "sub": lambda a, b: _sum(a, -b),
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
    "pow": lambda x, y: np.where(x > 0, _exp(y * np.log(x)), x**y),
    "rsqrt": lambda x: x**-0.5,
    "log": lambda x: np.where(np.abs(x - 1) < _ROUNDING, 0, np.log(x)),
    "exp": _exp,
    "exp2": lambda x: _exp(math.log(2) * x),
    "expm1": lambda x: _exp(x) - 1,
    "exprel": lambda x: np.where(x == 0, 1, (_exp(x) - 1) / x),
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "erf": np.tanh,  # which has the same zero, symmetry and limits
    "erfc": lambda x: 1 - np.tanh(x),
}
_CHOICES = MOVES | {"max", "min", "clamp", "reduce_max", "reduce_min", "stop_gradient", "cumsum", "scatter-add"}


class Draws:
    """The random points."""

    def __init__(self, nodes: list[Term]) -> None:
        generator = np.random.default_rng(0)
        self._shares = dict(zip(nodes, generator.random((len(nodes), _DRAWS))))
        self.values: dict[Term, np.ndarray] = {}
        for node in nodes:
            self.values[node] = self.evaluated(node, self.values)

    def _choice(self, chooser: Term, count: int) -> np.ndarray:
        choice = (self._shares[chooser] * count).astype(int)
        choice[:_FIRST_CHOICES], choice[_FIRST_CHOICES : 2 * _FIRST_CHOICES] = 0, count - 1
        return choice

    def evaluated(self, node: Term, values: dict[Term, np.ndarray]) -> np.ndarray:
        name, random = node.name, 0.2 * 10 ** self._shares[node]
        operands = [values[x] for x in node.inner or node.operands if x.is_float]
        if name == "constant":
            entries = np.asarray(node.constant).real.ravel() if math.prod(node.shape) else np.zeros(1)
            picked = entries[(self._shares[node] * len(entries)).astype(int)]
            return np.where(np.arange(_DRAWS) % 3, entries.mean(), picked).astype(float)
        if name == "convert_element_type" and node.operands[0].name == "constant":
            return values[node.operands[0]]
        if not node.is_float or not operands or node.equation is None:
            return random
        if name in _RULES:
            return np.asarray(_RULES[name](*(values[x] for x in node.operands)))
        if name == "integer_pow":
            return np.asarray(operands[0] ** float(node.equation.params["y"]))
        if name in ("reduce_sum", "dot_general"):
            shape = node.operands[0].shape
            axes = node.equation.params["axes"] if name == "reduce_sum" else _contracted(node)
            return np.asarray(reduce(np.multiply, operands) * math.prod(shape[axis] for axis in axes))
        if name in _CHOICES and node.operands[0].name == "argument" and _is_part(node):
            return np.asarray(operands[0] * random)  # so that x[0] and x[1] differ
        if name in _CHOICES or name in ("reduce_prod", "cumprod") or node.inner:
            choice = self._choice(node.operands[0] if name == "select_n" else node, len(operands))
            return np.select([choice == i for i in range(len(operands))], operands)
        return np.asarray(random + sum(operands))


def _contracted(node: Term) -> tuple[int, ...]:
    assert node.equation is not None
    return tuple(node.equation.params["dimension_numbers"][0][0])


def _is_part(node: Term) -> bool:
    return math.prod(node.shape) < math.prod(node.operands[0].shape)


class Probe:
    """Each value has an axis for the pivots, one for the offsets and one for the draws. A mask lacks the second."""

    def __init__(self, nodes: list[Term], draws: Draws, pivots: list[Pivot]) -> None:
        self.nodes, self.pivots, self._usual = nodes, pivots, draws.values
        shape = len(pivots), len(_OFFSETS), _DRAWS
        self._rows: dict[Term, list[int]] = {}
        for row, pivot in enumerate(pivots):
            self._rows.setdefault(pivot.node, []).append(row)
        self.order, self.vanishes, self.cancels = cache(self._order), cache(self._vanishes), cache(self._cancels)
        self.values: dict[Term, np.ndarray] = {}
        for node in nodes:
            self.values[node] = np.broadcast_to(draws.evaluated(node, self.values), shape).copy()
            for row in self._rows.get(node, ()):
                self.values[node][row] = self._approach(pivots[row])

    def _approach(self, pivot: Pivot) -> np.ndarray:
        reference = pivot.reference
        if isinstance(reference, Term):
            return np.asarray(pivot.sign * self._usual[reference] * (1 + _OFFSETS))
        return _OFFSETS if reference == 0 else np.where(_OFFSETS > 0, 1 / _OFFSETS, np.nan)

    def limit(self, node: Term) -> np.ndarray:
        return self.values[node][:, 0]

    def _order(self, node: Term) -> np.ndarray:
        """The power of the distance as which it varies."""
        return np.asarray(np.log10(np.abs(self.values[node][:, 2] / self.values[node][:, 1])))

    def _vanishes(self, node: Term) -> np.ndarray:
        limit = self.limit(node)
        is_zero = np.where(np.isnan(limit), self.order(node) > LEAST_ORDER, limit == 0)
        return np.asarray(is_zero & (self._usual[node] != 0))

    def stays(self, node: Term) -> np.ndarray:
        """Whether it has a limit that is neither zero nor infinite."""
        return np.asarray(np.isfinite(self.limit(node)) & (self.limit(node) != 0))

    def _cancels(self, node: Term) -> np.ndarray:
        """Whether a sum or a difference becomes ever smaller beside its terms."""
        term = node.operands[0]
        is_gone = self.vanishes(node) & self.stays(term)
        share = np.abs(self.values[node][:, 1] / self.values[term][:, 1])
        is_going = ~self.stays(term) & (self.order(node) - self.order(term) > LEAST_ORDER) & (share < _SMALL_SHARE)
        is_forced = [pivot.node is node or {*pivot[:2]} == {*node.operands} for pivot in self.pivots]
        return np.asarray((is_gone | is_going) & (self._usual[node] != 0) & ~np.array(is_forced)[:, None])

    def reaches(self, pivot: Pivot) -> np.ndarray:
        """Whether that pivot is at its reference."""
        reference = self.limit(pivot.reference) if isinstance(pivot.reference, Term) else np.float64(pivot.reference)
        return np.asarray(_sum(self.limit(pivot.node), -pivot.sign * reference) == 0)

    @cached_property
    def is_subtle(self) -> dict[Term, np.ndarray]:
        """Whether a node vanishes by cancellation, or as sin(x) does, and not as a plain product such as N·P."""
        subtle: dict[Term, np.ndarray] = {}
        for node in self.nodes:
            own = self.cancels(node) if node.name in ("add", "sub") else node.name in THROUGH_ZERO
            mask = reduce(np.logical_or, (subtle[x] for x in node.inner or node.operands), own) & self.vanishes(node)
            mask[self._rows.get(node, [])] = False
            subtle[node] = mask
        return subtle
