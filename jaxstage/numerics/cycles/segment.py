"""One segment of a cycle: the flow map from its first node, in the coordinates of nodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.tracing import Parts, Values
from ..arrays import Array, Mask, Matrix, Number, Scalar, Vector
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..flow_map import flow_map
from ..integrate.control import Control
from ..integrate.dynamics import Dynamics
from ..linalg import jacobian

# The error of the divergence's integral is relative to this too, since the integral may pass through zero.
_DIVERGENCE_FLOOR = 10.0


class ShootingNode(NamedTuple):
    """Where a segment starts. An absent entry's coordinate is zero, and its derivatives are in units of its size."""

    coordinates: Vector
    present: Mask
    sizes: Vector  # a positive one for each entry, which is the same all round the cycle


class Segment(NamedTuple):
    """All in the coordinates of nodes."""

    status: Number
    end: Vector
    present: Mask  # at the end
    columns: Matrix  # the derivative of the end by the start, with each column divided by exp of the next
    log_scales: Vector
    error: Number  # of that derivative, as a share of its norm
    transition: Matrix  # the derivative itself
    dend_dp: Vector  # and that by the parameter
    first_velocity: Vector  # zero for a map, as is the next
    last_velocity: Vector
    divergence: Number  # ∫ tr f_y dt among the present entries, the log of the growth of volumes; NaN for a map


def with_divergence(dynamics: Dynamics, present: Mask) -> Dynamics:
    """For an ODE."""

    @jax.jit  # so that it is traced once, and not for each stage of a step
    def divergence(t: Scalar, y: Parts) -> Parts:
        _, J = jacobian(lambda x: dynamics.flatten(dynamics.field(t, dynamics.unflatten(x))), dynamics.flatten(y))
        return (jnp.where(present, jnp.diagonal(J), 0).sum(),)

    return dynamics.with_integrals(1, lambda _, t, y: divergence(t, y), lambda *_: (jnp.asarray(_DIVERGENCE_FLOOR),))


def follow_segment(
    residual: Residual[Dynamical],
    along: str,
    extended: Callable[[Dynamics, Array], Dynamics] | None,
    control: Control,
    values: Values,
    node: ShootingNode,
) -> Segment:
    """From the time `control.start` to `control.end`. `extended` is `with_divergence`, if that is wanted."""
    system, densities = residual.system, residual.system.densities

    def units(y: Vector, present: Mask) -> Vector:
        """The change in each entry for a unit change in its coordinate."""
        return jnp.where(present, jnp.where(densities, y, 1), node.sizes)

    y0 = jnp.where(node.present, jnp.where(densities, jnp.exp(node.coordinates), node.coordinates), 0)
    disturbances = Disturbances.of_entries(units(y0, node.present), node.sizes, is_mode=~node.present)
    dynamics = extended(system.dynamics(values), node.present) if extended else None
    h = control.end - control.start
    phi = flow_map(system, ((along,),), control, values, y0, disturbances, h, dynamics=dynamics, conserving=residual)

    present = (phi.y != 0) | ~densities
    per_unit = 1 / units(phi.y, present)
    return Segment(
        status=phi.status,
        end=jnp.where(densities & present, jnp.log(phi.y), phi.y),
        present=present,
        columns=phi.groups[1][:-1].T * per_unit[:, None],
        log_scales=phi.log_scales,
        error=phi.errors.tangents,
        transition=phi.dy_dy0 * per_unit[:, None],
        dend_dp=phi.dy_dp[:, 0] * per_unit,
        first_velocity=phi.f0 / units(y0, node.present),
        last_velocity=phi.dy_dT * per_unit,
        divergence=phi.integrals[0] if phi.integrals else jnp.full((), jnp.nan),
    )


def reported_at(system: Dynamical, values: Values, y: Vector) -> Parts:
    return system.observe(y, values)
