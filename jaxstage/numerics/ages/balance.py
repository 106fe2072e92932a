"""An age-structured equilibrium, in the form that the solvers for every kind of model share."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.vitals import Values
from ...status import INACCURATE, OK
from ..equilibria.balance import Balance
from ..equilibria.spectrum import Spectrum
from ..linalg import magnitude
from ..trees import first_status
from .characteristic import Characteristic, Roots, newton_step, rightmost
from .life_table import LifeTable, survival

_OTHER_GRID, _TOLERANCE = 0.41, 1e-7


@dataclass(frozen=True)
class AgeBalance(Balance):
    """The unknowns are births and the sizes. Sizes follow from births, and may be zero, so they move linearly."""

    attempts = 6
    measures = ("growth", "frequency", "real_root")

    @property
    def densities(self) -> np.ndarray:
        return np.arange(self.size) == 0

    def initial(self, values: Values) -> jax.Array:
        return jnp.full(self.size, 1e-2)

    def change(self, y: jax.Array, values: Values) -> jax.Array:
        lifetime = LifeTable(self.equations, y[1:], values).lifetime()
        return jnp.append(y[0] * jnp.log(lifetime[0] + 1e-300), y[0] * lifetime[1:] - y[1:])

    def observe(self, y: jax.Array, values: Values) -> tuple[jax.Array, ...]:
        y = jnp.where(y[0] == 0, 0, y)
        seen = self.equations.observe(y, values)
        if not self.equations.sampled_ages:
            return seen
        ages = np.array(self.equations.sampled_ages)
        return (*seen, y[0] * jax.lax.map(lambda age: survival(self.equations, y[1:], values, age), ages))

    def validity(self, y: jax.Array, values: Values) -> jax.Array:
        return LifeTable(self.equations, jnp.where(y[0] == 0, 0, jnp.abs(y[1:])), values).validity()

    def spectrum(self, y: jax.Array, values: Values, among: Any = None) -> Spectrum:
        """The largest real root and the rightmost other one. They belong to whichever block holds the births."""
        roots = rightmost(Characteristic(self.equations, y, values), self.equations.panels, among is None or among[0])
        found = jnp.stack([roots.real + 0j, roots.wave])
        found = jnp.where(jnp.isnan(found.real), -1e100, found)
        return Spectrum(found, found.real, False)

    def stability(self, y: jax.Array, values: Values) -> tuple[dict[str, jax.Array], Any, Any]:
        function = Characteristic(self.equations, y, values)
        roots = rightmost(function, self.equations.panels)
        # The same roots and the same equilibrium must come from other panels.
        other = Characteristic(self.equations, y, values, _OTHER_GRID)
        steps, slopes = jax.lax.map(lambda root: newton_step(other, root), self._pair(roots))
        agrees = magnitude(steps) < _TOLERANCE * (1 / function.timescale + magnitude(roots.leading))
        agrees &= jnp.all(jnp.abs(other.lifetime - function.lifetime) <= _TOLERANCE * function.lifetime)
        roots = roots._replace(real=jnp.where(agrees[1], roots.real, jnp.nan))
        barren = (function.lifetime[0] == 0) & (y[0] == 0)
        growth = jnp.where(barren, -jnp.inf, roots.leading.real)
        measures = dict(growth=growth, frequency=roots.leading.imag, real_root=roots.real)
        return measures, (roots, slopes, function.timescale), jnp.where(agrees[0] | barren, OK, INACCURATE)

    @staticmethod
    def _pair(roots: Roots) -> jax.Array:
        return jnp.stack([roots.leading, jnp.where(jnp.isnan(roots.real), roots.leading, roots.real)])

    def moving(self, y: jax.Array, values: Values, spectrum: Any) -> tuple[Any, jax.Array]:
        roots, slopes, timescale = spectrum

        def tangent(y: jax.Array, values: Values) -> dict[str, jax.Array]:
            leading, real = -jax.lax.map(Characteristic(self.equations, y, values), self._pair(roots)) / slopes
            return dict(
                growth=leading.real,
                frequency=leading.imag,
                real_root=real.real * jnp.where(jnp.isnan(roots.real), jnp.nan, 1),
            )

        return tangent, magnitude(slopes[0]) < 1e-6 * timescale


def invasion(balance: AgeBalance, values: Values) -> dict[str, Any]:
    """Without crowding the rightmost root is the real one, of Euler and Lotka's equation."""
    empty = jnp.zeros(balance.size)
    measures, _, status = balance.stability(empty, values)
    table = LifeTable(balance.equations, empty[1:], values)
    invalid, growth = (
        table.validity(),
        jnp.where(jnp.isnan(measures["real_root"]), measures["growth"], measures["real_root"]),
    )
    own = balance.by_name(empty, values)
    return dict(
        own=own, R0=table.lifetime()[0], growth=growth, status=first_status((invalid != OK, invalid), default=status)
    )
