"""Eigenvalues, by reduction to Hessenberg form and shifted QR sweeps in complex arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Inexact

from ..arrays import Array, ComplexVector, Matrix, Scalar
from ..trees import loop
from .matrices import EPS, TINY, magnitude, norm

# Up to this order the algorithm is written out entry by entry, with a loop of its own for each eigenvalue.
# Beyond it that takes too long to compile.
LARGEST_UNROLLED = 5
# A simple eigenvalue takes about three sweeps. A defective one converges only linearly, and may take dozens.
MOST_SWEEPS = 90
# The usual shift makes no progress on a cyclic matrix, such as Leslie's, whose eigenvalues all have one modulus.
# So every tenth sweep, as in LAPACK, moves it by a multiple of the last subdiagonal entry. Any multiple of about
# unit size serves, if it lies on no line of symmetry.
EXCEPTIONAL_PERIOD = 10
EXCEPTIONAL_SHIFT = 0.7 + 0.4j
# A subdiagonal entry is negligible beside its diagonal neighbours. Where they vanish, this share of the matrix's
# norm stands for them: small, so that eigenvalues far below the norm keep most of their digits.
SMALLEST_NEIGHBOURS = 1e-6
# A squared length below this is too near underflow to normalise a rotation by, and needs none.
SMALLEST_SQUARE = 1e-290
# LAPACK rescales a matrix whose entries pass 2^±459, and some builds of it fail to scale the eigenvalues back.
# So one whose norm is beyond the first number, or its reciprocal, is brought within that range by the second.
EXTREME_NORM, RESCALING = 2.0**400, 2.0**600


def eigenvalues(matrix: Matrix) -> ComplexVector:
    """The complex eigenvalues of a real matrix that is roughly balanced, in no set order.

    None is finite if the matrix is not, and they are NaN if the iteration does not converge.
    """
    if len(matrix) == 1:
        return matrix[0].astype(complex)
    if len(matrix) > LARGEST_UNROLLED:
        return _by_primitive(matrix)
    matrix = _without_one_way_links(matrix)
    scale = norm(matrix) + TINY
    H = _hessenberg(matrix * (1 / scale)).astype(complex)
    found = []
    while len(H) > 2:
        value, H = _deflate(H)
        found.append(value)
    return jnp.stack([*found, *_corner_eigenvalues(H)]) * scale


def _by_primitive(matrix: Matrix) -> ComplexVector:
    """By JAX's own `eig`: LAPACK on the xla back end, and the compiler's loops on the fused one."""
    size = norm(matrix)
    factor = jnp.where(size > EXTREME_NORM, 1 / RESCALING, jnp.where(size < 1 / EXTREME_NORM, RESCALING, 1))
    finite = jnp.isfinite(size)
    values = jnp.linalg.eigvals(jnp.where(finite, matrix * factor, 0))
    return jnp.where(finite, values * (1 / factor), jnp.nan)


def _without_one_way_links(matrix: Matrix) -> Matrix:
    """Zero the entries that lie on no cycle of the matrix's graph, found by Warshall's transitive closure.

    They change no eigenvalue, but make a repeated one, as in a chain of equal stages, sensitive to rounding.
    """
    reaches = matrix != 0
    for via in range(len(matrix)):
        reaches |= reaches[:, via, None] & reaches[None, via, :]
    return jnp.where(reaches.T, matrix, 0)


class _Rotation(NamedTuple):
    """A Givens rotation, real or complex."""

    cosine: Inexact[Array, ""]
    sine: Inexact[Array, ""]

    @staticmethod
    def zeroing(kept: Inexact[Array, ""], zeroed: Inexact[Array, ""]) -> "_Rotation":
        """The one that turns the vector (kept, zeroed) onto the first axis."""
        square = (kept * kept.conj()).real + (zeroed * zeroed.conj()).real
        scale = jax.lax.rsqrt(square)
        needed = square > SMALLEST_SQUARE
        return _Rotation(jnp.where(needed, kept * scale, 1), jnp.where(needed, zeroed * scale, 0))

    def conjugate(self) -> "_Rotation":
        return _Rotation(self.cosine.conj(), self.sine.conj())

    def apply(self, vectors: list[Inexact[Array, " n"]], i: int, j: int) -> None:
        first, second = vectors[i], vectors[j]
        vectors[i] = self.cosine.conj() * first + self.sine.conj() * second
        vectors[j] = self.cosine * second - self.sine * first


def _hessenberg(matrix: Matrix) -> Matrix:
    """A similar matrix that is zero, but for rounding error, below its subdiagonal."""
    for column in range(len(matrix) - 2):
        for row in range(column + 2, len(matrix)):
            rotation = _Rotation.zeroing(matrix[column + 1, column], matrix[row, column])
            for _ in ("rows", "columns"):
                vectors = list(matrix)
                rotation.apply(vectors, column + 1, row)
                matrix = jnp.stack(vectors, 1)  # transposed, so that the next pass takes the other side
    return matrix


def _corner_eigenvalues(matrix: Complex[Array, "n n"]) -> tuple[Complex[Array, ""], Complex[Array, ""]]:
    """The eigenvalues d − m and a + m of the last 2 × 2 block [[a, b], [c, d]].

    Here m = bc / (δ ± √(δ² + bc)) and δ = (a − d)/2. The first is the one nearer d, which is Wilkinson's shift.
    """
    delta = (matrix[-2, -2] - matrix[-1, -1]) * 0.5
    bc = matrix[-2, -1] * matrix[-1, -2]
    root = jnp.sqrt(delta * delta + bc)
    # The root takes the sign with which the sum does not cancel.
    denominator = delta + jnp.where((delta.conj() * root).real < 0, -root, root)
    m = jnp.where(magnitude(denominator) > 0, bc / denominator, 0)
    return matrix[-1, -1] - m, matrix[-2, -2] + m


def _sweep(H: Complex[Array, "n n"], shift: Complex[Array, ""]) -> Complex[Array, "n n"]:
    """One step of the QR algorithm: factorise H − shift = QR, and return RQ + shift."""
    size = len(H)
    rows = list(H - np.eye(size) * shift)
    rotations = []
    for i in range(size - 1):
        rotations.append(_Rotation.zeroing(rows[i][i], rows[i + 1][i]))
        rotations[-1].apply(rows, i, i + 1)
    upper = np.triu(np.ones((size, size), bool))
    columns = list(jnp.where(upper, jnp.stack(rows), np.zeros((size, size))).T)
    for i, rotation in enumerate(rotations):
        rotation.conjugate().apply(columns, i, i + 1)
    return jnp.stack(columns, 1) + np.eye(size) * shift


def _last_row_is_coupled(H: Complex[Array, "n n"]) -> Bool[Array, ""]:
    neighbours = magnitude(H[-1, -1]) + magnitude(H[-2, -2]) + SMALLEST_NEIGHBOURS
    return magnitude(H[-1, -2]) > EPS * neighbours


class _Iterate(NamedTuple):
    H: Complex[Array, "n n"]
    sweeps: Scalar


def _deflate(H: Complex[Array, "n n"]) -> tuple[Array, Array]:
    """Sweep a matrix of unit norm until its last row splits off. Returns that row's eigenvalue, and the rest."""

    def unfinished(state: _Iterate) -> Bool[Array, ""]:
        return _last_row_is_coupled(state.H) & (state.sweeps < MOST_SWEEPS)

    def advance(state: _Iterate) -> _Iterate:
        wilkinson = _corner_eigenvalues(state.H)[0]
        is_exceptional = state.sweeps % EXCEPTIONAL_PERIOD == EXCEPTIONAL_PERIOD - 1
        shift = wilkinson + jnp.where(is_exceptional, EXCEPTIONAL_SHIFT * state.H[-1, -2], 0)
        return _Iterate(_sweep(state.H, shift), state.sweeps + 1)

    swept = loop(unfinished, advance, _Iterate(H, jnp.asarray(0.0))).H
    return jnp.where(_last_row_is_coupled(swept), jnp.nan, swept[-1, -1]), swept[:-1, :-1]
