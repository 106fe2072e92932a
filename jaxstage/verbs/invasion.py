"""invasion: how fast a rare invader grows among residents at their equilibrium."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from ..engine import Variable
from ..model import Model
from ..space import Space
from .equilibrium import as_variables
from .request import Request


def invasion(
    model: Model,
    over: Space | None = None,
    *,
    invader: Iterable[str] | None = None,
    absent: Iterable[str] = (),
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find how fast a rare invader grows among residents at their equilibrium.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        invader: The names of all the invader's states. An age-structured model takes none: it invades an empty habitat.
        absent: The states that are held at zero. All the others are residents.
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with the invader's `growth`, the residents' equilibrium and a `status`. Where
        `residents_stable` is false the residents are never there, and `growth` does not decide the invasion.
        An age-structured model gives `R0` in its place.

    Example:
        Predators can invade once the prey's carrying capacity is over 1.

        >>> rare = js.invasion(js.catalog.rosenzweig_macarthur, js.grid(K=[0.25, 3]), invader="C")
        >>> rare.growth.values.round(6)
        array([-0.15 ,  0.125])
    """
    request = Request("invasion", model, over, backend, store, client, progress)
    request.add_reported()
    request.add("growth", Variable({}))
    plan = request.system.invasion(invader or (), absent, request.examples())
    for name, variable in plan.variables.items():
        request.add(name, variable)
    return request.run(lambda run, values: as_variables(plan.compute(run, values)), plan.options)
