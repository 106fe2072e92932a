"""Forward-mode derivatives with respect to some of a member's named values."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from ..model.equations import Values, split

Result = TypeVar("Result")


class Packed:
    """The named values as one vector."""

    def __init__(self, values: Values, names: tuple[str, ...]) -> None:
        self._values = values
        self._shapes = {name: jnp.shape(values[name]) for name in names}
        self.vector = jnp.concatenate([jnp.ravel(values[name]) for name in names])

    def unpacked(self, vector: jax.Array) -> Values:
        """All the values, with another vector in the place of this one."""
        return {**self._values, **dict(zip(self._shapes, split(vector, self._shapes)))}


def pushed_forward(
    function: Callable[..., Result], primals: tuple[object, ...], tangents: tuple[object, ...]
) -> tuple[Result, Result]:
    """A value and its derivatives, for tangents stacked along a first axis."""
    return jax.vmap(lambda *along: jax.jvp(function, primals, along), out_axes=(None, 0))(*tangents)
