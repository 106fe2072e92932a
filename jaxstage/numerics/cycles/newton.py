"""One step of Newton's method for a cycle on a branch, from its segments.

A flow's nodes can each slide along the orbit, if the durations beside them make up for it. Of all the moves that differ
only in that, the shortest is taken. A node in a fast part of the cycle then stays on a section across the orbit, and
one that lingers by an equilibrium keeps its time. That takes the place of a phase condition, and it lets a relaxation
cycle or one near a homoclinic orbit change by long steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...status import OK
from ..arrays import Array, Flag, Number, Rows, Vector
from ..floquet import Multipliers, Transition, floquet, monodromy
from .condensation import Links, RingVector, solve_ring
from .segment import Segment


class Correction(NamedTuple):
    """Vectors are flat: each node's coordinates and then its duration, and last the parameter."""

    move: Vector
    tangent: Vector  # of unit length, on the side that the normal points to
    length: Number  # of the move, in units of arclength; NaN if a segment failed or ended on the wrong face
    gap: Number  # the widest between a segment's end and the next node, in those units
    orientation: Flag  # changes at a branch point, and not at a fold
    multipliers: Multipliers  # those of the entries that are absent at the first node stand in their places
    stretches: Vector  # of each segment
    divergence: Number


# From the velocities at the segments' ends and the units of their durations: the last row of each link's `before` and
# `after`, and whether durations may change.
PhaseConditions = Callable[[Array, Array], tuple[Array, Array, bool]]


def shortest_slides(velocities: Rows, time_units: Vector) -> tuple[Array, Array, bool]:
    """The move is normal to a slide of the next node, which lengthens this segment and shortens the next."""
    count, size = velocities.shape
    after = jnp.hstack([velocities, -(time_units / jnp.roll(time_units, -1))[:, None]])[:, None]
    return np.broadcast_to(np.eye(size + 1)[-1], (count, 1, size + 1)), after, True


def fixed_durations(velocities: Rows, time_units: Vector) -> tuple[Array, Array, bool]:
    count, size = velocities.shape
    return np.zeros((count, 1, size + 1)), np.broadcast_to(-np.eye(size + 1)[-1], (count, 1, size + 1)), False


def newton_step(
    phase_conditions: PhaseConditions,
    segments: Segment,
    x: Vector,
    present: Bool[Array, "k n"],
    units: Vector,
    normal: Vector,
) -> Correction:
    """Within the plane through `x` that is normal to a vector, which is given in `units`, those of arclength."""
    count, size = present.shape

    def split(vector: Vector) -> RingVector:
        return RingVector(vector[:-1].reshape(count, size + 1), vector[-1])

    def following(rows: Array) -> Array:
        return jnp.roll(rows, -1, axis=0)

    state_units, time_units = split(units).nodes[:, :-1], split(units).nodes[:, -1]
    weights = following(jnp.where(present, 1 / state_units, 0))
    to_units = state_units[:, None, :] / following(state_units)[:, :, None]
    transitions = segments.transition * to_units
    gaps = (segments.end - following(split(x).nodes[:, :-1])) * weights
    velocities = segments.last_velocity * weights * time_units[:, None]

    # A link's rows say that the segment ends at the next node, and then that the next node does not slide.
    is_coupled = following(present)[:, :, None] & present[:, None, :]
    continuity = jnp.concatenate([jnp.where(is_coupled, transitions, 0), velocities[:, :, None]], axis=2)
    identity = np.broadcast_to(np.eye(size + 1), (count, size + 1, size + 1))
    sliding_before, sliding_after, has_free_durations = phase_conditions(velocities, time_units)
    links = Links(
        before=jnp.concatenate([continuity, sliding_before], axis=1),
        after=jnp.concatenate([-identity[:, :-1], sliding_after], axis=1),
        parameter=jnp.hstack([segments.dend_dp * weights * units[-1], np.zeros((count, 1))]),
        constant=jnp.hstack([gaps, np.zeros((count, 1))]),
    )
    solution = solve_ring(links, split(normal))

    # What may not change is exactly zero, whatever the rounding.
    is_free = jnp.hstack([present, np.full((count, 1), has_free_durations)])
    move, tangent = (
        jnp.append(jnp.where(is_free, vector.nodes, 0), vector.parameter)
        for vector in (solution.particular, solution.null)
    )
    is_sound = jnp.all(segments.status == OK) & jnp.all(segments.present == following(present))
    f0, f1 = segments.first_velocity / state_units, segments.last_velocity * weights
    M = monodromy(Transition(segments.columns * to_units, segments.log_scales, segments.error, present, f0, f1))
    return Correction(
        move=move * units,
        tangent=tangent * jax.lax.rsqrt(tangent @ tangent) * units,
        length=jnp.where(is_sound, jnp.sqrt(move @ move), jnp.nan),
        gap=jnp.abs(gaps).max(),
        orientation=solution.is_negative,
        multipliers=floquet(M, np.ones(size, bool)),
        stretches=M.stretches,
        divergence=jnp.sum(segments.divergence),
    )
