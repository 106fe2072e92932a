"""Jacobians and linear systems. Small ones are unrolled, which is far faster than a LAPACK call a member."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_UNROLLED = 7


def jacobian(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, Any]:
    """The value and its derivatives, along a last axis. A constant basis lets the fused back end see the sparsity."""
    return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,)), out_axes=(None, -1))(np.eye(len(x)))


def diagonal_matrix(values: jax.Array) -> jax.Array:
    return values * np.eye(len(values))


def magnitude(x: jax.Array) -> jax.Array:
    """Within √2 of the absolute value, without a square root."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


class Factors:
    """Gaussian elimination with partial pivoting, of rows scaled to one size so that units do not mislead it."""

    def __init__(self, matrix: jax.Array) -> None:
        self._scales = 1 / (magnitude(matrix).sum(1, keepdims=True) + 1e-300)
        matrix, size = matrix * self._scales, len(matrix)
        self._dtype, self._is_small = matrix.dtype, size <= _UNROLLED
        if not self._is_small:
            self._packed, pivots, self._order = jax.lax.linalg.lu(matrix)
            self.is_negative = jnp.sum((pivots != np.arange(size)) ^ (jnp.diagonal(self._packed).real < 0)) % 2 == 1
            return
        self.is_negative = jnp.asarray(False)  # the determinant, of a real matrix
        self._rows, self._steps = list(matrix), []
        rows = self._rows
        for i in range(size):
            swaps = {}
            for j in range(i + 1, size):
                swaps[j] = magnitude(rows[j][i]) > magnitude(rows[i][i])
                _swap(rows, i, j, swaps[j])
                self.is_negative ^= swaps[j]
            self.is_negative ^= rows[i][i].real < 0
            self._steps.append((swaps, 1 / rows[i][i], {j: rows[j][i] for j in swaps}))
            _eliminate(rows, i, *self._steps[-1][1:])

    def solve(self, right: Any) -> jax.Array:
        columns = jnp.asarray(right, self._dtype).reshape(len(self._scales), -1) * self._scales
        if not self._is_small:
            substitute = partial(jax.lax.linalg.triangular_solve, self._packed, left_side=True)
            return substitute(substitute(columns[self._order], lower=True, unit_diagonal=True)).reshape(right.shape)
        rows = list(columns)
        for i, (swaps, reciprocal, multiples) in enumerate(self._steps):
            for j, swap in swaps.items():
                _swap(rows, i, j, swap)
            _eliminate(rows, i, reciprocal, multiples)
        for i in reversed(range(len(rows))):
            for j in range(i + 1, len(rows)):
                rows[i] = rows[i] - self._rows[i][j] * rows[j]
        return jnp.stack(rows).reshape(right.shape)


def _swap(rows: list[jax.Array], i: int, j: int, wanted: jax.Array) -> None:
    rows[i], rows[j] = jnp.where(wanted, rows[j], rows[i]), jnp.where(wanted, rows[i], rows[j])


def _eliminate(rows: list[jax.Array], i: int, reciprocal: jax.Array, multiples: dict[int, jax.Array]) -> None:
    rows[i] = rows[i] * reciprocal
    for j, multiple in multiples.items():
        rows[j] = rows[j] - multiple * rows[i]


def solve(matrix: jax.Array, right: Any) -> jax.Array:
    return Factors(matrix).solve(right)


def inverse(matrix: jax.Array) -> jax.Array:
    return solve(matrix, np.eye(len(matrix)))


def norm(x: jax.Array) -> jax.Array:
    return jnp.abs(x).sum()


def restricted(matrix: jax.Array, kept: Any, filler: Any) -> jax.Array:
    """The rows and columns in `kept`; elsewhere `filler` on the diagonal and zero off it."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, np.eye(len(matrix)) * filler)
