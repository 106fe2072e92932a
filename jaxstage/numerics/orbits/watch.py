"""Follows a member for one window, and says whether it has settled, seems to cycle, or grows without bound."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from ...model.tracing import Parts, Values
from ...status import OK, UNDERFLOW
from ..arrays import Code, Flag, Number, Scalar, Vector, Verdict
from ..dynamical import Dynamical
from ..equilibria.residual import Residual
from ..equilibria.stability import linearisation
from ..integrate.control import Control
from ..integrate.fields import Field
from ..integrate.loop import integrate
from ..integrate.smooth import SmoothFlow
from ..integrate.state import State
from ..linalg import inverse, norm
from ..protocols import Flow, Monitor, StepInfo, Update
from ..trees import choose, larger, smaller
from . import collapse
from .returns import Return
from .settling import ARRIVED, NearbyEquilibrium, WindowRange, is_event_between, nearby_equilibrium
from .sliding import rest_on_threshold
from .window import NEGLIGIBLE, RARE, Window

# Times the largest initial value, or 1. No population in any unit changes by so much.
UNBOUNDED = 1e30
# Growth in finite time fails the integrator sooner. It is believed only beyond this share of the bound.
_BLOWN_UP = 1e-22
# A window this near an equilibrium that attracts has arrived, if it has come closer at no less than this share of the
# rate that the eigenvalues predict.
_NEAR, _SHARE_OF_RATE = 1e-2, 0.5
# Gaps are divided by the amplitude, so it is never less than rounding error. Rare entries count as having the first.
_RARE_AMPLITUDE, _LEAST_AMPLITUDE = 1e-9, 1e-12
# Near any equilibrium stability limits the step. Only with this ratio between the fastest rate and the
# slowest is a member stiff.
_STIFF_SPREAD = 1e3
# At rest an implicit stepper's steps grow without limit, and in a long window the time would overflow. So a window
# lasts at most this many times as long as all before it.
_LONGEST_LEAP = 100
# Steps end at events and switches, where no section can be laid. So a window goes on for this share of its longest
# step, which is not round, and so leads to no other.
_PAST_JUMPS = 0.382


class Report(NamedTuple):
    """What one window showed."""

    status: Code
    window: Window
    elapsed: Scalar
    unbounded: Verdict
    settled: Verdict  # whether it has reached the equilibrium that the next five describe
    equilibrium: Vector
    attracts: Verdict
    is_isolated: Verdict
    growth: Scalar
    reported: Parts
    closest_return: Return
    may_collapse: Verdict  # see `collapse`


class _Box(NamedTuple):
    low: Vector
    high: Vector
    steps: Number
    longest_step: Number
    stop: Number  # the time at which the window is to end, at the latest


class _Extent(Monitor[_Box]):
    """The range of the states. It ends the window after so many steps, or once that range passes a bound."""

    def __init__(self, steps: Scalar, bound: Scalar, has_jumps: bool) -> None:
        self._steps, self._bound, self._has_jumps = steps, bound, has_jumps

    def init(self, flow: Flow, state: State) -> _Box:
        y = flow.dynamics.flat_states(state.y)
        return _Box(y, y, 0.0, 0.0, flow.control.end)

    def horizon(self, flow: Flow, record: _Box, state: State, t1: Number) -> Number:
        return record.stop

    def goes_on(self, record: _Box, state: State) -> Flag:
        within_budget = (record.steps < self._steps * (1 + self._has_jumps)) & (state.t < record.stop)
        return within_budget & (norm(record.high - record.low) < self._bound)

    def update(self, flow: Flow, record: _Box, step: StepInfo) -> Update[_Box]:
        box = record._replace(steps=record.steps + 1)
        for state in (step.new, step.arrival)[: 1 + self._has_jumps]:
            y = flow.dynamics.flat_states(state.y)
            box = box._replace(low=smaller(y, box.low), high=larger(y, box.high))
        if not self._has_jumps:
            return Update(box)
        longest = larger(step.new.t - step.old.t, box.longest_step)
        stop = jnp.where(box.steps == self._steps, smaller(step.new.t + _PAST_JUMPS * longest, box.stop), box.stop)
        return Update(box._replace(longest_step=longest, stop=stop))


def watch(residual: Residual[Dynamical], control: Control, values: Values, last: Window, steps: Scalar) -> Report:
    """Go on from the `last` window for so many steps, or until the time `control.end`."""
    system = residual.system
    flow = system.flow(system.dynamics(values), control)
    flow.control = _for_window(flow, residual, values, last.y)
    rare = system.recurrence.recent_size(last) < RARE * last.peak
    section = system.recurrence.section(system.densities, last.y, last.peak, rare, last.amplitude)
    has_jumps = flow.dynamics.hybrid is not None
    bound = UNBOUNDED * larger(residual.typical(values).max(), 1.0)

    start = flow.init(system.equations.unflatten(last.y), last.h)
    end, (box, closest_return) = integrate(flow, start, flow.control.end, [_Extent(steps, bound, has_jumps), section])
    y, low, high = system.equations.flatten(end.y), box.low, box.high
    size = larger(jnp.abs(low), jnp.abs(high))
    peak = larger(size, last.peak)
    scale = jnp.where(system.densities, size, peak) + NEGLIGIBLE
    amplitude = jnp.where(size < RARE * peak, _RARE_AMPLITUDE, (high - low) / scale).max() + _LEAST_AMPLITUDE

    span = WindowRange(last.y, y, low, high, scale)
    nearby = nearby_equilibrium(residual, values, span)
    if (slide := flow.slide(end)) is not None:
        nearby = _unless_sliding(nearby, system, *slide, span, peak)
    if has_jumps:
        nearby = nearby._replace(attracts=nearby.attracts & ~is_event_between(system, values, y, nearby.y))
    settled = _has_settled(nearby, last)
    predicted_distance = nearby.distance * jnp.exp(nearby.growth * end.t * _SHARE_OF_RATE)
    status = end.status
    if not flow.flags_underflow:
        # A density that became exactly zero has underflowed, if it could grow again from any positive size.
        lost = system.densities & (high == 0) & (peak > 0)
        could_return = lost.any() & (system.spectrum(residual, nearby.y, values, lost).growth > 0)
        status = jnp.where(settled & could_return, UNDERFLOW, status)

    blown_up = flow.is_blowing_up(end) & (size.max() > _BLOWN_UP * bound)
    window = Window(
        y, jnp.asarray(end.h), low, size, peak, amplitude, jnp.where(nearby.attracts, predicted_distance, 0)
    )
    return Report(
        window=window,
        status=status,
        elapsed=end.t,
        unbounded=(norm(high - low) >= bound) | blown_up,
        settled=settled & (status == OK),
        equilibrium=nearby.y,
        attracts=nearby.attracts,
        is_isolated=nearby.is_isolated,
        growth=nearby.growth,
        reported=system.observe(nearby.y, values),
        closest_return=closest_return._replace(normal=()),
        may_collapse=collapse.is_suspected(residual, values, window),
    )


def _unless_sliding(
    nearby: NearbyEquilibrium, system: Dynamical, is_sliding: Flag, field: Field, span: WindowRange, peak: Vector
) -> NearbyEquilibrium:
    """A rest on a threshold is reached in a finite time from either side, and so has no `growth`."""

    def rates(y: Vector) -> Vector:
        return system.equations.flatten(field(jnp.zeros(()), system.equations.unflatten(y)))

    rest = rest_on_threshold(rates, system.densities, span, peak)
    on_threshold = NearbyEquilibrium(rest.y, jnp.full((), jnp.nan), jnp.zeros(()), rest.is_reached, jnp.ones((), bool))
    return choose(is_sliding, on_threshold, nearby)


def _has_settled(nearby: NearbyEquilibrium, last: Window) -> Verdict:
    as_predicted = (nearby.distance < _NEAR) & (nearby.distance < last.predicted_distance)
    return nearby.attracts & ((nearby.distance < ARRIVED) | as_predicted)


def _for_window(flow: Flow, residual: Residual[Dynamical], values: Values, y: Vector) -> Control:
    """The flow's control, with what only a flow that chooses its steps needs.

    The ratio of the timescales is a condition number, since the slow mode need not belong to any one state.
    """
    control = flow.control
    if not isinstance(flow, SmoothFlow):
        return control
    if flow.stepper.implicit:
        leap = jnp.where(control.time_before > 0, _LONGEST_LEAP * control.time_before, jnp.inf)
        return control._replace(end=smaller(leap, control.end))
    matrix = linearisation(residual, y, values)
    fastest_rate, slowest_time = (jnp.abs(x).sum(1).max() for x in (matrix, inverse(matrix)))
    return control._replace(patience=jnp.where(fastest_rate * slowest_time < _STIFF_SPREAD, jnp.inf, control.patience))
