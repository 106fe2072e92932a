"""Cuts a census into legs: runs of the model from a known or fitted state, through some observed times."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..engine import Runner
from ..numerics.integrate.census import Schedule, through_census
from ..searches.integration import Integration
from ..status import OK
from ..systems.protocol import System
from .census import Series
from .problem import Batch


class Leg(NamedTuple):
    times: np.ndarray  # the first is its start
    start: dict[str, float]  # the states that the data give
    given: dict[str, np.ndarray]  # each holds from one time to the next


@dataclass(frozen=True)
class Legs:
    """Padded to one length, a row a leg. `picks` gives each observation's leg, stop and name."""

    times: np.ndarray
    starts: Batch  # NaN where the data do not give it
    given: Batch
    picks: tuple[np.ndarray, ...]
    names: tuple[str, ...]

    @staticmethod
    def of(legs: list[Leg], picks: list[tuple[int, int, int]], names: tuple[str, ...]) -> "Legs":
        length = max(len(leg.times) for leg in legs)

        def padded(rows: Any) -> np.ndarray:
            return np.array([np.pad(row, (0, length - len(row)), "edge") for row in rows])

        starts = {name: np.array([leg.start.get(name, np.nan) for leg in legs]) for leg in legs for name in leg.start}
        given = {name: padded(leg.given[name] for leg in legs) for name in legs[0].given}
        return Legs(
            padded(leg.times for leg in legs), starts, given, tuple(np.array(picks, int).reshape(-1, 3).T), names
        )

    def predict(self, how: Integration, fixed: Batch, run: Runner, free: Batch, with_slopes: bool, rtol: float) -> Any:
        points, (count, length) = len(next(iter(free.values()))), self.times.shape

        def each_point(rows: np.ndarray) -> np.ndarray:
            return np.tile(rows, (points, *[1] * (rows.ndim - 1))) if count > 1 else rows

        values = {**{k: x[None] for k, x in fixed.items()}, **{k: x.repeat(count, 0) for k, x in free.items()}}
        schedule = jax.tree.map(each_point, Schedule(self.times, self.starts, self.given))
        how = replace(how, control=how.control._replace(rtol=rtol))
        static = (tuple(free) if with_slopes else (), self.names)
        outcome, rows = how.follow(run, through_census, static, values, schedule, items=np.arange(length))
        failed = (outcome.status != OK).reshape(points, count).any(1)
        leg, stop, name = self.picks
        picked = rows.reshape(points, count, *rows.shape[1:])[:, leg, stop, name]
        picked[failed] = np.nan
        return picked[..., 0], picked[..., 1:] if with_slopes else None


def _whole_steps(series: Series, step: float) -> np.ndarray:
    steps = (series.times - series.times[0]) / step
    if (off := np.abs(steps - steps.round()) > 1e-6).any():
        raise ValueError(
            f"The model is a map, but the time {series.stamps[off.argmax()]} is not a whole number of steps "
            f"of {step:g} after the first. Give the length of one step as step= (--step), or correct that time."
        )
    return steps.round()


def cut(
    system: System, census: list[Series], compare: tuple[str, ...], given: Any, method: str, step: Any, free: Any
) -> tuple[Legs, pd.DataFrame]:
    """The legs, and a row for each observation that is compared."""
    gaps = np.concatenate([np.diff(series.times) for series in census])
    unit = step or (gaps.min() if system.whole_steps and gaps.size else 1.0)
    origin = min(series.times[0] for series in census)
    legs: list[Leg] = []
    picks, rows = [], []
    for series in census:
        times = (series.times - origin) / unit
        if system.whole_steps:
            times = times[0].round() + _whole_steps(series, unit)
        states = [name for name in system.states if name in series.columns]
        if method == "trajectory":
            spans = [(0, len(times))]
            states = [name for name in states if name not in free and not np.isnan(series.columns[name][0])]
        else:
            complete = np.flatnonzero(~np.isnan([series.columns[name] for name in states]).any(0))
            spans = list(zip(complete, [*(complete[1:] + 1), len(times)]))
        for first, stop in spans:
            compared = [
                (i, k, name)
                for i in range(first, stop)
                for k, name in enumerate(compare)
                if not np.isnan(series.columns[name][i])
                and (i > first or (method == "trajectory" and name not in states))
            ]
            if compared:
                picks += [(len(legs), i - first, k) for i, k, _ in compared]
                rows += [(name, series.label, series.stamps[i], series.columns[name][i]) for i, _, name in compared]
                start = {name: series.columns[name][first] for name in states}
                legs.append(Leg(times[first:stop], start, {name: series.columns[name][first:stop] for name in given}))
    if not legs:
        raise ValueError("There are fewer observations than free parameters: none follows a first time. Add data.")
    return Legs.of(legs, picks, compare), pd.DataFrame(rows, columns=["name", "replicate", "time", "observed"])
