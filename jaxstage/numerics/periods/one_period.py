"""One period of a model, as functions that JAX can differentiate: its flow map, and its extremes and means.

The rule for a derivative of one order is the flow map of the next. Every direction is followed, and they are then
combined, so those of a Jacobian share one integration.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from ...jaxprs import outside_vmap
from ...model.tracing import Values
from ...status import OK
from ..arrays import Array, Flag, Number, Vector
from ..derivatives import Wrt
from ..disturbances import Disturbances, units_of
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..flow_map import FlowMap, flow_map
from ..integrate.control import NEGLIGIBLE_ERROR, Control
from ..summaries.extremes import Summaries, summarise
from ..summaries.slopes import Question, lap, summary_slopes
from ..trees import summed
from .season import season_of

# The error allowed in a step. Newton's method stops at a move of 1e-8, and the corrector of a branch at 1e-9, so the
# map must be smoother than that by the condition of an ordinary root.
RTOL = 1e-11
# The same for the derivatives of summaries, which no root depends on. It leaves them eight digits.
_SLOPES_RTOL = 1e-10
# In one period. A search tries wild states, at which any model is stiff, so it must be a number that can be afforded.
MOST_STEPS = 50_000.0


@dataclass(frozen=True)
class OnePeriod:
    """A state `y` is flattened, and is that just after any events at a period's start. What fails is NaN."""

    system: Dynamical  # the model in its own time
    rtol: float = RTOL

    def control(self, values: Values, periods: Number = 1) -> Control:
        """For so many periods."""
        season = season_of(self.system.equations, values)
        end = (season.number + periods) * season.length
        return Control(season.start, end, self.rtol, NEGLIGIBLE_ERROR, periods * MOST_STEPS, np.inf)

    def hasty_control(self, values: Values) -> Control:
        """For one, giving up as soon as stiffness shows that its steps will not suffice."""
        return self.control(values)._replace(stops_if_stiff=True, patience=np.inf)

    def disturbances(self, y: Vector, values: Values, among: Flag = True, is_mode: Flag = False) -> Disturbances:
        """Of one unit in each of the entries `among`."""
        sizes = Residual(self.system).typical(values)
        lengths = units_of(self.system.densities, stop_gradient(y), sizes) * among
        return Disturbances.of_entries(lengths, sizes, jnp.full(len(y), is_mode))

    def flow_map(
        self,
        wrt: Wrt,
        y: Vector,
        values: Values,
        disturbances: Disturbances,
        conserving: Residual[Any] | None = None,
    ) -> FlowMap:
        """Its `groups` can be differentiated by `y` and the values. For that the disturbances must be the axes."""
        conserving = conserving if conserving and conserving.redundant else None
        return _flow_map(self, conserving, bool(wrt), wrt, *self._arguments(y, values, conserving), disturbances)

    def summaries(self, y: Vector, values: Values) -> Summaries:
        """They have first derivatives. An extreme that is reached twice, as a constant's is, may have none."""
        return _summaries(self, *self._arguments(y, values, None), self.disturbances(y, values))

    def _arguments(self, y: Vector, values: Values, conserving: Residual[Any] | None) -> tuple[Array, Values]:
        """A negative density counts as zero. The initial values matter only through a conserved total."""
        used = values if conserving else self.system.equations.parameters(values)
        return jnp.where(self.system.densities & (y < 0), 0, y), {k: jnp.asarray(x, float) for k, x in used.items()}


