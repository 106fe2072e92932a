"""One member as a pure JAX function, for use under jax.jit, jax.vmap, jax.grad and jax.jacfwd.

A member that fails has NaN values and zero derivatives, so it puts no NaN into a gradient that it shares.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import errors
from .model import Model
from .model.base import conform, defaults, mathematics, require_autonomous
from .numerics.equilibria import roots, steady
from .numerics.integrate import tangents
from .numerics.integrate.motion import Control
from .numerics.trees import firm
from .searches.structure import balance_of, nudged, present_mask
from .status import NEGATIVE, OK
from .verbs.integration import checked_times

__all__ = ["equilibrium", "simulate"]

Arrays = dict[str, jax.Array]


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _given(model: Model, values: Mapping[str, Any] | None) -> Arrays:
    given = {}
    for name, value in (values or {}).items():
        checked = np.ones(jnp.asarray(value).shape) if _is_traced(value) else errors.floats(name, value)
        shape = conform(model, name, checked[None]).shape[1:]
        given[name] = jnp.broadcast_to(jnp.asarray(value, float), shape)
    return given


def _differentiable(model: Model, given: Arrays, solve: Callable[..., Any], *constants: Any) -> Arrays:
    """`solve(wrt, values, *constants)` returns a status, results, and their derivatives along a last axis.

    Derivatives are taken forward and contracted here, a linear step that reverse mode can transpose.
    All of it runs in float64, and is then rounded to the caller's precision.
    """
    precision = jnp.result_type(float)

    def evaluate(wrt: tuple[str, ...], given: Arrays, constants: Any) -> Any:
        with jax.enable_x64(True):
            values = {name: jnp.asarray(value, float) for name, value in {**defaults(model), **given}.items()}
            status, results, slopes = solve(wrt, values, *constants)
            for name in set(given) & set(model.state) - set(model.signed):
                status = jnp.where(jnp.any(values[name] < 0), NEGATIVE, status)
            results = {k: jnp.where(status == OK, x, jnp.nan).astype(precision) for k, x in results.items()}
            slopes = {k: jnp.where(status == OK, x, 0).astype(precision) for k, x in slopes.items()}
            return results, slopes, status == OK

    @jax.custom_jvp
    def function(given: Arrays, constants: Any) -> Arrays:
        return evaluate((), given, constants)[0]

    @partial(function.defjvp, symbolic_zeros=True)
    def derivative(primals: Any, directions: Any) -> tuple[Arrays, Arrays]:
        is_zero = jax.custom_derivatives.SymbolicZero
        if not all(isinstance(x, is_zero) for x in jax.tree.leaves(directions[1])):
            raise TypeError("There is no derivative with respect to t. The model's own function gives that rate.")
        moving = {name: x for name, x in directions[0].items() if not isinstance(x, is_zero)}
        results, slopes, ok = evaluate(tuple(moving), *primals)
        direction = jnp.concatenate([jnp.ravel(x) for x in moving.values()])
        return results, {name: jnp.where(ok, slopes[name] @ direction, 0) for name in results}

    return function(given, constants)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _trajectory(
    equations: Any, implicit: bool, wrt: tuple[str, ...], values: Arrays, times: Any, control: Control
) -> Any:
    moments = jnp.atleast_1d(times).astype(float)
    control = control._replace(end=moments[-1])
    first, step, finish = tangents.sensitivities(equations, implicit, wrt, control, values)
    last, rows = jax.lax.scan(step, firm(first), moments)
    seen, slopes = rows[0], [jnp.moveaxis(x, 1, -1) for x in rows[1]]
    ordered = jnp.all(jnp.diff(moments, prepend=control.start) >= 0)
    named = ({k: x if jnp.ndim(times) else x[0] for k, x in zip(equations.reported, xs)} for xs in (seen, slopes))
    return jnp.where(ordered, finish(last)[0], NEGATIVE), *named


def simulate(
    model: Model,
    values: Mapping[str, Any] | None,
    t: Any,
    *,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str = "explicit",
    max_steps: int = 500_000,
    max_dt: float | None = None,
    t0: float = 0,
) -> Arrays:
    """Each state and derived quantity at `t`, or along a first axis if `t` is an array.

    `values` replace defaults or initial values. A stiff model needs `solver="implicit"`.
    """
    equations = mathematics(model)
    if model.kind == "age_structured":
        raise ValueError("pure.simulate takes an ODE or a map. Use js.simulate for an age-structured model.")
    implicit = errors.one_of("solver", solver, ("explicit", "implicit")) == "implicit"
    control = Control.of(float(t0), 0.0, errors.number("rtol", rtol, 1e-15, 0.1), atol, max_steps, max_dt)
    traced = (jnp.asarray(t),) if _is_traced(t) else ()

    def solve(wrt: tuple[str, ...], values: Arrays, *traced: Any) -> Any:
        times = traced[0] if traced else checked_times(model, t, t0)
        return _trajectory(equations, implicit, wrt, values, times, control)

    return _differentiable(model, _given(model, values), solve, *traced)


@partial(jax.jit, static_argnums=(0, 1))
def _steady(balance: Any, wrt: tuple[str, ...], values: Arrays, present: Any) -> Any:
    y, status = roots.find(balance, jax.lax.stop_gradient(values), present)
    # Newton steps from the root leave it in place, and give it the right higher derivatives.
    for _ in range(2 if wrt else 0):
        y = y + balance.implicit_derivative(y, values, present, balance.residual(y, values)[:, None])[:, 0]
    slopes = steady.slopes(balance, wrt, y, values, present, lambda *_: {})["own"] if wrt else {}
    return status, balance.by_name(y, values), slopes


def equilibrium(model: Model, values: Mapping[str, Any] | None = None, *, absent: Iterable[str] = ()) -> Arrays:
    """Each state and derived quantity at the equilibrium that `js.equilibrium` finds."""
    equations = mathematics(model)
    require_autonomous(model, "equilibrium")
    present = present_mask(equations, absent)
    given = _given(model, values)
    # A traced value may be anything, so a total counts as conserved only if it survives a change in that value.
    known = {name: value for name, value in (values or {}).items() if not _is_traced(value)}
    base = defaults(model.replace(**known))
    changed = {name: nudged(base[name]) for name in given if name not in known}
    balance = balance_of(equations, {name: np.stack([x, changed.get(name, x)]) for name, x in base.items()})
    return _differentiable(model, given, lambda wrt, values: _steady(balance, wrt, values, present))
