"""A model's function and its Jacobian, evaluated at values that the caller gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from .. import errors
from .equations import Equations
from .tracing import Parts, Values


def _rates(equations: Equations, t: jax.Array, values: Values) -> Parts:
    return equations.rates(t, equations.initial(values), values)


def _jacobian(equations: Equations, t: jax.Array, values: Values) -> jax.Array:
    def flat_rates(y: jax.Array) -> jax.Array:
        return equations.flatten(equations.rates(t, equations.unflatten(y), values))

    return cast(jax.Array, jax.jacfwd(flat_rates)(equations.flatten(equations.initial(values))))


@partial(jax.jit, static_argnums=(0, 1))
def _at_each_point(
    function: Callable[..., Any], equations: Equations, t: jax.Array, varied: Values, fixed: Values
) -> Any:
    return jax.vmap(lambda time, own: function(equations, time, {**fixed, **own}))(t, varied)


def _times(equations: Equations, t: object) -> np.ndarray:
    times = errors.floats("t", t)
    if not np.isfinite(times).all():
        raise ValueError(f"t must be finite, not {t!r}.")
    if equations.axis.lacks(times).any():
        raise ValueError(f"A map's t counts its steps, so it cannot be {t!r}. Give a whole number.")
    return times.astype(equations.axis.dtype)


def _points_shape(name: str, value: np.ndarray, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that come before those of one value, which has `shape`."""
    if value.ndim and value.shape[max(value.ndim - len(shape), 0) :] != shape:
        raise ValueError(
            f"{name} is an array of shape {shape}, but got shape {value.shape}. Give one number, an array of that "
            "shape, or many such arrays along the first axes."
        )
    return value.shape[: value.ndim - len(shape)]


def _evaluate(
    function: Callable[..., Any], equations: Equations, own: Values, t: object, given: Mapping[str, object]
) -> Any:
    """What `function` returns, as NumPy arrays whose first axes are those of the points."""
    times = _times(equations, t)
    for name, driver in equations.definition.drivers.items() if times.size else ():
        driver.check_covers(f"The driver of {name}", times.min(), times.max())
    values = {errors.one_of("parameter or state", name, own): errors.floats(name, x) for name, x in given.items()}
    shapes = {name: _points_shape(name, value, own[name].shape) for name, value in values.items()}
    try:
        points = np.broadcast_shapes(times.shape, *shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in [("t", times.shape), *shapes.items()] if shape)
        raise ValueError(
            f"The shapes do not broadcast: {listed}. Give equal lengths, or for every pair write one as x[:, None]."
        ) from None

    def in_rows(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(value, points + shape).reshape(math.prod(points), *shape)

    varied = {name: in_rows(value, own[name].shape) for name, value in values.items()}
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        rows = _at_each_point(function, equations, in_rows(times, ()), varied, own)
        return jax.tree.map(lambda x: np.array(x).reshape(points + x.shape[1:]), rows)


def rates(equations: Equations, own: Values, t: object, given: Mapping[str, object]) -> dict[str, Any]:
    parts = _evaluate(_rates, equations, own, t, given)
    return {name: part if part.ndim else float(part) for name, part in zip(equations.states, parts)}


def jacobian(equations: Equations, own: Values, t: object, given: Mapping[str, object]) -> np.ndarray:
    return cast(np.ndarray, _evaluate(_jacobian, equations, own, t, given))
