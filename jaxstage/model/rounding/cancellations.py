"""Lists the values of a formula that cancellation can spoil.

Births less deaths, or 1 − N/K, are not among them: they vanish only where their terms happen to balance, and an ulp in
a parameter would move them as much as rounding does. A *site* vanishes, or is 0/0, whatever the parameters are.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .formula import ELEMENTWISE, FUNCTIONS, PRODUCTS, Formula, Term, path, upstream
from .probe import LEAST_ORDER, Draws, Pivot, Probe

# What shows in fewer draws than this may be chance.
_LEAST_DRAWS = 2
# A zero of a higher order than this is not mended, since each order doubles the work.
_HIGHEST_ORDER = 2
# The numbers that one probe may hold for each offset and draw, which keeps its memory to some 30 MB.
_MOST_VALUES = 100_000
# 1 − cos(t) is the shape of a season, and passes its zeros as any rate may.
_WAVES = frozenset(("sin", "cos"))
_GRADUAL = FUNCTIONS - _WAVES
_ARITHMETIC = frozenset(("add", "sub", "mul", "div"))

Factors = Counter[tuple[Term, int]]  # how often each node multiplies (1) or divides (−1)
MINUS_ONE = Term(-1, "constant", (), True, constant=-1.0)


class Zero(NamedTuple):
    """Factors that vanish together as a pivot reaches its reference."""

    pivot: Pivot
    orders: dict[Term, int]
    is_elementwise: bool  # whether each entry of a factor follows the same entry of the pivot, and no other


class Cancellations(NamedTuple):
    zeros: dict[Term, Zero]  # the differences and the quotients that can be mended
    powers: set[Term]  # whose base tends to 1 as the exponent grows
    doubtful: set[Term]  # those that cannot be mended, or not everywhere


def factorised(nodes: list[Term]) -> dict[Term, Factors]:
    """Each node as a product. A function's argument stays whole in others, as a·P does in (1 − exp(−a·P))/(a·P)."""
    arguments = (x for node in nodes if node.name in FUNCTIONS for x in node.operands)
    whole = {x.operands[0] if x.name == "neg" else x for x in arguments}
    products: dict[Term, Factors] = {}
    for node in nodes:
        if node.name not in PRODUCTS or node.equation is None:
            products[node] = Counter({(node, 1): 1})
            continue
        powers = dict(mul=(1, 1), div=(1, -1), neg=(1,)).get(node.name, (node.equation.params.get("y", 2),))
        products[node] = Counter({(MINUS_ONE, 1): 1} if node.name == "neg" else {})
        for operand, power in zip(node.operands, powers):
            for (factor, side), count in ({(operand, 1): 1} if operand in whole else products[operand]).items():
                products[node][factor, side if power > 0 else -side] += count * abs(power)
    return products


def _pivots(nodes: list[Term], products: dict[Term, Factors]) -> list[Pivot]:
    """Whatever moves a divisor or a function goes to zero, and to what it is set against. Arguments grow too."""
    divisors = {x for node in nodes for x, side in products[node] if side < 0}
    moving = reduce(int.__or__, (x.sources for x in nodes if x in divisors or x.name in FUNCTIONS), 0)
    pivots = [Pivot(node, 0.0) for node in nodes]
    for node in nodes:
        if node.name in ("sub", "div") or (node.name == "add" and node in divisors):
            sign = -1.0 if node.name == "add" else 1.0
            pivots += [Pivot(a, b, sign) for a, b in (node.operands, node.operands[::-1]) if not b.follows(a)]
    pivots = [x for x in pivots if moving >> x.node.number & 1 or (x.node.name == "argument" and x.reference == 0)]
    pivots += [Pivot(node, math.inf) for node in nodes if node.name == "argument"]
    return [pivot for pivot in dict.fromkeys(pivots) if pivot.node.is_float]


def _rows(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask.sum(1) >= _LEAST_DRAWS)


def _has(names: frozenset[str], start: Term, end: Term) -> bool:
    return any(node.name in names for node in path(start, [end]))


class _Finding(NamedTuple):
    """A way in which a node loses its digits."""

    pivot: Pivot
    zero: Zero | None  # None if it cannot be mended
    reached: frozenset[Pivot] = frozenset()  # the pivots that are then at their references
    counts: bool = True  # whether it leaves a doubt if it is not mended


