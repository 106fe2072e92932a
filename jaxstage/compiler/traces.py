"""Traces a one-member function to the jaxprs that the compiler reads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Traces(NamedTuple):
    """A kernel as jaxprs. `start` gives `fixed` values that a stream only reads, and then its carry."""

    start: Any
    step: Any
    finish: Any
    fixed: int
    output_avals: list[Any]
    row_avals: list[Any]
    structure: Any


def trace(kernel: Callable[..., Any], member: Any, item: Any) -> Traces:
    """Trace a kernel on the shapes of one member and, for a stream, one item."""
    if item is None:
        closed, shapes = jax.make_jaxpr(kernel, return_shape=True)(*member)
        return Traces(closed, None, None, 0, closed.out_avals, [], jax.tree.structure(shapes))
    inputs, first = jax.make_jaxpr(lambda m: (m, kernel(*m)[0]), return_shape=True)(member)
    step, (_, row) = jax.make_jaxpr(lambda m, c, i: kernel(*m)[1](c, i), return_shape=True)(*first, item)
    finish, outputs = jax.make_jaxpr(lambda m, c: kernel(*m)[2](c), return_shape=True)(*first)
    row_avals = step.out_avals[len(jax.tree.leaves(first[1])) :]
    fixed = len(jax.tree.leaves(member))
    return Traces(inputs, step, finish, fixed, finish.out_avals, row_avals, jax.tree.structure((outputs, row)))
