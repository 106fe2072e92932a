"""Cuts a census into legs: runs of the model from a known or fitted state, through some times that are asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..engine import Batch, Runner
from ..model.drivers import Driver
from ..numerics.trajectories.predictions import Schedule
from ..searches.integration import Integration
from ..searches.plans import Plans
from ..searches.ragged import concatenated, select
from ..status import OK
from .block_jacobian import Blocks
from .box import Box
from .census import Counts, Series
from .clock import Clock
from .problem import Predictions
from .starts import Start

Asked = dict[str, Counts]  # of one replicate: by name, the rows to predict
_NONE = -1


class Picks(NamedTuple):
    """A table of where each prediction is read."""

    leg: np.ndarray
    stop: np.ndarray  # among the leg's times
    since: np.ndarray  # for an increment, the stop that it is counted from
    name: np.ndarray


class _Leg(NamedTuple):
    replicate: int
    times: np.ndarray  # the model's own; the first is its start
    start: dict[str, float]
    given: dict[str, np.ndarray]


@dataclass(frozen=True)
class Legs:
    """A `Predictor`. The schedule has a row for each leg, padded to one length."""

    plans: Plans
    how: Integration
    fixed: Batch
    box: Box
    schedule: Schedule
    replicate: np.ndarray  # of each leg
    picks: Picks
    names: tuple[str, ...]

    def __call__(self, run: Runner, free: np.ndarray, with_slopes: bool, rtol: float) -> Predictions:
        points, count = len(free), len(self.replicate)
        columns = self.box.columns_of(self.replicate)
        values = {name: x[None] for name, x in self.fixed.items()}
        # A replicate that lacks a column starts that state from its count, so any value will do in its place.
        values |= {name: free[:, own].reshape(points * count, *own.shape[1:]) for name, own in columns.items()}

        def each_point(rows: np.ndarray) -> np.ndarray:
            return np.tile(rows, (points, *[1] * (rows.ndim - 1))) if count > 1 else rows

        how, schedule = replace(self.how, control=self.how.control._replace(rtol=rtol)), self.schedule
        wrt = tuple(columns) if with_slopes else ()
        status, rows = self.plans.census(how, run, values, jax.tree.map(each_point, schedule), wrt, self.names)
        rows, (leg, stop, since, name) = rows.reshape(points, count, *rows.shape[1:]), self.picks
        picked = rows[:, leg, stop, name]
        if (is_increment := since != _NONE).any():
            picked[:, is_increment] -= rows[:, leg[is_increment], since[is_increment], name[is_increment]]
        picked[(status != OK).reshape(points, count).any(1)] = np.nan
        return Predictions(picked[..., 0], picked[..., 1:] if with_slopes else None, self._blocks)

    @cached_property
    def _blocks(self) -> Blocks | None:
        if not self.box.unshared:
            return None
        columns = self.box.columns_of(np.arange(len(self.box.replicates))).values()
        return Blocks.of(self.replicate[self.picks.leg], np.hstack([own.reshape(len(own), -1) for own in columns]))

    def picking(self, rows: np.ndarray) -> "Legs":
        """For only some of the predictions. No leg goes further than it then must."""
        picks, times = select(self.picks, rows), np.asarray(self.schedule.times)
        ends = times[:, 0].copy()
        np.maximum.at(ends, picks.leg, times[picks.leg, picks.stop])
        return replace(self, picks=picks, schedule=self.schedule._replace(times=np.minimum(times, ends[:, None])))

    @property
    def progress(self) -> np.ndarray:
        """For each prediction, the share of its leg that lies before it."""
        times = np.asarray(self.schedule.times)[self.picks.leg]
        elapsed = times[np.arange(len(times)), self.picks.stop] - times[:, 0]
        return elapsed / np.where(times[:, -1] > times[:, 0], times[:, -1] - times[:, 0], 1)


def drivers(series: Series, clock: Clock, start: Any) -> dict[str, Driver]:
    """The given columns, in the model's own time, for a run from `start`.

    A leg stops at each of their rows and takes the values as data, so that replicates whose columns differ, and any
    later table, share one compiled kernel.
    """
    return {
        name: Driver(clock.acting_times(start, course.time), course.value, "step", holds_ends=True)
        for name, course in series.given.items()
    }


class Cutter:
    """Gathers legs. `rows` then describes what each prediction is of."""

    def __init__(self, clock: Clock, names: tuple[str, ...], increments: tuple[str, ...]) -> None:
        self._clock, self._names, self._increments = clock, names, increments
        self._legs: list[_Leg] = []
        self._picks: list[Picks] = []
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
        self._picks.append(Picks(np.full(len(name), len(self._legs)), np.searchsorted(times, counts.time), since, name))
        own_times = self._clock.model_times(times)
        given = {name: own.at(own_times, np) for name, own in drivers(series, self._clock, start.time).items()}
        self._legs.append(_Leg(replicate, own_times, start.counted, given))
        self._counts.append(counts)
        self._labels += [series.label] * len(name)

    def legs(self, plans: Plans, how: Integration, fixed: Batch, box: Box) -> Legs:
        legs = self._legs
        if not legs:
            raise ValueError("There are fewer observations than free parameters: none follows a first time. Add data.")
        plans.system.equations.check_covers(min(leg.times[0] for leg in legs), max(leg.times[-1] for leg in legs))
        length = max(len(leg.times) for leg in legs)

        def padded(rows: list[np.ndarray]) -> np.ndarray:
            return np.array([np.pad(row, (0, length - len(row)), "edge") for row in rows])

        counted = dict.fromkeys(name for leg in legs for name in leg.start)
        schedule = Schedule(
            times=padded([leg.times for leg in legs]),
            start={name: np.array([leg.start.get(name, np.nan) for leg in legs]) for name in counted},
            given={name: padded([leg.given[name] for leg in legs]) for name in legs[0].given},
        )
        replicate = np.array([leg.replicate for leg in legs])
        return Legs(plans, how, fixed, box, schedule, replicate, concatenated(self._picks), self._names)

    @property
    def counts(self) -> Counts:
        return concatenated(self._counts)

    @property
    def rows(self) -> pd.DataFrame:
        names = np.array(self._names, object)[concatenated(self._picks).name]
        return pd.DataFrame(dict(name=names, replicate=self._labels, time=self.counts.time))
