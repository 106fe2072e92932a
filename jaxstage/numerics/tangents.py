"""Derivatives of a trajectory, integrated beside it under the same error control."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.stages import Equations, Parts, Values
from .motion import Control, Motion, Point, System
from .steady import packed
from .trajectory import checked

_FLOOR = 1e-2  # a derivative may pass through zero, so its error is also relative to this much of the state


def pushed(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """A value and its derivatives, for tangents stacked along a first axis."""
    return jax.vmap(lambda *along: jax.jvp(function, primals, along), out_axes=(None, 0))(*tangents)


def with_tangents(system: System, field: Callable[[Any, Parts, Parts], tuple[Parts, Parts]], units: Any) -> System:
    """`field(t, y, tangents)` gives the rates of both. `units` are the sizes of the causes, one a tangent."""
    own = len(system.densities)

    def rates(t: jax.Array, parts: Parts) -> Parts:
        of_state, of_tangents = field(t, parts[:own], parts[own:])
        return (*of_state, *of_tangents)

    def floors(parts: Parts, *_: Any) -> Parts:
        return tuple(jnp.multiply.outer(_FLOOR / units, jnp.abs(x)) for x in parts[:own])

    return system.extended(own, rates, floors)


def sensitivities(equations: Equations, implicit: bool, wrt: tuple[str, ...], control: Control, values: Values) -> Any:
    """A stream whose rows are what is observed, and its derivatives along a first axis."""
    chosen, unpack = packed(values, wrt)
    basis, own = np.eye(len(chosen)), len(equations.states)

    def field(t: jax.Array, y: Parts, tangents: Parts) -> tuple[Parts, Parts]:
        return pushed(lambda y, x: equations.rates(t, y, unpack(x)), (y, chosen), (tangents, basis))

    units = jnp.where(chosen == 0, 1, jnp.abs(chosen))
    motion = Motion(with_tangents(System.of(equations, values), jax.jit(field), units), control, implicit)

    def step(point: Point, time: jax.Array) -> tuple[Point, Any]:
        point = motion.advance(point, time)
        parts = motion.reported(point)
        row = pushed(lambda y, x: equations.observe(y, unpack(x)), (parts[:own], chosen), (parts[own:], basis))
        return checked(point, row), row

    first, first_tangents = pushed(lambda x: equations.initial(unpack(x)), (chosen,), (basis,))
    return motion.start((*first, *first_tangents)), step, lambda point: (point.status,)
