"""An age-structured model, as the search for equilibria takes it."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ...model.tracing import Parts, Values
from ...model.vitals import Vitals
from ..arrays import Array, Mask, Vector
from ..equilibria.residual import Residual, Steady
from ..equilibria.spectrum import Spectrum, Stability
from ..growth import ContinuousGrowth
from . import balance

# Births and sizes at which the search for an equilibrium starts: a small population, which crowding has not yet hurt.
_FIRST_GUESS = 1e-2
# A state stands for a whole life table, so only a few fit in the processor's cache.
_FOOTPRINT = 64


@dataclass(frozen=True)
class Renewal(Steady):
    """An equilibrium's unknowns are births and the sizes. Sizes follow from births, and may be zero."""

    equations: Vitals

    growth_law = ContinuousGrowth()
    measures = ("growth", "frequency", "real_root")
    root_attempts = 6  # each costs many life tables, and there are few unknowns

    def initial(self, values: Values) -> Vector:
        return jnp.full(self.size, _FIRST_GUESS)

    def change(self, y: Vector, values: Values) -> Vector:
        return balance.change(self.equations, y, values)

    def observe(self, y: Vector, values: Values) -> Parts:
        return balance.observe(self.equations, y, values)

    def spectrum(self, residual: Residual[Any], y: Vector, values: Values, among: Mask | None = None) -> Spectrum:
        """The characteristic roots belong to whichever block holds the births."""
        roots = balance.leading_roots(self.equations, y, values, among is None or among[0])
        return Spectrum(roots, roots.real, self.growth_law)

    def stability(self, residual: Residual[Any], y: Vector, values: Values) -> Stability:
        return balance.stability(self.equations, y, values)

    def validity(self, y: Vector, values: Values) -> Int[Array, ""]:
        return balance.validity(self.equations, y, values)

    @property
    def footprint(self) -> int:
        return _FOOTPRINT

    @property
    def known_faces(self) -> np.ndarray:
        return np.array([~self.densities, np.ones(self.size, bool)])

    def mode_count(self) -> int:
        raise ValueError(
            f"A model of the kind {self.equations.definition.kind.name!r} has infinitely many eigenvalues. Leave out "
            f"eigenvalues=True: {', '.join(self.measures)} describe the leading ones."
        )
