"""Judges whether rounding in a model's formula has spoilt a root or its Jacobian. See `numerics.rounding`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.rounding import WORST_ERROR, doubts
from ...model.tracing import Values
from ..arrays import Array, Flag
from ..linalg import inverse, jacobian
from ..rounding import greatest_share
from ..trees import larger
from .residual import Residual


class Linearised(NamedTuple):
    """For each equation of an equilibrium, in units of the states' own sizes."""

    size: Array  # the sum of its row of the Jacobian, without signs
    doubt_in_row: Array
    doubt_in_rate: Array


def linearised(residual: Residual, values: Values, y: Array) -> Linearised:
    def rates_and_matrix(y: Array) -> tuple[Array, Array]:
        return jacobian(lambda x: residual(x, values), y)

    scale, (_, matrix), (in_rates, in_matrix) = (
        residual.scale(y, values),
        rates_and_matrix(y),
        doubts(rates_and_matrix, y),
    )
    return Linearised(jnp.abs(matrix) @ scale / scale, in_matrix @ scale / scale, in_rates / scale)


def is_root_spoilt(residual: Residual, values: Values, present: Array, y: Array) -> Flag:
    """Whether the root or the Jacobian there has lost its six digits. The root's error is |J⁻¹|·doubt."""
    if not residual.system.has_doubts:
        return False
    values, y = jax.lax.stop_gradient((values, y))
    size, in_rows, in_rates = linearised(residual, values, y)
    inverted = inverse(residual.relative(y, values, present, residual.scale(y, values)).matrix)
    in_root = jnp.abs(inverted) @ jnp.where(present, in_rates, 0)
    return larger(greatest_share(in_root, 1.0), greatest_share(in_rows, size)) > WORST_ERROR
