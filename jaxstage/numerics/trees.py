"""Small helpers over tuples of arrays."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def choose(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def larger(a: Any, b: Any) -> jax.Array:
    """One instruction, where jnp.maximum takes several to order NaN and signed zeros. A NaN gives `b`."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> jax.Array:
    return jnp.where(a < b, a, b)


def largest(parts: Iterable[jax.Array]) -> jax.Array:
    return reduce(larger, (jnp.max(part) if jnp.ndim(part) else part for part in parts))


def any_of(parts: Iterable[jax.Array]) -> jax.Array:
    return reduce(jnp.logical_or, (jnp.any(part) for part in parts), jnp.asarray(False))


def all_finite(parts: Any) -> jax.Array:
    return ~any_of(~jnp.isfinite(part) for part in jax.tree.leaves(parts))


def first_status(*cases: tuple[Any, Any], default: Any = 0) -> jax.Array:
    """The code of the first (condition, code) that holds."""
    for condition, code in reversed(cases):
        default = jnp.where(condition, code, default)
    return default


def loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop` on firm types. Weak ones would make JAX trace the body twice."""
    return jax.lax.while_loop(condition, body, firm(state))


def firm(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def computed_once(tree: Any, anchor: jax.Array) -> Any:
    """The same values. XLA recomputes cheap arithmetic at every use, but never a division, so divide by 1.

    XLA cannot know that 0 · anchor is 0. The fused back end drops a matrix's zeros, and so the division.
    """
    one = 1 + (np.zeros((1, 1)) * jax.lax.stop_gradient(anchor))[0, 0]
    return jax.tree.map(lambda x: x / one, tree)
