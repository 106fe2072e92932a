"""The Gauss–Legendre rule on the unit interval, with its collocation matrix.

For a function with the values f at the `NODES`, `WEIGHTS @ f` is its integral over (0, 1), and `INTEGRATION_MATRIX @ f`
holds its integrals from 0 to each node. The three are the Butcher tableau (c, b, A) of the Gauss Runge–Kutta method, so
a nested integral such as ∫ β exp(−∫ μ) has that method's order: twice the number of nodes.
"""

import numpy as np
from numpy.polynomial import legendre

# Order 16: a panel can hold a whole wave of exp(−λa), or a fall in survival of several e-folds, and still be integrated
# to about ten digits. The work on a panel grows as the square of this number.
NODE_COUNT = 8


def _integration_matrix(points: np.ndarray) -> np.ndarray:
    """Entry (i, j) is the integral, from −1 to point i, of the Lagrange polynomial that is 1 at point j."""
    vandermonde = legendre.legvander(points, len(points) - 1)
    lagrange_polynomials = np.linalg.inv(vandermonde)  # a column of Legendre coefficients each
    antiderivatives = legendre.legint(lagrange_polynomials, lbnd=-1)
    return legendre.legval(points, antiderivatives).T


# NumPy's rule is on (−1, 1), which is twice as long.
_POINTS, _POINT_WEIGHTS = legendre.leggauss(NODE_COUNT)
NODES = (_POINTS + 1) / 2
WEIGHTS = _POINT_WEIGHTS / 2
INTEGRATION_MATRIX = _integration_matrix(_POINTS) / 2
