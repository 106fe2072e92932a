"""invasion: how fast a rare invader grows among residents at their equilibrium."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..engine import Kernel, Runner, Variable
from ..model import Model
from ..model.base import require_autonomous
from ..numerics.ages import balance as ages
from ..numerics.equilibria import steady
from ..searches.structure import balance_of, inflows, present_mask
from ..space import Space
from .equilibrium import merged
from .integration import block_for
from .request import Batch, Request, flag


def _compute(kernel: Kernel, masks: tuple[np.ndarray, ...], run: Runner, values: Batch) -> Batch:
    return merged(run(kernel, values, *(mask[None] for mask in masks)))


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
    require_autonomous(model, request.verb)
    equations, examples = request.equations, request.examples()
    request.add_reported()
    request.add("growth", Variable({}))
    if model.kind == "age_structured":
        if invader or absent:
            raise ValueError("An age-structured population invades an empty habitat. Leave out invader and absent.")
        request.add("R0", Variable({}))
        return request.run(partial(_compute, Kernel(ages.invasion, (ages.AgeBalance(equations),), 16), ()), {})
    rare = ~present_mask(equations, invader or (), "invader")
    if not rare.any():
        raise ValueError(f"Name the invader's states, as in invader=({list(equations.states)[-1]!r},).")
    present = present_mask(equations, absent) & ~rare
    balance = balance_of(equations, examples)
    filled = inflows(balance, examples, present)
    if filled.any(1).all():
        raise ValueError(
            f"The other states give rise to {', '.join(equations.named(filled.any(0)))}, which so cannot be rare. "
            "List every stage of the invader in invader=."
        )
    request.add("residents_stable", flag())
    kernel = Kernel(steady.invasion, (balance,), block_for(balance, 1024))
    options = dict(invader=equations.named(rare), absent=equations.named(~present & ~rare))
    return request.run(partial(_compute, kernel, (present, rare)), options)
