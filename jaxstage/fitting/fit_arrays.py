"""The types of a fit's arrays. A *point* is one trial of all the free values, which have a column each."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Point: TypeAlias = Float[np.ndarray, " columns"]
PointMask: TypeAlias = Bool[np.ndarray, " columns"]
Points: TypeAlias = Float[np.ndarray, "points columns"]
PerPoint: TypeAlias = Float[np.ndarray, " points"]
PerObservation: TypeAlias = Float[np.ndarray, "points observations"]
Sizes: TypeAlias = Float[np.ndarray, "#points #observations"]  # of errors: one for each point, or for each observation
Jacobians: TypeAlias = Float[np.ndarray, "points observations width"]  # all the columns, or one replicate's
Curvatures: TypeAlias = Float[np.ndarray, "points columns columns"]
