"""The equations of a branch, the units in which its length is measured, and the corrector that returns to it."""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.tracing import Values
from ...status import OK
from ..arrays import Array, Flag, Mask, Number, Scalar, Vector
from ..equilibria.residual import Residual
from ..linalg import Factors, jacobian, norm, restricted
from ..trees import loop

Extended: TypeAlias = Float[Array, " n+1"]  # a point z = (y, λ), or a direction in its space

# Where the state and the parameter lie in z, along the last axis.
STATE = np.s_[..., :-1]
PARAMETER = np.s_[..., -1]

# The parameter's whole span is one unit of arclength, and a state's unit is this many times its size. With the longest
# step of 0.02, a step then changes a state by at most 8%.
_STATE_UNIT = 4
# In a positive span the parameter's unit is at most this many times its value, so that a span of several decades is
# resolved at its low end too: a step changes the parameter by at most 10%.
_PARAMETER_UNIT = 5

# Newton stops after a correction this small, in units of arclength. Convergence is quadratic: only rounding is left.
_CONVERGED = 1e-11
# Beside a branch point the matrix is nearly singular, and rounding keeps the corrections larger. This is accepted.
_ACCEPTED = 1e-9
# From a good prediction Newton takes three or four iterations. One that needs over twice that wants a shorter step.
_MOST_ITERATIONS = 8


class Frame(NamedTuple):
    """The scales of one member's diagram."""

    low: Number  # the ends of the parameter's span
    high: Number
    floor: Vector  # for each entry, the size below which its changes stop being relative

    def units(self, z: Float[Array, "... n+1"], xp: ModuleType = jnp) -> Float[Array, "... n+1"]:
        """The change in each entry of z that is one unit of arclength there. With NumPy as `xp`, z may be a batch."""
        of_state = _STATE_UNIT * (xp.abs(z[STATE]) + self.floor)
        return xp.concatenate([of_state, self.parameter_unit(z, xp)[..., None]], axis=-1)

    def parameter_unit(self, z: Float[Array, "... n+1"], xp: ModuleType) -> Float[Array, "..."]:
        width = self.high - self.low
        return xp.where(self.low > 0, xp.minimum(width, _PARAMETER_UNIT * xp.abs(z[PARAMETER])), width)

    def depth(self, z: Float[Array, "... n+1"], xp: ModuleType = jnp) -> Float[Array, "..."]:
        """How far z lies inside the span, in units of arclength."""
        return xp.minimum(z[PARAMETER] - self.low, self.high - z[PARAMETER]) / self.parameter_unit(z, xp)

    def excludes(self, z: Extended) -> Bool[Array, ""]:
        return (z[PARAMETER] < self.low) | (z[PARAMETER] > self.high)

    def share_to_end(self, inside: Extended, z: Extended) -> Scalar:
        """How far from a point inside the span to z its end lies, by linear interpolation. Infinite if z is inside."""
        end = jnp.where(z[PARAMETER] < self.low, self.low, self.high)
        return jnp.where(self.excludes(z), (end - inside[PARAMETER]) / (z - inside)[PARAMETER], jnp.inf)


class Corrected(NamedTuple):
    z: Extended
    tangent: Extended  # in the units of z and of no set length, pointing the same way as the prediction
    tangent_at_prediction: Extended  # what the Jacobian there gives, which is known even if Newton then fails
    converged: Flag


class _Iterate(NamedTuple):
    z: Extended
    tangent: Extended  # in units of arclength
    first_tangent: Extended
    dz_norm: Number
    iterations: Number


@dataclass(frozen=True)
class Curve:
    """F(y, λ) = 0 for one member, on one face."""

    residual: Residual
    along: str  # the name of λ
    values: Values
    present: Mask
    frame: Frame

    def values_at(self, z: Extended) -> Values:
        return {**self.values, self.along: z[PARAMETER]}

    def __call__(self, z: Extended) -> Vector:
        return self.residual(z[STATE], self.values_at(z))

    @property
    def free(self) -> Bool[Array, " n+1"]:
        """The mask of the entries of z that may move."""
        return jnp.append(self.present, True)

    def corrected(self, z: Extended, direction: Extended, ds: Number) -> Corrected:
        """One pseudo-arclength step (Keller 1977): predict z + ds·t, and return to the curve by Newton.

        t is the unit `direction`. Newton moves within the plane normal to it: F_z dz = F and tᵀdz = 0, and z ← z − dz.
        That bordered matrix stays regular at a fold. Its factors also give the new tangent v: F_z v = 0 and tᵀv = 1.
        """
        units = self.frame.units(z)
        normal = unit_vector(direction / units)
        last_axis = np.eye(len(z))[-1]

        def newton(old: _Iterate) -> _Iterate:
            F, F_z = jacobian(self, old.z)
            bordered = Factors(restricted(jnp.vstack([F_z * units, normal]), self.free, 1.0))
            dz = self._on_face(bordered.solve(self._on_face(jnp.append(F, 0))))
            tangent = self._on_face(bordered.solve(last_axis))
            first_tangent = jnp.where(old.iterations == 0, tangent, old.first_tangent)
            return _Iterate(old.z - dz * units, tangent, first_tangent, norm(dz), old.iterations + 1)

        def unfinished(iterate: _Iterate) -> Flag:
            return (iterate.dz_norm > _CONVERGED) & (iterate.iterations < _MOST_ITERATIONS)

        predicted = z + ds * normal * units
        end = loop(unfinished, newton, _Iterate(predicted, normal, normal, dz_norm=1.0, iterations=0.0))
        return Corrected(end.z, end.tangent * units, end.first_tangent * units, converged=end.dz_norm < _ACCEPTED)

    def _on_face(self, vector: Extended) -> Extended:
        return jnp.where(self.free, vector, 0)

    def is_feasible(self, z: Extended) -> Bool[Array, ""]:
        """Whether the present densities are positive, nothing flows into the absent ones, and the model is valid."""
        system, y, values = self.residual.system, z[STATE], self.values_at(z)
        is_positive = jnp.all((y > 0) | ~self.present | ~system.densities)
        absent_stay_so = jnp.all(self.present | (system.change(y, values) == 0))
        return is_positive & absent_stay_so & (system.validity(y, values) == OK)


def unit_vector(vector: Extended) -> Extended:
    return vector * jax.lax.rsqrt(vector @ vector)


def cosine(a: Extended, b: Extended) -> Scalar:
    """Of the angle between two vectors."""
    return a @ b * jax.lax.rsqrt((a @ a) * (b @ b))
