"""Evaluates a formula with its sites in a form that keeps their digits.

A factor f that has a zero of order k where a value v is r is, by Taylor's theorem with x = v − r,

    f = xᵏ·A,    A = ∫₀¹ (1 − s)ᵏ⁻¹ f⁽ᵏ⁾(r + s·x) ds / (k − 1)!

Nothing cancels in A, and in a quotient the powers of x divide out, so it is right at x = 0 too, with its derivatives.
Gauss's rule gives A to the last digit while x is small. It is used only where xᵏ·A equals f as written to within the
rounding error of that, so a value never changes by more than its own error.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ...jaxprs import applied, call_name, called, interpreted
from ..stable_forms import VAST, Value, constant, stably_applied, stably_evaluated, without_slope
from .bound import doubtful_value, errors, unknown_value, unless_spoilt
from .cancellations import MINUS_ONE, Cancellations, Zero, excess_order, factorised, sites_of
from .formula import NARROW, PRODUCTS, Formula, Term, comparison, path, upstream, usual_case

# Gauss's rule of three points on [0, 1].
_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_WEIGHTS = np.array([5, 8, 5]) / 18
# Its error is about the sixth power of the share by which the integrand varies, over 1e4. So this leaves 1e-12 or less.
_VARIATION = 0.05
# The bound on rounding allows half an ulp for each function, and they may be out by three.
_MARGIN = 8.0
_TINY = 1e-300
# A guard's special value is meant for the limit of its formula if the two agree to this share, as four digits do.
_SAME_LIMIT = 1e-3

Known = dict[Term, Value]


class Mended:
    """The function of a jaxpr's arguments. The jaxpr is examined when it is first needed."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self._closed = closed

    @cached_property
    def _plan(self) -> "_Plan | None":
        with jax.enable_x64(True):
            plan = _Plan(self._closed)
            if plan.sites.powers:
                plan = _Plan(_by_logarithms(self._closed, {id(node.equation) for node in plan.sites.powers}))
                return plan
        return plan if any(plan.sites) else None

    @property
    def is_doubtful(self) -> bool:
        """Whether it marks any value as doubtful."""
        return self._plan is not None and bool(self._plan.sites.doubtful)

    def evaluate(self, *arguments: Any) -> list[Any]:
        return stably_evaluated(self._closed)(*arguments) if self._plan is None else self._plan.evaluate(arguments)

    def evaluate_strictly(self, *arguments: Any) -> list[Any]:
        """With NaN for a spoilt result. It is for a function whose errors no integrator weighs."""
        return unless_spoilt(self.evaluate, *arguments) if self.is_doubtful else self.evaluate(*arguments)


def _by_logarithms(closed: ClosedJaxpr, powers: set[int]) -> ClosedJaxpr:
    """With exp(y·log x) for those powers. In (1 + c·a)^(−1/c) that lays bare a 0/0, which is mended as any other."""

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if id(equation) in powers:
            return [jnp.exp(operands[1] * jnp.log(operands[0]))]
        return interpreted(called(equation), operands, rule) if call_name(equation) else applied(equation, operands)

    return jax.make_jaxpr(lambda *arguments: interpreted(closed, arguments, rule))(*closed.in_avals)


