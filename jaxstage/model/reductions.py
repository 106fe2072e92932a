"""Writes a reduction as a loop over its entries, so that one comparison stands for those of them all.

An entry such as |dates[i] − t| is computed within the loop, from its row of the table. So the code for a table that is
read by `argmin` does not grow with its length.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

EXTREMES = frozenset(("argmax", "argmin", "reduce_max", "reduce_min", "cummax", "cummin"))
_COMBINE = dict(max=jnp.maximum, min=jnp.minimum, sum=jnp.add)


def as_loop(equation: JaxprEqn, entry: Callable[..., jax.Array], tables: Sequence[jax.Array]) -> jax.Array:
    """The reduction of the array whose rows `entry` makes from those of the tables, along the axes that are reduced."""
    name, settings = equation.primitive.name, equation.params
    is_running, order = name.startswith("cum"), -1 if settings.get("reverse") else 1
    axes = (settings["axis"],) if is_running else settings["axes"]
    tables = [jnp.moveaxis(x, axes, range(len(axes))) for x in tables]
    tables = [x.reshape(-1, *x.shape[len(axes) :])[::order] for x in tables]
    first, others = entry(*(x[0] for x in tables)), [x[1:] for x in tables]

    def combined(so_far: jax.Array, rows: Any) -> tuple[jax.Array, Any]:
        so_far = _COMBINE[name[-3:]](so_far, entry(*rows))
        return so_far, so_far if is_running else None

    def compared(so_far: Any, rows: Any) -> tuple[Any, None]:
        (best, place, position), x = so_far, entry(*rows)
        is_better = x > best if name == "argmax" else best > x
        return (jnp.where(is_better, x, best), jnp.where(is_better, position, place), position + 1), None

    if name.startswith("arg"):
        place = jnp.zeros(first.shape, settings["index_dtype"])
        return jax.lax.scan(compared, (first, place, jnp.ones((), place.dtype)), others)[0][1]
    last, running = jax.lax.scan(combined, first, others)
    return jnp.moveaxis(jnp.concatenate([first[None], running])[::order], 0, axes[0]) if is_running else last
