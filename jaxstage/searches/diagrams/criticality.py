"""Whether the oscillation that begins at a Hopf, flip or torus point grows gently from nothing, or with a jump.

On the centre manifold the state is y + z·q + conj(z·q) + …, for the critical eigenvector q, and |z| grows at the rate
growth + c·|z|². The oscillation is supercritical if c is negative. This is the projection method of Kuznetsov's
Elements of Applied Bifurcation Theory, with exact derivatives. Its multilinear forms of complex vectors are Fourier
coefficients of real ones, taken round the circle z = exp(iθ), so one small kernel gives them all.
"""

import numpy as np
from jaxtyping import Complex, Float

from ...engine import Kernel, take
from ...numerics.arrays import Column
from ...numerics.branches.curve import PARAMETER, STATE
from ...numerics.branches.taylor import taylor_terms
from ...results.categories import Kind
from .. import blocks
from ..ragged import select
from .diagram_arrays import Masks
from .diagram_problem import Members
from .points import Points

# The points exp(iθ). The terms are trigonometric polynomials of degree three at most, and five angles tell the
# first three harmonics of the even ones apart, and the first of the odd ones from the third.
_UNIT_CIRCLE = np.exp(2j * np.pi * np.arange(5) / 5)
# A coefficient is zero but for the error in the point's place if it is under this share of the terms that add up to it,
# or of the linear rate. The two are alike where the oscillation is as large as a density.
_DEGENERATE = 1e-10
# A torus point whose multiplier is this near a third or a fourth root of 1 is strongly resonant, and c does not tell
# what happens there.
_RESONANT = 1e-6


def lyapunov_coefficients(members: Members, points: Points, present: Masks) -> Column:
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

    def __init__(self, members: Members, points: Points, present: Masks) -> None:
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
        self._J = columns.swapaxes(1, 2) + self._identity * (~present * np.abs(self._critical)[:, None])[:, None]
        # J q = λq and pᵀJ = λpᵀ with pᵀq = 1, from the singular vectors of λI − J.
        U, _, Vh = np.linalg.svd(self._shifted(self._critical))
        self.eigenvector = Vh[:, -1].conj()
        # A flip's eigenvector is real, so its phase is taken out.
        self.eigenvector /= np.sign(self.eigenvector[np.arange(count), np.abs(self.eigenvector).argmax(axis=1), None])
        p = U[:, :, -1].conj()
        self._p = p / (p * self.eigenvector).sum(axis=1, keepdims=True)

    def _terms(
        self, v: Float[np.ndarray, "rows parabolas n"], w: Float[np.ndarray, "rows parabolas n"]
    ) -> Float[np.ndarray, "3 rows parabolas n"]:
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

    def _shifted(self, eigenvalue: Complex[np.ndarray, " rows"]) -> Complex[np.ndarray, "rows n n"]:
        """λI − J."""
        return np.nan_to_num(eigenvalue[:, None, None] * self._identity - self._J)

    def _response(
        self, eigenvalue: Complex[np.ndarray, " rows"], forcing: Complex[np.ndarray, "rows n"]
    ) -> Complex[np.ndarray, "rows n"]:
        """(λI − J)⁺ times the forcing: the motion that a harmonic with the eigenvalue λ forces."""
        return (np.linalg.pinv(self._shifted(eigenvalue)) @ forcing[..., None])[..., 0]

    def coefficients(self) -> Column:
        """c = Re pᵀ(C(q, q, q̄)/2 + B(q, h₁₁) + B(q̄, h₂₀)/2) / μ, scaled as `lyapunov_coefficients` says.

        B and C are the residual's second and third derivatives, and μ is the critical multiplier, or 1 at a Hopf point.
        The terms of second order are h₁₁ = −J⁻¹B(q, q̄) and h₂₀ = (λ₂I − J)⁻¹B(q, q), for the second harmonic's λ₂.
        """
        kind, z = self._points.kind, _UNIT_CIRCLE[:, None]
        circle = 2 * (self.eigenvector[:, None] * z).real
        quadratic = self._terms(circle, np.zeros_like(circle))[1]
        h11 = self._response(np.zeros(len(kind)), quadratic.mean(axis=1))
        half_h20 = self._response(self._harmonic, (quadratic / z**2).mean(axis=1))
        cubic = self._terms(circle, h11[:, None] + 2 * (half_h20[:, None] * z**2).real)[2]

        mu = np.where(self._is_hopf, 1, 1 + self._critical)
        terms = self._p[:, None] * cubic / z / mu[:, None, None]
        c = terms.sum(axis=2).mean(axis=1).real
        in_densities = np.abs(self.eigenvector) ** 2 @ self._members.system.densities
        scale = np.abs(terms).sum(axis=2).mean(axis=1) + np.abs(self._critical) * in_densities
        c = np.where(np.abs(c) < _DEGENERATE * scale, 0, c)
        c = c / (np.abs(self.eigenvector * self.units) ** 2).sum(axis=1)

        is_resonant = (np.abs(mu[:, None] ** [3, 4] - 1) < _RESONANT).any(axis=1)
        # At a flip z is real and the state is y + z·q. The circle has given three times its cubic term.
        return np.select(
            [self._is_hopf, kind == Kind.flip, is_resonant], [c / self._points.frequency, c / 3, np.nan], c
        )
