"""attractor: what each member does in the long run."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Runner, Variable
from ..model import Model
from ..model.base import require_autonomous
from ..numerics.ages.balance import AgeBalance
from ..numerics.equilibria.balance import Balance
from ..numerics.integrate.motion import Control
from ..searches import age_regimes
from ..searches.regimes import SUMMARIES, Regime, Rounds
from ..searches.structure import balance_of
from ..space import Space
from .request import Batch, Request, category


def _compute(balance: Balance, cells: int, control: Control, run: Runner, values: Batch) -> Batch:
    if isinstance(balance, AgeBalance):
        verdicts = age_regimes.decide(balance, cells, control, run, values)
    else:
        verdicts = Rounds(balance, control, run, values).play()
    results = dict(verdicts.results)
    for kind, parts in verdicts.summaries.items():
        results.update({f"{name}_{kind}": part for name, part in zip(verdicts.names, parts)})
    for name in balance.equations.states:
        results[f"{name}_persists"] = (results[f"{name}_max"] > 0) | (results[f"{name}_min"] < 0)
    return results


def attractor(
    model: Model,
    over: Space | None = None,
    *,
    t: float | None = None,
    max_steps: int = 500_000,
    rtol: float = 1e-8,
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
    require_autonomous(model, request.verb)
    budget = np.inf if t is None else errors.number("The budget of time t", t, 1e-300)
    steps, rtol = errors.whole("max_steps", max_steps), errors.number("rtol", rtol, 1e-13, 1e-5)
    cells = errors.whole("resolution", resolution, 4)
    request.add("regime", category(Regime, Regime.unresolved))
    for name in ("period", "lyapunov"):
        request.add(name, Variable({}))
    for kind in SUMMARIES:
        request.add_reported(f"{{}}_{kind}")
    request.add_reported("{}_persists", only=request.equations.states, dtype=np.bool_, fill=False)
    options = dict(t=None if t is None else budget, max_steps=steps, rtol=rtol, resolution=cells)
    balance = balance_of(request.equations, request.examples())
    control = Control.of(0.0, budget, rtol, None, steps, None)
    chunk_range = (1, 16) if isinstance(balance, AgeBalance) else (256, 16_384)
    return request.run(partial(_compute, balance, cells, control), options, chunk_range=chunk_range)
