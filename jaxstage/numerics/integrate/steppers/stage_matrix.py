"""The matrix I − γh·J of a Rosenbrock step, factorised once for all its stages.

Tangents and integrals do not act on the states, so the matrix is block triangular. Each tangent has the states' own
block on the diagonal, and an integral has the identity. Only the states' block is therefore ever factorised.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ....model.equations import split
from ....model.tracing import Parts
from ...arrays import Array, Matrix, Scalar, Vector
from ...linalg import Factors, jacobian
from ...linalg.unpivoted import UnpivotedFactors
from ...trees import computed_once
from ..fields import Role
from .protocol import StepRequest

# Up to this order the elimination is written out entry by entry. Its code grows as the cube of the order where the
# Jacobian is dense, and beyond this takes longer to compile than the rest of the step.
_LARGEST_UNPIVOTED = 16

Solve = Callable[[Array], Array]  # for a vector, or for each column of a matrix


class StageMatrix:
    def __init__(self, request: StepRequest, gamma_h: Scalar) -> None:
        count = sum(role in (Role.DENSITY, Role.SIGNED) for role in request.roles)
        states, others = request.y[:count], request.y[count:]
        self._shapes = {str(i): jnp.shape(x) for i, x in enumerate(states)}
        self._count = count
        self._tangent_count = request.roles.count(Role.TANGENT)
        self._gamma_h = gamma_h

        def rates_of_states(y: Vector) -> Vector:
            return _flattened(request.field(request.t, split(y, self._shapes) + others)[:count])

        y = _flattened(states)
        # ∂√x/∂x is infinite at x = 0. Such an entry is left out, which is exact for as long as x stays there.
        _, J = jacobian(rates_of_states, y)
        matrix = computed_once(np.eye(len(y)) - gamma_h * jnp.where(jnp.isfinite(J), J, 0), request.t)
        self._solve_block = _factorised(matrix, _flattened(request.tolerances[:count]))
        # For each set of tangents, or else for the integrals: what a change in the earlier parts does to its rates.
        firsts = range(count, count + max(self._tangent_count, count), count)
        self._couplings = [self._coupling(request, first) for first in firsts]

    @staticmethod
    def _coupling(request: StepRequest, first: int) -> Callable[[Parts], Parts]:
        """From the parts before that one, to the rates of all the others."""
        return jax.linearize(lambda y: request.field(request.t, y + request.y[first:])[first:], request.y[:first])[1]

    def solve(self, rhs: Parts) -> Parts:
        """By forward substitution through the blocks."""
        count = self._count
        solved = split(self._solve_block(_flattened(rhs[:count])), self._shapes)
        if len(rhs) == count:
            return solved
        for coupling in self._couplings:
            others = tuple(x + self._gamma_h * rate for x, rate in zip(rhs[len(solved) :], coupling(solved)))
            others = computed_once(others, self._gamma_h)
            if self._tangent_count:
                solved, others = solved + self._solved_tangents(others[:count]), others[count:]
        return solved + others

    def _solved_tangents(self, tangents: Parts) -> Parts:
        directions = tangents[0].shape[: tangents[0].ndim - len(self._shapes["0"])]
        columns = jnp.concatenate([x.reshape(math.prod(directions), -1) for x in tangents], axis=1).T
        return split(self._solve_block(columns).T.reshape(*directions, -1), self._shapes)


def _flattened(parts: Parts) -> Vector:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _factorised(matrix: Matrix, tolerances: Vector) -> Solve:
    """Either way, a large density leaves no rounding error in a tiny one."""
    if len(matrix) <= _LARGEST_UNPIVOTED:
        return UnpivotedFactors(matrix).solve
    # Pivots are chosen in units of the allowed errors.
    unit = jax.lax.stop_gradient(tolerances)
    factors = Factors(matrix * unit)
    return lambda rhs: (factors.solve(rhs).T * unit).T
