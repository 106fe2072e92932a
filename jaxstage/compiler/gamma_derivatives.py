"""Gives JAX the derivatives of ∂P/∂a, where P(a, x) is the incomplete gamma function.

JAX has no rule for them, so a model with a varied shape would have no second derivatives, which a branch needs.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core.primitives import igamma_grad_a_p
from jax.interpreters import ad

# Central differences of order 8. With a step of this share of the function's scale they keep about twelve digits.
_WEIGHTS, _STEP = (4 / 5, -1 / 5, 4 / 105, -1 / 280), 1 / 32


def _by_shape(tangent: jax.Array, a: jax.Array, x: jax.Array) -> jax.Array:
    """∂P/∂a changes over √a beside x = a, and as (x / a)ᵃ in the tails. It is defined only for a > 0."""
    typical = jnp.maximum(a, 1)
    scale = 1 / (lax.rsqrt(typical) + jnp.abs(jnp.log(jnp.clip(x / typical, 1e-30, 1e30))))
    h = lax.stop_gradient(jnp.minimum(_STEP * scale, a / 8))
    differences = (lax.igamma_grad_a(a + k * h, x) - lax.igamma_grad_a(a - k * h, x) for k in range(1, 5))
    return tangent * (sum(weight * difference for weight, difference in zip(_WEIGHTS, differences)) / h)


def _by_limit(tangent: jax.Array, a: jax.Array, x: jax.Array) -> jax.Array:
    """∂²P/∂a∂x = xᵃ⁻¹ e⁻ˣ (log x − ψ(a)) / Γ(a), which for a > 1 vanishes at x = 0."""
    vanishes = (x == 0) & (a > 1)
    x = jnp.where(vanishes, 1, x)
    density = jnp.exp((a - 1) * jnp.log(x) - x - lax.lgamma(a))
    return tangent * jnp.where(vanishes, 0, density * (jnp.log(x) - lax.digamma(a)))


def register() -> None:
    if igamma_grad_a_p not in ad.primitive_jvps:
        ad.defjvp(igamma_grad_a_p, _by_shape, _by_limit)
