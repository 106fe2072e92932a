"""One Runge–Kutta step with its error estimate: explicit Dopri8, or implicit Kvaerno5 for stiff members.

`last_field` gives the slope at the step's end, with which the next begins.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jax.flatten_util import ravel_pytree

from ...model.equations import Parts
from ..trees import computed_once

Field = Callable[[Any, Parts], Parts]


class Step(NamedTuple):
    y: Parts
    slope: Parts
    error: Parts
    nearby: tuple[Parts, Parts] | None  # another state at the step's end, and its slope: the pair shows stiffness


def explicit(field: Field, last_field: Field, t: jax.Array, h: jax.Array, y: Parts, slope: Parts) -> Step:
    """Prince and Dormand (1981), 8(7), with diffrax's coefficients, unrolled so that it stays in registers."""
    tableau, slopes, stages = diffrax.Dopri8.tableau, [slope], [y]

    def mix(weights: Any) -> list[jax.Array]:
        return [h * reduce(add, (float(w) * k[i] for w, k in zip(weights, slopes) if w)) for i in range(len(y))]

    for fraction, weights in zip(tableau.c, tableau.a_lower):
        stages.append(computed_once(tuple(map(add, y, mix(weights))), t))
        rates = last_field if len(slopes) == len(tableau.c) else field
        slopes.append(computed_once(rates(t + float(fraction) * h, stages[-1]), t))
    return Step(stages[-1], slopes[-1], computed_once(tuple(mix(tableau.b_error)), t), (stages[-2], slopes[-2]))


def implicit(field: Field, last_field: Field, t: jax.Array, h: jax.Array, y: Parts, allowed: Parts) -> Step:
    """diffrax's Kvaerno5. Newton's method stops once its corrections are well under `allowed`."""
    flat, unflatten = ravel_pytree(y)
    unit = jax.lax.stop_gradient(ravel_pytree(allowed)[0])

    def norm(correction: jax.Array) -> jax.Array:
        size = jnp.max(jnp.abs(correction))
        return jnp.where(size < 1e-3, 0.0, size)  # or rounding noise would look like divergence

    # The state is in units of its allowed error, so that a large density leaves no rounding error in a tiny one.
    # The step is over the unit interval, so that a short step at a late time loses no digits.
    term: Any = diffrax.ODETerm(lambda s, x, _: h * (ravel_pytree(field(t + s * h, unflatten(x * unit)))[0] / unit))
    finder = diffrax.VeryChord(rtol=1e-3 * jnp.finfo(float).eps, atol=1.0, norm=norm, linear_solver=lineax.LU())
    solver, span = diffrax.Kvaerno5(root_finder=finder), (jnp.zeros(()), jnp.ones(()), flat / unit, None)
    new, error, *_ = solver.step(term, *span, solver.init(term, *span), False)
    return Step(unflatten(new * unit), last_field(t + h, unflatten(new * unit)), unflatten(error * unit), None)
