"""simulate: where each member is at given times, and its extremes and means on the way."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Kernel, Runner
from ..model import Model
from ..numerics.ages import cohorts
from ..numerics.integrate.trajectory import trajectory
from ..searches.regimes import SUMMARIES
from ..space import Space
from .integration import ALONG_CHARACTERISTICS, Integration, checked_times
from .request import Batch, Request


def _stages(how: Integration, times: np.ndarray, transient: float | None, run: Runner, values: Batch) -> Any:
    return how.run(run, trajectory, (transient is not None,), values, transient or 0.0, items=times)


def _ages(kernel: Kernel, times: np.ndarray, transient: float, run: Runner, values: Batch) -> Any:
    return run(kernel, values, transient, times.max(), items=np.atleast_1d(times))


def _compute(follow: Any, names: Iterable[str], times: np.ndarray, run: Runner, values: Batch) -> Batch:
    (status, summaries), rows = follow(run, values)
    results = {name: row if times.ndim else row[:, 0] for name, row in zip(names, rows)}
    for kind, parts in summaries.items():
        results = {f"{name}_{kind}": part for name, part in zip(names, parts)} | results
    return {**results, "status": status}


def simulate(
    model: Model,
    over: Space | None = None,
    *,
    t: Any,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str = "auto",
    max_steps: int = 500_000,
    max_dt: float | None = None,
    t0: float = 0,
    summary: Iterable[str] = (),
    transient: float = 0,
    resolution: int = 300,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Follow each member from its initial state at `t0`.

    A number for `t` gives the state then, and an array gives a `time` dimension. `summary` adds any of "min", "max"
    and "mean" over the time from `transient` to the last `t`, as `R_min` and so on, without keeping the trajectory.
    Each step's error is at most `rtol` of each density, however small, plus `atol` if that is given.
    `solver` is "explicit", "implicit", or "auto", which redoes only the stiff members with the implicit one.
    An age-structured model has no error control: it takes `resolution` steps in a lifetime, to second order.
    """
    request = Request("simulate", model, over, backend, store, client, progress)
    times = checked_times(model, t, t0)
    kinds = errors.names("summary", summary or (), SUMMARIES)
    transient = float(checked_times(model, transient or t0, t0, "transient"))
    if (kinds or transient > t0) and transient >= times.max():
        raise ValueError(f"The transient ({transient:g}) leaves no time to summarise. Shorten it, or raise t.")
    how = Integration.checked(request, rtol, atol, solver, max_steps, max_dt, t0, times.max())
    request.add_reported(dims=request.add_coordinate("time", times) if times.ndim else None)
    for kind in kinds:
        request.add_reported(f"{{}}_{kind}")
    options, names = dict(t=times.tolist(), summary=kinds, transient=transient), request.equations.reported
    if model.kind == "age_structured":
        cells = errors.whole("resolution", resolution, 4)
        kernel = Kernel(cohorts.trajectory, (request.equations, cells), 1, ALONG_CHARACTERISTICS)
        follow = partial(_ages, kernel, times - t0, transient - t0)
        return request.run(
            partial(_compute, follow, names, times), dict(options, t0=t0, resolution=cells), chunk_range=(1, 64)
        )
    follow = partial(_stages, how, times, transient if kinds else None)
    return request.run(partial(_compute, follow, names, times), options | how.options)
