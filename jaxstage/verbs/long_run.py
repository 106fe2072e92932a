"""What the verbs that work on attractors share: the search's options, and the variables that describe an attractor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable
from ..model import Model
from ..model.equations import split
from ..model.recent import remember
from ..numerics.equilibria.residual import Residual, Steady
from ..numerics.integrate.control import Control
from ..numerics.summaries.extremes import Summaries
from ..results.categories import Regime
from ..searches.integration import Integration
from ..searches.plans.for_stages import ATTRACTOR_CHUNKS, StagePlans
from ..searches.regimes import Verdicts
from ..searches.regimes.visits import Attractors
from ..status import NOT_FOUND
from ..systems.kinds import in_time, plans_of
from .request import Request, category
from .simulate import summary_variables
from .solver_options import checked_solver

# Cycles are solved ten times tighter, which must stay above rounding error. A looser tolerance blurs the detectors.
_RTOL_RANGE = (1e-13, 1e-5)


def checked_search(request: Request, budget: float, max_steps: int, rtol: float, solver: Any) -> Integration:
    """How members are followed to their attractors. `budget` is that of time."""
    max_steps, rtol = errors.whole("max_steps", max_steps), errors.number("rtol", rtol, *_RTOL_RANGE)
    chosen = checked_solver(request.plans, solver, request.backend)
    options = dict(max_steps=max_steps, rtol=rtol, solver=chosen.label)
    return Integration(Control.of(0.0, budget, rtol, None, max_steps, None), chosen, options)


def add_attractor(request: Request) -> None:
    remember(request.model)  # for an orbit diagram
    request.add("regime", category(Regime, Regime.unresolved))
    for name in ("period", "lyapunov"):
        request.add(name, Variable({}))
    for kind in Summaries._fields:
        request.add_reported(f"{{}}_{kind}")
    request.add_reported("{}_persists", only=request.system.states, dtype=np.bool_, fill=False)


def attractor_variables(system: Steady, verdicts: Verdicts) -> Batch:
    results = summary_variables(system.reported, verdicts.summaries)
    for name in system.states:
        results[f"{name}_persists"] = (results[f"{name}_max"] > 0) | (results[f"{name}_min"] < 0)
    decided = dict(regime=verdicts.regime, period=verdicts.period, lyapunov=verdicts.lyapunov)
    return {**results, **decided, "status": verdicts.status}


def is_on_attractor(on: object) -> bool:
    return bool(errors.one_of("value of on", on, ("equilibrium", "attractor")) == "attractor")


def plans_on_attractor(model: Model, verb: str) -> StagePlans:
    """The model's plans, if tangents can be carried round its attractors."""
    return in_time(
        plans_of(model, "attractor"),
        f"{verb} with on='attractor' does not apply to {model.name}, a model of the kind {model.kind!r}. "
        "Leave out on, and see with attractor where the population is at its equilibrium.",
    )


def on_attractors(
    plans: StagePlans, how: Integration, examples: Batch, present: np.ndarray, ask: Callable[[Attractors, Batch], Batch]
) -> Callable[[Runner, Batch], Batch]:
    """Finds the attractors, with only the entries in the mask `present`, and gives `ask(visit, values)`."""
    masks = dict(zip(plans.system.states, split(present, plans.system.states)))

    def without_the_absent(values: Batch) -> Batch:
        return {**values, **{name: values[name] * mask for name, mask in masks.items() if not mask.all()}}

    def of_alike(residual: Residual[Any], run: Runner, values: Batch) -> Batch:
        verdicts = plans.regimes(how, residual, run, values)
        verdicts.status[(verdicts.point.peak[:, ~present] > 0).any(1)] = NOT_FOUND  # the others gave rise to them
        verdicts.point.live[:, ~present] = False
        return ask(Attractors(residual, how, verdicts, run, values), values)

    residuals = plans.residuals(without_the_absent(examples), how)
    return lambda run, values: residuals.each_with_its_own(of_alike, run, without_the_absent(values))


def run_on_attractors(
    request: Request,
    integration: Integration,
    present: np.ndarray,
    ask: Callable[[Attractors, Batch, Batch], Batch],
    options: dict[str, object],
) -> xr.Dataset:
    """Scan for what `attractor` gives, and add `ask(visit, results, values)` to it."""
    system = request.system

    def with_attractor(visit: Attractors, values: Batch) -> Batch:
        results = attractor_variables(system, visit.verdicts)
        return {**results, **ask(visit, results, values)}

    compute = on_attractors(in_time(request.plans), integration, request.examples(), present, with_attractor)
    return request.run(compute, dict(options, on="attractor", **integration.options), chunk_range=ATTRACTOR_CHUNKS)
