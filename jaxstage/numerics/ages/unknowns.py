"""Where the birth rate and the sizes lie in the vector y = (B, S), and in every vector or axis that matches it."""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

Unknowns: TypeAlias = Float[jax.Array, " n"]  # y = (B, S)
Sizes: TypeAlias = Float[jax.Array, " n-1"]  # S

BIRTHS = 0
SIZES = slice(1, None)


def births_axis(length: int) -> Float[np.ndarray, " n"]:
    """The unit vector of the births. A product with it places a value there, at no cost on the fused back end."""
    return np.eye(length)[BIRTHS]
