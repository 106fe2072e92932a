"""Runs the cohort scheme for many steps: to given times with summaries, or to a late window of every step."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.tracing import Parts
from ...model.vitals import Values, Vitals
from ...status import OK
from ..arrays import Array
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

    census: Headcount
    least: Parts
    greatest: Parts
    integral: Parts  # over time


class LateWindow(NamedTuple):
    status: Array
    dt: Array
    series: Parts  # each reported quantity, with a row for each step


class GridOutcome(NamedTuple):
    outcome: Outcome
    dt: Array


def trajectory(
    vitals: Vitals, cells: int, values: Values, transient: Array, end: Array, t0: Array | float = 0.0
) -> Stream:
    """What is reported at rising times since the start; and at last the status, and summaries from `transient` on."""
    cohorts = Cohorts(vitals, cells, values, t0)

    def step(progress: CohortState) -> CohortState:
        return _summarised_step(cohorts, progress, transient, end)

    def advance_to(progress: CohortState, time: Array) -> tuple[CohortState, Parts]:
        def is_short(progress: CohortState) -> Array:
            return (progress.census.steps * cohorts.dt < time) & (progress.census.status == OK)

        progress = loop(is_short, step, progress)
        return progress, cohorts.observe(progress.census, time)

    def finish(progress: CohortState) -> GridOutcome:
        mean = tuple(integral / (end - transient) for integral in progress.integral)
        summaries = Summaries(min=progress.least, max=progress.greatest, mean=mean)
        return GridOutcome(Outcome(progress.census.status, summaries), cohorts.dt)

    census = cohorts.start()
    reported = cohorts.observe(census, 0)

    def filled(value: float) -> Parts:
        return tuple(jnp.full_like(quantity, value) for quantity in reported)

    start = CohortState(census, least=filled(jnp.inf), greatest=filled(-jnp.inf), integral=filled(0))
    return Stream(start, advance_to, finish)


def _summarised_step(cohorts: Cohorts, progress: CohortState, transient: Array, end: Array) -> CohortState:
    """Take a step, and add the part of it between `transient` and `end` to the summaries, by the trapezoidal rule."""
    census = cohorts.step(progress.census)
    first_time = jnp.clip((census.steps - 1) * cohorts.dt, transient, end)
    last_time = jnp.clip(census.steps * cohorts.dt, transient, end)
    counts = last_time > first_time

    def lowered(least: Array, *seen: Array) -> Array:
        return jnp.where(counts, reduce(jnp.minimum, seen, least), least)

    def raised(greatest: Array, *seen: Array) -> Array:
        return jnp.where(counts, reduce(jnp.maximum, seen, greatest), greatest)

    def extended(integral: Array, first: Array, last: Array) -> Array:
        return integral + (first + last) / 2 * (last_time - first_time)

    at_first = cohorts.observe(census, first_time)
    at_last = cohorts.observe(census, last_time)
    at_bends = [cohorts.observe(census, jnp.clip(time, first_time, last_time)) for time in cohorts.bends(first_time)]
    return CohortState(
        census,
        least=jax.tree.map(lowered, progress.least, at_first, at_last, *at_bends),
        greatest=jax.tree.map(raised, progress.greatest, at_first, at_last, *at_bends),
        integral=jax.tree.map(extended, progress.integral, at_first, at_last),
    )


def late_window(vitals: Vitals, cells: int, length: int, values: Values, steps: Array, end: Array) -> LateWindow:
    """The last `length` steps of a simulation that takes so many `steps`, or stops at the time `end` if that is sooner.

    The window is always whole, even if it must then run past that time.
    """
    cohorts = Cohorts(vitals, cells, values)
    transient_steps = jnp.minimum(steps, end / cohorts.dt) - length

    def is_transient(census: Headcount) -> Array:
        return (census.steps < transient_steps) & (census.status == OK) & (census.y.max() < _RUNAWAY)

    def record(census: Headcount, _: None) -> tuple[Headcount, Parts]:
        return cohorts.step(census), vitals.observe(census.y, values)

    census = loop(is_transient, cohorts.step, cohorts.start())
    census, series = jax.lax.scan(record, census, length=length)
    return LateWindow(census.status, cohorts.dt, series)
