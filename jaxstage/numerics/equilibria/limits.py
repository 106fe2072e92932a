"""Limits from the positive side, on a face where the model is 0/0: ratio dependence, or mating without either sex.

Near such a face the absent entries' changes are homogeneous of degree one, but not linear. There is no Jacobian.
What takes the place of its leading eigenvalue is the fastest growth along a ray that the flow keeps.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...model.tracing import Values
from ..arrays import Array, Flag, Mask, Matrix, Number, Scalar, Vector
from ..linalg import diagonal_matrix, jacobian
from ..trees import TINY, loop
from .residual import NEAR, Residual

# A limit is taken with the absent entries at `NEAR`, and then at this share of their typical sizes.
NEARER = 1e-50
# A change vanishes in the limit if it falls by this factor between the two, as any power of the density over 0.1 does.
_VANISHING = 0.1
# On a ray along an axis the other entries have this share: too little to matter, and enough to keep off 0/0.
_OFF_AXIS = 1e-20
# A direction is a ray once each entry's rate per head is the common one, within this share of the fastest rate. An
# entry under the second share is off the ray, and passes if it has no inflow.
_ON_RAY, _NEGLIGIBLE = 1e-12, 1e-18
# The power iteration gains a factor e in about as many steps as the fastest rate is times the slowest.
_MOST_STEPS = 200_000
# The growth along a ray must agree to this share of the fastest rate at the two distances, or it has no limit.
_HAS_LIMIT = 1e-7

Changes = TypeVar("Changes", jax.Array, np.ndarray)  # traced in a kernel, or on the host


def is_undefined(F: Array) -> Bool[Array, ...]:
    """Whether changes that were evaluated on a face, or their slopes, met 0/0 there. They lie along the last axis.

    A pole is infinite and not NaN, and has no limit to take.
    """
    return cast(Array, (F != F).any(-1))


def vanishes(near: Changes, nearer: Changes) -> Bool[Array, ...]:
    """Whether changes tend to zero, from their values with the absent entries at `NEAR` and `NEARER`."""
    return (abs(nearer) <= _VANISHING * abs(near)) & (abs(near) < np.inf)


def stay_absent(residual: Residual, values: Values, present: Mask, y: Vector) -> Bool[Array, ""]:
    """Whether the absent entries' changes vanish however the face is approached.

    It is approached with all of them rare, and with each in turn left at zero. The latter shows a pole such as P²/N.
    """
    system, typical = residual.system, residual.typical(values)

    def vanish_along(rare: Vector) -> Bool[Array, ""]:
        def change_at(share: Scalar) -> Vector:
            return system.change(jnp.where(present, y, share * typical * rare), values)

        near, nearer = jax.lax.map(change_at, np.array([NEAR, NEARER]))
        is_on_smaller_face = jnp.any(~present & (rare == 0))
        return jnp.all(present | vanishes(near, nearer) | (is_on_smaller_face & jnp.isnan(near)))

    return jax.lax.map(vanish_along, 1 - np.eye(system.size + 1, system.size)).all()


class _Iterate(NamedTuple):
    direction: Vector  # in units of the typical sizes; it adds up to 1
    rate: Number  # of change along it
    fastest: Number  # of the entries' rates of turnover there
    is_ray: Flag
    steps: Number


def rate_on_ray(residual: Residual, values: Values, y: Vector, rare: Mask, start: Vector) -> Scalar:
    """The growth rate r on a ray v of the `rare` entries: F(εv)/ε → r v as ε → 0, with Σv = 1.

    v is found by the power method from the direction `start`. The result is NaN if that leads to no ray.
    """
    typical, is_absent = residual.typical(values), residual.system.densities & (y == 0)

    def change_along(direction: Vector, share: float) -> Vector:
        state = jnp.where(is_absent, share * typical * direction, y)
        return jnp.where(rare, residual.system.change(state, values) / (share * typical), 0)

    def step(last: _Iterate) -> _Iterate:
        direction = jnp.maximum(last.direction, _OFF_AXIS)
        F, J = jacobian(lambda x: change_along(x, NEAR), direction)
        rate = F.sum()
        fastest = jnp.maximum(-F / direction, jnp.abs(jnp.diagonal(J))).max()
        fastest = jnp.maximum(fastest, jnp.abs(rate))
        off_ray = jnp.abs(F - rate * direction)
        is_ray = ~jnp.any(rare & (off_ray > fastest * (_ON_RAY * direction + _NEGLIGIBLE)))
        # No entry loses over half of itself in a step, so none turns negative and no mode alternates.
        advanced = last.direction + F / (2 * jnp.maximum(fastest, off_ray.sum()) + TINY)
        return _Iterate(advanced / advanced.sum(), rate, fastest, is_ray, last.steps + 1)

    first = _Iterate(start / start.sum(), rate=0.0, fastest=0.0, is_ray=False, steps=0.0)
    end = loop(lambda iterate: ~iterate.is_ray & (iterate.steps < _MOST_STEPS), step, first)
    nearer = change_along(jnp.maximum(end.direction, _OFF_AXIS), NEARER)
    has_limit = jnp.abs(nearer.sum() - end.rate) <= _HAS_LIMIT * end.fastest
    return jnp.where(end.is_ray & has_limit, end.rate, jnp.nan)


def limit_of_jacobian(residual: Residual, y: Vector, values: Values, among: Mask) -> Matrix:
    """A matrix to stand for the Jacobian of `Steady.change`. Each absent entry `among` has the fastest ray's rate.

    Rays are sought from each axis, which finds a species that invades alone, and from the mixture of all.
    """
    system, typical = residual.system, residual.typical(values)
    is_absent = system.densities & (y == 0)
    rare = is_absent & among

    def from_start(start: Vector) -> Scalar:
        is_start = jnp.any(rare & (start > 0))
        return jnp.where(is_start, rate_on_ray(residual, values, y, rare, jnp.where(rare, start, 0.0)), -jnp.inf)

    rates = jax.lax.map(from_start, np.vstack([np.eye(system.size), np.ones(system.size)]))
    _, J_near_face = jacobian(lambda x: system.change(x, values), jnp.where(is_absent, NEAR * typical, y))
    of_present = jnp.where(is_absent[:, None] | is_absent[None, :], 0, J_near_face)
    return of_present + diagonal_matrix(jnp.where(rare, rates.max(), 0))
