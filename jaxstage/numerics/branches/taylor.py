"""The first terms of the residual's Taylor series along a parabola, from which normal forms are put together."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...model.tracing import Values
from ..arrays import Array, Scalar, Vector
from ..equilibria.residual import Residual

Path = Callable[[Scalar], Float[Array, "orders n"]]


def taylor_terms(residual: Residual, values: Values, y: Vector, v: Vector, w: Vector) -> Float[Array, "3 n"]:
    """The coefficients of s, s² and s³ in F(y + s·v + s²·w), a row for each.

    With the derivatives A, B and C of F, they are Av, Aw + B(v, v)/2 and B(v, w) + C(v, v, v)/6.
    """

    change = residual.system.change_near(y, jnp.stack([v, w]), values)

    def path(s: Scalar) -> Float[Array, "1 n"]:
        return residual.with_pull(change(jnp.stack([s, s * s])), y + s * (v + s * w), values)[None]

    derivatives = _with_next_derivative(_with_next_derivative(_with_next_derivative(path)))(jnp.zeros(()))
    return derivatives[1:] / jnp.array([[1.0], [2.0], [6.0]])


def _with_next_derivative(path: Path) -> Path:
    """A function with one more row, which is the derivative of the last."""

    def longer(s: Scalar) -> Float[Array, "orders n"]:
        rows, slopes = jax.jvp(path, (s,), (jnp.ones(()),))
        return jnp.concatenate([rows, slopes[-1:]])

    return longer
