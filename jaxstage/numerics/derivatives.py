"""Forward-mode derivatives with respect to some of a member's named values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.entries import Entry
from ..model.equations import split
from ..model.tracing import Values
from .arrays import Array
from .one_sided import one_sided

Result = TypeVar("Result")
# For each time that a quantity is differentiated, the names of the values that its tangents move, one entry each.
# With no names there may be any number of tangents, which move the states alone.
Wrt = tuple[tuple[Any, ...], ...]


class Packed:
    """The named values, or single entries of them, as one vector."""

    def __init__(self, values: Values, names: tuple[str | Entry, ...]) -> None:
        self._values = values
        self._entries = [Entry(name) if isinstance(name, str) else name for name in names]
        parts = [values[name][at] if at else values[name] for name, at in self._entries]
        self._shapes = {str(entry): jnp.shape(part) for entry, part in zip(self._entries, parts)}
        self.vector = jnp.concatenate([jnp.ravel(part) for part in parts])

    def unpacked(self, vector: Float[Array, " p"]) -> Values:
        """All the values, with another vector in the place of this one."""
        values = dict(self._values)
        for (name, at), part in zip(self._entries, split(vector, self._shapes)):
            values[name] = jnp.asarray(values[name]).at[at].set(part) if at else part
        return values


def pushed_forward(
    function: Callable[..., Result], primals: tuple[object, ...], tangents: tuple[object, ...]
) -> tuple[Result, Result]:
    """f(x) and the Jacobian–vector products Df(x)·v, for tangents v stacked along a first axis."""
    return jax.vmap(lambda *along: jax.jvp(function, primals, along), out_axes=(None, 0))(*tangents)


def lifted(function: Callable[[Any, Values], Result], wrt: Wrt, groups: list[Any], values: Values) -> list[Result]:
    """`function(groups[0], values)`, and then its derivatives by the chain rule, given those of its argument.

    Each differentiation doubles the groups: after those that there were come their derivatives, stacked along a new
    first axis. So the groups of two are the quantity, and its derivatives by the first, the second and both.
    """
    if not wrt:
        return [function(groups[0], values)]
    *earlier, names = wrt
    primals, tangents = groups[: len(groups) // 2], groups[len(groups) // 2 :]
    packed = Packed(values, names) if names else None

    def lower(groups: list[Any], *vector: Float[Array, " p"]) -> list[Result]:
        return lifted(function, tuple(earlier), groups, packed.unpacked(*vector) if packed else values)

    p, dp = ([packed.vector], [np.eye(len(packed.vector))]) if packed else ((), ())
    results, derivatives = pushed_forward(lower if earlier else one_sided(lower), (primals, *p), (tangents, *dp))
    return results + derivatives
