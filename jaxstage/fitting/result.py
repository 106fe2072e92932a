"""A fit, and what may honestly be said of it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import errors
from .._version import __version__
from ..model import Model
from . import profiles
from .optimiser import Points
from .problem import Problem

_SAME_LOSS = 1e-4
_LEVEL = 0.95


class Fit:
    """The best values that `fit` or `fit_equilibrium` found.

    Attributes:
        params: The free values.
        model: The model with them in place.
        loss: The sum of squared residuals.
        scale: The scale of those residuals.
        observations: Their number.
        starts: The descents that were made.
        starts_at_optimum: Those that ended at this loss. If only one did, a better optimum may exist.
        at_bounds: The names of the values that lie on a bound.
        undetermined: The names of those that the data cannot determine.
        reached: Whether the model meets the target equilibria. None for time series.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> fit.observations, fit.warnings, fit.model.params == fit.params
        (3, [], True)
    """

    def __init__(self, problem: Problem, ends: Points, table: pd.DataFrame, curves: Callable[..., Any] | None) -> None:
        self._problem, self._ends, self._table, self._curves = problem, ends, table, curves
        best, labels = ends.unit[0], np.array(problem.box.labels)
        self.params: dict[str, Any] = {k: x if x.ndim else float(x) for k, x in problem.box.named(best).items()}
        self.model: Model = problem.model.replace(**self.params)
        self.loss, self.observations, self.scale = float(ends.losses[0]), len(problem.observed), problem.scale
        self.starts = len(ends.losses)
        self.starts_at_optimum = int((ends.losses <= self.loss * (1 + _SAME_LOSS) + problem.resolution).sum())
        self.reached: bool | None = None if curves else self.loss <= 100 * problem.resolution
        self.at_bounds: list[str] = labels[(best < 1e-7) | (best > 1 - 1e-7)].tolist()
        self.undetermined: list[str] = labels[self._is_undetermined()].tolist()
        for message in self.warnings:
            errors.warn(message)

    def _is_undetermined(self) -> np.ndarray:
        """Whether the loss is flat in some direction that moves the value, or too flat to rule out either bound."""
        curvature = self._ends.curvature[0]
        sizes = np.sqrt(np.diag(curvature)) + 1e-150
        eigenvalues, directions = np.linalg.eigh(curvature / sizes / sizes[:, None])
        flat = (directions[:, eigenvalues < 1e-12] ** 2).sum(1) > 1e-6
        variances = (directions**2 / np.where(eigenvalues < 1e-12, np.inf, eigenvalues)).sum(1) / sizes**2
        rise = profiles.threshold(self._problem, self.loss, _LEVEL)
        return flat | (np.sqrt(rise * variances) > 1)

    @property
    def warnings(self) -> list[str]:
        """Each reason not to take the fit at face value."""
        found = []
        if self.reached is False:
            found.append(
                f"The target was not reached: the closest equilibrium leaves a loss of {self.loss:.3g}. "
                "See predict(); widen the bounds or free another parameter, unless the targets are noisy."
            )
        if self.at_bounds:
            found.append(
                f"On a bound: {', '.join(self.at_bounds)}. Widen the bounds, since the best fit may lie beyond."
            )
        if self.undetermined:
            found.append(
                f"The data cannot determine {', '.join(self.undetermined)}: other values of these undetermined "
                "parameters fit as well. Fix one by leaving it out of free, or add data."
            )
        if self.starts_at_optimum == 1 and self.starts > 1:
            found.append("Only one start reached this optimum, so a better one may exist. Raise starts and samples.")
        return found

    @property
    def aic(self) -> float:
        """Akaike's criterion, with normal errors whose variance is one more parameter. Compare on one scale only."""
        variance = max(self.loss / self.observations, 1e-300)
        return self.observations * (math.log(2 * math.pi * variance) + 1) + 2 * (len(self._ends.unit[0]) + 1)

    def intervals(self, level: float = _LEVEL) -> pd.DataFrame:
        """Find each free value's profile-likelihood interval.

        Args:
            level: The confidence level.

        Returns:
            A row for each free value, with its `estimate`, `low` and `high`. An interval that ends at a bound is
            limited by the bound, not by the data.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.intervals(0.9).round(2)
               estimate   low  high
            r       1.5  1.47  1.53
        """
        level = errors.number("level", level, 0.01, 1 - 1e-9)
        return self._usual_intervals.copy() if level == _LEVEL else self._intervals(level)

    @cached_property
    def _usual_intervals(self) -> pd.DataFrame:
        return self._intervals(_LEVEL)

    def _intervals(self, level: float) -> pd.DataFrame:
        problem, box = self._problem, self._problem.box
        low, high = box.values(profiles.limits(problem, self._ends, profiles.threshold(problem, self.loss, level)).T)
        return pd.DataFrame(dict(estimate=box.values(self._ends.unit[0]), low=low, high=high), box.labels)

    def predict(self) -> pd.DataFrame:
        """Set each observation beside its prediction.

        Returns:
            A row for each value that was compared: its `name`, where it came from, `observed` and `predicted`.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.predict()[["observed", "predicted"]].round(1)
               observed  predicted
            0      16.0       15.0
            1      22.0       22.6
            2      34.0       33.9
        """
        predicted = self._problem.predictions(self._ends.unit[0])
        return self._table.assign(observed=self._problem.observed, predicted=predicted)

    def curves(self) -> pd.DataFrame:
        """Give the fitted model as lines to draw.

        Returns:
            The `predicted` values, densely in `time` if the fit is a trajectory of an ODE, and otherwise as `predict`
            gives them.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> fit.curves().predicted.round(1).tolist()
            [15.0, 22.6, 33.9]
        """
        dense = self._curves(self.model, self.params) if self._curves else None
        return self.predict() if dense is None else dense

    def to_dict(self) -> dict[str, Any]:
        """Gather everything that is printed.

        Returns:
            A dict that is ready for `json.dump`, with the 95% `intervals` as `[low, high]`.

        Example:
            >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
            >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
            >>> round(fit.to_dict()["params"]["r"], 2)
            1.5
        """
        shown = ("loss", "aic", "scale", "observations", "starts", "starts_at_optimum", "reached")
        return dict(
            format_version=1,
            jaxstage_version=__version__,
            model=self.model.name,
            params={name: np.asarray(value).tolist() for name, value in self.params.items()},
            intervals={name: [row.low, row.high] for name, row in self.intervals().iterrows()},
            **{name: getattr(self, name) for name in (*shown, "at_bounds", "undetermined", "warnings")},
        )

    def __repr__(self) -> str:
        table = self.intervals().rename(columns=dict(low="95% low", high="95% high"))
        table[""] = [
            "undetermined" if k in self.undetermined else "on a bound" * (k in self.at_bounds) for k in table.index
        ]
        summary = (
            f"loss {self.loss:.8g} on the {self.scale} scale, AIC {self.aic:.2f}; "
            f"{self.starts_at_optimum} of {self.starts} starts reached this optimum"
        )
        title = f"Fit of {self.model.name} to {self.observations:,} values"
        return "\n".join([title, table.to_string(float_format="{:.6g}".format), summary, *self.warnings])