def _direction(changes: Any, disturbances: Disturbances) -> tuple[tuple[str, ...], Array]:
    """From the changes in `y` and the values that JAX gives a rule: which values move, and the vector (δξ, δp)."""
    dy, dp, _ = changes
    names = tuple(name for name, change in dp.items() if not isinstance(change, SymbolicZero))
    lengths = stop_gradient(jnp.diagonal(disturbances.directions))
    per_length = jnp.where(lengths > 0, 1 / lengths, 0)
    amounts = jnp.zeros_like(lengths) if isinstance(dy, SymbolicZero) else dy * per_length
    return names, jnp.concatenate([amounts, *(jnp.ravel(dp[name]) for name in names)])


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _integrated(
    period: OnePeriod,
    conserving: Residual[Any] | None,
    are_results: bool,
    wrt: Wrt,
    y: Vector,
    values: Values,
    disturbances: Disturbances,
) -> FlowMap:
    control = period.hasty_control(values)
    phi = flow_map(period.system, wrt, control, values, y, disturbances, conserving=conserving, are_results=are_results)
    groups: list[Array] = [jnp.where(phi.status == OK, x, jnp.nan) for x in phi.groups]
    return phi._replace(status=phi.status.astype(float), groups=groups)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _flow_map(period: OnePeriod, conserving: Residual[Any] | None, is_modal: bool, wrt: Wrt, *start: Any) -> FlowMap:
    """Newton's method and a multiplier need only a column's larger entries. Any other derivative is a result."""
    are_results = not is_modal and (any(wrt) or len(wrt) > 1)
    return outside_vmap(partial(_integrated, period, conserving, are_results, wrt), *start)


@partial(_flow_map.defjvp, symbolic_zeros=True)
def _flow_map_rule(
    period: OnePeriod, conserving: Residual[Any] | None, is_modal: bool, wrt: Wrt, primals: Any, changes: Any
) -> tuple[FlowMap, FlowMap]:
    names, direction = _direction(changes, primals[-1])
    phi = _flow_map(period, conserving, is_modal, (*wrt, names), *primals)
    half = len(phi.groups) // 2
    if not wrt:  # the scales belong to this very differentiation
        direction = jnp.asarray(direction).at[: len(phi.log_scales)].multiply(phi.scales)
        phi = phi._replace(log_scales=jnp.zeros(0), dT_dp=jnp.zeros(0))
    changed = [jnp.tensordot(direction, x, 1) for x in phi.groups[half:]]
    return phi._replace(groups=phi.groups[:half]), jax.tree.map(jnp.zeros_like, phi)._replace(groups=changed)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _summaries(period: OnePeriod, y: Vector, values: Values, _: Disturbances) -> Summaries:
    status, summaries = summarise(period.system, period.control(values), values, y)
    return jax.tree.map(lambda x: jnp.where(status == OK, x, jnp.nan), summaries)


_lap = jax.jit(lap, static_argnums=(0, 1, 2))


@partial(_summaries.defjvp, symbolic_zeros=True)
def _summaries_rule(period: OnePeriod, primals: Any, changes: Any) -> tuple[Summaries, Summaries]:
    summaries, system = outside_vmap(partial(_summaries, period), *primals), period.system
    y, values, disturbances, known = stop_gradient((*primals, summaries))
    names, direction = _direction(changes, disturbances)
    question, swings = Question(tuple(system.reported), names), jax.tree.map(jnp.subtract, known.max, known.min)
    control = replace(period, rtol=max(period.rtol, _SLOPES_RTOL)).hasty_control(values)
    phi = outside_vmap(partial(_lap, system, None, question), control, values, y, disturbances, swings)

    unit = 1 / (jnp.abs(direction) / jnp.append(np.ones(len(y)), question.units(values))).max(keepdims=True)
    slopes = summary_slopes(system, question, control, swings, phi, direction[None], jnp.zeros(1), unit)
    factor = jnp.where(phi.status == OK, _last_differentiation(primals[:2]), jnp.nan)
    return summaries, question.named(system, *(x[0] * factor for x in slopes))


@jax.custom_jvp
def _last_differentiation(arguments: Any) -> Array:
    """A factor of 1 whose own derivative is NaN, since second derivatives are not known."""
    return jnp.ones(())


@_last_differentiation.defjvp
def _unknown(primals: Any, changes: Any) -> tuple[Array, Array]:
    return jnp.ones(()), jnp.nan * summed(jax.tree.leaves(changes))
