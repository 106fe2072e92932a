"""invasion: how fast a rare invader grows among residents at their equilibrium, or on their attractor."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Batch, Variable
from ..keywords import explaining_keywords
from ..model import Model
from ..searches.integration import Integration
from ..searches.regimes.invaders import invaders_growth
from ..searches.regimes.visits import Visit
from ..space import Space
from .equilibrium import as_variables
from .long_run import add_attractor, checked_search, is_on_attractor, run_on_attractors, system_on_attractor
from .request import Request


def _on_attractor(
    request: Request, integration: Integration, invader: Iterable[str], absent: Iterable[str]
) -> xr.Dataset:
    system = request.system
    named = system.invasion(invader, absent, request.examples()).options  # which checks that it can be rare
    rare = ~system.flow.present(invader)
    entries = tuple(np.flatnonzero(rare).tolist())
    add_attractor(request)
    request.add("growth", Variable({}))
    request.add("growth_error", Variable({}))

    def ask(visit: Visit, results: Batch, values: Batch) -> Batch:
        growth = invaders_growth(entries, visit)
        return dict(growth=growth.rate, growth_error=growth.error, status=growth.status)

    return run_on_attractors(request, integration, system.flow.present(absent) & ~rare, ask, dict(named))


def _listed(names: Iterable[str]) -> Iterable[str]:
    """So that they can be read twice."""
    return tuple(names) if isinstance(names, Iterator) else names


@explaining_keywords
def invasion(
    model: Model,
    over: Space | None = None,
    *,
    invader: Iterable[str] | None = None,
    absent: Iterable[str] = (),
    on: str = "equilibrium",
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
        on: "equilibrium", stable or not, or the "attractor" that the residents reach from their initial state. The
            next three apply only with that.
        rtol: The error allowed in a step, as a share of each density.
        solver: "explicit", "implicit", "auto" or another solver, as for `attractor`.
        max_steps: The budget of steps, roughly. An average over chaos or a torus takes two fifths as many again.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with the invader's `growth`, the residents' equilibrium and a `status`. Where
        `residents_stable` is false the residents move away from that equilibrium, perhaps to cycle round it, so
        `growth` does not decide the invasion: use `on="attractor"`. An age-structured model gives `R0` instead.

        On the attractor: what `attractor` gives for the residents, and `growth`. That is the Floquet exponent on a
        cycle, and a time average in chaos or on a torus, where `growth_error` is its standard error. It is NaN where
        the `regime` is `unbounded` or `unresolved`.

    Example:
        Predators can invade once the prey's carrying capacity is over 1.

        >>> rare = js.invasion(js.catalog.rosenzweig_macarthur, js.grid(K=[0.25, 3]), invader="C")
        >>> rare.growth.values.round(6)
        array([-0.15 ,  0.125])
    """
    if is_on_attractor(on):
        system = system_on_attractor(model, "invasion")
        request = Request("invasion", model, over, backend, store, client, progress, system=system)
        integration = checked_search(request, np.inf, max_steps, rtol, solver)
        return _on_attractor(request, integration, _listed(invader or ()), _listed(absent))

    request = Request("invasion", model, over, backend, store, client, progress)
    request.add_reported()
    request.add("growth", Variable({}))
    plan = request.system.invasion(invader or (), absent, request.examples())
    for name, variable in plan.variables.items():
        request.add(name, variable)
    return request.run(lambda run, values: as_variables(plan.compute(run, values)), plan.options)
