"""Jacobians and linear systems. Small ones are unrolled, which is far faster than a LAPACK call a member."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_UNROLLED = 7


def jacobian(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, Any]:
    """The value and its derivatives, along a last axis. A constant basis lets the fused back end see the sparsity."""
    return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,)), out_axes=(None, -1))(np.eye(len(x)))


def diagonal_matrix(values: jax.Array) -> jax.Array:
    return np.eye(len(values)) * values


def magnitude(x: jax.Array) -> jax.Array:
    """Within √2 of the absolute value, without a square root."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def solve(matrix: jax.Array, right: Any) -> tuple[jax.Array, jax.Array]:
    """Gaussian elimination with partial pivoting: the solution, and whether a real determinant is negative."""
    size = len(matrix)
    columns = jnp.asarray(right, matrix.dtype).reshape(size, -1)
    if size > _UNROLLED:
        factors, pivots, order = jax.lax.linalg.lu(matrix)
        half = jax.lax.linalg.triangular_solve(factors, columns[order], left_side=True, lower=True, unit_diagonal=True)
        flips = jnp.sum((pivots != np.arange(size)) ^ (jnp.diagonal(factors).real < 0))
        return jax.lax.linalg.triangular_solve(factors, half, left_side=True).reshape(right.shape), flips % 2 == 1
    rows, negative = list(jnp.concatenate([matrix, columns], 1)), jnp.asarray(False)
    for i in range(size):
        for j in range(i + 1, size):
            swap = magnitude(rows[j][i]) > magnitude(rows[i][i])
            rows[i], rows[j] = jnp.where(swap, rows[j], rows[i]), jnp.where(swap, rows[i], rows[j])
            negative ^= swap
        negative ^= rows[i][i].real < 0
        rows[i] = rows[i] * (1 / rows[i][i])
        for j in range(i + 1, size):
            rows[j] = rows[j] - rows[j][i] * rows[i]
    solution = [row[size:] for row in rows]
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            solution[i] = solution[i] - rows[i][j] * solution[j]
    return jnp.stack(solution).reshape(right.shape), negative


def inverse(matrix: jax.Array) -> jax.Array:
    return solve(matrix, np.eye(len(matrix)))[0]


def equilibrated(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row divided by its size, so that pivoting is not misled by units; and those factors."""
    factors = 1 / (jnp.abs(matrix).sum(1) + 1e-300)
    return matrix * factors[:, None], factors


def restricted(matrix: jax.Array, kept: Any, filler: Any) -> jax.Array:
    """The rows and columns in `kept`; elsewhere `filler` on the diagonal and zero off it."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, np.eye(len(matrix)) * filler)
