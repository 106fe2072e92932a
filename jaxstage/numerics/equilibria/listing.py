"""One row of a list of equilibria: its state, its stability, and whether it is a simple root."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ...model.tracing import Values
from ...status import INACCURATE, NOT_FINITE, OK
from ..arrays import Flag, Matrix, Vector
from ..linalg import jacobian
from ..trees import first_status
from .residual import Residual
from .root_rounding import is_root_spoilt
from .roots import Root
from .steady import Equilibrium, describe, whole_spectrum


class ListedEquilibrium(NamedTuple):
    equilibrium: Equilibrium  # its status is a failure only if the whole member is one
    regular: Flag  # whether it is a simple root, at which the model has a Jacobian
    jacobian: Matrix  # of the residual, in units of each entry's own size


def listed_equilibrium(
    residual: Residual, with_spectrum: bool, values: Values, y: Vector, is_simple: Flag
) -> ListedEquilibrium:
    described, _ = describe(residual, values, Root(y, jnp.asarray(OK)))
    # A singular root's growth is zero but for rounding, whatever its sign.
    measures = dict(described.measures, stable=described.measures["stable"] & is_simple)
    if with_spectrum:
        measures |= whole_spectrum(residual, y, values)

    # What is NaN at this equilibrium alone, such as the share of juveniles among nobody, leaves the others standing.
    validity = residual.system.validity(y, values)
    status = first_status(
        (validity != OK, validity),
        (is_simple & is_root_spoilt(residual, values, (y != 0) | ~residual.system.densities, y), INACCURATE),
        (is_simple & (described.status != NOT_FINITE), described.status),
    )
    scale = residual.scale(y, values)
    _, J = jacobian(lambda x: replace(residual, is_one_sided=False)(x, values), y)
    regular = is_simple & jnp.isfinite(J).all() & ~jnp.isnan(measures["growth"])
    return ListedEquilibrium(Equilibrium(described.reported, measures, status), regular, J / scale[:, None] * scale)
