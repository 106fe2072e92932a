"""The derivatives of the extremes and the means over one lap of a periodic orbit.

The lap carries q = ∫ g dt as further states, so that the tangents of q get the term of each jump. Its tangents are to
the start and to the parameters. They are combined afterwards, once it is known how the start and the period move.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...model.entries import Entry
from ...model.equations import split
from ...model.tracing import Parts, Values
from ..arrays import Array, Number, Rows, Vector
from ..derivatives import Packed
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..flow_map import FlowMap, flow_map
from ..integrate.control import Control
from .crests import Crests, Highest
from .extremes import Summaries


class Question(NamedTuple):
    """What is to be differentiated, and by what."""

    of: tuple[str, ...]  # of what the model reports
    wrt: tuple[Entry | str, ...]

    def chosen(self, system: Dynamical, reported: Parts) -> Vector:
        """The quantities in question, as one vector."""
        by_name = dict(zip(system.reported, reported))
        return jnp.concatenate([np.zeros(0), *(jnp.ravel(by_name[name]) for name in self.of)])

    def named(self, system: Dynamical, *slopes: Array) -> Summaries:
        """The reverse, for the derivatives of the minima, the maxima and the means."""
        return Summaries._make(split(x, {name: system.reported[name] for name in self.of}) for x in slopes)

    def units(self, values: Values) -> Vector:
        """A typical size of each parameter in question."""
        p = Packed(values, self.wrt).vector if self.wrt else jnp.zeros(0)
        return jnp.where(p == 0, 1, jnp.abs(p))


def _crests(system: Dynamical, question: Question, control: Control, swings: Parts) -> Crests:
    """A minimum is a crest of the quantity's negative."""
    chosen: Callable[[Parts], Array] = partial(question.chosen, system)
    return Crests(lambda g: jnp.append(chosen(g), -chosen(g)), jnp.tile(chosen(swings), 2), control.rtol)


def lap(
    system: Dynamical,
    conserving: Residual | None,
    question: Question,
    control: Control,
    values: Values,
    y0: Vector,
    disturbances: Disturbances,
    swings: Parts,
    h: Number = 0.0,
) -> FlowMap:
    """The flow map of (y, q), with the crests for its record. `swings` are the ranges of all that is reported."""
    crests, count = _crests(system, question, control, swings), len(question.chosen(system, swings))

    def summands(g: Parts, q: Vector) -> Vector:
        """q′ = g for an ODE, and q ← q + g for a map. A term 0·q would have q computed at every stage of a step."""
        return question.chosen(system, g) + (q if system.growth_law.neutral else 0)

    dynamics = system.dynamics(values).with_totals(count, summands)
    return flow_map(
        system,
        (question.wrt,),
        control,
        values,
        y0,
        disturbances,
        h,
        dynamics=dynamics,
        conserving=conserving,
        are_results=True,
        monitors=[crests],
    )


def summary_slopes(
    system: Dynamical,
    question: Question,
    control: Control,
    swings: Parts,
    phi: FlowMap,
    directions: Rows,
    dT: Vector,
    units: Vector,
) -> tuple[Rows, Rows, Rows]:
    """Those of the minima, the maxima and the means, with a row for each row (δy₀, δp) of `directions`.

    `dT` is how much longer the lap must be for each, beyond what the model's own period dictates. The mean is q / T, so
    its derivative is (δq + g(T) δT − (q / T) δT) / T. `units` are typical lengths along the directions.
    """
    n, T = system.size, control.end - control.start
    (highest,) = phi.records
    assert isinstance(highest, Highest)
    dq = directions @ phi.tangents[:, n:] + dT[:, None] * phi.dy_dT[n:]
    lengthening = dT + directions[:, len(phi.log_scales) :] @ phi.dT_dp
    d_mean = (dq - lengthening[:, None] * (phi.y[n:] / T)) / T
    crests = _crests(system, question, control, swings)
    d_max, d_negated_min = jnp.split(
        crests.derivatives(highest, directions, jnp.hstack([d_mean, -d_mean]), units), 2, 1
    )
    return -d_negated_min, d_max, d_mean
