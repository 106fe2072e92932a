"""Small helpers over tuples of arrays, written so that they compile to few instructions."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from ..status import OK
from .arrays import Array, Flag, Number, Scalar

Tree = TypeVar("Tree")

# Added to a divisor that may be exactly zero. It is near the least normal float, so it changes no other divisor.
TINY = 1e-300


def choose(condition: Flag, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` over whole records."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def larger(a: Number, b: Number) -> Array:
    """One instruction, where jnp.maximum takes several to order NaN and signed zeros. A NaN gives `b`."""
    return jnp.where(a > b, a, b)


def smaller(a: Number, b: Number) -> Array:
    """The counterpart of `larger`. A NaN gives `b`."""
    return jnp.where(a < b, a, b)


def clamped(x: Number, low: Number, high: Number) -> Array:
    """`x` moved into [low, high]. A NaN gives `low`."""
    return smaller(larger(x, low), high)


def largest(parts: Iterable[Array]) -> Scalar:
    """The largest entry of any of the arrays."""
    return reduce(larger, (jnp.max(part) if jnp.ndim(part) else part for part in parts))


def summed(parts: Iterable[Array]) -> Scalar:
    """The sum of all the entries of the arrays."""
    return reduce(jnp.add, (jnp.sum(part) if jnp.ndim(part) else part for part in parts))


def any_of(parts: Iterable[Flag]) -> Bool[Array, ""]:
    """Whether any entry of any of the arrays is true."""
    return reduce(jnp.logical_or, (jnp.any(part) for part in parts), jnp.asarray(False))


def all_finite(tree: object) -> Bool[Array, ""]:
    return ~any_of(~jnp.isfinite(part) for part in jax.tree.leaves(tree))


def first_status(*cases: tuple[Flag, Number], default: Number = OK) -> Int[Array, ""]:
    """The code of the first (condition, code) that holds."""
    status = jnp.asarray(default)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code, status)
    return status


def loop(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`, for a state that may start as plain Python numbers."""
    return jax.lax.while_loop(condition, body, strongly_typed(state))


def only_if(condition: Flag, function: Callable[[Any], Tree], operands: object, otherwise: Tree) -> Tree:
    """`function(operands)` or `otherwise`. The work is skipped if no member of a block needs it.

    `lax.cond` would do it for all, so this is a loop of one trip. Its operands depend on that trip, or the compilers
    would move the work out in front of the loop.
    """

    def once(state: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        return False, function(jax.tree.map(lambda x: jnp.where(state[0], x, 0), operands))

    return loop(lambda state: state[0], once, (condition, otherwise))[1]


def strongly_typed(tree: Tree) -> Tree:
    """Python numbers are weakly typed in JAX, and a weakly typed state makes it trace a loop's body twice."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def computed_once(tree: Tree, anchor: Number) -> Tree:
    """The same values. XLA recomputes cheap arithmetic at every use, but never a division, so divide by 1.

    XLA cannot know that 0 · anchor is 0. The fused back end drops a matrix's zeros, and so the division.
    """
    one = 1 + (np.zeros((1, 1)) * jax.lax.stop_gradient(anchor))[0, 0]
    return jax.tree.map(lambda x: x / one, tree)
