"""How fast a rare invader grows along the residents' orbit.

Its states are zero on that orbit, so the variational equations are block triangular, and the invader's block is
followed alone. After one period of a cycle its matrix has the Floquet multipliers. Along any other orbit the matrix
grows at the invader's Lyapunov exponent (Metz, Nisbet and Geritz 1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from ...model.tracing import Values
from ..arrays import Array, Scalar
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..floquet import Transition, floquet, monodromy
from ..flow_map import flow_map, variational
from ..integrate.control import Control
from ..integrate.loop import Monitored, integrate
from ..streams import Stream
from .attractor_point import AttractorPoint, sizes_of


class Stretch(NamedTuple):
    """A part of the residents' orbit."""

    duration: Scalar
    growth: Scalar  # the logarithm of the factor by which the invader's matrix grew


def _disturbances(invader: tuple[int, ...], point: AttractorPoint) -> Disturbances:
    """One for each of the entries that `invader` lists."""
    n, sizes = len(point.y), sizes_of(point.peak)
    return Disturbances(np.eye(n)[list(invader)], sizes, is_mode=True, is_followed=np.isin(np.arange(n), invader))


def growth_at_rest(
    residual: Residual[Dynamical], invader: tuple[int, ...], values: Values, point: AttractorPoint
) -> Scalar:
    among = np.isin(np.arange(len(point.y)), invader)
    return residual.system.spectrum(residual, point.y, values, among).growth


def floquet_exponent(
    system: Dynamical, invader: tuple[int, ...], control: Control, values: Values, point: AttractorPoint
) -> tuple[Array, Array]:
    """A status, and log|μ| / T for the leading multiplier on the cycle through `point`, which `control` spans once."""
    phi = flow_map(system, ((),), control, values, point.y, _disturbances(invader, point), point.h)
    block, none = phi.groups[1][:, np.array(invader)].T, np.zeros(len(invader), bool)
    transition = Transition(block, phi.log_scales, phi.errors.tangents, none, *np.zeros((2, len(invader))))
    return phi.status, floquet(monodromy(transition.alone), ~none).log_modulus.max() / (control.end - control.start)


def growth_along(
    system: Dynamical, invader: tuple[int, ...], control: Control, values: Values, point: AttractorPoint
) -> Stream:
    """From `point` up to the time `control.end`, ending with a status. An item is the share at a `Stretch`'s end."""
    flow, parts, columns = variational(system, ((),), control, values, point.y, _disturbances(invader, point))
    assert columns is not None

    def log_norm(now: Monitored) -> Scalar:
        """A map may leave a column nothing."""
        is_left = (flow.dynamics.flat_groups(now.state.y)[1] != 0).any(1)
        return logsumexp(jnp.where(is_left, now.records[0], -jnp.inf))

    def stretch(before: Monitored, share: Scalar) -> tuple[Monitored, Stretch]:
        t1 = flow.nearest_time(control.end - (1 - share) * (control.end - control.start))
        after = integrate(flow, before.state, t1, [columns], before.records)
        growth = jnp.where(log_norm(after) > -jnp.inf, log_norm(after) - log_norm(before), -jnp.inf)
        return after, Stretch(t1 - before.state.t, growth)

    start = flow.init(parts, point.h)
    return Stream(Monitored(start, (columns.init(flow, start),)), stretch, lambda end: end.state.status)
