"""The detector of rest on a threshold, as under a rule that harvests only above some density.

The rates on neither side vanish there, but their mixture along the threshold does (Filippov's pseudo-equilibrium). That
mixture keeps the threshold's level as it is, so its Jacobian is singular, and long implicit steps replace Newton's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Vector
from ..linalg import Factors, eigenvalues, jacobian, restricted
from ..trees import TINY
from .settling import ARRIVED, WindowRange
from .window import NEGLIGIBLE

# 1 / h is this share of the fastest rate, ‖J‖∞. So each step leaves this share of a disturbance, and
# moves the state along the level by only a billionth from rounding error. A slower growth counts as none.
_SLOWEST = 1e-7
_STEPS = 3
# A density is dying out if the steps leave under the first share of it, and it is under the second of its peak.
_VANISHED, _FAR_UNDER_PEAK = 1e-9, 1e-12


class Rest(NamedTuple):
    is_reached: Array
    y: Vector


def rest_on_threshold(f: Callable[[Vector], Vector], densities: np.ndarray, span: WindowRange, peak: Vector) -> Rest:
    """Take linearly implicit Euler steps y ← y + (I / h − J)⁻¹ f(y), and test the point that they reach.

    `f` is the sliding vector field in which the window ends, as a function of the flattened state.
    """
    live = (span.high > 0) | ~densities
    _, J = jacobian(f, span.end)
    J = restricted(J * span.scale / span.scale[:, None], live, 0.0)
    least_rate = _SLOWEST * jnp.abs(J).sum(1).max() + TINY
    factors = Factors(least_rate * np.eye(len(peak)) - J)

    def step(_: Array, y: Vector) -> Vector:
        return y + span.scale * factors.solve(jnp.where(live, f(y) / span.scale, 0))

    y = jax.lax.fori_loop(0, _STEPS, step, span.end)
    has_vanished = (jnp.abs(y) < _VANISHED * span.scale) & (span.end < _FAR_UNDER_PEAK * peak)
    dying = densities & (has_vanished | (span.end < NEGLIGIBLE))
    is_near = jnp.all(dying | (jnp.abs(y - span.end) < ARRIVED * span.scale))
    return Rest(is_near & (eigenvalues(J).real.max() < least_rate), jnp.where(dying, 0, y))
