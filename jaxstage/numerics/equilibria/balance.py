"""The equations that an equilibrium satisfies, over a flattened state."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..linalg import eigenvalues, eigenvectors, jacobian, restricted, solve
from .spectrum import Spectrum


def probes(count: int, size: int) -> np.ndarray:
    """Fixed factors that scatter a state over several orders of magnitude."""
    generator = np.random.default_rng(0)
    together = generator.uniform(-5, 5, (count, 1)) * (generator.random((count, size)) < 0.6)
    return np.exp(generator.uniform(-1, 1, (count, size)) + together)


def _orthonormal(vectors: list[jax.Array], weights: Any, carried: int = 0) -> list[jax.Array]:
    """Gram–Schmidt in a weighted inner product, which ignores the last `carried` entries."""
    done: list[jax.Array] = []
    counted = slice(len(vectors[0]) - carried)
    for vector in vectors:
        for other in done:
            vector = vector - jnp.sum((vector * other)[counted] * weights) * other
        done.append(vector * jax.lax.rsqrt(jnp.sum(vector[counted] ** 2 * weights) + 1e-300))
    return done


@dataclass(frozen=True)
class Balance:
    """`redundant` are the entries whose rates follow from the others', one for each conserved total."""

    equations: Any
    redundant: tuple[int, ...] = ()
    attempts: ClassVar[int] = 32  # at a root, before it is given up
    measures: ClassVar[tuple[str, ...]] = ("growth", "frequency")

    @property
    def size(self) -> int:
        return self.equations.size

    @property
    def discrete(self) -> bool:
        return self.equations.discrete

    @property
    def densities(self) -> np.ndarray:
        return ~self.equations.mask(self.equations.definition.signed)

    def initial(self, values: Values) -> jax.Array:
        return self.equations.flatten(self.equations.initial(values))

    def typical(self, values: Values) -> jax.Array:
        """A positive size for each entry: its initial one, or for a zero the mean of the others."""
        size = jnp.abs(self.initial(values))
        return jax.lax.stop_gradient(jnp.where(size > 0, size, jnp.where(size.sum() > 0, size.mean(), 1)))

    def scale(self, y: jax.Array, values: Values) -> jax.Array:
        """What a change in each entry is measured against."""
        typical = self.typical(values)
        return jnp.where(self.densities, jnp.where(y > 0, y, typical), jnp.abs(y) + typical)

    def change(self, y: jax.Array, values: Values) -> jax.Array:
        rates = self.equations.flatten(self.equations.rates(0, self.equations.unflatten(y), values))
        return rates - y if self.discrete else rates

    def observe(self, y: jax.Array, values: Values) -> Parts:
        return self.equations.observe(self.equations.unflatten(y), values)

    def by_name(self, y: jax.Array, values: Values) -> dict[str, jax.Array]:
        return dict(zip(self.equations.reported, self.observe(y, values)))

    def is_defined(self, values: Values) -> jax.Array:
        """Whether the rates are finite at a typical state."""
        return jnp.isfinite(self.change(self.typical(values), values).sum())

    def validity(self, y: jax.Array, values: Values) -> Any:
        """A status, for kinds of model whose values may make no sense."""
        return OK

    def probed(self, values: Values) -> tuple[jax.Array, jax.Array]:
        """Scattered states and their changes, a row each."""
        states = self.typical(values) * probes(2 * self.size + 8, self.size)
        return states, jax.vmap(self.change, (0, None))(states, values)

    def conserved(self, values: Values) -> tuple[jax.Array, jax.Array]:
        """The weights of each conserved total, a row each, which may depend on the parameters; and a typical rate."""
        states, changes = self.probed(values)
        rates = jnp.abs(changes).sum(1) / states.sum(1)
        changes = changes / (jnp.abs(changes).sum(1, keepdims=True) + 1e-300)
        order = [i for i in range(self.size) if i not in self.redundant] + list(self.redundant)
        columns = jnp.concatenate([changes, np.eye(self.size)]).T[np.array(order)]
        free = self.size - len(self.redundant)
        basis, weights = _orthonormal(list(columns[:free]), 1.0, self.size) if free else [], []
        for column in columns[free:]:
            for other in basis:
                column = column - (column * other)[: -self.size].sum() * other
            weights.append(column[-self.size :])
        return jnp.stack(weights), jax.lax.stop_gradient(jnp.exp(jnp.log(rates + 1e-6 * rates.max() + 1e-200).mean()))

    def pull(self, y: jax.Array, values: Values) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Matrices that read the totals from a state and spread a change in them back over it; and a rate."""
        weights, rate = self.conserved(values)
        share = jnp.where(self.densities, y, self.scale(y, values)) ** 2
        reading = jnp.stack(_orthonormal(list(weights), share))
        return reading, (reading * share).T, rate

    def residual(self, y: jax.Array, values: Values) -> jax.Array:
        """The change, and a pull towards the initial totals, which makes the equilibrium with those totals isolated."""
        if not self.redundant:
            return self.change(y, values)
        reading, spreading, rate = self.pull(y, values)
        return self.change(y, values) - rate * spreading @ (reading @ (y - self.initial(values)))

    def linearised(self, y: jax.Array, values: Values) -> jax.Array:
        """The Jacobian, balanced by the state's own sizes. A total's neutral eigenvalue is moved out of the lead."""
        matrix, scale = jacobian(lambda x: self.change(x, values), y)[1], jax.lax.stop_gradient(self.scale(y, values))
        if self.redundant:
            reading, spreading, _ = self.pull(y, values)
            matrix = matrix - (1 if self.discrete else 2 * jnp.abs(jnp.diagonal(matrix)).sum()) * spreading @ reading
        return (matrix + np.eye(self.size) if self.discrete else matrix) * (1 / scale)[:, None] * scale

    def spectrum(self, y: jax.Array, values: Values, among: Any = None) -> Spectrum:
        """The eigenvalues, or those of the entries `among`, with the rest replaced by ones that cannot lead."""
        matrix = self.linearised(y, values)
        if among is not None:
            decay = 0 if self.discrete else -2 * jnp.where(among, jnp.abs(jnp.diagonal(matrix)), 0).sum() - 1e-100
            matrix = restricted(matrix, among, decay)
        return Spectrum.of(eigenvalues(matrix), self.discrete)

    def stability(self, y: jax.Array, values: Values) -> tuple[dict[str, jax.Array], Any, Any]:
        """The `measures`, what `moving` needs, and a status."""
        spectrum = self.spectrum(y, values)
        return dict(growth=spectrum.growth, frequency=spectrum.frequency(spectrum.leading)), spectrum, OK

    def moving(self, y: jax.Array, values: Values, spectrum: Any) -> tuple[Any, jax.Array]:
        """A function of (y, values) with the derivatives that `stability` has here, and whether it has none."""
        value = spectrum.leading
        left, right = eigenvectors(self.linearised(y, values), value)
        left = left / (left @ right)

        def tangent(y: jax.Array, values: Values) -> dict[str, jax.Array]:
            moved = left @ (self.linearised(y, values) @ right)
            moved = moved / value if self.discrete else moved
            return dict(growth=moved.real, frequency=moved.imag * jnp.sign(value.imag))

        return tangent, spectrum.is_repeated

    def implicit_derivative(self, y: jax.Array, values: Values, present: Any, pushes: jax.Array) -> jax.Array:
        """How the equilibrium moves when its residual is pushed by each column."""
        scale, matrix = self.scale(y, values), jacobian(lambda x: self.residual(x, values), y)[1]
        return -solve(restricted(matrix * scale, present, 1.0), jnp.where(present[:, None], pushes, 0)) * scale[:, None]
