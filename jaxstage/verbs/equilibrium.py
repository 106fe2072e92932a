"""equilibrium: one steady state of each member, and its stability."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Kernel, Runner, Variable
from ..model import Model
from ..model.base import require_autonomous
from ..numerics.equilibria import steady
from ..numerics.equilibria.balance import Balance
from ..searches.structure import balance_of, present_mask
from ..space import Space
from .integration import block_for
from .request import Batch, Request, flag


def add_stability(request: Request, balance: Balance, dims: dict[str, int] | None = None) -> None:
    request.add("stable", flag(dims))
    for name in balance.measures:
        request.add(name, Variable(dims or {}))


def merged(results: dict[str, Any]) -> Batch:
    return {**results, **results["own"]}


def _compute(kernel: Kernel, present: np.ndarray, run: Runner, values: Batch) -> Batch:
    return merged(run(kernel, values, present[None]))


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
    require_autonomous(model, request.verb)
    present, ages = present_mask(request.equations, absent), request.sample_ages(ages)
    balance = balance_of(request.equations, request.examples())
    request.add_reported()
    add_stability(request, balance)
    kernel = Kernel(steady.equilibrium, (balance,), block_for(balance, 1024))
    return request.run(partial(_compute, kernel, present), dict(absent=request.equations.named(~present), ages=ages))
