"""Holds switches that are too many to number, by taking all their decisions at one point, the *anchor*.

Such are the comparisons in a long loop, the order of a `sort`, and the kinks of a long array. The formula is evaluated
at the anchor and at other points side by side, and each decision at the anchor serves them all. A decision stands
while its *margins* are positive. Those are numbered in the order of evaluation, and an integrator watches one at a
time as it does the level of any other switch. So the code does not grow with the trips of a loop.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ..jaxprs import LOOPS, Interpreter, applied

Rows = tuple[Any, ...]  # a value at the anchor, if there is one, and then at each other point


class Margins(NamedTuple):
    """Those of one operation. Each array has an entry for each margin."""

    values: Sequence[jax.Array]  # at each point but the anchor
    size: jax.Array  # of the numbers whose differences they are
    numbers: jax.Array  # among all the formula's margins, as floats
    is_kink: bool


def knots_around(knots: jax.Array, place: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Between which `searchsorted` gives that place."""
    padded = jnp.concatenate([np.array([-np.inf]), knots, np.array([np.inf])])
    return padded[place], padded[place + 1]


def _decided(equation: JaxprEqn, anchor: list[Any]) -> Callable[..., tuple[list[Any], Any, Any]]:
    """From other operands to the results, and to pairs of numbers whose order the decision at the anchor rests on."""
    name = equation.primitive.name
    if name == "sort":
        axis, keys = equation.params["dimension"], equation.params["num_keys"]
        places = jax.lax.broadcasted_iota(np.int64, jnp.shape(anchor[0]), axis)
        order = jax.lax.sort((*anchor[:keys], places), axis, num_keys=keys)[-1]

        def in_order(*operands: jax.Array) -> tuple[list[Any], Any, Any]:
            results = [jnp.take_along_axis(x, order, axis) for x in operands]
            rising = jnp.moveaxis(results[0], axis, 0)
            return results, rising[1:], rising[:-1]

        return in_order
    (decision,) = results = applied(equation, anchor)
    if name == "gt":
        return lambda a, b: (results, jnp.where(decision, a, b), jnp.where(decision, b, a))
    low, high = (decision, decision + 1) if name == "floor" else knots_around(anchor[0], decision)
    return lambda *operands: (results, jnp.stack([operands[-1], high]), jnp.stack([low, operands[-1]]))


class Anchored(Interpreter):
    """Evaluates a flat jaxpr at several points. `gather` folds each operation's margins into the tally.

    `sites` are the identities of the equations that the anchor decides. `located` gives the result of any other
    switch, for all the points, from its operands at the last; or None for an operation that is no switch.
    """

    def __init__(
        self,
        points: int,
        sites: Container[int],
        kinks: Container[int],
        located: Callable[[JaxprEqn, list[Any]], Any],
        gather: Callable[[Any, Margins], Any],
        start: Any,
    ) -> None:
        self._points, self._sites, self._kinks, self._located, self._gather = points, sites, kinks, located, gather
        self.tally = np.float64(0), start  # the margins so far, and what has been gathered of them

    def constant(self, value: Any) -> Rows:
        return (value,) * self._points

    def carried(self, value: Rows, variable: Any) -> Rows:
        return tuple(jnp.asarray(x, variable.aval.dtype) for x in value)

    def plain(self, value: Rows) -> Any:
        return value[0]

    def rule(self, equation: JaxprEqn, operands: list[Rows]) -> list[Rows]:
        if equation.primitive.name in LOOPS and id(equation) in self._sites:
            return self.loop(equation, operands)
        points = [[x[point] for x in operands] for point in range(self._points)]
        if id(equation) in self._sites:
            return self._held(equation, points)
        if (result := self._located(equation, points[-1])) is not None:
            return [self.constant(result)]
        if all(x is rows[0] for rows in operands for x in rows):
            return list(map(self.constant, applied(equation, points[0])))
        return list(zip(*(applied(equation, point) for point in points)))

    def _held(self, equation: JaxprEqn, points: list[list[Any]]) -> list[Rows]:
        decided = _decided(equation, points[0])
        results, above, below = zip(*(decided(*point) for point in points))
        values = [jnp.ravel(a - b).astype(float) for a, b in zip(above[1:], below[1:])]
        size = jnp.ravel(jnp.abs(above[-1]) + jnp.abs(below[-1]))
        count, gathered = self.tally
        margins = Margins(values, size, count + np.arange(len(size), dtype=float), id(equation) in self._kinks)
        self.tally = count + len(size), self._gather(gathered, margins) if len(size) else gathered
        return list(zip(*results))
