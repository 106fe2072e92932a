"""The first terms of the residual's Taylor series along a parabola, from which normal forms are put together."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...model.tracing import Values
from ..arrays import Array
from ..equilibria.residual import Residual

Path = Callable[[Array], Array]


def taylor_terms(residual: Residual, values: Values, y: Array, v: Array, w: Array) -> Array:
    """The coefficients of s, s² and s³ in F(y + s·v + s²·w), a row for each.

    With the derivatives A, B and C of F, they are Av, Aw + B(v, v)/2 and B(v, w) + C(v, v, v)/6.
    """

    def path(s: Array) -> Array:
        return residual(y + s * (v + s * w), values)[None]

    return _derived(_derived(_derived(path)))(jnp.zeros(()))[1:] / jnp.array([[1.0], [2.0], [6.0]])


def _derived(path: Path) -> Path:
    """A function with one more row, which is the derivative of the last."""

    def longer(s: Array) -> Array:
        rows, slopes = jax.jvp(path, (s,), (jnp.ones(()),))
        return jnp.concatenate([rows, slopes[-1:]])

    return longer
