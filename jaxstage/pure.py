"""One member as a pure JAX function, for use under jax.jit, jax.vmap, jax.grad and jax.jacfwd.

A member that fails has NaN values and NaN derivatives. If `jnp.where` replaces those values before anything is computed
from them, it puts no NaN into a gradient that it shares.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from . import errors
from .model import Model
from .model.base import conform, defaults, undriven
from .model.tracing import Values
from .numerics.derivatives import Packed, Wrt
from .numerics.dynamical import Dynamical
from .numerics.equilibria import steady
from .numerics.equilibria.residual import Residual
from .numerics.equilibria.roots import Root, find_root
from .numerics.integrate.control import Control
from .numerics.integrate.handover import Bookmark, hand_over, pausable, resumed, spliced
from .numerics.integrate.steppers import Stepper
from .numerics.streams import Stream
from .numerics.trajectories.sensitivities import sensitivities
from .numerics.trees import choose, strongly_typed
from .searches.solvers import Solver
from .searches.structure import nudged
from .status import NEGATIVE, NOT_FINITE, OK, REMEDIES, Status
from .systems.kinds import in_time, plans_of
from .verbs.solver_options import checked_solver, checked_times

__all__ = ["equilibrium", "explain", "simulate"]

Arrays = dict[str, jax.Array]


class Solution(NamedTuple):
    status: jax.Array
    # The results, and their derivatives in the order of `lifted`, with a last axis for each differentiation.
    groups: list[Arrays]


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _given(model: Model, values: Mapping[str, Any] | None) -> Arrays:
    given = {}
    for name, value in (values or {}).items():
        checked = np.ones(jnp.asarray(value).shape) if _is_traced(value) else errors.floats(name, value)
        shape = conform(model, name, checked[None]).shape[1:]
        given[name] = jnp.broadcast_to(jnp.asarray(value, float), shape)
    return given


def _spoilt(x: jax.Array, has_failed: jax.Array) -> jax.Array:
    """`x`, but NaN where it is not zero if the solve has failed.

    That is a product with NaN in which 0 · NaN = 0, so that what the caller has masked out stays out. It is no linear
    formula, but JAX takes a linear solve on trust, and transposes it by the function that it is given.
    """

    def solve(_: object, x: jax.Array) -> jax.Array:
        return jnp.where(has_failed & (x != 0), jnp.nan, x)

    return cast(jax.Array, jax.lax.custom_linear_solve(lambda x: x, x, solve, symmetric=True))


def _differentiable(
    model: Model, given: Arrays, solve: Callable[..., Solution], with_status: bool, *constants: Any
) -> Arrays:
    """The results of `solve(wrt, values, *constants)`, as a function of `given` with derivatives of every order.

    Derivatives are taken forward and contracted here, a linear step that reverse mode can transpose. Each order is a
    solution of its own, under its own error control. All of it runs in float64, and is then rounded to the caller's
    precision.
    """
    precision = jnp.result_type(float)

    def evaluate(wrt: Wrt, given: Arrays, constants: Any) -> Solution:
        with jax.enable_x64(True):
            values = {name: jnp.asarray(value, float) for name, value in {**defaults(model), **given}.items()}
            status, groups = solve(wrt, values, *constants)
            for name in set(given) & set(model.state) - set(model.signed):
                status = jnp.where(jnp.any(values[name] < 0), NEGATIVE, status)

            groups = jax.tree.map(lambda x: jnp.where(status == OK, x, jnp.nan).astype(precision), groups)
            return Solution(status.astype(precision), groups)

    def differentiated(wrt: Wrt) -> Callable[[Arrays, Any], Solution]:
        function = jax.custom_jvp(lambda given, constants: evaluate(wrt, given, constants))

        @partial(function.defjvp, symbolic_zeros=True)
        def derivative(primals: Any, directions: Any) -> tuple[Solution, Solution]:
            is_zero = jax.custom_derivatives.SymbolicZero
            if not all(isinstance(x, is_zero) for x in jax.tree.leaves(directions[1])):
                raise TypeError("There is no derivative with respect to t. The model's own function gives that rate.")
            moving = {name: x for name, x in directions[0].items() if not isinstance(x, is_zero)}
            status, groups = differentiated((*wrt, tuple(moving)))(*primals)
            direction, half = jnp.concatenate([jnp.ravel(x) for x in moving.values()]), len(groups) // 2
            has_failed = status != OK

            def change(slopes: jax.Array) -> jax.Array:
                """Spoilt on both sides of the product, or a sum might cancel before it was seen, in either mode."""
                return _spoilt(jnp.where(has_failed, 1, slopes) @ _spoilt(direction, has_failed), has_failed)

            changes = jax.tree.map(change, groups[half:])
            return Solution(status, groups[:half]), Solution(jnp.zeros_like(status), changes)

        return function

    status, (results,) = differentiated(())(given, constants)
    return {**results, "status": status.astype(jnp.int32)} if with_status else results


@partial(jax.jit, static_argnums=(0, 1, 2))
def _trajectory(system: Dynamical, solver: Solver, wrt: Wrt, values: Arrays, times: Any, control: Control) -> Solution:
    moments = jnp.atleast_1d(times).astype(float)
    control = control._replace(end=moments[-1])

    def run(wrapper: Callable[..., Stream], stepper: Stepper, control: Control, *bookmark: Bookmark) -> Any:
        first, step, finish = wrapper(sensitivities, system.with_solver(stepper), wrt, control, values, *bookmark)
        last, rows = jax.lax.scan(step, strongly_typed(first), moments)
        return finish(last), rows

    def explicit(control: Control) -> Any:
        return run(pausable, solver.stepper, control._replace(stops_if_stiff=solver.if_stiff is not None))

    def implicit(control: Control, so_far: Any) -> Any:
        """A member that has finished is never released, and so takes no step here."""
        (_, bookmark), rows = so_far
        ending, later_rows = run(resumed, solver.if_stiff or solver.stepper, control, bookmark)
        return ending, spliced(bookmark, rows, later_rows, jnp)

    def only_where(is_stiff: Any, function: Callable[[Any], Any], operands: Any, otherwise: Any) -> Any:
        return choose(is_stiff, function(operands), otherwise) if solver.if_stiff else otherwise

    ((outcome, _), rows), _ = hand_over(explicit, implicit, control, only_where, starts_afresh=False)

    def arranged(row: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """The axes of the causes come after the time, the last first. They go to the end, in their own order."""
        of_wrt = range(1, row.ndim - len(shape))
        row = jnp.moveaxis(row, list(of_wrt), [-axis for axis in of_wrt])
        return row if jnp.ndim(times) else row[0]

    parts = iter(rows.values + rows.derivatives)
    groups = [{k: arranged(next(parts), shape) for k, shape in system.reported.items()} for _ in range(2 ** len(wrt))]
    ordered = jnp.all(jnp.diff(moments, prepend=control.start) >= 0)
    status = jnp.where(system.equations.covers(control.start, control.end), outcome.status, NOT_FINITE)
    return Solution(jnp.where(ordered, status, NEGATIVE), groups)


def simulate(
    model: Model,
    values: Mapping[str, Any] | None,
    t: Any,
    *,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int = 500_000,
    max_dt: float | None = None,
    t0: float = 0,
    status: bool = False,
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
        status: Whether to add the member's `status`, a code that is 0 for ok and that `explain` puts into words.

    Returns:
        A dict of each state and derived quantity, along a first axis if `t` is an array. If the member fails they are
        NaN. So are their derivatives, unless `jnp.where` replaces the values before anything is computed from them.

    Example:
        >>> import jax
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> print(jax.grad(lambda r: js.pure.simulate(growth, dict(r=r), t=3)["N"])(2.0))  # of r³
        12.0
    """
    model = undriven(model, values or ())
    plans = in_time(plans_of(model, "pure.simulate"))
    system, chosen = plans.system, checked_solver(plans, solver, "xla")
    control = Control.of(float(t0), 0.0, errors.number("rtol", rtol, 1e-15, 0.1), atol, max_steps, max_dt)
    traced = (jnp.asarray(t),) if _is_traced(t) else ()

    def solve(wrt: Wrt, values: Arrays, *traced: Any) -> Solution:
        times = traced[0] if traced else checked_times(system, model.name, t, t0)
        return _trajectory(system, chosen, wrt, values, times, control)

    return _differentiable(model, _given(model, values), solve, status, *traced)


