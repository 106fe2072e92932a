"""Exact Jacobians, by forward-mode differentiation."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..arrays import Vector

Value = TypeVar("Value")


def jacobian(function: Callable[[Vector], Value], x: Vector) -> tuple[Value, Value]:
    """The function's value at the vector `x`, and its derivatives along a new last axis.

    The directions are a constant identity matrix. The fused back end drops the zeros of a constant matrix from
    every product, so it finds the Jacobian's sparsity and computes only the entries that can be nonzero.
    """

    def along(direction: Vector) -> tuple[Value, Value]:
        return jax.jvp(function, (x,), (direction,))

    return jax.vmap(along, out_axes=(None, -1))(np.eye(len(x)))
