"""A fit in words and small tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..model import Model
from .findings import Findings
from .likelihood import ALL_NAMES
from .study import Study

_SOURCES = dict(observed="from the first count", fitted="fitted", model="the model's own value")
# More replicates' or entries' values than this are printed as their range.
_MOST_LISTED = 4


def starting_values(study: Study | None, models: list[Model]) -> pd.DataFrame:
    rows = []
    for number, model in enumerate(models if study else ()):
        assert study is not None
        start = study.start_of(number)
        for name, value in model.state.items():
            source = "observed" if name in start.counted else "fitted" if name in study.box.columns else "model"
            rows.append((study.census[number].label, name, start.time, value, source))
    return pd.DataFrame(rows, columns=["replicate", "name", "time", "value", "source"])


def as_records(start: pd.DataFrame) -> list[dict[str, Any]]:
    """As JSON holds them."""
    return [
        dict(row, value=np.asarray(row["value"]).tolist(), time=_time(row["time"])) for row in start.to_dict("records")
    ]


def _time(time: Any) -> str | float:
    return time.isoformat().removesuffix("T00:00:00") if isinstance(time, pd.Timestamp) else float(time)


def _listed(values: Any) -> str:
    distinct = np.unique(values) if np.size(values) > _MOST_LISTED or len(set(values)) == 1 else values
    words = [x if isinstance(x, str) else f"{x:.6g}" for x in distinct]
    return ", ".join(words) if len(words) <= _MOST_LISTED else f"{words[0]} to {words[-1]}"


def _start_lines(fit: Findings) -> list[str]:
    if fit.start.empty:
        return []
    times = _listed([_time(time) for time in fit.start.drop_duplicates("replicate").time])
    lines = [f"It starts at time {times}, with"]
    for (name, source), rows in fit.start.groupby(["name", "source"], sort=False):
        among = f", in {len(rows)} of {len(fit.replicates)} replicates" if len(rows) < len(fit.replicates) else ""
        lines.append(
            f"  {name} = {_listed(np.concatenate([np.ravel(x) for x in rows.value]))}: {_SOURCES[source]}{among}"
        )
    return lines


def _errors(fit: Findings) -> str:
    if fit.errors is None:
        return f"Errors are normal on the {fit.scale} scale, with one sd of {fit.error_sizes[ALL_NAMES]:.4g}."
    parts = []
    for name, family in fit.errors.items():
        size = f"{'size' if family == 'negative_binomial' else 'sd'} {fit.error_sizes.get(name, 0):.4g}"
        known = "" if family == "poisson" else ", known sd"
        parts.append(f"{name} {family}" + (f", {size}" if name in fit.error_sizes else known))
    return f"Errors: {'; '.join(parts)}."


def _quality(fit: Findings) -> str:
    if fit.reached:
        return "Every target is reached"
    likelihood = f"log-likelihood {fit.log_likelihood:.8g}, AIC {fit.aic:.2f}"
    if set((fit.errors or {}).values()) <= {"normal"}:
        return f"loss {fit.loss:.8g} on the {fit.scale} scale, {likelihood}"
    return likelihood  # other errors are not fitted by a sum of squares on that scale


def described(fit: Findings) -> str:
    table = fit.intervals().rename(columns=dict(low="95% low", high="95% high"))
    if fit.reached and fit.observations == len(table):  # nothing is left over to measure an error by
        table = table[["estimate"]].copy()
    table[""] = ["undetermined" if k in fit.undetermined else "on a bound" * (k in fit.at_bounds) for k in table.index]
    title = f"Fit of {fit.model.name} to {fit.observations:,} value{'s' * (fit.observations != 1)}"
    lines = [title, table.to_string(float_format="{:.6g}".format)]
    lines.append(f"{_quality(fit)}; {fit.starts_at_optimum} of {fit.starts} starts reached this optimum")
    if fit.reached is None:
        lines += [_errors(fit), *_start_lines(fit)]
    if len(fit.optima) > 1:
        lines += ["Optima that fit about as well:", fit.optima.to_string(float_format="{:.6g}".format)]
    return "\n".join([*lines, *fit.notes, *fit.warnings])
