"""A model and a census together: the problem that they pose, and the other predictions that can be asked of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..model import Model
from ..model.base import conform, defaults
from ..searches.integration import Integration
from ..searches.plans import Plans
from ..searches.ragged import select
from . import starts
from .box import Box, Unknown
from .census import Counts, Series, TableLayout
from .clock import Clock
from .fit_arrays import Point
from .likelihood import Likelihood, Observations, check_values
from .problem import Problem
from .runs import Asked, RunBuilder, Runs, drivers
from .starts import Start

# A growing horizon fits at least this many observations for each free value.
_FEWEST_FOR_EACH = 2


@dataclass(frozen=True)
class Study:
    model: Model
    plans: Plans
    how: Integration
    backend: str
    layout: TableLayout
    census: list[Series]
    clock: Clock
    starts: list[Start]  # of each replicate; none of them matters to `one_step`
    free: list[Unknown]
    each: tuple[str, ...]
    compare: tuple[str, ...]
    increments: tuple[str, ...]
    is_one_step: bool
    scale: str
    families: dict[str, str] | None

    @cached_property
    def box(self) -> Box:
        unknowns = starts.with_replicates(self.model, self.free, self.each, self.census, self.starts)
        return Box(unknowns, tuple(series.label for series in self.census))

    @cached_property
    def compared(self) -> list[Asked]:
        """Each replicate's counts that enter the likelihood: all but one that is the start, or an empty increment."""

        def of(series: Series, start: Start, name: str) -> Counts:
            counts = series.counts[name]
            is_first = counts.time == start.time
            is_the_start = name in start.counted and is_first.sum() == 1
            return select(counts, ~(is_first & (is_the_start or name in self.increments)))

        return [{name: of(*both, name) for name in self.compare} for both in zip(self.census, self.starts)]

    def runs_for(self, census: list[Series], asked: list[Asked]) -> tuple[Runs, RunBuilder]:
        """The runs that predict what is `asked`. `census` is the study's own, or the same with other given values."""
        names = tuple(dict.fromkeys([*self.compare, *asked[0]]))
        builder = RunBuilder(self.clock, names, self.increments)
        for number, (series, start, own) in enumerate(zip(census, self.starts, asked)):
            if not self.is_one_step:
                builder.add(number, series, start, own)
                continue
            restarts = self.complete_censuses(series)
            runs = {name: np.searchsorted([x.time for x in restarts], rows.time) - 1 for name, rows in own.items()}
            for run, restart in enumerate(restarts):
                builder.add(number, series, restart, {name: select(own[name], runs[name] == run) for name in own})
        return builder.runs(self.plans, self.how, defaults(self.model), self.box), builder

    def complete_censuses(self, series: Series) -> list[Start]:
        states = self.model.state
        means = ((time, {name: series.counts[name].mean_at(time) for name in states}) for time in series.counted_times)
        return [Start(time, counts) for time, counts in means if None not in counts.values()]  # type: ignore[arg-type]

    @cached_property
    def _own_runs(self) -> tuple[Runs, RunBuilder]:
        return self.runs_for(self.census, self.compared)

    @property
    def rows(self) -> pd.DataFrame:
        """What each observation is of."""
        return self._own_runs[1].rows

    @cached_property
    def problem(self) -> Problem:
        runs, builder = self._own_runs
        counts, names = builder.counts, np.array(runs.names)[runs.readout.name]
        for name in dict.fromkeys(names.tolist()):
            family = self.families[name] if self.families else None
            own, what = select(counts, names == name), f"The column {self.layout.observe[name]!r}"
            check_values(self.scale, family, what, own.value, own.is_limit)
        for name, values in runs.schedule.start.items():
            conform(self.model, name, values[~np.isnan(values)])
        observations = Observations(names, counts.value, counts.is_limit, counts.sd)
        likelihood = Likelihood(observations, self.scale, self.families)
        return Problem(self.box, likelihood, runs, self.backend, float(self.how.control.rtol))

    def early(self, share: float) -> Problem:
        """The problem for only the first `share` of each run."""
        runs, problem = self._own_runs[0], self.problem
        progress = np.sort(runs.progress)
        least = progress[min(_FEWEST_FOR_EACH * self.box.size, len(progress) - 1)]
        rows = np.flatnonzero(runs.progress <= max(share, least))
        return replace(problem, predictor=runs.subset(rows), likelihood=problem.likelihood.subset(rows))

    def is_exact(self, series: Series, start: Start, name: str) -> bool:
        return starts.is_exact(series.counts[name], start.time, self.scale, (self.families or {}).get(name))

    def estimating(self, names: list[str]) -> "Study":
        """With the starts of these states fitted, in each replicate whose first count is not exact."""
        both = list(zip(self.census, self.starts))
        noisy = [[name for name in names if not self.is_exact(series, start, name)] for series, start in both]
        return replace(self, starts=list(map(starts.estimating, self.starts, noisy)))

    def with_noisy_starts(self) -> "Study":
        """With each first count as noisy as the others. A zero is taken to be exact, as for a stage not yet born."""
        if self.is_one_step:
            return self
        names = [name for name in self.compare if name not in self.box.columns]
        noisy = [
            [k for k in names if start.counted.get(k, 0) != 0 and not self.is_exact(series, start, k)]
            for series, start in zip(self.census, self.starts)
        ]
        if not any(noisy):
            return self
        more = zip(self.starts, noisy)
        return replace(self, starts=[starts.estimating(start, [*start.estimated, *names]) for start, names in more])

    def refined(self) -> "Study | None":
        """On a grid twice as fine, for a kind of model that has one."""
        finer = self.plans.refined(self.how)
        return None if finer is None else replace(self, how=finer)

    def driven_model(self, number: int) -> Model:
        """With one replicate's given columns as drivers, or as numbers where they are constant."""
        given = drivers(self.census[number], self.clock, self.start_of(number).time)
        return self.model.replace(**{name: own if np.ptp(own.values) else own.values[0] for name, own in given.items()})

    def replicate_model(self, number: int, values: Point) -> Model:
        """With the fitted values of the box's columns, starting where the fit did."""
        fitted = {
            name: values[own[0]] for name, own in self.box.columns_of(np.array([number])).items() if own.min() >= 0
        }
        return self.driven_model(number).replace(**{**fitted, **self.start_of(number).counted})

    def start_of(self, number: int) -> Start:
        if not self.is_one_step:
            return self.starts[number]
        return next(iter(self.complete_censuses(self.census[number])), self.starts[number])
