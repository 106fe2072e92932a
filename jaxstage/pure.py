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
from .model.base import conform, defaults
from .numerics.equilibria import steady
from .numerics.equilibria.residual import Residual
from .numerics.equilibria.roots import find_root
from .numerics.integrate import tangents
from .numerics.integrate.control import Control
from .numerics.integrate.handover import Pause, pausable, resumed
from .numerics.integrate.steppers import Stepper
from .numerics.streams import Stream
from .numerics.trees import choose, strongly_typed
from .searches.solvers import Solver, chosen_solver
from .searches.structure import nudged
from .status import NEGATIVE, OK
from .systems.protocol import system_of
from .systems.stages import StageSystem, stage_system_of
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
    system: StageSystem, solver: Solver, wrt: tuple[str, ...], values: Arrays, times: Any, control: Control
) -> Any:
    moments = jnp.atleast_1d(times).astype(float)
    control = control._replace(end=moments[-1])

    def run(wrapper: Callable[..., Stream], stepper: Stepper, control: Control, *pause: Pause) -> Any:
        first, step, finish = wrapper(tangents.sensitivities, system, stepper, wrt, control, values, *pause)
        last, rows = jax.lax.scan(step, strongly_typed(first), moments)
        return finish(last), rows

    (outcome, pause), rows = run(pausable, solver.stepper, control._replace(stops_if_stiff=solver.if_stiff is not None))
    if solver.if_stiff is not None:
        # A member that has finished is never released, and so takes no step here.
        (outcome, _), later_rows = run(resumed, solver.if_stiff, control, pause)
        is_later = np.arange(len(moments)) >= pause.finished_rows
        rows = jax.vmap(choose)(is_later, later_rows, rows)

    seen, slopes = rows.values, [jnp.moveaxis(x, 1, -1) for x in rows.derivatives]
    ordered = jnp.all(jnp.diff(moments, prepend=control.start) >= 0)
    named = ({k: x if jnp.ndim(times) else x[0] for k, x in zip(system.reported, xs)} for xs in (seen, slopes))
    return jnp.where(ordered, outcome.status, NEGATIVE), *named


def simulate(
    model: Model,
    values: Mapping[str, Any] | None,
    t: Any,
    *,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: Any = "explicit",
    max_steps: int = 500_000,
    max_dt: float | None = None,
    t0: float = 0,
) -> Arrays:
    """Follow one member from its initial state, as a function that JAX can transform.

    Args:
        model: An ODE or a map.
        values: Parameters or initial values in place of the model's own. They may be traced.
        t: One time, or increasing times. They may be traced, but not differentiated by.
        rtol: The error allowed in a step, as a share of each density, however small that is.
        atol: An absolute error allowed besides.
        solver: "explicit" (Dopri8), "implicit" (the Rosenbrock method Rodas5P), or "auto", which goes over from the
            first to the second if the member proves stiff. Also any adaptive diffrax solver, or a `Stepper` of
            your own.
        max_steps: The most steps of an ODE.
        max_dt: The longest step.
        t0: The time of the initial state.

    Returns:
        A dict of each state and derived quantity, along a first axis if `t` is an array. If the member fails they are
        NaN, and their derivatives zero.

    Example:
        >>> import jax
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> print(jax.grad(lambda r: js.pure.simulate(growth, dict(r=r), t=3)["N"])(2.0))  # of r³
        12.0
    """
    system = stage_system_of(model, "pure.simulate")
    chosen = chosen_solver(solver, system.uses_stepper)
    control = Control.of(float(t0), 0.0, errors.number("rtol", rtol, 1e-15, 0.1), atol, max_steps, max_dt)
    traced = (jnp.asarray(t),) if _is_traced(t) else ()

    def solve(wrt: tuple[str, ...], values: Arrays, *traced: Any) -> Any:
        times = traced[0] if traced else checked_times(system, model.name, t, t0)
        return _trajectory(system, chosen, wrt, values, times, control)

    return _differentiable(model, _given(model, values), solve, *traced)


@partial(jax.jit, static_argnums=(0, 1))
def _steady(residual: Residual, wrt: tuple[str, ...], values: Arrays, present: np.ndarray) -> Any:
    y, status = find_root(residual, jax.lax.stop_gradient(values), present)
    # Newton steps from the root leave it in place, and give it the right higher derivatives.
    for _ in range(2 if wrt else 0):
        y = y + residual.response(y, values, present, residual(y, values)[:, None])[:, 0]
    slopes = steady.derivatives(residual, wrt, y, values, present).reported if wrt else {}
    return status, residual.system.by_name(y, values), slopes


def equilibrium(model: Model, values: Mapping[str, Any] | None = None, *, absent: Iterable[str] = ()) -> Arrays:
    """Find the equilibrium that `js.equilibrium` does, for one member, as a function that JAX can transform.

    Args:
        model: A model of any kind that does not depend on time.
        values: Parameters or initial values in place of the model's own. They may be traced.
        absent: The names of the states that are held at zero.

    Returns:
        A dict of each state and derived quantity. If there is no such equilibrium they are NaN, and their derivatives
        zero.

    Example:
        >>> import jax
        >>> holt = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N / (1 + y.N)))
        >>> print(jax.vmap(lambda r: js.pure.equilibrium(holt, dict(r=r))["N"])(np.array([3.0, 5.0])).round(6))
        [2. 4.]
    """
    system = system_of(model, "pure.equilibrium")
    present = system.present(absent)
    given = _given(model, values)
    # A traced value may be anything, so a total counts as conserved only if it survives a change in that value.
    known = {name: value for name, value in (values or {}).items() if not _is_traced(value)}
    base = defaults(model.replace(**known))
    changed = {name: nudged(base[name]) for name in given if name not in known}
    residual = system.residual({name: np.stack([x, changed.get(name, x)]) for name, x in base.items()})
    return _differentiable(model, given, lambda wrt, values: _steady(residual, wrt, values, present))
