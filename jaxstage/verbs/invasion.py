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
    """The `growth` of the `invader` (all its states) when rare, and the equilibrium of the residents it meets.

    The residents are all other states but the `absent`. If they cycle, `residents_stable` is false, and growth at
    their equilibrium does not decide the invasion. An age-structured model takes no invader, and also gives `R0`.
    """
    request = Request("invasion", model, over, backend, store, client, progress)
    request.add_reported()
    request.add("growth", Variable({}))
    plan = request.system.invasion(invader or (), absent, request.examples())
    for name, variable in plan.variables.items():
        request.add(name, variable)
    return request.run(lambda run, values: as_variables(plan.compute(run, values)), plan.options)
