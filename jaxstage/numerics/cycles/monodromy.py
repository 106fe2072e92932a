"""The monodromy matrix of a cycle, which carries a disturbance once round it.

Absent entries are not disturbed by present ones, so each of the two sets has a matrix of its own. A flow has a
multiplier of 1 along its orbit. That direction is projected out at every node, which makes the multiplier 0 and keeps
its error from spreading to the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg import norm
from ..trees import TINY, Array, Number

# The error of a segment's derivative, as a share of its norm: about the tolerance that its integration has.
_TRANSITION_ERROR = 1e-10


class Monodromy(NamedTuple):
    matrices: Array  # among the present entries and among the absent ones, each divided by its norm
    log_norms: Array  # the logarithms of those two norms, which may be beyond the range of floats
    # A bound on the error in the first of them. It is large where a segment shrinks disturbances to less than its own
    # error, and where a node is so near an equilibrium that the orbit's direction is unknown.
    uncertainty: Number
    stretches: Array  # for each segment, about the largest factor by which it magnifies a disturbance


def monodromy(transitions: jax.Array, velocities: jax.Array, present: jax.Array) -> Monodromy:
    """From each segment's derivative, and the velocity and the mask at its first node."""
    size = present.shape[1]
    headings = velocities * jax.lax.rsqrt((velocities**2).sum(1, keepdims=True) + TINY)

    def across(heading: jax.Array, vectors: Array) -> jax.Array:
        return jnp.subtract(vectors, jnp.outer(heading, heading @ vectors))

    def carry(old: Monodromy, segment: tuple[jax.Array, ...]) -> tuple[Monodromy, jax.Array]:
        transition, heading, next_heading, is_there = segment
        among_present = jnp.where(is_there[:, None], transition, 0)
        among_absent = jnp.where(is_there[:, None], 0, transition)
        projected = across(next_heading, among_present)
        matrices = jnp.stack([projected @ old.matrices[0], among_absent @ old.matrices[1]])
        norms = jnp.abs(matrices).sum((1, 2)) + TINY
        # The segment should carry its own heading into the next, so what is left of that is error.
        error = norm(projected @ heading) + _TRANSITION_ERROR * norm(among_present) * (heading @ heading)
        new = Monodromy(
            matrices=matrices * (1 / norms)[:, None, None],
            log_norms=old.log_norms + jnp.log(norms),
            uncertainty=old.uncertainty + jnp.log1p(error / norms[0]),
            stretches=(),
        )
        return new, jnp.abs(projected).max()

    identity = np.eye(size)
    matrices = jnp.stack([across(headings[0], identity * present[0]), identity * ~present[0]])
    first = Monodromy(matrices, jnp.zeros(2), jnp.zeros(()), ())
    segments = transitions, headings, jnp.roll(headings, -1, 0), jnp.roll(present, -1, 0)
    last, stretches = jax.lax.scan(carry, first, segments)
    return last._replace(stretches=stretches)
