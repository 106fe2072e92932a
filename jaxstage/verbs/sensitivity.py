"""sensitivity: the derivatives of an equilibrium, or of a trajectory, with respect to parameters or initial values."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Kernel, Runner, Variable
from ..model import Model
from ..model.base import defaults, require_autonomous
from ..model.equations import entry_names
from ..numerics.equilibria import steady
from ..numerics.integrate import tangents
from ..searches.structure import balance_of, nudged, present_mask
from ..space import Space
from .equilibrium import add_stability, merged
from .integration import Integration, block_for, checked_times
from .request import Batch, Request


def _derivatives(results: Batch, slopes: Batch, causes: np.ndarray | None, axis: int) -> Batch:
    """`slopes` have `wrt` as their second axis, and get it as `axis`. With `causes` they become elasticities."""
    named = {}
    for name, slope in slopes.items():
        if causes is not None:
            change = slope * causes.reshape(causes.shape + (1,) * (slope.ndim - 2))
            slope = np.where(change == 0, 0, change / results[name][:, None])
        named[f"d_{name}"] = np.moveaxis(slope, 1, axis)
    return named


def _causes(wrt: tuple[str, ...], values: Batch) -> np.ndarray:
    count = max(map(len, values.values()))
    return np.hstack([np.broadcast_to(values[k], (count, *values[k].shape[1:])).reshape(count, -1) for k in wrt])


def _at_equilibrium(kernel: Kernel, present: np.ndarray, elasticity: bool, run: Runner, values: Batch) -> Batch:
    found = run(kernel, values, present[None])
    slopes = {name: np.moveaxis(x, -1, 1) for name, x in merged(found["slopes"]).items() if isinstance(x, np.ndarray)}
    causes = _causes(kernel.static[1], values) if elasticity else None
    return {**merged(found), **_derivatives(merged(found), slopes, causes, 1)}


def _on_trajectory(
    how: Integration, wrt: tuple[str, ...], times: np.ndarray, elasticity: bool, run: Runner, values: Batch
) -> Batch:
    (status,), rows = how.run(run, tangents.sensitivities, (wrt,), values, items=times)
    seen = {name: x if times.ndim else x[:, 0] for name, x in zip(how.equations.reported, rows[0])}
    slopes = {name: x.swapaxes(1, 2) if times.ndim else x[:, 0] for name, x in zip(seen, rows[1])}
    causes = _causes(wrt, values) if elasticity else None
    return {**seen, **_derivatives(seen, slopes, causes, 1 + times.ndim), "status": status}


def sensitivity(
    model: Model,
    over: Space | None = None,
    *,
    wrt: Iterable[str],
    absent: Iterable[str] = (),
    elasticity: bool = False,
    of: Iterable[str] | None = None,
    ages: Any = None,
    t: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str = "auto",
    max_steps: int = 500_000,
    max_dt: float | None = None,
    t0: float = 0,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """What `equilibrium` gives, with the derivatives `d_R`, `d_growth` and so on along the dimension `wrt`.

    `of` limits them to some names. `elasticity` gives d log(result) / d log(cause). With `t`, the derivatives are
    those of the trajectory, and the options of `simulate` apply.
    """
    request = Request("sensitivity", model, over, backend, store, client, progress)
    if t is not None and model.kind == "age_structured":
        raise ValueError("An age-structured model has sensitivities at its equilibrium only. Leave t out.")
    ages = request.sample_ages(ages)
    equations, wrt = request.equations, errors.names("name in wrt", wrt, defaults(model))
    if not wrt:
        raise ValueError("wrt is empty. Name at least one parameter, as in wrt='mu'.")
    examples = request.examples()
    balance = balance_of(equations, examples) if t is None else None
    choices = [*equations.reported, *(balance.measures if balance else ())]
    of = errors.names("name in of", choices if of is None else of, choices)
    own = [name for name in of if name in equations.reported]
    entries = np.array(entry_names({name: defaults(model)[name].shape for name in wrt}), object)
    along, present = request.add_coordinate("wrt", entries), present_mask(equations, absent)
    options = dict(wrt=wrt, of=of, elasticity=bool(elasticity), ages=ages, absent=equations.named(~present))
    if balance is None:
        if not present.all():
            raise ValueError(
                "absent applies to equilibria. For a trajectory, start those states at 0 with model.replace."
            )
        times = checked_times(model, t, t0)
        how = Integration.checked(request, rtol, atol, solver, max_steps, max_dt, t0, times.max())
        dims = request.add_coordinate("time", times) if times.ndim else {}
        request.add_reported(dims=dims)
        request.add_reported("d_{}", {**dims, **along}, only=own)
        compute = partial(_on_trajectory, how, wrt, times, elasticity)
        return request.run(compute, dict(options, t=times.tolist(), **how.options))

    require_autonomous(model, request.verb)
    for name in wrt if balance.redundant else ():
        if not balance_of(equations, {**examples, name: nudged(examples[name])}).redundant:
            raise ValueError(
                f"{model.name} conserves a total only at this value of {name}, so the equilibrium jumps when {name} "
                "changes and has no derivative. Leave it out of wrt, or give it another value."
            )
    request.add_reported()
    add_stability(request, balance)
    request.add_reported("d_{}", along, only=own)
    of_stability = tuple(name for name in of if name not in own)
    for name in of_stability:
        request.add(f"d_{name}", Variable(along))
    kernel = Kernel(steady.sensitivity, (balance, wrt, of_stability), block_for(balance, 1024))
    return request.run(partial(_at_equilibrium, kernel, present, elasticity), options)
