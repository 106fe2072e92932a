"""Which eigenvalue leads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..linalg import EPS, magnitude


class Spectrum(NamedTuple):
    """Eigenvalues as rates: growth below zero is stable, for a map too. Rounding error is set to exactly zero."""

    values: jax.Array
    growths: jax.Array
    discrete: bool

    @staticmethod
    def of(values: jax.Array, discrete: bool) -> "Spectrum":
        size = jnp.max(magnitude(values))
        values = jnp.where(jnp.abs(values.imag) < 1e-10 * magnitude(values) + 64 * EPS * size, values.real, values)
        growths = 0.5 * jnp.log(values.real**2 + values.imag**2) if discrete else values.real
        return Spectrum(values, jnp.where(jnp.abs(growths) < 64 * EPS * size, 0, growths), discrete)

    def pick(self, score: jax.Array) -> jax.Array:
        return self.values[jnp.argmax(score)]

    @property
    def leading(self) -> jax.Array:
        """Of those that tie, the one that turns slowest."""
        tied = self.growths >= self.growth - 1e-12 * jnp.abs(self.growth)
        return self.pick(jnp.where(tied, self.values.real if self.discrete else -jnp.abs(self.values.imag), -jnp.inf))

    @property
    def growth(self) -> jax.Array:
        return jnp.max(self.growths)

    def frequency(self, value: jax.Array) -> jax.Array:
        """In radians a unit of time, or a step."""
        return jnp.arctan2(jnp.abs(value.imag), value.real) if self.discrete else jnp.abs(value.imag)

    @property
    def is_repeated(self) -> jax.Array:
        near = 1e-6 * magnitude(self.leading) + 1e-12 * jnp.max(magnitude(self.values))
        return jnp.sum(magnitude(self.values - self.leading) <= near) > 1
