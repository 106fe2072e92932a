"""Solves the linear equations of a ring of nodes, in a time proportional to their number.

The unknowns are a vector w[j] for each node, and a number λ. Each link, and one more row that borders them, say

    before[j] @ w[j] + after[j] @ w[j + 1] + parameter[j] * λ + constant[j] = 0,    with w[M] = w[0],
    Σ border[j] @ w[j] + border_λ * λ = 0, or 1 for the null vector of the links.

Nodes are eliminated in turn by orthogonal transformations, as in Wright (1992), "Stable parallel algorithms for
two-point boundary value problems". Multiplying the links together, which is what pivoting on `after` would do, loses
every digit on a strongly unstable cycle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Flag, Number, Rows
from ..linalg import Factors


class Links(NamedTuple):
    """Each field has a row for each link."""

    before: Array
    after: Array
    parameter: Array
    constant: Array


class RingVector(NamedTuple):
    nodes: Rows  # a row for each
    parameter: Number


class RingSolution(NamedTuple):
    particular: RingVector
    null: RingVector
    is_negative: Flag  # the determinant of the bordered matrix, but for a sign that depends on its size alone


class _Condensed(NamedTuple):
    """What is left once the nodes before w[j] are gone, but for the first. The columns are w[j], w[0], λ and 1."""

    links: Array
    border: Array
    is_negative: Flag


def solve_ring(links: Links, border: RingVector) -> RingSolution:
    size = border.nodes.shape[1]
    rest = jnp.stack([links.parameter, links.constant], axis=-1)
    # The border's term in a node is taken in just before that node goes.
    first = _Condensed(
        links=jnp.hstack([links.after[0], links.before[0], rest[0]]),
        border=jnp.concatenate([np.zeros(size), border.nodes[0], jnp.stack([border.parameter, 0.0])]),
        is_negative=jnp.asarray(False),
    )
    later = links.before[1:], links.after[1:], rest[1:], border.nodes[1:]
    last, substitutions = jax.lax.scan(_eliminate, first, later)

    # The ring closes: the node after the last is the first.
    rows = jnp.vstack([last.links, last.border])
    factors = Factors(jnp.hstack([rows[:, :size] + rows[:, size : 2 * size], rows[:, -2:-1]]))
    solved = factors.solve(jnp.stack([-rows[:, -1], np.eye(size + 1)[-1]], axis=1))
    known = jnp.vstack([solved, np.array([1.0, 0.0])])  # w[0], λ and 1, for each of the two solutions

    def substitute(following: Array, substitution: Array) -> tuple[Array, Array]:
        node = substitution @ jnp.vstack([following, known])
        return node, node

    _, others = jax.lax.scan(substitute, solved[:size], substitutions, reverse=True)
    nodes = jnp.concatenate([solved[None, :size], others])
    particular, null = (RingVector(nodes[..., i], solved[size, i]) for i in range(2))
    return RingSolution(particular, null, last.is_negative ^ factors.is_negative)


def _eliminate(old: _Condensed, link: tuple[Array, ...]) -> tuple[_Condensed, Array]:
    """Take in the link from w[j] to w[j + 1], and give w[j] in terms of w[j + 1], w[0], λ and 1."""
    before, after, rest, border = link
    size = len(before)
    zeros = jnp.zeros((size, size))
    rows = jnp.block([[old.links[:, :size], zeros, old.links[:, size:]], [before, after, zeros, rest]])

    pivot_rows, is_negative = [], old.is_negative
    for _ in range(size):
        rows = jnp.asarray(_reflected(rows))
        is_negative = is_negative ^ (rows[0, 0] < 0)
        pivot_rows.append(-rows[0, 1:] / rows[0, 0])
        rows = rows[1:, 1:]
    substitution = pivot_rows.pop()[None]
    for row in reversed(pivot_rows):
        count = len(substitution)
        substitution = jnp.vstack([row[:count] @ substitution + row[count:], substitution])

    remaining = jnp.concatenate([np.zeros(size), old.border[size:]]) + (old.border[:size] + border) @ substitution
    return _Condensed(rows, remaining, is_negative), substitution


def _reflected(rows: Array) -> Array:
    """By the Householder reflection that leaves nothing in the first column below its first entry."""
    column = rows[:, 0]
    length = jnp.sqrt(column @ column)
    length = jnp.where(column[0] < 0, -length, length)  # the sign with which the sum does not cancel
    normal = column + length * np.eye(len(column))[0]
    return rows - jnp.outer(normal, (normal @ rows) * (1 / (length * normal[0])))
