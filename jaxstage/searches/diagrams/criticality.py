"""Whether the oscillation that begins at a Hopf, flip or torus point grows gently from nothing, or with a jump.

On the centre manifold the state is y + z·q + conj(z·q) + …, for the critical eigenvector q, and |z| grows at the rate
growth + c·|z|². The oscillation is supercritical if c is negative. This is the projection method of Kuznetsov's
Elements of Applied Bifurcation Theory, with exact derivatives. Its multilinear forms of complex vectors are Fourier
coefficients of real ones, taken round the circle z = exp(iθ), so one small kernel gives them all.
"""

import numpy as np

from ...engine import Kernel, take
from ...numerics.branches.curve import PARAMETER, STATE
from ...numerics.branches.taylor import taylor_terms
from ...results.categories import Kind
from .. import blocks
from ..ragged import select
from .diagram_problem import Members
from .points import Points

# The terms are trigonometric polynomials of degree three at most, and five angles tell the first three harmonics of
# the even ones apart, and the first of the odd ones from the third.
_TURNS = np.exp(2j * np.pi * np.arange(5) / 5)
# A coefficient is zero but for the error in the point's place if it is under this share of the terms that add up to it,
# or of the linear rate. The two are alike where the oscillation is as large as a density.
_DEGENERATE = 1e-10
# A torus point whose multiplier is this near a third or a fourth root of 1 is strongly resonant, and c does not tell
# what happens there.
_RESONANT = 1e-6


def lyapunov_coefficients(members: Members, points: Points, present: np.ndarray) -> np.ndarray:
    """For an eigenvector of unit length in the model's own units. NaN at the other kinds of point.

    At a Hopf point it is the first Lyapunov coefficient, c over the frequency. For a map it is c.
    """
    coefficients = np.full(len(points.kind), np.nan)
    oscillates = np.isin(points.kind, (Kind.hopf, Kind.flip, Kind.torus))
    if members.problem.has_normal_forms and oscillates.any():
        with np.errstate(all="ignore"):  # a model need not have three derivatives, and the coefficient is then NaN
            coefficients[oscillates] = Onsets(members, select(points, oscillates), present[oscillates]).coefficients()
    return coefficients


class Onsets:
    """Hopf, flip and torus points, with their critical eigenvectors. Vectors are in units of arclength."""

    def __init__(self, members: Members, points: Points, present: np.ndarray) -> None:
        self._members, self._points, self._present = members, points, present
        self.units = members.units(points.member, points.z)[STATE]
        self._is_hopf = points.kind == Kind.hopf
        # The eigenvalues of the residual's Jacobian that belong to the oscillation, and to its second harmonic.
        exponents = 1j * points.frequency * np.array([[1], [2]])
        self._critical, self._harmonic = np.where(self._is_hopf, exponents, np.expm1(exponents))

        count, size = present.shape
        self._identity = np.eye(size)
        columns = self._terms(self._identity * present[:, None, :], np.zeros((count, size, size)))[0]
        # An absent entry gets a positive eigenvalue, as no critical or resonant one is.
        self._jacobian = columns.swapaxes(1, 2) + self._identity * (~present * np.abs(self._critical)[:, None])[:, None]
        left, _, right = np.linalg.svd(self._shifted(self._critical))
        self.eigenvector = right[:, -1].conj()
        # A flip's eigenvector is real, so its phase is taken out.
        self.eigenvector /= np.sign(self.eigenvector[np.arange(count), np.abs(self.eigenvector).argmax(axis=1), None])
        adjoint = left[:, :, -1].conj()
        self._adjoint = adjoint / (adjoint * self.eigenvector).sum(axis=1, keepdims=True)

    def _terms(self, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        """`taylor_terms` along several parabolas from each point: by order, point, parabola and entry."""
        members, points = self._members, self._points
        residual = members.problem.residual
        point = np.repeat(np.arange(len(v)), v.shape[1])
        values = {**take(members.values, points.member[point]), members.problem.along: points.z[PARAMETER][point]}
        scale = (self.units * self._present)[:, None]
        v, w = ((x * scale).reshape(len(point), -1) for x in (v, w))
        kernel = Kernel(taylor_terms, (residual,), blocks.of(residual.system, blocks.BRANCH))
        terms = members.run(kernel, values, points.z[STATE][point], v, w)
        terms = np.where(self._present[point, None], terms / self.units[point, None], 0)
        return np.moveaxis(terms.reshape(len(scale), -1, *terms.shape[1:]), 2, 0)

    def _shifted(self, eigenvalue: np.ndarray) -> np.ndarray:
        return np.nan_to_num(eigenvalue[:, None, None] * self._identity - self._jacobian)

    def _response(self, eigenvalue: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """The motion that a harmonic with this eigenvalue forces."""
        return (np.linalg.pinv(self._shifted(eigenvalue)) @ forcing[..., None])[..., 0]

    def coefficients(self) -> np.ndarray:
        kind, turns = self._points.kind, _TURNS[:, None]
        circle = 2 * (self.eigenvector[:, None] * turns).real
        quadratic = self._terms(circle, np.zeros_like(circle))[1]
        shift = self._response(np.zeros(len(kind)), quadratic.mean(axis=1))
        overtone = self._response(self._harmonic, (quadratic / turns**2).mean(axis=1))
        cubic = self._terms(circle, shift[:, None] + 2 * (overtone[:, None] * turns**2).real)[2]

        multiplier = np.where(self._is_hopf, 1, 1 + self._critical)
        shares = self._adjoint[:, None] * cubic / turns / multiplier[:, None, None]
        c = shares.sum(axis=2).mean(axis=1).real
        in_densities = np.abs(self.eigenvector) ** 2 @ self._members.system.densities
        scale = np.abs(shares).sum(axis=2).mean(axis=1) + np.abs(self._critical) * in_densities
        c = np.where(np.abs(c) < _DEGENERATE * scale, 0, c)
        c = c / (np.abs(self.eigenvector * self.units) ** 2).sum(axis=1)

        is_resonant = (np.abs(multiplier[:, None] ** [3, 4] - 1) < _RESONANT).any(axis=1)
        # At a flip z is real and the state is y + z·q. The circle has given three times its cubic term.
        return np.select(
            [self._is_hopf, kind == Kind.flip, is_resonant], [c / self._points.frequency, c / 3, np.nan], c
        )
