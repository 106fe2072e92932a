"""attractor: what each member does in the long run."""

from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable
from ..model import Model
from ..numerics.integrate.control import Control
from ..numerics.integrate.summary import Summaries
from ..results.categories import Regime
from ..searches.integration import Integration
from ..space import Space
from .integration import checked_solver
from .request import Request, category
from .simulate import FEWEST_AGE_STEPS, summary_variables

# Cycles are solved ten times tighter, which must stay above rounding error. A looser tolerance blurs the detectors.
_RTOL_RANGE = (1e-13, 1e-5)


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
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with the `regime` (`js.labels` gives its words), a cycle's `period`, the largest
        `lyapunov` exponent, a `status`, and for each state `R_min`, `R_max`, `R_mean` and `R_persists`.

    Example:
        >>> fates = js.attractor(js.catalog.rosenzweig_macarthur, js.grid(K=[0.5, 2, 4]))
        >>> js.labels(fates.regime).values.tolist()
        ['equilibrium', 'equilibrium', 'cycle']
        >>> fates.C_persists.values
        array([False,  True,  True])
    """
    request = Request("attractor", model, over, backend, store, client, progress)
    system = request.system
    budget = np.inf if t is None else errors.positive("The budget of time t", t)
    max_steps, rtol = errors.whole("max_steps", max_steps), errors.number("rtol", rtol, *_RTOL_RANGE)
    resolution = errors.whole("resolution", resolution, FEWEST_AGE_STEPS)
    chosen = checked_solver(system, solver, backend)
    integration = Integration(system, Control.of(0.0, budget, rtol, None, max_steps, None), chosen)
    plan = system.long_run(integration, resolution, request.examples())

    request.add("regime", category(Regime, Regime.unresolved))
    for name in ("period", "lyapunov"):
        request.add(name, Variable({}))
    for kind in Summaries._fields:
        request.add_reported(f"{{}}_{kind}")
    request.add_reported("{}_persists", only=system.states, dtype=np.bool_, fill=False)

    def compute(run: Runner, values: Batch) -> Batch:
        verdicts = plan.compute(run, values)
        results = summary_variables(system.reported, verdicts.summaries)
        for name in system.states:
            results[f"{name}_persists"] = (results[f"{name}_max"] > 0) | (results[f"{name}_min"] < 0)
        decided = dict(regime=verdicts.regime, period=verdicts.period, lyapunov=verdicts.lyapunov)
        return {**results, **decided, "status": verdicts.status}

    options: dict[str, object] = dict(
        t=None if t is None else budget, max_steps=max_steps, rtol=rtol, resolution=resolution
    )
    if chosen.label != "auto":  # a store that records no solver was begun with this one
        options["solver"] = chosen.label
    return request.run(compute, options, chunk_range=plan.chunk_range)
