"""Splits a census into runs: trajectories of the model from a known or fitted state, through some output times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..engine import Batch, Runner
from ..model.drivers import Driver
from ..numerics.arrays import Column, Indices
from ..numerics.trajectories.predictions import Schedule
from ..searches.integration import Integration
from ..searches.plans import Plans
from ..searches.ragged import concatenated, select
from ..status import OK
from .block_jacobian import BlockPattern
from .box import Box
from .census import Counts, Series
from .clock import Clock
from .fit_arrays import Points
from .problem import Predictions
from .starts import Start

Asked = dict[str, Counts]  # of one replicate: by name, the rows to predict
_NONE = -1


class Readout(NamedTuple):
    """A table of where each prediction is read from the runs' output."""

    run: Indices
    stop: Indices  # the index among the run's times
    since: Indices  # for an increment, the index of the time that it is counted from
    name: Indices


class _Run(NamedTuple):
    replicate: int
    times: Column  # the model's own; the first is its start
    start: dict[str, float]
    given: dict[str, Column]


@dataclass(frozen=True)
class Runs:
    """A `Predictor`. The schedule has a row for each run, padded to one length."""

    plans: Plans
    how: Integration
    fixed: Batch
    box: Box
    schedule: Schedule
    replicate: Indices  # of each run
    readout: Readout
    names: tuple[str, ...]

    def __call__(self, runner: Runner, free: Points, with_jacobian: bool, rtol: float) -> Predictions:
        """Solve every run at every point. If one fails, all that point's predictions are NaN."""
        points, count = len(free), len(self.replicate)
        columns = self.box.columns_of(self.replicate)
        values = {name: x[None] for name, x in self.fixed.items()}
        # A replicate that lacks a column starts that state from its count, so any value will do in its place.
        values |= {name: free[:, own].reshape(points * count, *own.shape[1:]) for name, own in columns.items()}

        def each_point(rows: np.ndarray) -> np.ndarray:
            return np.tile(rows, (points, *[1] * (rows.ndim - 1))) if count > 1 else rows

        how, schedule = replace(self.how, control=self.how.control._replace(rtol=rtol)), self.schedule
        wrt = tuple(columns) if with_jacobian else ()
        status, rows = self.plans.census(how, runner, values, jax.tree.map(each_point, schedule), wrt, self.names)
        rows, (run, stop, since, name) = rows.reshape(points, count, *rows.shape[1:]), self.readout
        picked = rows[:, run, stop, name]
        if (is_increment := since != _NONE).any():
            picked[:, is_increment] -= rows[:, run[is_increment], since[is_increment], name[is_increment]]
        picked[(status != OK).reshape(points, count).any(1)] = np.nan
        return Predictions(picked[..., 0], picked[..., 1:] if with_jacobian else None, self._blocks)

    @cached_property
    def _blocks(self) -> BlockPattern | None:
        if not self.box.unshared:
            return None
        columns = self.box.columns_of(np.arange(len(self.box.replicates))).values()
        return BlockPattern.of(
            self.replicate[self.readout.run], np.hstack([own.reshape(len(own), -1) for own in columns])
        )

    def subset(self, rows: Indices) -> "Runs":
        """For only some of the predictions. Each run ends at the last time that is still needed."""
        readout, times = select(self.readout, rows), np.asarray(self.schedule.times)
        ends = times[:, 0].copy()
        np.maximum.at(ends, readout.run, times[readout.run, readout.stop])
        return replace(self, readout=readout, schedule=self.schedule._replace(times=np.minimum(times, ends[:, None])))

    @property
    def progress(self) -> Column:
        """For each prediction, (t − t₀) / (t_end − t₀) within its run."""
        times = np.asarray(self.schedule.times)[self.readout.run]
        elapsed = times[np.arange(len(times)), self.readout.stop] - times[:, 0]
        return elapsed / np.where(times[:, -1] > times[:, 0], times[:, -1] - times[:, 0], 1)


def drivers(series: Series, clock: Clock, start: Any) -> dict[str, Driver]:
    """The given columns, in the model's own time, for a run from `start`.

    A run stops at each of their rows and takes the values as data, so that replicates whose columns differ, and any
    later table, share one compiled kernel.
    """
    return {
        name: Driver(clock.acting_times(start, course.time), course.value, "step", holds_ends=True)
        for name, course in series.given.items()
    }


class RunBuilder:
    """Collects runs one at a time. `rows` then gives each prediction's name, replicate and time."""

    def __init__(self, clock: Clock, names: tuple[str, ...], increments: tuple[str, ...]) -> None:
        self._clock, self._names, self._increments = clock, names, increments
        self._runs: list[_Run] = []
        self._readouts: list[Readout] = []
        self._counts: list[Counts] = []
        self._labels: list[str] = []

    def add(self, replicate: int, series: Series, start: Start, asked: Asked) -> None:
        counts = concatenated(list(asked.values()))
        if not len(counts.time):
            return
        name = np.repeat([self._names.index(name) for name in asked], [len(own.time) for own in asked.values()])
        counts, name = select((counts, name), np.argsort(counts.time, kind="stable"))
        is_increment = np.isin(np.array(self._names)[name], self._increments)
        changes = (course.time[1:][np.diff(course.value) != 0] for course in series.given.values())
        times = np.unique(np.concatenate([[start.time], counts.time, counts.previous[is_increment], *changes]))
        times = times[(times >= start.time) & (times <= counts.time[-1])]

        since = np.where(is_increment, np.searchsorted(times, counts.previous), _NONE)
        self._readouts.append(
            Readout(np.full(len(name), len(self._runs)), np.searchsorted(times, counts.time), since, name)
        )
        own_times = self._clock.model_times(times)
        given = {name: own.at(own_times, np) for name, own in drivers(series, self._clock, start.time).items()}
        self._runs.append(_Run(replicate, own_times, start.counted, given))
        self._counts.append(counts)
        self._labels += [series.label] * len(name)

    def runs(self, plans: Plans, how: Integration, fixed: Batch, box: Box) -> Runs:
        runs = self._runs
        if not runs:
            raise ValueError("There are fewer observations than free parameters: none follows a first time. Add data.")
        plans.system.equations.check_covers(min(run.times[0] for run in runs), max(run.times[-1] for run in runs))
        length = max(len(run.times) for run in runs)

        def padded(rows: list[np.ndarray]) -> np.ndarray:
            return np.array([np.pad(row, (0, length - len(row)), "edge") for row in rows])

        counted = dict.fromkeys(name for run in runs for name in run.start)
        schedule = Schedule(
            times=padded([run.times for run in runs]),
            start={name: np.array([run.start.get(name, np.nan) for run in runs]) for name in counted},
            given={name: padded([run.given[name] for run in runs]) for name in runs[0].given},
        )
        replicate = np.array([run.replicate for run in runs])
        return Runs(plans, how, fixed, box, schedule, replicate, concatenated(self._readouts), self._names)

    @property
    def counts(self) -> Counts:
        return concatenated(self._counts)

    @property
    def rows(self) -> pd.DataFrame:
        names = np.array(self._names, object)[concatenated(self._readouts).name]
        return pd.DataFrame(dict(name=names, replicate=self._labels, time=self.counts.time))
