"""Derivatives of a trajectory, integrated beside it under the same error control."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Equations, Parts, Values
from ..equilibria.steady import packed
from .motion import Control, Motion, Point, System
from .trajectory import checked

_FLOOR = 1e-2  # a derivative may pass through zero, so its error is also relative to this much of the state


def pushed(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """A value and its derivatives, for tangents stacked along a first axis."""
    return jax.vmap(lambda *along: jax.jvp(function, primals, along), out_axes=(None, 0))(*tangents)


class Tangents:
    """A model whose further parts are its derivatives with respect to `wrt`, stacked along a first axis."""

    def __init__(self, equations: Equations, wrt: tuple[str, ...], values: Values) -> None:
        self._equations, self._values, self._own, self._wrt = equations, values, len(equations.states), wrt
        self.system = System.of(equations, values)
        if wrt:
            self._chosen, self._unpack = packed(values, wrt)
            self._basis = np.eye(len(self._chosen))
            self.system = self.system.extended(self._own, jax.jit(self._rates), self._floors)

    def _through(self, function: Callable[[Parts, Values], Parts], parts: Parts) -> tuple[Parts, Parts]:
        if not self._wrt:
            return function(parts, self._values), ()
        primals, tangents = (parts[: self._own], self._chosen), (parts[self._own :], self._basis)
        return pushed(lambda y, x: function(y, self._unpack(x)), primals, tangents)

    def _rates(self, t: jax.Array, parts: Parts) -> Parts:
        rates, tangents = self._through(lambda y, values: self._equations.rates(t, y, values), parts)
        return (*rates, *tangents)

    def _floors(self, parts: Parts, *_: Any) -> Parts:
        shares = _FLOOR / jnp.where(self._chosen == 0, 1, jnp.abs(self._chosen))
        return tuple(shares.reshape(-1, *[1] * jnp.ndim(x)) * jnp.abs(x) for x in parts[: self._own])

    def first(self, known: Values) -> Parts:
        """The initial state, but for what is in `known` and is not NaN."""

        def initial(values: Values) -> Parts:
            return self._equations.initial(
                {**values, **{k: jnp.where(jnp.isnan(x), values[k], x) for k, x in known.items()}}
            )

        if not self._wrt:
            return initial(self._values)
        y, tangents = pushed(lambda x: initial(self._unpack(x)), (self._chosen,), (self._basis,))
        return (*y, *tangents)

    def observe(self, parts: Parts) -> tuple[Parts, Parts]:
        return self._through(self._equations.observe, parts)


def sensitivities(equations: Equations, implicit: bool, wrt: tuple[str, ...], control: Control, values: Values) -> Any:
    """A stream whose rows are what is observed, and its derivatives along a first axis."""
    model = Tangents(equations, wrt, values)
    motion = Motion(model.system, control, implicit)

    def step(point: Point, time: jax.Array) -> tuple[Point, Any]:
        point = motion.advance(point, time)
        row = model.observe(motion.reported(point))
        return checked(point, row), row

    return motion.start(model.first({})), step, lambda point: (point.status,)


def through_census(
    equations: Equations,
    implicit: bool,
    wrt: tuple[str, ...],
    names: tuple[str, ...],
    control: Control,
    values: Values,
    known: Values,
    times: jax.Array,
    given: Values,
) -> Any:
    """A stream over positions in the member's own `times`. A row has each name's value, and then its derivatives.

    A `given` parameter has a value for each time, which holds until the next.
    """
    control = control._replace(start=times[0], end=times[-1])

    def model_at(position: Any) -> Tangents:
        return Tangents(equations, wrt, {**values, **{name: column[position] for name, column in given.items()}})

    def step(point: Point, position: jax.Array) -> tuple[Point, jax.Array]:
        motion = Motion(model_at(jnp.maximum(position - 1, 0)).system, control, implicit)
        if given and not equations.discrete:
            point = point._replace(slope=motion.system.field(point.t, point.y))
        point = motion.advance(point, times[position])
        seen, slopes = (dict(zip(equations.reported, x)) for x in model_at(position).observe(motion.reported(point)))
        return point, jnp.stack([jnp.append(seen[name], slopes.get(name, np.zeros(0))) for name in names])

    model = model_at(0)
    return Motion(model.system, control, implicit).start(model.first(known)), step, lambda point: (point.status,)
