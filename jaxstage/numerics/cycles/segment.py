"""Follows one segment of a cycle, with its derivatives with respect to its first node and the parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..derivatives import pushed_forward
from ..equilibria.residual import Residual
from ..integrate.control import Control
from ..integrate.dynamics import Dynamics
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..integrate.summary import Summaries
from ..linalg import diagonal_matrix, jacobian
from ..trees import Array, Number

if TYPE_CHECKING:
    from ...systems.protocol import System
    from ...systems.stages import StageSystem

# Derivatives are allowed this many times the states' error. That of the multipliers decides a bifurcation's place.
_TANGENT_SLACK = 10.0
# A tangent to an absent entry starts at this share of its size, so that it loosens no other's tolerance as it grows.
_RARE = 1e-60


class Node(NamedTuple):
    """Where a segment starts. An absent entry's coordinate is zero, and its derivatives are in units of its size."""

    coordinates: Array
    present: Array
    sizes: Array  # a positive one for each entry, which is the same all round the cycle
    parameter_unit: Number  # a change in the parameter that matters about as much as those sizes do


class Segment(NamedTuple):
    """All in the coordinates of nodes."""

    status: Number
    end: Array
    present: Array  # at the end
    transition: Array  # the derivative of the end with respect to the start
    drift: Array  # and with respect to the parameter
    first_velocity: Array  # zero for a map, as are the next two
    last_velocity: Array
    divergence: Number  # its integral among the present entries: the log of the factor by which volumes grow


def is_flow(system: System) -> bool:
    """Whether its cycles may have any period. Otherwise it moves by whole steps, or by whole periods of its own."""
    return not (system.whole_steps or system.has_period)


def state_at(system: StageSystem, coordinates: jax.Array, present: jax.Array) -> jax.Array:
    return jnp.where(present, jnp.where(system.densities, jnp.exp(coordinates), coordinates), 0)


def follow_segment(
    system: StageSystem, stepper: Stepper, residual: Residual, along: str, control: Control, values: Values, node: Node
) -> Segment:
    """From the time `control.start` to `control.end`, by the variational equations under error control."""
    flatten, unflatten = system.equations.flatten, system.equations.unflatten
    y = state_at(system, node.coordinates, node.present)
    dynamics = _variational_dynamics(system, along, values, node)
    integrator = system.integrator(dynamics, control, stepper)

    # The first tangent is the derivative with respect to the parameter, and the others are of a size with it.
    lengths = jnp.where(node.present, jnp.where(system.densities, y, node.sizes), _RARE * node.sizes)
    lengths = lengths / node.parameter_unit
    tangents = jnp.vstack([np.zeros(system.size), diagonal_matrix(lengths)])
    integrals = (jnp.zeros(()),) * is_flow(system)
    first = integrator.start(unflatten(y) + unflatten(tangents) + integrals, control.end - control.start)
    last = integrator.advance(first, control.end)

    end, tangents = flatten(dynamics.states(last.y)), jax.vmap(flatten)(dynamics.tangents(last.y))
    if residual.redundant:
        end, tangents = _with_initial_totals(residual, along, values, end, tangents)
    present = (end != 0) | ~system.densities
    first_unit, last_unit = _units(system, y, node.present, node), _units(system, end, present, node)

    def velocity(point: Point) -> jax.Array:
        return flatten(dynamics.states(point.slope)) if point.slope else jnp.zeros(system.size)

    return Segment(
        status=jnp.where(first.status == OK, last.status, first.status),
        end=jnp.where(system.densities & present, jnp.log(end), end),
        present=present,
        transition=tangents[1:].T / last_unit[:, None] * (first_unit / lengths),
        drift=tangents[0] / last_unit,
        first_velocity=velocity(first) / first_unit,
        last_velocity=velocity(last) / last_unit,
        divergence=sum(dynamics.integrals(last.y), jnp.zeros(())),
    )


def _units(system: StageSystem, y: jax.Array, present: jax.Array, node: Node) -> jax.Array:
    """The change in each entry for a unit change in its coordinate."""
    return jnp.where(present, jnp.where(system.densities, y, 1), node.sizes)


def _parameter_directions(system: StageSystem) -> np.ndarray:
    """How far each tangent moves the parameter."""
    return np.eye(system.size + 1)[0]


def _variational_dynamics(system: StageSystem, along: str, values: Values, node: Node) -> Dynamics:
    flatten, unflatten = system.equations.flatten, system.equations.unflatten
    signed_sizes = unflatten(jnp.where(system.densities, 0, node.sizes))

    def field(t: jax.Array, parts: Parts) -> Parts:
        rates, tangent_rates = pushed_forward(
            lambda y, parameter: system.dynamics({**values, along: parameter}).field(t, y),
            (dynamics.states(parts), values[along]),
            (dynamics.tangents(parts), _parameter_directions(system)),
        )
        return rates + tangent_rates

    def floors(parts: Parts, slope: Parts, h: jax.Array) -> Parts:
        return tuple(
            _TANGENT_SLACK * (jnp.abs(tangents).max(0) + (jnp.abs(x) + size) / node.parameter_unit)
            for x, tangents, size in zip(dynamics.states(parts), dynamics.tangents(parts), signed_sizes)
        )

    def divergence(t: jax.Array, y: Parts) -> Parts:
        _, matrix = jacobian(lambda x: flatten(system.dynamics(values).field(t, unflatten(x))), flatten(y))
        return (jnp.where(node.present, jnp.diagonal(matrix), 0).sum(),)

    # Under jit each is traced once, and not for each stage of a step.
    dynamics = system.dynamics(values).with_tangents(jax.jit(field), floors)
    if is_flow(system):
        dynamics = dynamics.with_integrals(1, jax.jit(divergence), lambda *_: (jnp.asarray(_TANGENT_SLACK),))
    return dynamics


def _with_initial_totals(
    residual: Residual, along: str, values: Values, y: jax.Array, tangents: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each conserved total is put back to its initial value. That isolates the cycle, and makes that multiplier 0."""

    def projected(y: jax.Array, parameter: jax.Array) -> jax.Array:
        here = {**values, along: parameter}
        reading, spreading, _ = residual.projection(jax.lax.stop_gradient(y), here)
        return y - spreading @ (reading @ (y - residual.system.initial(here)))

    return pushed_forward(projected, (y, values[along]), (tangents, np.eye(len(tangents))[0]))


def reported_at(system: StageSystem, values: Values, y: jax.Array) -> Parts:
    return system.observe(y, values)


def summarise_segment(
    system: StageSystem, stepper: Stepper, control: Control, values: Values, y: jax.Array
) -> tuple[jax.Array, Summaries]:
    return system.summarise(stepper, control, values, y)
