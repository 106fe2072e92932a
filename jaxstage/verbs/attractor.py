"""attractor: what each member does in the long run."""

from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..space import Space
from .long_run import add_attractor, attractor_variables, checked_search
from .request import Request
from .simulate import FEWEST_AGE_STEPS


@explaining_keywords
@announced
def attractor(
    model: Model,
    over: Space | None = None,
    *,
    t: float | None = None,
    max_steps: int = 500_000,
    rtol: float = 1e-8,
    solver: Any = "auto",
    resolution: int = 300,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the regime that each member reaches from its initial state, and what it is like.

    A member stops as soon as it is decided. One that is not within its budget is `unresolved`.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        t: The budget of time. By default only steps are limited.
        max_steps: The budget of steps, roughly.
        rtol: The error allowed in a step, as a share of each density.
        solver: "explicit" (Dopri8), "implicit" (the Rosenbrock method Rodas5P), or "auto", which hands a stiff member
            from the first to the second where it has got to. Also any adaptive diffrax solver, which runs on xla, or
            a `Stepper` of your own.
        resolution: The steps in a lifetime, for an age-structured model.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with the `regime`, a cycle's `period`, the largest
        `lyapunov` exponent, a `status`, and for each state `R_min`, `R_max`, `R_mean` and `R_persists`.

    Example:
        >>> fates = js.attractor(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2, 4]))
        >>> fates.regime.values.tolist()
        ['equilibrium', 'equilibrium', 'cycle']
        >>> fates.C_persists.values
        array([False,  True,  True])
    """
    request = Request("attractor", model, over, backend, store, client, progress)
    system = request.system
    budget = np.inf if t is None else errors.positive("The budget of time t", t)
    integration = checked_search(request, budget, max_steps, rtol, solver)
    resolution = errors.whole("resolution", resolution, FEWEST_AGE_STEPS)
    plan = request.plans.long_run(integration, resolution, request.examples())
    add_attractor(request)

    def compute(run: Runner, values: Batch) -> Batch:
        return attractor_variables(system, plan.compute(run, values))

    options = dict(t=None if t is None else budget, **integration.options, resolution=resolution)
    return request.run(compute, options, chunk_range=plan.chunk_range)
