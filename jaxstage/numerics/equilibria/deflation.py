"""Steers Newton's method away from the roots already found (Farrell, Birkisson and Funke 2015).

The residual is multiplied by 1 + 1/d² for the distance d to each known root. Newton's step for that product is the
plain step times a number, so nothing more need be factorised.
"""

import jax.numpy as jnp
from jaxtyping import Float

from ..arrays import Array, Scalar, Vector


def separations(y: Vector, known: Float[Array, "roots n"], scale: Vector) -> Float[Array, "roots n"]:
    """u = 2(y − r) / (scale + |r|), a row for each known root r. For nearby densities it is about log(y / r)."""
    return 2 * (y - known) / (scale + jnp.abs(known))


def deflation_factor(y: Vector, known: Float[Array, "roots n"], scale: Vector, dx: Vector) -> Scalar:
    """The factor on Newton's relative step dx: 1 / (1 − ∇log m·dx), where m = Π(1 + 1/d²) and d = ‖u‖.

    u is the separation from a known root. A row of NaN in `known` is no root.
    """
    u = separations(y, known, scale)
    d_squared = (u**2).sum(1)
    log_slopes = jnp.where(d_squared > 0, 2 * (u @ dx) / (d_squared * (1 + d_squared)), 0)
    return 1 / (1 + log_slopes.sum())
