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
    """An equilibrium at which the `absent` states are zero and every other density is positive.

    It needs no first guess, and finds unstable equilibria too; where there is none the status is `not_found`.
    `growth` and `frequency` describe the whole model's leading eigenvalue, and `stable` is `growth < 0`.
    An age-structured model also gives its largest `real_root`, and its `density` at any `ages`.
    """
    request = Request("equilibrium", model, over, backend, store, client, progress)
    present, ages = request.system.present(absent), request.sample_ages(ages)
    system = request.system
    request.add_reported()
    add_stability(request)
    kernel = Kernel(steady.equilibrium, (system.residual(request.examples()),), system.block(blocks.ONE_ROOT))
    options = dict(absent=system.equations.named(~present), ages=ages)
    return request.run(lambda run, values: as_variables(run(kernel, values, present[None])), options)
