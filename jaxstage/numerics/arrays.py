"""The types of arrays. In a shape, n is the number of entries of a flattened state.

Inside a kernel an array is one parameter set's, and is traced by JAX or is a NumPy constant. Outside it, the same field
of a record is a NumPy array with one more axis in front, which has a row for each parameter set.
"""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

Array: TypeAlias = jax.Array | np.ndarray  # where the shape is that of a user's own state, or varies

Scalar: TypeAlias = Float[Array, ""]
Number: TypeAlias = Scalar | float
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
ComplexVector: TypeAlias = Complex[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Rows: TypeAlias = Float[Array, "k n"]  # one for each of k directions, parameters or segments
Verdict: TypeAlias = Bool[Array, ""]
Flag: TypeAlias = Bool[Array, "..."] | bool
Code: TypeAlias = Int[Array, ""]

# Outside a kernel: one column of a table, whose rows are parameter sets, roots, cycles or observations.
Column: TypeAlias = Float[np.ndarray, " rows"]
Vectors: TypeAlias = Float[np.ndarray, "rows n"]
Indices: TypeAlias = Int[np.ndarray, " rows"]
RowMask: TypeAlias = Bool[np.ndarray, " rows"]
