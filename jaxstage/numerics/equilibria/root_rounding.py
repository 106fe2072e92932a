"""Judges whether rounding in a model's formula has spoilt a root or its Jacobian. See `numerics.rounding`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.rounding import WORST_ERROR, doubts
from ...model.tracing import Values
from ..arrays import Flag, Mask, Matrix, Vector
from ..linalg import inverse, jacobian
from ..rounding import max_relative_error
from ..trees import larger
from .residual import Residual


class Linearised(NamedTuple):
    """For each equation of an equilibrium, in units of the states' own sizes."""

    size: Vector  # Σⱼ |Jᵢⱼ|
    row_error: Vector  # the rounding error in that sum
    F_error: Vector  # and in Fᵢ


def linearised(residual: Residual, values: Values, y: Vector) -> Linearised:
    def F_and_J(y: Vector) -> tuple[Vector, Matrix]:
        return jacobian(lambda x: residual(x, values), y)

    scale, (_, J), (F_error, J_error) = (
        residual.scale(y, values),
        F_and_J(y),
        doubts(F_and_J, y),
    )
    return Linearised(jnp.abs(J) @ scale / scale, J_error @ scale / scale, F_error / scale)


def is_root_spoilt(residual: Residual, values: Values, present: Mask, y: Vector) -> Flag:
    """Whether the root or the Jacobian there has lost its six digits. The root's error is |J⁻¹|·(F's error)."""
    if not residual.system.may_cancel:
        return False
    values, y = jax.lax.stop_gradient((values, y))
    size, row_error, F_error = linearised(residual, values, y)
    J_inverse = inverse(residual.relative(y, values, present, residual.scale(y, values)).J)
    root_error = jnp.abs(J_inverse) @ jnp.where(present, F_error, 0)
    return larger(max_relative_error(root_error, 1.0), max_relative_error(row_error, size)) > WORST_ERROR