class _Survey:
    """What one probe shows."""

    def __init__(self, probe: Probe, products: dict[Term, Factors], pivots: list[Pivot]) -> None:
        self._probe, self._products, self._all_pivots = probe, products, pivots

    def of_difference(self, node: Term) -> Iterator[_Finding]:
        """As b − √(b² − x) at x = 0; or 1/x − 1/sin(x) and (x + 1) − x, whose terms grow without bound."""
        probe, term = self._probe, node.operands[0]
        cancels = probe.cancels(node)
        if not cancels.any():
            return
        for row in _rows(cancels & (probe.order(term) < -LEAST_ORDER) & ~probe.stays(term)):
            # It must do so in every draw. Some rates balance as they grow only if a parameter is out of its range.
            if probe.pivots[row].sign > 0 and (cancels[row] | np.isnan(probe.order(node)[row])).all():
                yield _Finding(probe.pivots[row], None)
        for row in _rows(mask := cancels & probe.stays(term)):
            pivot = probe.pivots[row]
            if pivot.reference == 0 and not _has(_WAVES, pivot.node, node):
                # Where an exponential or a power dies away, a rate is saturated, and its terms merely balance.
                between = [pivot.node, *path(pivot.node, [node])]
                saturates = any(probe.vanishes(x)[row, mask[row]].all() for x in between if x.name in ("exp", "pow"))
                yield self._finding(node, row, mask[row], [node])._replace(counts=not saturates)

    def of_quotient(self, node: Term) -> Iterator[_Finding]:
        """As (1 − zˣ)/x or r/x·(1 − zˣ), at the operation that brings two vanishing factors together."""
        probe, product = self._probe, self._products[node]
        above, below = ([x for x, own in product if own == side and x.sources] for side in (1, -1))
        if not above or not below:
            return

        def any_vanishes(nodes: list[Term]) -> np.ndarray:
            return reduce(np.logical_or, map(probe.vanishes, nodes))

        left, right = (any_vanishes([x, *(y for y, _ in self._products[x] if y.sources)]) for x in node.operands)
        is_subtle = reduce(np.logical_or, (probe.is_subtle[x] for x in above + below))
        for row in _rows(mask := left & right & is_subtle & any_vanishes(above) & any_vanishes(below)):
            first = np.argmax(mask[row])
            vanishing = [x for x in dict.fromkeys(above + below) if probe.vanishes(x)[row, first]]
            finding = self._finding(node, row, mask[row], vanishing)
            yield finding if finding.zero and finding.zero.is_elementwise else finding._replace(zero=None)

        # As (exp(−x) − s)/x, which is 0/0 if a parameter has the right value.
        for x, divisor in _brought_together(node, self._products):
            if x.name == "sub" and x.sources & divisor.sources:
                may_cancel = probe.stays(x) & probe.stays(x.operands[0]) & probe.stays(x.operands[1])
                for row in _rows(may_cancel & probe.vanishes(divisor)):
                    if probe.pivots[row].reference == 0 and _has(_GRADUAL, probe.pivots[row].node, x):
                        yield _Finding(probe.pivots[row], None)

    def is_vast_power(self, node: Term) -> bool:
        base, exponent = node.operands
        values = self._probe.values[base]
        nears_one = np.abs(values[:, 1] - 1) < 10**-LEAST_ORDER * np.abs(values[:, 2] - 1)
        return _rows(nears_one & (self._probe.order(exponent) < -LEAST_ORDER)).size > 0

    def _finding(self, node: Term, row: int, draws: np.ndarray, vanishing: list[Term]) -> _Finding:
        probe = self._probe
        pivot, between = probe.pivots[row], path(probe.pivots[row].node, vanishing)
        reached = frozenset(
            other for other in self._all_pivots if node.follows(other.node) and probe.reaches(other)[row, draws].all()
        )
        # A large constant can hide the approach to a zero, which is then taken to be a simple one.
        orders = {x: np.median(np.nan_to_num(probe.order(x)[row, draws], nan=1)) for x in vanishing}
        is_whole = all(
            k < _HIGHEST_ORDER + 0.25 and (k < LEAST_ORDER or abs(k - round(k)) < 0.25) for k in orders.values()
        )
        is_exact = all((probe.limit(x)[row, draws] == 0).any() for x in vanishing)
        is_open = not any(x.is_inner or x.inner for x in (node, pivot.node, *between))
        reference = pivot.reference
        is_at_hand = not isinstance(reference, Term) or (
            reference.number < node.number and reference.shape in ((), pivot.node.shape) and not reference.is_inner
        )
        if not (is_whole and is_exact and is_open and is_at_hand):
            return _Finding(pivot, None, reached)
        is_elementwise = not pivot.node.shape or all(x.name in ELEMENTWISE for x in path(pivot.node, [node]))
        return _Finding(pivot, Zero(pivot, {x: max(1, round(k)) for x, k in orders.items()}, is_elementwise), reached)


