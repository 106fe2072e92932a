"""Runs the cohort scheme for many steps: to given times with summaries, or to a late window of every step."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from ...model.tracing import Parts
from ...model.vitals import Values, Vitals
from ...status import OK
from ..arrays import Array, Number, Scalar
from ..streams import Stream
from ..summaries.extremes import Summaries
from ..trajectories.trajectory import Outcome
from ..trees import loop
from .cohorts import Cohorts, Headcount

# A population above this has plainly grown without bound, and the rest of its transient is skipped. That leaves two
# hundred orders of magnitude before overflow for the window that follows.
_RUNAWAY = 1e100


class CohortState(NamedTuple):
    """The population, and summaries of each reported quantity since the transient ended."""

    headcount: Headcount
    least: Parts
    greatest: Parts
    integral: Parts  # over time


class LateWindow(NamedTuple):
    status: Int[Array, ""]
    dt: Scalar
    series: Parts  # each reported quantity, with a row for each step


class GridOutcome(NamedTuple):
    outcome: Outcome
    dt: Scalar


def trajectory(vitals: Vitals, cells: int, values: Values, transient: Scalar, end: Scalar, t0: Number = 0.0) -> Stream:
    """What is reported at rising times since the start; and at last the status, and summaries from `transient` on."""
    cohorts = Cohorts(vitals, cells, values, t0)

    def step(state: CohortState) -> CohortState:
        return _summarised_step(cohorts, state, transient, end)

    def advance_to(state: CohortState, time: Scalar) -> tuple[CohortState, Parts]:
        def is_short(state: CohortState) -> Bool[Array, ""]:
            return (state.headcount.steps * cohorts.dt < time) & (state.headcount.status == OK)

        state = loop(is_short, step, state)
        return state, cohorts.observe(state.headcount, time)

    def finish(state: CohortState) -> GridOutcome:
        mean = tuple(integral / (end - transient) for integral in state.integral)
        summaries = Summaries(min=state.least, max=state.greatest, mean=mean)
        return GridOutcome(Outcome(state.headcount.status, summaries), cohorts.dt)

    headcount = cohorts.start()
    reported = cohorts.observe(headcount, 0)

    def filled(value: float) -> Parts:
        return tuple(jnp.full_like(quantity, value) for quantity in reported)

    start = CohortState(headcount, least=filled(jnp.inf), greatest=filled(-jnp.inf), integral=filled(0))
    return Stream(start, advance_to, finish)


def _summarised_step(cohorts: Cohorts, state: CohortState, transient: Scalar, end: Scalar) -> CohortState:
    """Take a step, and add the part of it between `transient` and `end` to the summaries, by the trapezoidal rule."""
    headcount = cohorts.step(state.headcount)
    first_time = jnp.clip((headcount.steps - 1) * cohorts.dt, transient, end)
    last_time = jnp.clip(headcount.steps * cohorts.dt, transient, end)
    counts = last_time > first_time

    def lowered(least: Array, *seen: Array) -> Array:
        return jnp.where(counts, reduce(jnp.minimum, seen, least), least)

    def raised(greatest: Array, *seen: Array) -> Array:
        return jnp.where(counts, reduce(jnp.maximum, seen, greatest), greatest)

    def extended(integral: Array, first: Array, last: Array) -> Array:
        return integral + (first + last) / 2 * (last_time - first_time)

    at_first = cohorts.observe(headcount, first_time)
    at_last = cohorts.observe(headcount, last_time)
    at_bends = [cohorts.observe(headcount, jnp.clip(time, first_time, last_time)) for time in cohorts.bends(first_time)]
    return CohortState(
        headcount,
        least=jax.tree.map(lowered, state.least, at_first, at_last, *at_bends),
        greatest=jax.tree.map(raised, state.greatest, at_first, at_last, *at_bends),
        integral=jax.tree.map(extended, state.integral, at_first, at_last),
    )


def late_window(vitals: Vitals, cells: int, length: int, values: Values, steps: Scalar, end: Scalar) -> LateWindow:
    """The last `length` steps of a simulation that takes so many `steps`, or stops at the time `end` if that is sooner.

    The window is always whole, even if it must then run past that time.
    """
    cohorts = Cohorts(vitals, cells, values)
    transient_steps = jnp.minimum(steps, end / cohorts.dt) - length

    def is_transient(headcount: Headcount) -> Bool[Array, ""]:
        return (headcount.steps < transient_steps) & (headcount.status == OK) & (headcount.y.max() < _RUNAWAY)

    def record(headcount: Headcount, _: None) -> tuple[Headcount, Parts]:
        return cohorts.step(headcount), vitals.observe(headcount.y, values)

    headcount = loop(is_transient, cohorts.step, cohorts.start())
    headcount, series = jax.lax.scan(record, headcount, length=length)
    return LateWindow(headcount.status, cohorts.dt, series)
