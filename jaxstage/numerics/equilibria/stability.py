"""The stability of an equilibrium, from the eigenvalues of its Jacobian."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...model.tracing import Values
from ...status import OK
from ..arrays import Mask, Matrix, Vector
from ..linalg import eigenvalues, eigenvectors, jacobian, restricted
from ..trees import only_if
from . import limits
from .residual import Residual
from .spectrum import Measures, Perturbation, Spectrum, Stability


def linearisation(residual: Residual, y: Vector, values: Values, among: Mask | None = None) -> Matrix:
    """The matrix whose eigenvalues decide stability, balanced by the state's own sizes.

    A conserved total's neutral eigenvalue is moved out of the lead, by Wielandt's deflation. Where only limits can
    be taken, the matrix holds for the entries `among`, which by default are all.
    """
    system = residual.system
    _, J = jacobian(lambda x: system.change(x, values), y)
    if residual.is_one_sided:
        wanted = np.ones(system.size, bool) if among is None else among
        limit = partial(limits.limit_of_jacobian, residual, values=values, among=wanted)
        J = only_if(jnp.isnan(J).any(), limit, y, otherwise=J)
    if residual.redundant:
        R, S, _ = residual.projection(y, values)
        J = J - system.growth_law.deflating_shift(J) * S @ R
    scale = jax.lax.stop_gradient(residual.scale(y, values))
    return system.growth_law.linearisation(J) * (1 / scale)[:, None] * scale


def jacobian_spectrum(residual: Residual, y: Vector, values: Values, among: Mask | None = None) -> Spectrum:
    """All the eigenvalues, or those of the entries `among` with the rest replaced by ones that cannot lead."""
    law = residual.system.growth_law
    J = linearisation(residual, y, values, among)
    if among is not None:
        J = restricted(J, among, law.trailing_eigenvalue(jnp.where(among, jnp.diagonal(J), 0)))
    return Spectrum.of(eigenvalues(J), law)


def jacobian_stability(residual: Residual, y: Vector, values: Values) -> Stability:
    """The growth and the frequency of the leading eigenvalue."""
    law = residual.system.growth_law
    spectrum = jacobian_spectrum(residual, y, values)
    leading = spectrum.leading

    def perturbation() -> Perturbation:
        """dλ = uᵀ dA v for a simple eigenvalue λ of A, and its left and right eigenvectors with uᵀv = 1."""
        u, v = eigenvectors(linearisation(residual, y, values), leading)
        u = u / (u @ v)

        def surrogate(y: Vector, values: Values) -> Measures:
            exponent = law.exponent_change(leading, u @ (linearisation(residual, y, values) @ v))
            return dict(growth=exponent.real, frequency=exponent.imag * jnp.sign(leading.imag))

        return Perturbation(surrogate, spectrum.is_repeated)

    return Stability(dict(growth=spectrum.growth, frequency=law.frequency(leading)), OK, perturbation)
