"""The flow map φ(y₀, p, T), with its derivatives of any order and an estimate of their error.

Derivatives come from the variational equations, under error control of their own. Differentiating the steps would not
do: an absent species, or a state at rest, puts no limit on their length.

Each differentiation is by the amounts ξ of some disturbances D, and then by some parameters, at the start

    y(t₀) = P(y₀ + Dᵀξ, p).

P puts any conserved totals back to their initial values. That isolates a cycle, and moves each total's Floquet
multiplier from 1 to 0. If the model's period is among the parameters, t₀ and t₁ move in proportion to it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.tracing import Parts, Values
from .arrays import Array, Code, Number, Rows, Scalar, Vector
from .derivatives import Packed, Wrt, lifted
from .disturbances import LARGEST_TANGENT, SLACK, Columns, Disturbances
from .dynamical import Dynamical
from .equilibria.residual import Residual
from .integrate.control import Control
from .integrate.dynamics import Dynamics
from .integrate.loop import integrate
from .integrate.state import State
from .protocols import Errors, Flow, Monitor, StepInfo, Update


class FlowMap(NamedTuple):
    """States are flattened."""

    status: Code
    # φ and its derivatives, in the order that `derivatives.lifted` gives. Those by the first differentiation's j-th
    # disturbance have been divided by exp(log_scales[j]).
    groups: list[Array]
    log_scales: Vector
    f0: Vector  # the velocity at the start, which is zero for a map
    dy_dT: Vector  # and at the end
    dT_dp: Vector  # by the first differentiation's parameters: zero but for the model's period
    errors: Errors  # the sums of the local ones
    integrals: Parts
    records: tuple[Any, ...]  # of the monitors

    @property
    def y(self) -> Vector:
        return self.groups[0]

    @property
    def scales(self) -> Vector:
        """Of the disturbances' tangents, as far as floats can hold them."""
        return jnp.exp(jnp.minimum(self.log_scales, np.log(LARGEST_TANGENT)))

    @property
    def tangents(self) -> Rows:
        """The first derivatives, with a row for each disturbance and then for each parameter."""
        return jnp.vstack([self.dy_dy0.T, self.dy_dp.T])

    @property
    def dy_dy0(self) -> Float[Array, "n k"]:
        """With a column for each disturbance."""
        return self.groups[1][: len(self.log_scales)].T * self.scales

    @property
    def dy_dp(self) -> Float[Array, "n k"]:
        """With a column for each parameter."""
        return self.groups[1][len(self.log_scales) :].T


class Variational(NamedTuple):
    """A flow with tangents, its first parts, and the monitor that they need. That is None if there are none."""

    flow: Flow
    parts: Parts
    columns: Columns | None


def variational(
    system: Dynamical,
    wrt: Wrt,
    control: Control,
    values: Values,
    y0: Vector,
    disturbances: Disturbances,
    *,
    dynamics: Dynamics | None = None,
    conserving: Residual | None = None,
    are_results: bool = False,
) -> Variational:
    """For a caller that integrates in several stretches. The arguments are as for `flow_map`."""
    dynamics = dynamics or system.dynamics(values)
    restores = conserving is not None and bool(conserving.redundant)
    totals = conserving.totals(values) if conserving and restores else None
    parameters: list[Vector] = [Packed(values, names).vector if names else jnp.zeros(0) for names in wrt]
    columns = Columns(system.densities, y0, disturbances, parameters, totals) if wrt else None

    # The amounts ξ are further values, which the rates never read. An invader stays absent in a later differentiation.
    amounts = [f"the disturbance {order}" for order in range(len(wrt))]
    values = {**values, **dict.fromkeys(amounts, np.zeros(len(disturbances.directions)))}
    later = disturbances.directions * ~columns.is_invader[:, None] if columns else None
    directions = dict(zip(amounts, [disturbances.directions, *[later] * len(wrt)]))
    padding = np.zeros(sum(np.prod(shape, dtype=int) for shape in dynamics.shapes.values()) - len(y0))

    def start(_: object, moved: Values) -> Parts:
        y = sum((moved[name] @ own for name, own in directions.items()), y0)
        return dynamics.unflatten(jnp.append(conserving.restored(y, moved, y0) if conserving else y, padding))

    with_amounts = tuple((amount, *names) for amount, names in zip(amounts, wrt))
    parts = sum(lifted(start, with_amounts, [()] * 2 ** len(wrt), values), ())
    if columns is None:
        return Variational(system.flow(dynamics, control), parts, None)

    states, integrals = dynamics.roles[: len(dynamics.shapes)], dynamics.roles[len(dynamics.shapes) :]
    both = replace(dynamics, roles=states, values=values).with_tangents(
        tuple(own if names else () for own, names in zip(with_amounts, wrt)),
        lambda parts, slope, h: columns.floors(both, parts, slope),
        are_results=are_results,
        slack=1.0 if are_results else SLACK,
    )
    return Variational(system.flow(replace(both, roles=both.roles + integrals), control), parts, columns)