@partial(jax.jit, static_argnums=(0, 1))
def _steady(residual: Residual, wrt: Wrt, values: Arrays, present: np.ndarray) -> Solution:
    root, status = find_root(residual, values, present)

    def groups(wrt: Wrt, values: Values) -> list[Arrays]:
        if len(wrt) > 1:
            packed = Packed(values, wrt[-1])
            slopes = jax.jacfwd(lambda vector: groups(wrt[:-1], packed.unpacked(vector)))(packed.vector)
            return groups(wrt[:-1], values) + slopes
        # Newton steps from the root leave it in place, and each doubles the number of its derivatives that are right.
        y = root
        for _ in range(newton_steps):
            y = y + residual.response(y, values, present, residual(y, values)[:, None])[:, 0]
        slopes = [steady.derivatives(residual, names, y, values, present).reported for names in wrt]
        return [residual.system.by_name(y, values), *slopes]

    if wrt:
        status = steady.slopes_status(residual, wrt[0], Root(root, status), values, present)
    newton_steps = len(wrt).bit_length()
    return Solution(jnp.asarray(status), groups(wrt, values))


def equilibrium(
    model: Model, values: Mapping[str, Any] | None = None, *, absent: Iterable[str] = (), status: bool = False
) -> Arrays:
    """Find the equilibrium that `js.equilibrium` does, for one member, as a function that JAX can transform.

    Args:
        model: A model of any kind that does not depend on time.
        values: Parameters or initial values in place of the model's own. They may be traced.
        absent: The names of the states that are held at zero.
        status: Whether to add the member's `status`, a code that is 0 for ok and that `explain` puts into words.

    Returns:
        A dict of each state and derived quantity. If there is no such equilibrium they are NaN. So are their
        derivatives, unless `jnp.where` replaces the values before anything is computed from them.

    Example:
        >>> import jax
        >>> holt = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N / (1 + y.N)))
        >>> print(jax.vmap(lambda r: js.pure.equilibrium(holt, dict(r=r))["N"])(np.array([3.0, 5.0])).round(6))
        [2. 4.]
    """
    model = undriven(model, values or ())
    plans = plans_of(model, "pure.equilibrium")
    given = _given(model, values)
    # A traced value may be anything, so a total counts as conserved only if it survives a change in that value.
    known = {name: value for name, value in (values or {}).items() if not _is_traced(value)}
    base = defaults(model.replace(**known))
    changed = {name: nudged(base[name]) for name in given if name not in known}
    examples = {name: np.stack([x, changed.get(name, x)]) for name, x in base.items()}
    residual, present = plans.residuals(examples).usual, plans.system.equations.present(absent)
    return _differentiable(model, given, lambda wrt, values: _steady(residual, wrt, values, present), status)


def explain(status: Any) -> str:
    """Say what became of a member, and what to do about it.

    Args:
        status: One code, from a call with `status=True`. Return it from any jitted function first.

    Returns:
        The status's name, and for a failure its cause and remedy.

    Example:
        >>> doubling = js.discrete(state=dict(N=1.0))(lambda t, y, p: dict(N=2 * y.N))
        >>> js.pure.explain(js.pure.simulate(doubling, None, t=2000, status=True)["status"]).split(":")[0]
        'not_finite'
    """
    if _is_traced(status) or np.size(status) != 1:
        raise ValueError("explain takes one status that is not traced. Call it outside jax.jit, for each member.")
    code = Status(int(np.asarray(status).item()))
    return f"{code.name}: {REMEDIES[code]}." if code in REMEDIES else code.name