class _Plan:
    def __init__(self, closed: ClosedJaxpr) -> None:
        self._formula = formula = Formula(closed)
        self._products = factorised(formula.nodes)
        self.sites: Cancellations = sites_of(formula, self._products)
        if any(self.sites):
            jax.eval_shape(self._drop_stable_forms, *closed.in_avals)

    def _drop_stable_forms(self, *arguments: Any) -> None:
        """Leave out the differences that are mended more cheaply, and move the doubts within a loop to its results."""
        known, (zeros, powers, doubtful) = self._known(arguments, lambda node, known: known[node]), self.sites
        for node in known:
            if known[node].is_mended and node.name == "sub":
                zeros.pop(node, None)
                doubtful.discard(node)
        unmended = {node for node in powers if node.is_inner or not known[node.operands[0]].is_near_one}
        powers -= unmended
        doubtful |= unmended
        inner = {node for node in doubtful if node.is_inner}
        doubtful -= inner
        doubtful |= {node for node in known if node.inner and any(map(node.follows, inner))}

    def evaluate(self, arguments: tuple[Any, ...]) -> list[Any]:
        known = self._known(arguments, self._mended)
        return [known[node].value for node in self._formula.results]

    def _known(self, arguments: tuple[Any, ...], finished: Callable[[Term, Known], Value]) -> Known:
        known = {MINUS_ONE: constant(MINUS_ONE.constant), **dict(zip(self._formula.arguments, map(Value, arguments)))}
        results: dict[tuple[object, ...], list[Value]] = {}  # of each equation, which may have several
        references = [zero.pivot.reference for zero in self.sites.zeros.values()]
        for node in upstream([*self._formula.results, *(x for x in references if isinstance(x, Term))]):
            if node.equation is None:
                known.setdefault(node, constant(node.constant))
                continue
            key = id(node.equation), *node.operands
            if key not in results:
                results[key] = stably_applied(node.equation, [known[x] for x in node.operands])
            known[node] = results[key][node.position]
            known[node] = finished(node, known)
        return known

    def _mended(self, node: Term, known: Known) -> Value:
        result, zeros = known[node], self.sites.zeros
        if node in zeros:
            result = Value(self._by_taylor(node, zeros[node], known), steep=result.steep)
        if (usual := usual_case(node)) is not None:
            result = result._replace(value=self._past_guard(node, usual, known))
        if node in self.sites.doubtful:
            result = Value(doubtful_value(result.value), steep=result.steep)
        return result

    def _by_taylor(self, node: Term, zero: Zero, known: Known) -> jax.Array:
        x, averages, holds = _divided(zero, known)
        product, plain = self._products[node], known[node].value
        order = excess_order(zero, product)
        above, below = x**order if order else 1, jnp.ones(())
        for (factor, side), count in product.items():
            power = averages.get(factor, known[factor].value) ** count
            above, below = (above * power, below) if side > 0 else (above, below * power)
            if side < 0 and factor in averages:
                plain = without_slope(jnp.abs(known[factor].value) > VAST, plain)
        return jnp.where(holds, above / below, plain).astype(plain.dtype)

    def _past_guard(self, node: Term, usual: int, known: Known) -> Any:
        """where(x == 0, limit, f(x)/x) keeps its value at 0, but takes its derivatives there from the quotient."""
        quotients = [site for site in self.sites.zeros if site.name in PRODUCTS]
        value, formula = known[node].value, known[node.operands[usual]].value
        gap = jax.lax.stop_gradient(value - formula)
        test, follows = comparison(node), node.operands[usual].follows
        if any(map(follows, self.sites.doubtful)) and test.name in ("eq", "ne"):
            # Where the formula is undefined, its slope across the guard is unknown. This term is zero, with that doubt.
            x = jnp.subtract(*(known[side].value for side in test.operands))
            value = jnp.where((x == 0) & ~jnp.isfinite(formula), value + value * (unknown_value(x) - x), value)
        if any(map(follows, quotients)):
            return jnp.where(jnp.abs(gap) < _SAME_LIMIT * jnp.abs(value), formula + gap, value)
        if any(site.follows(node) for site in quotients):  # as in where(x == 0, 1e-12, x)
            return jnp.where(jnp.abs(gap) <= NARROW, formula + gap, value)
        return value


def _divided(zero: Zero, known: Known) -> tuple[Any, dict[Term, jax.Array], jax.Array]:
    """x, the A of each factor, and where they all hold. If entries mix, A is along x and includes it, and x is 1."""
    (pivot, reference, sign), vanishing = zero.pivot, list(zero.orders)
    between = path(pivot, vanishing)
    others = list({x: None for node in between for x in node.operands if x is not pivot and x not in between})
    v, held = jnp.asarray(known[pivot].value), [known[x].value for x in others]

    def function(v: jax.Array, held: list[Any] = held) -> list[jax.Array]:
        values = {pivot: v, **dict(zip(others, held))}
        for node in between:
            assert node.equation is not None
            values[node] = applied(node.equation, [values[x] for x in node.operands])[node.position]
        return [values[node] for node in vanishing]

    r = sign * known[reference].value if isinstance(reference, Term) else None
    offset = v if r is None else v - r
    x, direction = (offset, jnp.ones_like(v)) if zero.is_elementwise else (1, offset)

    def derivative(k: int, v: jax.Array) -> Any:
        return jax.jvp(partial(derivative, k - 1), (v,), (direction,))[1] if k else function(v)

    def derivatives(s: jax.Array) -> list[jax.Array]:
        at = (s * offset if r is None else r + s * offset).astype(v.dtype)
        found = {k: derivative(k, at) for k in sorted(set(zero.orders.values()))}
        return [found[k][i] for i, k in enumerate(zero.orders.values())]

    averages, holds = {}, jnp.asarray(True)
    for node, samples, error in zip(vanishing, jax.vmap(derivatives)(_POINTS), errors(function, v, held)):
        k, (first, middle, last) = zero.orders[node], samples
        w = _WEIGHTS * (1 - _POINTS) ** (k - 1)
        averages[node] = w.sum() * middle + w[0] * (first - middle) + w[2] * (last - middle)
        is_steady = jnp.abs(first - middle) + jnp.abs(last - middle) <= _VARIATION * jnp.abs(middle)
        agrees = jnp.abs(x**k * averages[node] - known[node].value) <= _MARGIN * error + _TINY
        holds &= is_steady & agrees
    return x, averages, holds
