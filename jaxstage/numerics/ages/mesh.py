"""Cuts the ages up to the horizon into panels, within which every rate is smooth.

The number of panels is fixed, as compiled code needs, while their edges move with the parameters. So a panel may be
empty, and derivatives with respect to a breakpoint come from differentiating the quadrature itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.vitals import Values, Vitals
from ..arrays import Array, Scalar
from .horizon import Horizon, breakpoints
from .quadrature import NODES

# Inner edges lie this share of a panel short of even spacing. The value is arbitrary, but must not be round: an edge
# that tied with a breakpoint would leave an empty panel, whose derivative could use the rates of the wrong side.
_EDGE_OFFSET = 0.0731
# The lengths of the panels that close in on a finite last age, in the coordinate −log(1 − a / last age). Integrands
# decay exponentially in it, so later panels matter less and can be longer; the progression is a heuristic. Together
# they come within exp(−25.5), or 1e-11, of the last age, about as near as rounding lets a rate tell ages from it.
_GRADED_LENGTHS = (1.5, 2, 3, 4, 6, 9)


class PanelNodes(NamedTuple):
    """The Gauss nodes of one panel, which is the image a(x) of the unit interval."""

    offsets: Float[Array, " nodes"]  # a(x) − a(0)
    da_dx: Float[Array, " nodes"]  # da/dx


def ages_are_ordered(vitals: Vitals, values: Values) -> Bool[Array, ""]:
    """Whether the listed ages rise from 0, and every breakpoint is finite and lies among them."""
    ages = vitals.ages(values)
    last_age = ages[-1]
    inner = breakpoints(vitals, values)
    is_within = (inner >= 0) & (inner <= last_age) & (inner < jnp.inf)
    never_fall = jnp.all(ages[1:] >= ages[:-1])
    return (ages[0] == 0) & (last_age > 0) & never_fall & jnp.all(is_within)


def panel_edges(vitals: Vitals, values: Values, horizon: Horizon, shift: float = 0.0) -> Float[Array, " edges"]:
    """Edges from 0 to the horizon, spaced to suit what lies there, with the breakpoints among them.

    `shift` moves the inner edges back by that share of a panel, which gives a second mesh to compare with.
    """
    graded = _graded_shares(vitals.panels, shift)
    even = _offset_integers(len(graded), shift)
    even = even / even[-1]
    # Before an inexact tail survival falls by dozens of e-folds, so the young ages hold nearly all of each integral.
    crowded_at_birth = even**2
    shares = jnp.where(horizon.tail_is_exact, even, jnp.where(horizon.has_tail, crowded_at_birth, graded))
    return insert_edges(shares * horizon.age, breakpoints(vitals, values))


def _offset_integers(count: int, shift: float) -> np.ndarray:
    """0, and then a little less than each of 1, 2, …, count − 1."""
    return np.append(0, np.arange(1, count) - _EDGE_OFFSET - shift)


def _graded_shares(panels: int, shift: float) -> np.ndarray:
    """Edges as shares of a finite last age: evenly spaced, but with the last panel cut ever finer towards its end."""
    even = _offset_integers(panels, shift) / panels
    log_remainders = np.log1p(-even[-1]) - np.cumsum(_GRADED_LENGTHS)
    return np.append(even, -np.expm1(log_remainders))


def insert_edges(edges: Float[Array, " edges"], ages: Float[Array, " ages"]) -> Float[Array, " edges+ages"]:
    """Sorted edges with each age put in its place. An age beyond the last edge is moved onto it.

    After one insertion, each entry is the age clipped to the two old edges on either side of that place. The clip is
    written as selections, since `jnp.clip` would share a derivative between values that tie.
    """
    for age in ages:
        age = jnp.where(age > edges[-1], edges[-1], age)
        below = jnp.append(-jnp.inf, edges)
        above = jnp.append(edges, jnp.inf)
        edges = jnp.where(age <= below, below, jnp.where(age <= above, age, above))
    return edges


def pulse_incidence(
    edges: Float[Array, " edges"], pulse_ages: Float[Array, " pulses"]
) -> Bool[Array, "edges-1 pulses"]:
    """A mask with a row for each panel and a column for each pulse, true where the pulse acts at the panel's end.

    Each pulse acts once: after the first panel that reaches its age, or else after the last.
    """
    ends = jnp.append(edges[1:-1], jnp.inf)
    reaches = ends[:, None] >= pulse_ages
    previous_reaches = jnp.vstack([np.zeros((1, len(pulse_ages)), bool), reaches[:-1]])
    return reaches & ~previous_reaches


def panel_nodes(horizon: Horizon, start: Scalar, end: Scalar) -> PanelNodes:
    """Gauss nodes in age if there is a tail, and otherwise in s = −log(last age − a).

    A mortality c / (last age − a) is the constant c a unit of s, so its divergence does the quadrature no harm.
    """
    length = end - start
    # With a tail the logarithm is not used. Any value above the length keeps it, and so every derivative, finite.
    remaining = jnp.where(horizon.has_tail, 2 * length + 1, horizon.age - start)
    log_length = -jnp.log1p(-length / remaining)
    log_offsets = -remaining * jnp.expm1(-log_length * NODES)
    return PanelNodes(
        offsets=jnp.where(horizon.has_tail, length * NODES, log_offsets),
        da_dx=jnp.where(horizon.has_tail, length, (remaining - log_offsets) * log_length),
    )
