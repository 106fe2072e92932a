"""The shapes of the columns of a diagram's tables. A state has n entries, and p is the parameter that varies."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

CurvePoints: TypeAlias = Float[np.ndarray, "rows n+1"]  # z = (y, p), on a branch of equilibria
Masks: TypeAlias = Bool[np.ndarray, "rows n"]

# A cycle is cut into segments, each of which starts at a node uᵢ and lasts for a time τᵢ.
Unknowns: TypeAlias = Float[np.ndarray, "rows unknowns"]  # x = (u₀, τ₀, u₁, τ₁, …, p), or a change in it
NodeScalars: TypeAlias = Float[np.ndarray, "rows nodes"]
NodeVectors: TypeAlias = Float[np.ndarray, "rows nodes n"]
NodeMasks: TypeAlias = Bool[np.ndarray, "rows nodes n"]
NodeMatrices: TypeAlias = Float[np.ndarray, "rows nodes n n"]
