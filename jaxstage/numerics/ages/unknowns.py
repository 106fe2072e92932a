"""Where the birth rate and the sizes lie in the vector y = (B, S), and in every vector or axis that matches it."""

import numpy as np

BIRTHS = 0
SIZES = slice(1, None)


def births_axis(length: int) -> np.ndarray:
    """The unit vector of the births. A product with it places a value there, at no cost on the fused back end."""
    return np.eye(length)[BIRTHS]
