"""invasion: how fast a rare invader grows among residents at their equilibrium, or on their attractor."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..model.base import mathematics
from ..searches.integration import Integration
from ..searches.regimes.invaders import invaders_growth
from ..searches.regimes.visits import Attractors
from ..space import Space
from ..systems.kinds import in_time
from .driven import as_varied
from .equilibrium import as_variables
from .long_run import add_attractor, checked_search, plans_on_attractor, run_on_attractors
from .request import Request
from .residents import Residents


def _on_attractor(
    request: Request, integration: Integration, invader: Iterable[str], absent: Iterable[str]
) -> xr.Dataset:
    system = request.system
    named = request.plans.invasion(invader, absent, request.examples()).options  # which checks that it can be rare
    rare = ~system.equations.present(invader)
    entries = tuple(np.flatnonzero(rare).tolist())
    add_attractor(request)
    request.add("growth", Variable({}))
    request.add("growth_error", Variable({}))

    def ask(visit: Attractors, results: Batch, values: Batch) -> Batch:
        growth = invaders_growth(entries, visit)
        return dict(growth=growth.rate, growth_error=growth.error, status=growth.status)

    return run_on_attractors(request, integration, system.equations.present(absent) & ~rare, ask, dict(named))


def _listed(names: Iterable[str]) -> Iterable[str]:
    """So that they can be read twice."""
    return tuple(names) if isinstance(names, Iterator) else names


@explaining_keywords
@announced
def invasion(
    model: Model,
    over: Space | None = None,
    *,
    invader: Iterable[str] | None = None,
    absent: Iterable[str] = (),
    on: str = "auto",
    rtol: float = 1e-8,
    solver: Any = "auto",
    max_steps: int = 500_000,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find how fast a rare invader grows among residents at their equilibrium, or in whatever regime they reach.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        invader: The names of all the invader's states. An age-structured model takes none: it invades an empty habitat.
        absent: The states that are held at zero. All the others are residents.
        on: The residents' "equilibrium", stable or not; the "attractor" that they reach from their initial state; or
            "auto", which is the first where it is stable and the second elsewhere. Of a line of equilibria, each takes
            the one that the initial state leads to. The next three apply where the residents are followed in time.
        rtol: The error allowed in a step, as a share of each density.
        solver: "explicit", "implicit", "auto" or another solver, as for `attractor`.
        max_steps: The budget of steps, roughly. An average over chaos or a torus takes two fifths as many again.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with the invader's `growth`, the residents' equilibrium and a `status`. Where
        `residents_stable` is false the residents move away from that equilibrium, and by default `growth` is that on
        their attractor: the Floquet exponent on a cycle, and a time average in chaos or on a torus, where
        `growth_error` is its standard error. An age-structured model gives `growth` and `R0`.

        With `on="attractor"`, and by default if the model has events but no period: what `attractor` gives for the
        residents, `growth` and `growth_error`. They are NaN where the `regime` is `unbounded` or `unresolved`.

    Example:
        Predators can invade once the prey's carrying capacity is over 1.

        >>> rare = js.invasion(js.catalog.rosenzweig_macarthur, js.grid(K=[0.25, 3]), invader="C")
        >>> rare.growth.values.round(6)
        array([-0.15 ,  0.125])
    """
    model = as_varied(model, over)
    on = errors.one_of("value of on", on, ("auto", "equilibrium", "attractor"))
    invader, absent = _listed(invader or ()), _listed(absent)
    if on == "attractor" or (on == "auto" and mathematics(model).events and model.period is None):
        plans = plans_on_attractor(model, "invasion")
        request = Request("invasion", model, over, backend, store, client, progress, plans=plans)
        return _on_attractor(request, checked_search(request, np.inf, max_steps, rtol, solver), invader, absent)

    request = Request("invasion", model, over, backend, store, client, progress)
    request.add_reported()
    request.add("growth", Variable({}))
    examples = request.examples()
    plan = request.plans.invasion(invader, absent, examples)
    for name, variable in plan.variables.items():
        request.add(name, variable)
    if "residents_stable" not in plan.variables:  # the habitat is empty
        return request.run(lambda run, values: as_variables(plan.compute(run, values)), plan.options)

    integration = checked_search(request, np.inf, max_steps, rtol, solver)
    rare = ~request.system.equations.present(invader)
    residents = Residents(
        in_time(request.plans), integration, examples, request.system.equations.present(absent) & ~rare, rare
    )
    if on == "auto":
        request.add("growth_error", Variable({}))

    def compute(run: Runner, values: Batch) -> Batch:
        return residents.settled(as_variables(plan.compute(run, values)), run, values, anywhere=on == "auto")

    return request.run(compute, dict(plan.options, on=on, **integration.options))
