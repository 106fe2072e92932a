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
    """The `regime` that each member reaches from its initial state, and what it is like.

    The result holds the `period` of a cycle, the largest `lyapunov` exponent, and each state's `_min`, `_max`,
    `_mean` and `_persists`. A member stops once it is decided; one that is not within the time `t` or about
    `max_steps` steps is `unresolved`. `resolution` is that of an age-structured simulation.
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
