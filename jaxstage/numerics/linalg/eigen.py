"""Eigenvalues and eigenvectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..trees import loop
from .linear import inverse, magnitude

_UNROLLED, _SWEEPS = 5, 90
EPS = 2.0**-52


def _without_one_way_links(matrix: jax.Array) -> jax.Array:
    """They change no eigenvalue, but make a repeated one, as in a chain of equal stages, sensitive to rounding."""
    reaches = matrix != 0
    for k in range(len(matrix)):
        reaches |= reaches[:, k, None] & reaches[None, k, :]
    return jnp.where(reaches.T, matrix, 0)


def _rotation(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    square = (a * a.conj()).real + (b * b.conj()).real
    scale = jax.lax.rsqrt(square)
    return jnp.where(square > 1e-290, a * scale, 1), jnp.where(square > 1e-290, b * scale, 0)


def _rotate(vectors: list[jax.Array], i: int, j: int, c: jax.Array, s: jax.Array) -> None:
    vectors[i], vectors[j] = c.conj() * vectors[i] + s.conj() * vectors[j], c * vectors[j] - s * vectors[i]


def _hessenberg(matrix: jax.Array) -> jax.Array:
    for column in range(len(matrix) - 2):
        for row in range(column + 2, len(matrix)):
            c, s = _rotation(matrix[column + 1, column], matrix[row, column])
            for _ in ("rows", "columns"):
                vectors = list(matrix)
                _rotate(vectors, column + 1, row, c, s)
                matrix = jnp.stack(vectors, 1)
    return matrix


def _corner_eigenvalues(h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of the last 2 × 2 block, the one nearer its last entry first."""
    half, coupling = (h[-2, -2] - h[-1, -1]) * 0.5, h[-2, -1] * h[-1, -2]
    root = jnp.sqrt(half * half + coupling)
    away = half + jnp.where((half.conj() * root).real < 0, -root, root)
    moved = jnp.where(magnitude(away) > 0, coupling / away, 0)
    return h[-1, -1] - moved, h[-2, -2] + moved


def _deflate(h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Shifted QR sweeps until the last row splits off: its eigenvalue, and the rest of the matrix."""
    size, band = len(h), np.triu(np.ones(h.shape, bool), -1)

    def coupled(h: jax.Array) -> jax.Array:
        return magnitude(h[-1, -2]) > EPS * (magnitude(h[-1, -1]) + magnitude(h[-2, -2]) + 1e-6)

    def sweep(state: Any) -> Any:
        h, count = state
        # An odd shift now and then breaks the symmetry of cyclic matrices, such as Leslie's.
        shift = _corner_eigenvalues(h)[0] + jnp.where(count % 10 == 9, (0.7 + 0.4j) * h[-1, -2], 0)
        rows, rotations = list(h - np.eye(size) * shift), []
        for i in range(size - 1):
            rotations.append(_rotation(rows[i][i], rows[i + 1][i]))
            _rotate(rows, i, i + 1, *rotations[-1])
        columns = list(jnp.where(np.triu(band), jnp.stack(rows), np.zeros(h.shape)).T)
        for i, (c, s) in enumerate(rotations):
            _rotate(columns, i, i + 1, c.conj(), s.conj())
        return jnp.stack(columns, 1) + np.eye(size) * shift, count + 1

    h, _ = loop(lambda state: coupled(state[0]) & (state[1] < _SWEEPS), sweep, (h, 0.0))
    return jnp.where(coupled(h), jnp.nan, h[-1, -1]), h[:-1, :-1]


def eigenvalues(matrix: jax.Array) -> jax.Array:
    """Those of a real matrix that is roughly balanced."""
    if len(matrix) == 1:
        return matrix[0].astype(complex)
    if len(matrix) > _UNROLLED:
        finite = jnp.isfinite(matrix.sum())
        return jnp.where(finite, jnp.linalg.eigvals(jnp.where(finite, matrix, 0)), jnp.nan)
    matrix = _without_one_way_links(matrix)
    size = jnp.abs(matrix).sum() + 1e-300
    h, found = _hessenberg(matrix * (1 / size)).astype(complex), []
    while len(h) > 2:
        value, h = _deflate(h)
        found.append(value)
    return jnp.stack([*found, *_corner_eigenvalues(h)]) * size


def eigenvectors(matrix: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The left and right ones of a simple eigenvalue, by inverse iteration."""
    offset = 1e-13 * (jnp.abs(matrix).sum() + 1e-200)
    resolvent = inverse(matrix - np.eye(len(matrix)) * (value + offset)) * offset
    mixed = np.sqrt(np.arange(2.0, len(matrix) + 2))
    return (mixed @ resolvent) @ resolvent, resolvent @ (resolvent @ mixed)
