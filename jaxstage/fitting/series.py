"""fit: parameters from time series."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import errors
from ..engine import Runner
from ..model import Model
from ..model.base import conform, defaults
from ..numerics.integrate.control import Control
from ..searches.integration import Integration
from ..systems.stages import stage_system_of
from ..tables import read_table
from ..tables.sheet import matching
from ..verbs.integration import checked_solver
from .census import Series, pairs, read_census
from .legs import cut
from .optimiser import optimise
from .problem import Box, Problem, check_on_scale
from .result import Fit

_CURVE_POINTS = 400


def scalar_names(what: str, given: Iterable[str], shapes: Mapping[str, Any]) -> tuple[str, ...]:
    checked = errors.names(what, list(given), shapes)
    for name in checked:
        if shapes[name]:
            raise ValueError(f"{name} is an array, but a column holds single numbers. Use a derived quantity for each.")
    return checked


def _densified(series: Series, shown: Iterable[str]) -> Series:
    """With many more times, at each of which something is to be predicted."""
    times = np.union1d(series.times, np.linspace(series.times[0], series.times[-1], _CURVE_POINTS))
    before = np.searchsorted(series.times, times, "right") - 1
    columns = {name: column[before] for name, column in series.columns.items()}
    for name in shown:
        columns[name][1:] = 1.0
    is_dated = series.stamps.dtype.kind == "M"
    stamps = series.stamps[0] + ((times - times[0]) * 86_400).astype("timedelta64[s]") if is_dated else times
    return replace(series, times=times, stamps=stamps, columns=columns)


def fit(
    model: Model,
    data: Any,
    free: Mapping[str, Any],
    *,
    time: str = "time",
    observe: Mapping[str, str] | None = None,
    scale: str = "linear",
    method: str = "trajectory",
    by: Any = None,
    compare: Iterable[str] | None = None,
    given: Mapping[str, str] | None = None,
    long: tuple[str, str] | None = None,
    step: float | None = None,
    seed: int = 0,
    samples: int = 4096,
    starts: int = 32,
    rtol: float = 1e-9,
    solver: Any = "explicit",
    max_steps: int = 20_000,
    backend: str = "auto",
    progress: bool | None = None,
) -> Fit:
    """Find the values that bring a model closest to a table of censuses. It needs bounds, and no first guess.

    Args:
        model: An ODE or a map. Its time is zero at the table's first time.
        data: A DataFrame, a dict of columns, or the path of a CSV, TSV or xlsx file.
        free: The `(low, high)` of each parameter or initial value to fit. Positive bounds are searched on a log scale.
        time: The column of times or dates.
        observe: The column of each observed state or derived quantity. By default, the columns with those names.
        scale: "linear", "log" or "sqrt". The loss is the sum of squared residuals on it.
        method: "trajectory" runs each replicate from its first time, where a state is free, or else observed, or else
            the model's own. "one_step" starts again from each census, and needs every state observed.
        by: The column, or columns, that tell replicates apart. Replicates share all free values.
        compare: The observed names that count in the loss. By default all.
        given: The column of each parameter that the table sets. A value holds until the next.
        long: The columns of labels and of values in a long layout, if they cannot be told from the table.
        step: The model's unit of time in the table's. By default 1 (a day, for dates), and for a map the shortest gap.
        seed: The same seed gives the same fit.
        samples: The parameter sets that are screened.
        starts: How many of the best of them to descend from.
        rtol: The error allowed in a step, as a share of each density.
        solver: "explicit" (Dopri8), "implicit" (the Rosenbrock method Rodas5P), or "auto", which hands a stiff member
            from the first to the second where it has got to. Also any adaptive diffrax solver, which runs on xla, or
            a `Stepper` of your own.
        max_steps: The most steps for one run of an ODE.
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A `Fit`. Printing it shows the estimates, their intervals, and any reason not to trust them.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> fit = js.fit(growth, dict(time=[0, 1, 2, 3], N=[10, 16, 22, 34]), free=dict(r=(0.1, 10)))
        >>> round(fit.params["r"], 2)
        1.5
    """
    system, sheet = stage_system_of(model, "fit"), read_table(data)
    box, given = Box.checked(model, free), pairs("given", given or {})
    observe = pairs("observe", observe or [name for name in system.reported if matching(name, sheet.names)])
    if not observe:
        raise ValueError(
            f"No column has a state's name. Pair them, as in observe=dict({next(iter(model.state))}='Count')."
        )
    observed = scalar_names("observed name", observe, system.reported)
    compare = observed if compare is None else errors.names("name in compare", compare, observed)
    for name in scalar_names("given parameter", given, system.equations.params):
        if name in free:
            raise ValueError(f"{name} is both free and given by a column. Leave it out of one.")
    if errors.one_of("method", method, ("trajectory", "one_step")) == "one_step":
        _check_one_step(model, observed, free)
    step = None if step is None else errors.positive("step", step)

    census = read_census(sheet, time, observe, given, by, long)
    for name in observed:
        column = np.concatenate([series.columns[name] for series in census])
        if name in model.state:
            conform(model, name, column[~np.isnan(column)])
    legs, table = cut(system, census, compare, given, method, step, free)
    for name, rows in table.groupby("name"):
        check_on_scale(scale, f"The column {observe[name]!r}", rows.observed.to_numpy())
    rtol = errors.number("rtol", rtol, 1e-14, 1e-3)
    control = Control.of(0.0, np.inf, rtol, None, errors.whole("max_steps", max_steps), None)
    how = Integration(system, control, checked_solver(system, solver, backend))
    problem = Problem(
        model, box, table.observed.to_numpy(), scale, partial(legs.predict, how, defaults(model)), backend, rtol
    )

    def curves(fitted: Model, params: dict[str, Any]) -> pd.DataFrame | None:
        if system.whole_steps or method == "one_step":
            return None
        dense, rows = cut(system, [_densified(x, compare) for x in census], compare, given, method, step, free)
        point = {name: np.asarray(value)[None] for name, value in params.items()}
        predicted = dense.predict(how, defaults(fitted), Runner(backend), point, False, rtol)[0][0]
        return rows.drop(columns="observed").assign(predicted=predicted)

    return Fit(problem, optimise(problem, samples, starts, seed, progress), table, curves)


def _check_one_step(model: Model, observed: tuple[str, ...], free: Mapping[str, Any]) -> None:
    if unobserved := [name for name in model.state if name not in observed]:
        raise ValueError(
            f"one_step starts from each census, so it needs every state, but {', '.join(unobserved)} is not observed. "
            "Add it to observe (and leave it out of compare, if need be), or use method='trajectory'."
        )
    if states := [name for name in free if name in model.state]:
        raise ValueError(f"one_step takes {states[0]} from the data, so it cannot be free. Leave it out of free.")
