"""How an attractor moves with a model's values p: an equilibrium or a cycle, by implicit differentiation.

A cycle is a fixed point of its return map. One lap gives that map's derivatives, and (I − M) dy₀ = ∂φ/∂p then says how
the start moves. The same lap carries the tangents of each quantity's total and of its extremes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.tracing import Parts, Values
from ...status import INACCURATE, NOT_FINITE, OK
from ..arrays import Array, Code, Flag, Mask, Matrix, Number, Rows, Scalar, Vector
from ..derivatives import Packed
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..floquet import velocity_miss
from ..integrate.control import Control
from ..integrate.state import State
from ..linalg import inverse, jacobian, norm, restricted
from ..summaries.extremes import Summaries
from ..summaries.slopes import Question, lap, summary_slopes
from ..trajectories.sensitivities import initial_parts, sensitivity_flow
from ..trees import TINY, first_status, larger
from .attractor_point import AttractorPoint, sizes_of
from .recurrence import ReturnMap

# A derivative on a cycle is reported if the bound on its error leaves it three digits. It has more as a rule.
_WORST_ERROR = 1e-3
# A density that is left out is zero, or a trace where the rates at zero are 0/0. A change in its rate of so many times
# itself is an inflow, and no change per head.
_INFLOW = 1e30
# In units of rtol: the error of a tangent after the whole way to an end.
_TANGENT_ERROR = 100


class Response(NamedTuple):
    """Derivatives, stacked along a first axis. They are NaN where there are none."""

    status: Code
    summaries: Summaries
    period: Vector


def _response(
    system: Dynamical, question: Question, status: Code, exists: Mask, slopes: tuple[Array, ...], dT: Number
) -> Response:
    """`slopes` are those of the minima, the maxima and the means, with a row for each parameter."""
    summaries = question.named(system, *(jnp.where(exists[:, None], x, jnp.nan) for x in slopes))
    return Response(status, summaries, jnp.where(exists, dT, jnp.nan))


def _fills_the_absent(system: Dynamical, p: Packed, dF_dp: Rows, point: AttractorPoint) -> Mask:
    """For each parameter, whether it brings in a state that is left out, which may then go anywhere."""
    _, dy0_dp = jacobian(lambda x: system.initial(p.unpacked(x)), p.vector)
    is_filled = jnp.abs(dF_dp) > _INFLOW * point.y[:, None]
    is_started = (dy0_dp != 0) & (point.y == 0)[:, None]
    return jnp.any((is_filled | is_started) & ~point.live[:, None], axis=0)


def response_at_rest(
    residual: Residual[Dynamical], question: Question, values: Values, point: AttractorPoint
) -> Response:
    """Of a stable equilibrium: dy = −F_y⁻¹ F_p."""
    system, p = residual.system, Packed(values, question.wrt)
    _, dF_dp = jacobian(lambda x: residual(point.y, p.unpacked(x)), p.vector)
    dy_dp = residual.response(point.y, values, point.live, dF_dp)

    def g(y: Vector, x: Vector) -> Array:
        return question.chosen(system, system.observe(y, p.unpacked(x)))

    def along(dy: Vector, dp: Vector) -> tuple[Array, Array]:
        return jax.jvp(g, (jnp.where(point.live, point.y, 0), p.vector), (dy, dp))

    levels, slopes = jax.vmap(along, in_axes=(1, 0))(dy_dp, np.eye(len(p.vector)))
    exists = ~_fills_the_absent(system, p, dF_dp, point)
    is_undefined = jnp.any(exists[:, None] & jnp.isfinite(levels) & ~jnp.isfinite(slopes))
    return _response(system, question, jnp.where(is_undefined, NOT_FINITE, OK), exists, (slopes,) * 3, jnp.nan)


def response_on_cycle(
    residual: Residual[Dynamical],
    question: Question,
    control: Control,
    values: Values,
    point: AttractorPoint,
    swings: Parts,
) -> Response:
    """Of the attracting cycle through `point`, which `control` spans once. `swings` are as for `lap`."""
    system, recurrence, n = residual.system.in_own_time, residual.system.recurrence, len(point.y)
    sizes = sizes_of(point.peak)
    units = jnp.where(system.densities & (point.y > 0), point.y, sizes)
    disturbances = Disturbances.of_entries(units * point.live, sizes)  # what is left out might grow without bound
    phi = lap(system, residual, question, control, values, point.y, disturbances, swings, point.h)

    # The return map, in relative terms.
    M, dy_dp = phi.dy_dy0[:n] / units[:, None], phi.dy_dp[:n]
    f0, f = (recurrence.phase_velocity(x[:n] / units) for x in (phi.f0, phi.dy_dT))
    returned = ReturnMap.of(jnp.zeros(n), M, f)
    resolvent = inverse(restricted(np.eye(n) - returned.M, point.live, 1.0))
    r, _, dT, _ = jax.vmap(ReturnMap.of, (1, None, None))(dy_dp / units[:, None], M, f)
    dy0 = jnp.where(point.live, r, 0) @ resolvent.T
    dT += dy0 @ returned.dT_dy0

    directions = jnp.hstack([dy0, np.eye(len(dy0))])
    slopes = summary_slopes(system, question, control, swings, phi, directions, dT, question.units(values))
    exists = ~_fills_the_absent(system, Packed(values, question.wrt), dy_dp, point)
    present = point.live & ((point.y != 0) | ~system.densities)
    status = first_status(
        (phi.status != OK, phi.status),
        (jnp.any(exists & ~jnp.isfinite(dT + slopes[-1].sum(1))), NOT_FINITE),
        (_is_spoilt(phi.errors.tangents, M, f0, f, restricted(resolvent, present, 0.0)), INACCURATE),
    )
    return _response(system, question, status, exists, slopes, dT + phi.dT_dp)


def _is_spoilt(error: Number, M: Matrix, f0: Vector, f: Vector, resolvent: Matrix) -> Flag:
    """The relative error of dy₀ is that of M times ‖(I − M)⁻¹‖. M f₀ = f fails too if the tangents missed a jump."""
    miss = velocity_miss(M, f0, f) / (larger(norm(M * f0), norm(f)) + TINY)
    return (error + miss) * jnp.abs(resolvent).sum(1).max() > _WORST_ERROR


def response_at_end(
    residual: Residual[Dynamical], question: Question, control: Control, values: Values, point: AttractorPoint
) -> Response:
    """Of an end on a line of equilibria. It depends on the whole way there, so tangents are carried from the start.

    `control` spans that way twice or more. A derivative that still moves over the last quarter has no limit, as when
    its parameter does away with the line.
    """
    system, wrt = residual.system.in_own_time, (question.wrt,)
    flow = sensitivity_flow(system, wrt, control, values)
    dynamics, is_left = flow.dynamics, ~system.densities | (point.y > 0)

    def stage(state: State, share: Scalar) -> tuple[State, Array]:
        state = flow.advance(state, flow.nearest_time(share * control.end))
        return state, dynamics.flat_groups(state.y)[1]

    end, rows = jax.lax.scan(stage, flow.begin(initial_parts(system, wrt, values, {})), jnp.array([0.75, 1]))
    earlier, last = rows
    sizes = jnp.where(system.densities & is_left, point.y, point.peak) / question.units(values)[:, None]
    moves = jnp.where(is_left, last - earlier, last)
    exists = jnp.all(jnp.abs(moves) <= _TANGENT_ERROR * control.rtol * (jnp.abs(last) + sizes), axis=1)

    limits = dynamics.unflatten(*(jnp.where(is_left, x, 0) for x in dynamics.flat_groups(end.y)))
    slopes = jax.vmap(lambda dg: question.chosen(system, dg))(dynamics.observed_groups(jnp.zeros(()), limits)[1])
    return _response(system, question, end.status, exists, (slopes,) * 3, jnp.nan)
