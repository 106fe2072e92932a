"""The detector of extinction through 0/0, as with ratio dependence or two sexes.

There is no Jacobian where those densities are zero. They fall along a ray, y(t) ≈ exp(λt) v, and the rate λ takes
the place of an eigenvalue.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool

from ...model.tracing import Parts, Values
from ..arrays import Array, Mask, Scalar, Vector
from ..equilibria import limits
from ..equilibria.residual import Residual
from ..trees import TINY, larger
from .settling import ARRIVED, WindowRange, root_near
from .window import NEGLIGIBLE, Window

# A density that stays under this share of its peak for a whole window may be collapsing. It is far below any threshold
# that a model in sensible units has, so only the ratios between such densities still matter.
COLLAPSED = 1e-20
# Each starts towards the ray with at least this share, which is enough for the power method to see whether it gains.
_LEAST_SHARE = 1e-12


class Collapse(NamedTuple):
    confirmed: Bool[Array, ""]
    y: Vector  # with traces of the dying densities, so that the rates are defined there
    dying: Mask
    growth: Scalar
    reported: Parts


def _dying(residual: Residual, window: Window) -> Mask:
    return jnp.asarray(residual.system.densities & (window.high > 0) & (window.high < COLLAPSED * window.peak))


def is_suspected(residual: Residual, values: Values, window: Window) -> Bool[Array, ""]:
    """Whether some densities have all but vanished, and the rates are undefined without them."""
    dying = _dying(residual, window)
    return dying.any() & limits.is_undefined(residual.system.change(jnp.where(dying, 0, window.y), values))


def confirm_collapse(residual: Residual, values: Values, window: Window) -> Collapse:
    """Whether the other entries are at a stable equilibrium, and the ray that the dying ones are bound for decays."""
    system, typical = residual.system, residual.typical(values)
    dying = _dying(residual, window)
    surviving = ~dying & ((window.high > 0) | ~system.densities)
    shares = jnp.where(dying, window.y / typical, 0)
    direction = jnp.where(dying, larger(shares / (shares.max() + TINY), _LEAST_SHARE), 0)
    y_near_face = jnp.where(dying, limits.NEAR * typical * direction, window.y)

    scale = jnp.where(surviving, jnp.where(system.densities, window.high, window.peak) + NEGLIGIBLE, typical)
    y, converged = root_near(
        residual, values, surviving, WindowRange(y_near_face, y_near_face, y_near_face, y_near_face, scale)
    )
    distance = jnp.where(surviving, larger(jnp.abs(window.y - y), jnp.abs(window.low - y)) / scale, 0).max()
    growth_of_surviving = jnp.where(surviving.any(), system.spectrum(residual, y, values, surviving).growth, -jnp.inf)

    on_face, law = jnp.where(dying, 0, y), system.growth_law
    rate = limits.rate_on_ray(residual, values, on_face, dying, direction)
    growth = jnp.maximum(law.growth(law.neutral + rate), growth_of_surviving)
    confirmed = converged & (distance < ARRIVED) & (growth < 0)
    return Collapse(confirmed, y, dying, growth, system.observe(on_face, values))
