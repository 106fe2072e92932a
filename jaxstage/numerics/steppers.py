"""One Runge–Kutta step with its error estimate: explicit Dopri8, or implicit Kvaerno5 for stiff members."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jax.flatten_util import ravel_pytree

from ..model.stages import Parts
from .trees import computed_once

Field = Callable[[Any, Parts], Parts]


class Step(NamedTuple):
    y: Parts
    slope: Parts
    error: Parts
    nearby: tuple[Parts, Parts] | None  # another state at the step's end, and its slope: the pair shows stiffness


def explicit(field: Field, t: jax.Array, h: jax.Array, y: Parts, slope: Parts) -> Step:
    """Prince and Dormand (1981), 8(7), with diffrax's coefficients, unrolled so that it stays in registers."""
    tableau, slopes, stages = diffrax.Dopri8.tableau, [slope], [y]

    def mix(weights: Any) -> list[jax.Array]:
        return [h * reduce(add, (float(w) * k[i] for w, k in zip(weights, slopes) if w)) for i in range(len(y))]

    for fraction, weights in zip(tableau.c, tableau.a_lower):
        stages.append(computed_once(tuple(map(add, y, mix(weights))), t))
        slopes.append(computed_once(field(t + float(fraction) * h, stages[-1]), t))
    return Step(stages[-1], slopes[-1], computed_once(tuple(mix(tableau.b_error)), t), (stages[-2], slopes[-2]))


def implicit(field: Field, t: jax.Array, h: jax.Array, y: Parts, allowed: Parts) -> Step:
    """diffrax's Kvaerno5. Newton's method stops once its corrections are well under `allowed`."""
    flat, unflatten = ravel_pytree(y)
    weight = jax.lax.stop_gradient(ravel_pytree(allowed)[0])

    def norm(correction: jax.Array) -> jax.Array:
        size = jnp.max(jnp.abs(correction) / weight)
        return jnp.where(size < 1e-3, 0.0, size)  # or rounding noise would look like divergence

    # The step is taken over the unit interval, so that a short step at a late time loses no digits.
    term: Any = diffrax.ODETerm(lambda s, x, _: h * ravel_pytree(field(t + s * h, unflatten(x)))[0])
    finder = diffrax.VeryChord(rtol=1e-3 * jnp.finfo(float).eps, atol=1.0, norm=norm, linear_solver=lineax.LU())
    solver, begin, end = diffrax.Kvaerno5(root_finder=finder), jnp.zeros(()), jnp.ones(())
    new, error, *_ = solver.step(term, begin, end, flat, None, solver.init(term, begin, end, flat, None), False)
    return Step(unflatten(new), field(t + h, unflatten(new)), unflatten(error), None)
