"""equilibrium: one steady state of each member, and its stability."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from ..engine import Batch, Kernel, Variable
from ..model import Model
from ..numerics.equilibria import steady
from ..searches import blocks
from ..space import Space
from .request import Request, flag


def add_stability(request: Request, dims: dict[str, int] | None = None) -> None:
    request.add("stable", flag(dims))
    for name in request.system.measures:
        request.add(name, Variable(dims or {}))


def as_variables(found: steady.Equilibrium) -> Batch:
    return {**found.measures, **found.reported, "status": found.status}


def equilibrium(
    model: Model,
    over: Space | None = None,
    *,
    absent: Iterable[str] = (),
    ages: Any = None,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find an equilibrium at which the `absent` states are zero and every other density is positive.

    It needs no first guess, and finds unstable equilibria too.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        absent: The names of the states that are held at zero.
        ages: The ages at which to report an age-structured model's `density`.
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with each state and derived quantity and a `status`, which is `not_found` where
        there is no such equilibrium. `growth` and `frequency` describe the whole model's leading eigenvalue, and
        `stable` is `growth < 0`. An age-structured model also gives its largest `real_root`.

    Example:
        Enrichment feeds the predators, and then upsets the balance.

        >>> steady = js.equilibrium(js.catalog.rosenzweig_macarthur, js.grid(K=[2, 4]))
        >>> steady.C.values.round(6), steady.stable.values
        (array([1. , 1.5]), array([ True, False]))
    """
    request = Request("equilibrium", model, over, backend, store, client, progress)
    present, ages = request.system.present(absent), request.sample_ages(ages)
    system = request.system
    request.add_reported()
    add_stability(request)
    kernel = Kernel(steady.equilibrium, (system.residual(request.examples()),), system.block(blocks.ONE_ROOT))
    options = dict(absent=system.equations.named(~present), ages=ages)
    return request.run(lambda run, values: as_variables(run(kernel, values, present[None])), options)
