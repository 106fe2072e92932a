"""simulate: where each member is at given times, and its extremes and means on the way."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, room
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..numerics.summaries.extremes import Summaries
from ..searches.plans import Simulation
from ..space import Space
from .request import Request, as_batch
from .solver_options import checked_integration, checked_times

FEWEST_AGE_STEPS = 4  # a birth pulse is interpolated between cohorts, and needs some on either side


def summary_variables(names: Iterable[str], summaries: Summaries) -> Batch:
    """As `R_min` and so on."""
    return {
        f"{name}_{kind}": np.asarray(part)
        for kind, parts in summaries._asdict().items()
        for name, part in zip(names, parts)
    }


@explaining_keywords
@announced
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
    """Follow each member from its initial state.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        t: One time, or increasing times, which give the dimension `time`. A map's are whole numbers.
        rtol: The error allowed in a step, as a share of each density, however small that is.
        atol: An absolute error allowed besides. Give it only if a density is mere rounding error.
        solver: "explicit" (Dopri8), "implicit" (the Rosenbrock method Rodas5P), or "auto", which hands a stiff member
            from the first to the second where it has got to. Also any adaptive diffrax solver, which runs on xla, or
            a `Stepper` of your own.
        max_steps: The most steps for one member of an ODE.
        max_dt: The longest step, for a pulse so brief that a step could pass over it.
        t0: The time of the initial state.
        summary: Any of "min", "max" and "mean", taken up to the last `t` without keeping the trajectory.
        transient: The time at which summaries begin. By default `t0`.
        resolution: The steps in a lifetime with which an age-structured model starts. They are doubled until its error
            is under 0.1%, or under `rtol` if that is more. A lower resolution than the default asks for less.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with each state and derived quantity, any summaries as `R_min` and so on, and
        a `status`. A member that fails has NaN values.

    Example:
        Without predators, the prey grow to their carrying capacity.

        >>> prey_alone = js.catalog.rosenzweig_macarthur.replace(C=0)
        >>> js.simulate(prey_alone, js.grid(K=[2, 5]), t=50).R.values.round(6)
        array([2., 5.])
    """
    request = Request("simulate", model, over, backend, store, client, progress)
    system = request.system
    times = checked_times(system, model.name, t, t0)
    kinds = errors.names("summary", summary or (), Summaries._fields)
    transient = float(checked_times(system, model.name, transient or t0, t0, "transient"))
    if (kinds or transient > t0) and transient >= times.max():
        raise ValueError(f"The transient ({transient:g}) leaves no time to summarise. Shorten it, or raise t.")
    integration = checked_integration(
        request.plans,
        backend,
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_steps=max_steps,
        max_dt=max_dt,
        t0=t0,
        end=times.max(),
    )
    resolution = errors.whole("resolution", resolution, FEWEST_AGE_STEPS)

    request.add_reported(dims=request.add_coordinate("time", times) if times.ndim else None)
    for kind in kinds:
        request.add_reported(f"{{}}_{kind}")
    room.check_result(request.space.size, request.variables, store)  # before each time is listed
    plan = request.plans.simulation(Simulation(integration, times, transient, bool(kinds), resolution))

    def compute(run: Runner, values: Batch) -> Batch:
        outcome, rows = plan.compute(run, values)
        summaries = {} if outcome.summaries is None else summary_variables(system.reported, outcome.summaries)
        reported = {name: row if times.ndim else row[:, 0] for name, row in zip(system.reported, rows)}
        return as_batch({**summaries, **reported, "status": outcome.status})

    options = dict(t=times.tolist(), summary=kinds, transient=transient, **plan.options)
    return request.run(compute, options, chunk_range=plan.chunk_range)