def excess_order(zero: Zero, product: Factors) -> int:
    """The order to which the whole product vanishes."""
    return sum(side * count * zero.orders.get(x, 0) for (x, side), count in product.items())


def _brought_together(node: Term, products: dict[Term, Factors]) -> Iterator[tuple[Term, Term]]:
    """Each factor and divisor of a product or a quotient that come from its two operands."""
    for a, side_of_a in products[node.operands[0]]:
        for b, side_of_b in products[node.operands[1]]:
            if side_of_a * side_of_b == (1 if node.name == "div" else -1):
                yield (a, b) if side_of_a > 0 else (b, a)


def _may_share_a_root(node: Term, products: dict[Term, Factors]) -> bool:
    """Whether it divides one difference by another, which may vanish together at a point that no pivot finds."""

    def is_signed(x: Term) -> bool:
        return x.name == "sub" or (x.name == "add" and any(term.name in ("sub", "neg") for term in x.operands))

    return any(
        is_signed(a) and is_signed(b) and a.sources & b.sources and any(x.name in _GRADUAL for x in upstream([a, b]))
        for a, b in _brought_together(node, products)
    )


def _passes_a_site(zero: Zero, sites: Cancellations) -> bool:
    """Whether the factors, which are differentiated as they are written, hold a value that may be spoilt itself."""
    between = set(path(zero.pivot.node, zero.orders)) - set(zero.orders)
    return any(x in sites.doubtful or (x in sites.zeros and x.name in PRODUCTS) for x in between)


def _findings(nodes: list[Term], products: dict[Term, Factors]) -> tuple[dict[Term, list[_Finding]], set[Term]]:
    """Of each sum and product, and the powers with a vast exponent."""
    pivots, draws, step = _pivots(nodes, products), Draws(nodes), max(1, _MOST_VALUES // len(nodes))
    findings: dict[Term, list[_Finding]] = {node: [] for node in nodes if node.sources and node.name in _ARITHMETIC}
    powers = set()
    for first in range(0, len(pivots), step):
        survey = _Survey(Probe(nodes, draws, pivots[first : first + step]), products, pivots)
        for node, found in findings.items():
            found += survey.of_quotient(node) if node.name in PRODUCTS else survey.of_difference(node)
        powers |= {node for node in nodes if node.name == "pow" and survey.is_vast_power(node)}
    return findings, powers


def _missed(chosen: _Finding, found: list[_Finding]) -> int:
    """How many of the ways to lose digits leave the chosen pivot away from its reference, and so are not mended."""
    return sum(x.counts and chosen.pivot not in {x.pivot, *x.reached} for x in found)


def sites_of(formula: Formula, products: dict[Term, Factors]) -> Cancellations:
    if not any(node.name in _ARITHMETIC for node in formula.nodes):
        return Cancellations({}, set(), set())
    with np.errstate(all="ignore"):
        findings, powers = _findings(formula.nodes, products)
    sites = Cancellations({}, powers, set())
    for node, found in findings.items():
        zeros = [(x, x.zero) for x in found if x.zero and not _passes_a_site(x.zero, sites)]
        if zeros:
            # A difference that is mended near its zero is mended too where its terms grow, since it is small there.
            found = [x for x in found if x.reached or node.name in PRODUCTS]
            # Of pivots that miss equally few, the last has the least to evaluate again.
            best, sites.zeros[node] = min(zeros, key=lambda x: (_missed(x[0], found), -x[0].pivot.node.number))
            is_doubtful = _missed(best, found) > 0
        else:
            is_doubtful = any(x.counts for x in found) or (node.name in PRODUCTS and _may_share_a_root(node, products))
        if is_doubtful:
            sites.doubtful.add(node)
    return sites
