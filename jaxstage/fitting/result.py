"""A fit, and what may honestly be said of it."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import errors
from .._version import __version__
from ..model import Model
from ..numerics.arrays import Column
from ..searches.ragged import select
from . import doubts, forecasts, multistart, printing, scales
from .families import Normal, transformed
from .levenberg_marquardt import Iterates
from .problem import Problem
from .study import Study
from .uncertainty import LEVEL, Uncertainty, linearised

# A target is reached if its misfit is under this many times what the solver resolves: to about six digits.
_REACHED = 100
# A profile is drawn at these shares of the way to each end of its interval.
_PROFILE_SHARES = np.linspace(0.15, 1.35, 9)


class Fit:
    """The best values that `fit` or `fit_equilibrium` found.

    Attributes:
        params: The free values, and any starts that were estimated. One that each replicate has for itself lies along
            a first axis.
        model: The model with them in place and its `given` columns as drivers, starting where the fit did: that of the
            first replicate.
        models: The same for each replicate, by its label.
        replicates: Their labels.
        t0: The model's own time at which `model` starts. It is 0 unless the table begins earlier.
        start: A row for each replicate and state: its `time`, its starting `value`, and the `source` of that.
        loss: The sum of squared residuals.
        scale: The scale of those residuals.
        log_likelihood: With every constant. With no `errors`, it is that of the values on their scale.
        errors: The family of each observed name's errors. None for least squares.
        error_sizes: Those that were fitted: a standard deviation, or a negative binomial's size.
        observations: Their number.
        starts: The descents that were made.
        starts_at_optimum: Those that fit as well. If only one did, a better optimum may exist.
        optima: A row for each separate optimum that the data do not reject, the best first.
        at_bounds: The names of the values that lie on a bound.
        undetermined: The names of those that the data cannot determine.
        reached: Whether the model meets the target equilibria. None for time series.
        notes: What was assumed in reading the table.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> fit.observations, fit.warnings, round(fit.model.params["r"], 2), round(fit.model.state["N"], 1)
        (4, [], 1.49, 10.2)
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        ends: Iterates,
        rows: pd.DataFrame,
        study: Study | None = None,
        notes: Iterable[str] = (),
        doubted: Iterable[str] = (),
    ) -> None:
        problem, ends = scales.for_intervals(problem, ends, linearised(problem, ends)[0])
        self._problem, self._rows, self._study = problem, rows, study
        box, likelihood, best = problem.box, problem.likelihood, select(ends, np.zeros(1, int))
        self._u, labels = best.u[0], np.array(box.labels)
        self._predicted = problem.predict(best.u).values[0]
        self._uncertainty = Uncertainty(problem, best, lambda: self._noisy_study.problem if study else problem)

        fitted = box.values(self._u)
        self.params: dict[str, Any] = {k: x if x.ndim else float(x) for k, x in box.named(fitted).items()}
        self.replicates, self.notes = list(box.replicates), list(notes)
        self.models: dict[str, Model] = {
            label: study.replicate_model(number, fitted) if study else model.replace(**self.params)
            for number, label in enumerate(self.replicates)
        }
        self.model = self.models[self.replicates[0]]
        for name in box.unshared & set(model.state):  # some replicates may start from exact counts
            self.params[name] = np.array([own.state[name] for own in self.models.values()])
        self.t0 = float(study.clock.model_times(np.array([study.start_of(0).time]))[0]) if study else 0.0
        self.start = printing.starting_values(study, list(self.models.values()))

        self.observations, self.scale, self.errors = len(likelihood), likelihood.scale, likelihood.families
        self.log_likelihood = -float(best.deviance[0]) / 2
        with np.errstate(all="ignore"):
            self.loss, self.error_sizes = self._loss(self._predicted), likelihood.sizes(self._predicted)
            dispersions = likelihood.dispersions(self._predicted)
        self._doubts = [*doubted, *doubts.of_dispersions(dispersions, spent=box.size / len(likelihood))]
        values, is_limit = likelihood.observations.value, likelihood.observations.is_limit
        self.reached = None if study else self.loss <= _REACHED * Normal(values, is_limit, self.scale, False).resolution

        self.starts, self.starts_at_optimum = len(ends.deviance), multistart.agreeing(problem, ends)
        self.at_bounds: list[str] = labels[self._uncertainty.is_on_bound & box.has_own_bounds].tolist()
        self.undetermined: list[str] = labels[self._uncertainty.is_undetermined].tolist()
        self._optima = [self._uncertainty, *([] if self.undetermined else self._uncertainty.other_optima(ends))]
        self.optima = self._listed_optima()
        if multistart.is_against_failures(problem, best):
            self._doubts.append(doubts.AGAINST_FAILURES)
        for message in self.warnings:
            errors.warn(message)

    def _loss(self, predicted: Column) -> float:
        """Σ (g(μ) − g(y))² on the fit's scale g. A prediction that is under its detection limit leaves no residual."""
        observations = self._problem.likelihood.observations
        residuals = transformed(self.scale, predicted)[0] - transformed(self.scale, observations.value)[0]
        return float((np.where(observations.is_limit, np.maximum(residuals, 0), residuals) ** 2).sum())

    def _listed_optima(self) -> pd.DataFrame:
        problem, u = self._problem, np.vstack([optimum.end.u for optimum in self._optima])
        with np.errstate(all="ignore"):
            losses = [self.loss, *map(self._loss, problem.predict(u[1:]).values if len(u) > 1 else ())]
        likelihoods = [-optimum.end.deviance[0] / 2 for optimum in self._optima]
        table = np.column_stack([problem.box.values(u)[:, : problem.box.listed], losses, likelihoods])
        return pd.DataFrame(table, columns=[*problem.box.labels[: problem.box.listed], "loss", "log_likelihood"])

    @cached_property
    def _noisy_study(self) -> Study:
        assert self._study is not None
        return self._study.with_noisy_starts()

    def _doubt(self, message: str) -> None:
        if message not in self._doubts:
            self._doubts.append(message)
            errors.warn(message)

    @property
    def warnings(self) -> list[str]:
        """Each reason not to take the fit at face value."""
        return [*doubts.of_optimum(self), *self._doubts]

    @property
    def aic(self) -> float:
        """Akaike's criterion, in which each fitted size of error is one more parameter."""
        return -2 * self.log_likelihood + 2 * (self._problem.box.size + self._problem.likelihood.fitted_sizes)

    def intervals(
        self, level: float = LEVEL, *, of: Mapping[str, Callable[[Any], Any]] | None = None, optimum: int = 0
    ) -> pd.DataFrame:
        """Find each free value's profile-likelihood interval. It allows for the noise in any counts taken as starts.

        Args:
            level: The confidence level.
            of: Functions of `p` by name, such as `dict(R0=lambda p: p.beta / p.gamma)`, whose intervals are wanted in
                place of the free values'. `p` has every parameter and initial value.
            optimum: The row of `optima` that they are to be about.

        Returns:
            A row for each, with its `estimate`, `low` and `high`. An interval that ends at a bound is limited by the
            bound, not by the data. Estimated starts have rows too, unless there are more than 24.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.intervals(0.9, of=dict(doubling=lambda p: np.log(2) / np.log(p.r))).round(1)
                      estimate  low  high
            doubling       1.7  1.5   2.0
        """
        level, box = _checked_level(level), self._problem.box
        about = self._optima[int(errors.number("optimum", optimum, 0, len(self._optima) - 1))]
        if of is None:
            limits, labels, outcome = (
                about.limits(level),
                box.labels[: box.listed],
                "its interval is given up to the bound",
            )
            u = np.tile(about.end.u[0], (3, 1))
            u[1:, : box.listed] = limits.value.T
            values, is_open = box.values(u)[:, : box.listed], limits.is_open
            estimates, ends = values[0], values[1:].T
        else:
            if not isinstance(of, Mapping) or not of or not all(map(callable, of.values())):
                raise TypeError("of must give functions by name, as in of=dict(R0=lambda p: p.beta / p.gamma).")
            (estimates, ends), labels, outcome = about.of_functions(self.model, of, level), list(of), "that end is NaN"
            is_open = np.isnan(ends)
        if is_open.any():
            self._doubt(doubts.of_open_profiles(np.array(labels)[is_open.any(1)].tolist(), outcome))
        return pd.DataFrame(dict(estimate=estimates, low=ends[:, 0], high=ends[:, 1]), labels)

    def profiles(self, level: float = LEVEL) -> pd.DataFrame:
        """Give each free value's profile, to a little beyond its interval.

        Args:
            level: The confidence level.

        Returns:
            Rows of a `name`, a `value`, the `rise` in deviance of the best fit with that value, and the `threshold`
            under which that is within the interval.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> list(fit.profiles())
            ['name', 'value', 'rise', 'threshold']
        """
        box, profiler = self._problem.box, self._uncertainty.profiler(_checked_level(level))
        column, side, share = (
            x.ravel() for x in np.meshgrid(range(box.listed), (0, 1), _PROFILE_SHARES, indexing="ij")
        )
        with np.errstate(all="ignore"):
            u, tau = profiler.between(column, self._uncertainty.limits(level).u[column, side], share)
        column, u = np.append(column, range(box.listed)), np.append(u, profiler.best.u[0, : box.listed])
        value = box.values(u[:, None])[np.arange(len(u)), column]
        rise = np.append(np.where(np.isfinite(tau), tau, np.nan), np.zeros(box.listed)) ** 2 * profiler.threshold
        table = pd.DataFrame(
            dict(name=np.array(box.labels)[column], value=value, rise=rise, threshold=profiler.threshold)
        )
        return table.iloc[np.lexsort((value, column))].reset_index(drop=True)

    def predict(self) -> pd.DataFrame:
        """Set each observation beside its prediction.

        Returns:
            A row for each value that was compared: its `name`, where it came from, `observed`, `predicted`, and the
            `residual` in standard deviations. If some are detection limits, `below_limit` marks them.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.predict()[["observed", "predicted"]].round(1)
               observed  predicted
            0      10.0       10.2
            1      16.0       15.2
            2      22.0       22.7
            3      34.0       33.8
        """
        likelihood = self._problem.likelihood
        with np.errstate(all="ignore"):
            residual = likelihood.standardised(self._predicted)
        table = self._rows.assign(observed=likelihood.observations.value, predicted=self._predicted, residual=residual)
        is_limit = likelihood.observations.is_limit
        return table.assign(below_limit=is_limit) if is_limit.any() else table

    def curves(self, level: float | None = None) -> pd.DataFrame:
        """Give the fitted model as lines to draw.

        Args:
            level: The confidence level of a band round them, if one is wanted. It holds the model's true path at each
                time, and not new counts.

        Returns:
            The `predicted` values, densely in `time` if the fit is a trajectory of an ODE, and otherwise as `predict`
            gives them. A band is `low` and `high`.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.curves().predicted.round(1).tolist()
            [10.2, 15.2, 22.7, 33.8]
        """
        if self._study is None:
            if level is not None:
                raise ValueError("A fit to equilibria has no curves to put a band round. Use intervals(of=...).")
            return self.predict()
        request = forecasts.for_curves(self._study)
        curves = self._predictions(request, level)
        return self.predict().assign(**curves) if request[1] is self._study.compared else curves

    def forecast(self, data: Any, level: float | None = None) -> pd.DataFrame:
        """Run the fitted model on to other times. A one-step fit goes on from its last complete census.

        Args:
            data: Times in the table's own terms, or a table of them. That may have the `given` columns, whose values
                then take over from the fit's own, and the `by` columns, without which it is for every replicate.
            level: The confidence level of a band, as for `curves`.

        Returns:
            A row for each replicate, time, and state or derived quantity: its `name`, and the `predicted` value.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.forecast([4, 5]).predicted.round().tolist()
            [50.0, 75.0]
        """
        if self._study is None:
            raise ValueError("A fit to equilibria has no times to go on from. Use js.simulate(fit.model, t=...).")
        return self._predictions(forecasts.for_forecast(self._study, data), level)

    def _predictions(self, request: forecasts.Request, level: float | None) -> pd.DataFrame:
        assert self._study is not None
        runs, builder = self._study.runs_for(*request)
        predicted = self._problem.predict(self._u[None], runs).values[0]
        if np.isnan(predicted).any():
            errors.warn("The model cannot be solved to all these times, so the predictions are NaN. Try fewer.")
        table = builder.rows.assign(predicted=predicted)
        if level is None:
            return table
        with np.errstate(all="ignore"):
            band = self._uncertainty.band(self._noisy_study.runs_for(*request)[0], predicted, _checked_level(level))
        if (is_open := np.isnan(band).any(1) & ~np.isnan(predicted)).any():
            errors.warn(doubts.of_open_profiles(table.name[is_open].unique().tolist(), "the band is NaN at some times"))
        return table.assign(low=band[:, 0], high=band[:, 1])

    def to_dict(self) -> dict[str, Any]:
        """Gather everything that is printed.

        Returns:
            A dict that is ready for `json.dump`, with the 95% `intervals` as `[low, high]`.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> round(fit.to_dict()["params"]["r"], 2)
            1.49
        """
        shown: tuple[str, ...] = (
            "loss",
            "aic",
            "scale",
            "observations",
            "starts",
            "starts_at_optimum",
            "reached",
            "at_bounds",
        )
        shown += ("undetermined", "warnings", "log_likelihood", "errors", "error_sizes", "replicates", "notes")
        return dict(
            format_version=1,
            jaxstage_version=__version__,
            model=self.model.name,
            params={name: np.asarray(value).tolist() for name, value in self.params.items()},
            intervals={name: [row.low, row.high] for name, row in self.intervals().iterrows()},
            **{name: getattr(self, name) for name in shown},
            start=printing.as_records(self.start),
            optima=self.optima.to_dict("records"),
        )

    def __repr__(self) -> str:
        return printing.described(self)


def _checked_level(level: float) -> float:
    return errors.number("level", level, 0.01, 1 - 1e-9)
