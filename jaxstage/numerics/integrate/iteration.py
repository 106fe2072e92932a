"""Iterates a map.

A density that underflows becomes zero. That is right for one that is dying out, and wrong for one that would have grown
again. To tell which, a member that comes near underflow is iterated once more beside a *shadow* of itself, in which
such densities are held just above zero. The truth lies between the two, so if they part the status is `underflow`.
"""

from operator import add

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from ...model.tracing import Parts
from ...status import INACCURATE, NEGATIVE, NOT_FINITE, OK, UNDERFLOW
from ..arrays import Array, Flag, Number
from ..protocols import Errors, Flow, Monitor, StepInfo, Update
from ..trees import any_of, choose, first_status, smaller, strongly_typed, summed
from .loop import integrate
from .saturation import saturated
from .state import State
from .step_rounding import is_step_spoilt
from .underflow import UNDERFLOW_FLOOR

# A density that is left as x − x may come out below zero by some dozens of ulp of x. That is a zero, not a failure.
_ROUNDING = 1e-14
# A state and its shadow that agree to this share differ by rounding alone, and are made equal so that chaos cannot
# part them. It allows for a step that loses seven digits.
_AGREEMENT = 1e-9
# A shadow has grown again if it is this far from the state: thirty decades above where it is held, which is more than
# the stages of a dying population span.
_PARTED = 1e-270
# A map's derivative has up to this many times the error of its value, as that of the map over a period does.
_DERIVATIVE_NOISE = 1e3


class _PlainMap(Flow):
    """y ← f(t, y) once for each unit of time, with nothing checked."""

    flags_underflow = False

    def init(self, y: Parts, h: Number = 0.0) -> State:
        held = tuple(jnp.zeros_like(x) for x in self.dynamics.states(y))
        return strongly_typed(State(jnp.asarray(self.control.start, float), y, jnp.asarray(OK), h, shadow=held))

    def step(self, state: State, t1: Number) -> StepInfo:
        dynamics = self.dynamics
        y = dynamics.field(state.t, dynamics.without_integrals(state.y))
        sums = map(add, dynamics.integrals(state.y), dynamics.integrands_at(state.t + 1, y))
        new = state._replace(t=state.t + 1, y=(*y, *sums))
        return StepInfo(state, new, new, Errors(dynamics.noise, _DERIVATIVE_NOISE * dynamics.noise))

    def advance(self, state: State, t1: Number) -> State:
        return integrate(self, state, t1).state

    def nearest_time(self, t: Number) -> Number:
        return jnp.round(t)


class MapFlow(_PlainMap):
    """There is no error to control. `advance` notices underflow, and a single `step` does not."""

    def step(self, state: State, t1: Number) -> StepInfo:
        dynamics, step = self.dynamics, super().step(state, t1)
        y = step.new.y
        negative = any_of(x < -_ROUNDING * old for x, old, is_density in dynamics.each(y, state.y) if is_density)
        finite = jnp.isfinite(summed(y))  # one test serves all, as a sum keeps inf and NaN
        status = first_status((state.status != OK, state.status), (~finite, NOT_FINITE), (negative, NEGATIVE))
        if dynamics.may_cancel:
            is_spoilt = is_step_spoilt(dynamics, state.t, state.y, y)
            status = jnp.where((state.status == OK) & is_spoilt, INACCURATE, status)
        new = step.new._replace(y=dynamics.clipped(y), status=status)
        return step._replace(arrival=new, new=new)

    def advance(self, state: State, t1: Number) -> State:
        """Iterate unchecked. Repeat with checks if any density fell under the floor or any part was not finite."""
        unchecked, (needs_checks,) = integrate(_PlainMap(self.dynamics, self.control), state, t1, [_NeedsChecks()])
        return integrate(self, choose(needs_checks, state, unchecked), t1, [_Shadow()]).state._replace(t=unchecked.t)


class _NeedsChecks(Monitor[Flag]):
    """Whether the run must be repeated with checks. It goes on regardless, so no step waits for the last's test."""

    def init(self, flow: Flow, state: State) -> Flag:
        return _has_shadow(state)

    def update(self, flow: Flow, record: Flag, step: StepInfo) -> Update[Flag]:
        dynamics, old, new = flow.dynamics, step.old.y, step.new.y
        pairs = dynamics.each(new, old)
        has_sunk = any_of(x < smaller(before, UNDERFLOW_FLOOR) for x, before, is_density in pairs if is_density)
        if dynamics.may_cancel:
            has_sunk |= is_step_spoilt(dynamics, step.old.t, old, new)
        return Update(record | has_sunk | ~jnp.isfinite(summed(new)))


class _Shadow(Monitor[None]):
    """Iterates the shadow, which the state carries."""

    def init(self, flow: Flow, state: State) -> None:
        return None

    def update(self, flow: Flow, record: None, step: StepInfo) -> Update[None]:
        dynamics, old, new = flow.dynamics, step.old, step.new
        old_states, new_states = jax.lax.stop_gradient((dynamics.states(old.y), dynamics.states(new.y)))
        shadow = tuple(map(add, old_states, old.shadow))
        shadow = saturated(lambda y: dynamics.states(dynamics.field(old.t, y + dynamics.tangents(old.y))), shadow)
        excesses = tuple(map(_excess, dynamics.clipped(shadow), old_states, new_states))
        has_parted = _has_shadow(old) & any_of(jnp.abs(excess) > _PARTED for excess in excesses)
        status = jnp.where((new.status == OK) & has_parted, UNDERFLOW, new.status)
        return Update(None, state=new._replace(status=status, shadow=excesses))


def _has_shadow(state: State) -> Bool[Array, ""]:
    return any_of(excess != 0 for excess in state.shadow)


def _excess(shadow: Array, old: Array, new: Array) -> Array:
    """By how much an entry's shadow exceeds it, leaving out what rounding explains, as in x − x."""
    size = jnp.abs(new) + jnp.where(jnp.abs(shadow) > _PARTED, jnp.abs(old), 0)
    return jnp.where(jnp.abs(shadow - new) > _AGREEMENT * size, shadow - new, 0)
