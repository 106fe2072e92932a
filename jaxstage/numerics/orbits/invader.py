"""How fast a rare invader grows along the residents' orbit.

Its states are zero on that orbit, so the variational equations are block triangular, and the invader's block is
followed alone. After one period of a cycle its matrix has the Floquet multipliers. Along any other orbit the matrix
grows at the invader's Lyapunov exponent (Metz, Nisbet and Geritz 1992). It is rescaled after each step, and so never
overflows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..equilibria.residual import Residual
from ..integrate.control import Control
from ..integrate.dynamics import Role
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..linalg import eigenvalues, norm
from ..streams import Stream
from ..trees import Array, Number, loop
from .site import Site
from .variational import variational_dynamics

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# What the invader does to the residents never acts back on it. Those tangents get this floor, which frees them from
# error control.
_ANY_ERROR = 1e200


class Multiplier(NamedTuple):
    status: Array
    logarithm: Array  # of the largest multiplier's modulus, less the growth of all the blocks


class Block(NamedTuple):
    duration: Array
    growth: Array  # the logarithm of the factor by which the invader's matrix grew


class _Progress(NamedTuple):
    point: Point
    growth: Number  # since the start of the block


def growth_at_rest(residual: Residual, invader: tuple[int, ...], values: Values, site: Site) -> jax.Array:
    """`invader` lists its entries."""
    among = np.isin(np.arange(len(site.y)), invader)
    return residual.system.spectrum(residual, site.y, values, among).growth


def growth_along(
    system: StageSystem, stepper: Stepper, invader: tuple[int, ...], control: Control, values: Values, site: Site
) -> Stream:
    """From `site` up to the time `control.end`, ending with the `Multiplier`.

    An item is the end of a `Block`, as a share of the way.
    """
    unflatten, flatten = system.equations.unflatten, jax.vmap(system.equations.flatten)
    entries = np.array(invader)
    is_invader = unflatten(np.isin(np.arange(system.size), entries))

    def floors(parts: Parts, slope: Parts, h: jax.Array) -> Parts:
        pairs = zip(is_invader, dynamics.tangents(parts))
        return tuple(jnp.where(own, jnp.abs(tangents).max(0), _ANY_ERROR) for own, tangents in pairs)

    dynamics = replace(variational_dynamics(system, values), tangent_floors=floors)
    integrator = system.integrator(dynamics, control, stepper)

    def matrix(point: Point) -> jax.Array:
        return flatten(dynamics.tangents(point.y))[:, entries]

    def rescaled(parts: Parts, factor: jax.Array) -> Parts:
        factors = iter(jnp.where(own, factor, 0) for own in is_invader)
        return tuple(x * next(factors) if role is Role.TANGENT else x for x, role in zip(parts, dynamics.roles))

    def one_step(now: _Progress, until: Number) -> _Progress:
        point = integrator.step(now.point, until)
        size = norm(matrix(point))
        factor = jnp.where(size > 0, 1 / size, 1)  # a map may leave the invader nothing
        point = point._replace(y=rescaled(point.y, factor), slope=rescaled(point.slope, factor))
        return _Progress(point, now.growth + jnp.log(size))

    def block(before: Point, share: jax.Array) -> tuple[Point, Block]:
        until = integrator.nearest_time(control.end - (1 - share) * (control.end - control.start))

        def unfinished(now: _Progress) -> jax.Array:
            return (now.point.t < until) & (now.point.status == OK)

        after = loop(unfinished, lambda now: one_step(now, until), _Progress(before, 0.0))
        return after.point, Block(until - before.t, after.growth)

    def finish(end: Point) -> Multiplier:
        return Multiplier(end.status, jnp.log(jnp.abs(eigenvalues(matrix(end))).max()))

    start = integrator.start((*unflatten(site.y), *unflatten(jnp.eye(system.size)[entries])), site.h)
    return Stream(start, block, finish)