def flow_map(
    system: Dynamical,
    wrt: Wrt,
    control: Control,
    values: Values,
    y0: Vector,
    disturbances: Disturbances,
    h: Number = 0.0,
    *,
    dynamics: Dynamics | None = None,
    conserving: Residual | None = None,
    are_results: bool = False,
    monitors: Sequence[Monitor[Any]] = (),
) -> FlowMap:
    """From `y0` just after any events at the time `control.start`, to just after those at `control.end`.

    Args:
        wrt: For each differentiation, the names of its parameters.
        h: The size of the first step, if known.
        dynamics: The system's own with running totals or scalar integrals, all of which start at zero.
        conserving: What knows the conserved totals, if P is to restore them.
        are_results: Whether each derivative is held to its own size, and not only to that of its column.
    """
    options = dict(dynamics=dynamics, conserving=conserving, are_results=are_results)
    flow, parts, columns = variational(system, wrt, control, values, y0, disturbances, **options)  # type: ignore[arg-type]
    dynamics = flow.dynamics
    integrals = (jnp.zeros(()),) * len(dynamics.integrals(dynamics.roles))  # type: ignore[arg-type]
    dlogT = [_period_shares(system, values, len(disturbances.directions), names) for names in wrt]

    first = flow.init(parts + integrals, h)
    if system.equations.events and any(x is not None for x in dlogT):  # only then may t₀ be later than 0
        first = flow.init(dynamics.unflatten(*_at_moving_time(dynamics, first, dlogT, -first.t)) + integrals, h)
    own: list[Monitor[Any]] = [_ErrorSum(), *([columns] if columns else [])]
    last, records = integrate(flow, first, control.end, [*monitors, *own])

    def velocity(state: State) -> Vector:
        return dynamics.flat_states(state.slope or jax.tree.map(jnp.zeros_like, state.y))

    count = len(disturbances.directions) if columns else 0
    dT_dp: Vector = jnp.zeros(len(dynamics.flat_groups(last.y)[1]) - count if columns else 0)
    if last.slope and dlogT and dlogT[0] is not None:
        dT_dp = dlogT[0][count:] * (control.end - control.start)
    return FlowMap(
        status=last.status,
        groups=_at_moving_time(dynamics, last, dlogT, last.t),
        log_scales=records[-1] if columns else jnp.zeros(0),
        f0=velocity(first),
        dy_dT=velocity(last),
        dT_dp=dT_dp,
        errors=records[len(monitors)],
        integrals=dynamics.integrals(last.y),
        records=records[: len(monitors)],
    )


class _ErrorSum(Monitor[Errors]):
    """The estimate is that of the stepper's lower order, so the true error is as a rule well under it."""

    def init(self, flow: Flow, state: State) -> Errors:
        return Errors(flow.least_error, flow.least_error)

    def update(self, flow: Flow, record: Errors, step: StepInfo) -> Update[Errors]:
        is_taken = step.new.t > step.old.t
        return Update(Errors(*(total + jnp.where(is_taken, x, 0) for total, x in zip(record, step.errors))))


def _period_shares(system: Dynamical, values: Values, count: int, names: tuple[Any, ...]) -> Array | None:
    """d log T along each direction of a differentiation, or None if the model's period T is not among them."""
    period = system.equations.definition.period
    if not isinstance(period, str) or period not in map(str, names):
        return None
    packed = Packed(values, names)
    return jnp.append(np.zeros(count), jax.grad(lambda p: jnp.log(packed.unpacked(p)[period]))(packed.vector))


def _at_moving_time(dynamics: Dynamics, state: State, dlogT: list[Array | None], t: Scalar) -> list[Array]:
    """Derivatives are carried at a fixed time. At a time t that is a multiple of T, each gains y′ · t · d log T.

    A second derivative by the period would need the rates' own rates of change, and is NaN.
    """
    groups = dynamics.flat_groups(state.y)
    moving = [(order, shares) for order, shares in enumerate(dlogT) if shares is not None and state.slope]
    for order, shares in moving:
        for index, slope in enumerate(dynamics.flat_groups(state.slope)):
            if not index >> order & 1:
                axis = (index >> order).bit_count()  # after those of the later differentiations
                groups[index + 2**order] += jnp.moveaxis(jnp.tensordot(t * shares, slope, 0), 0, axis)
    if len(moving) > 1:
        groups[-1] *= jnp.nan
    return groups
