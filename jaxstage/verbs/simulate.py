"""simulate: where each member is at given times, and its extremes and means on the way."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner
from ..model import Model
from ..numerics.integrate.summary import Summaries
from ..space import Space
from ..systems.protocol import Simulation
from .integration import checked_integration, checked_times
from .request import Request

FEWEST_AGE_STEPS = 4  # a birth pulse is interpolated between cohorts, and needs some on either side


def summary_variables(names: Iterable[str], summaries: Summaries) -> Batch:
    """As `R_min` and so on."""
    return {
        f"{name}_{kind}": np.asarray(part)
        for kind, parts in summaries._asdict().items()
        for name, part in zip(names, parts)
    }


def simulate(
    model: Model,
    over: Space | None = None,
    *,
    t: Any,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: Any = "auto",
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
    system = request.system
    times = checked_times(system, model.name, t, t0)
    kinds = errors.names("summary", summary or (), Summaries._fields)
    transient = float(checked_times(system, model.name, transient or t0, t0, "transient"))
    if (kinds or transient > t0) and transient >= times.max():
        raise ValueError(f"The transient ({transient:g}) leaves no time to summarise. Shorten it, or raise t.")
    integration = checked_integration(
        system, backend, rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, max_dt=max_dt, t0=t0, end=times.max()
    )
    resolution = errors.whole("resolution", resolution, FEWEST_AGE_STEPS)
    plan = system.simulation(Simulation(integration, times, transient, bool(kinds), resolution))

    request.add_reported(dims=request.add_coordinate("time", times) if times.ndim else None)
    for kind in kinds:
        request.add_reported(f"{{}}_{kind}")

    def compute(run: Runner, values: Batch) -> Batch:
        outcome, rows = plan.compute(run, values)
        summaries = {} if outcome.summaries is None else summary_variables(system.reported, outcome.summaries)
        reported = {name: row if times.ndim else row[:, 0] for name, row in zip(system.reported, rows)}
        return {**summaries, **reported, "status": outcome.status}

    options = dict(t=times.tolist(), summary=kinds, transient=transient, **plan.options)
    return request.run(compute, options, chunk_range=plan.chunk_range)
