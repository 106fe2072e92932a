"""sensitivity: the derivatives of an equilibrium, an attractor or a trajectory, with respect to a model's values."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Kernel, Runner, Variable, room
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..model.base import defaults
from ..model.entries import Entry
from ..model.equations import entry_names
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..numerics.summaries.extremes import Summaries
from ..numerics.summaries.slopes import Question
from ..numerics.trajectories.sensitivities import sensitivities
from ..searches import blocks
from ..searches.integration import Integration
from ..searches.one_equilibrium import is_doubtful
from ..searches.plans import Plans
from ..searches.regimes.responses import differentiate
from ..searches.regimes.visits import Attractors
from ..searches.structure import nudged
from ..searches.totals import redundant_entries
from ..space import Space
from ..status import OK, SINGULAR
from ..systems.kinds import plans_of
from .driven import as_varied, entries_in_wrt
from .equilibrium import add_stability, as_variables
from .long_run import add_attractor, checked_search, is_on_attractor, plans_on_attractor, run_on_attractors
from .request import Request, as_batch, flag
from .solver_options import checked_integration, checked_times

# These are logarithms already: growth = ln λ. So p·d(growth)/dp is the elasticity of λ.
_EXPONENTS = ("growth", "real_root")


class _Question(NamedTuple):
    """What is to be differentiated, and by what."""

    wrt: tuple[Entry, ...]
    own: tuple[str, ...]  # of what the model reports
    measures: tuple[str, ...]  # of stability, or a cycle's period
    elasticity: bool
    dims: dict[str, int]  # the dimension wrt
    options: dict[str, object]

    def variables(self, results: Batch, slopes: Batch, values: Batch, axis: int) -> Batch:
        """`slopes` have `wrt` as their second axis, and get it as `axis`."""
        if self.elasticity:
            causes = _causes(self.wrt, values)
            levels = {**results, **{name: np.ones(1) for name in self.measures if name in _EXPONENTS}}
            slopes = {name: _elasticities(levels[name], slope, causes) for name, slope in slopes.items()}
        return {f"d_{name}": np.moveaxis(slope, 1, axis) for name, slope in slopes.items()}


def _in_each_row(entry: Entry) -> tuple[slice | int, ...]:
    """Its index in an array that has a row for each member."""
    return slice(None), *entry.at


def _causes(wrt: tuple[Entry, ...], values: Batch) -> np.ndarray:
    """By member and entry of `wrt`."""
    count = max(map(len, values.values()))
    parts = [values[entry.name][_in_each_row(entry)] for entry in wrt]
    return np.hstack([np.broadcast_to(x, (count, *x.shape[1:])).reshape(count, -1) for x in parts])


def _elasticities(result: np.ndarray, slopes: np.ndarray, causes: np.ndarray) -> np.ndarray:
    change = slopes * causes.reshape(causes.shape + (1,) * (slopes.ndim - 2))
    return np.where(change == 0, 0, change / result[:, None])


def _checked_causes(model: Model, wrt: Iterable[str]) -> tuple[Entry, ...]:
    entries = entries_in_wrt(model, wrt)
    if not entries:
        raise ValueError("wrt is empty. Name at least one parameter, as in wrt='mu'.")
    return tuple(entry for entry in entries if not (entry.at and Entry(entry.name) in entries))


def _moved(values: Batch, entry: Entry) -> Batch:
    moved, index = values[entry.name].copy(), _in_each_row(entry)
    moved[index] = nudged(moved[index])
    return {**values, entry.name: moved}


def _unless_a_total_is_lost(
    status: np.ndarray, residual: Residual, wrt: tuple[Entry, ...], values: Batch
) -> np.ndarray:
    """For members that conserve more than the usual totals. If a cause ends that, the answer jumps as it changes."""
    for entry in wrt:
        kept = redundant_entries(residual.system, _moved(values, entry)).sum(1)
        status = np.where((status == OK) & (kept < len(residual.redundant)), SINGULAR, status)
    return status


def _check_totals_stay_conserved(request: Request, wrt: tuple[Entry, ...]) -> None:
    plans, examples = request.plans, request.examples()
    for entry in wrt if plans.residuals(examples).usual.redundant else ():
        if not plans.residuals(_moved(examples, entry)).usual.redundant:
            raise ValueError(
                f"{request.model.name} conserves a total only at this value of {entry}, so the equilibrium jumps when "
                f"{entry} changes and has no derivative. Leave it out of wrt, or give it another value."
            )


def _at_equilibrium(request: Request, question: _Question, present: np.ndarray) -> xr.Dataset:
    system = request.system
    residuals = request.plans.residuals(request.examples())
    if residuals.usual.redundant:
        _check_totals_stay_conserved(request, question.wrt)
    request.add_reported()
    add_stability(request)
    request.add_reported("d_{}", question.dims, only=question.own)
    for name in question.measures:
        request.add(f"d_{name}", Variable(question.dims))

    def of_alike(residual: Residual, run: Runner, values: Batch) -> tuple[steady.Equilibrium, steady.Derivatives]:
        kernel = Kernel(
            steady.sensitivity, (residual, question.wrt, question.measures), blocks.of(system, blocks.ONE_ROOT)
        )
        found, derivatives = run(kernel, values, present[None])
        if residual.redundant and residual.redundant != residuals.usual.redundant:
            found = found._replace(status=_unless_a_total_is_lost(found.status, residual, question.wrt, values))
        return found, derivatives

    def compute(run: Runner, values: Batch) -> Batch:
        found, derivatives = residuals.usual_first(of_alike, lambda results: is_doubtful(results[0]), run, values)
        results = as_variables(found)
        slopes = {
            name: np.moveaxis(np.asarray(x), -1, 1)
            for name, x in {**derivatives.measures, **derivatives.reported}.items()
        }
        return {**results, **question.variables(results, as_batch(slopes), values, axis=1)}

    return request.run(compute, question.options)


def _on_attractor(request: Request, question: _Question, integration: Integration, present: np.ndarray) -> xr.Dataset:
    _check_totals_stay_conserved(request, question.wrt)
    add_attractor(request)
    request.add("isolated", flag())
    for kind in ("mean", "min", "max"):
        request.add_reported(f"d_{{}}_{kind}", question.dims, only=question.own)
    for name in question.measures:
        request.add(f"d_{name}", Variable(question.dims))

    def ask(visit: Attractors, results: Batch, values: Batch) -> Batch:
        response = differentiate(Question(question.own, question.wrt), question.dims["wrt"], visit)
        slopes = dict(period=response.period)
        for kind, parts in zip(Summaries._fields, response.summaries):
            slopes.update({f"{name}_{kind}": x for name, x in zip(question.own, parts)})
        variables = question.variables(results, as_batch(slopes), values, axis=1)
        status = np.asarray(response.status)
        if visit.residual.redundant:
            status = _unless_a_total_is_lost(status, visit.residual, question.wrt, values)
        return dict(variables, isolated=visit.verdicts.is_isolated, status=status)

    return run_on_attractors(request, integration, present, ask, question.options)


def _on_trajectory(
    request: Request, question: _Question, integration: Integration, times: np.ndarray, store: object
) -> xr.Dataset:
    names = request.system.reported
    dims = request.add_coordinate("time", times) if times.ndim else {}
    request.add_reported(dims=dims)
    request.add_reported("d_{}", {**dims, **question.dims}, only=question.own)
    room.check_result(request.space.size, request.variables, store)  # before each time is listed

    def compute(run: Runner, values: Batch) -> Batch:
        outcome, rows = integration.follow(
            run, sensitivities, (request.system, (question.wrt,)), values, items=np.atleast_1d(times)
        )
        results = {name: x if times.ndim else x[:, 0] for name, x in zip(names, rows.values)}
        slopes = {name: x.swapaxes(1, 2) if times.ndim else x[:, 0] for name, x in zip(names, rows.derivatives)}
        return {**results, **question.variables(results, slopes, values, axis=1 + times.ndim), "status": outcome.status}

    return request.run(compute, dict(question.options, t=times.tolist(), **integration.options))


@explaining_keywords
@announced
def sensitivity(
    model: Model,
    over: Space | None = None,
    *,
    wrt: Iterable[str],
    on: str = "equilibrium",
    absent: Iterable[str] = (),
    elasticity: bool = False,
    of: Iterable[str] | None = None,
    ages: Any = None,
    t: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int = 500_000,
    max_dt: float | None = None,
    t0: float = 0,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Differentiate each member's equilibrium or attractor exactly, or with `t` its trajectory.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        wrt: The names of the parameters or initial values to differentiate by, or of single entries, as "a[0]".
        on: "equilibrium", stable or not, or the "attractor" that the member reaches from its initial state. That is
            found as `attractor` finds it, with `rtol`, `solver` and `max_steps`.
        absent: The states that are held at zero in the equilibrium, or on the attractor.
        elasticity: Whether to give d log(result) / d log(cause). For `growth` and `real_root` it is
            d growth / d log(cause), which for a map is the elasticity of λ.
        of: The names of the results to differentiate. By default all, with `growth` and `frequency`, or on the
            attractor with `period`.
        ages: The ages at which to report an age-structured model's `density`.
        t: One time or several, at which to differentiate the trajectory. The next six apply to it.
        rtol: The error allowed in a step, as a share of each density.
        atol: An absolute error allowed besides.
        solver: "explicit" (Dopri8), "implicit" (the Rosenbrock method Rodas5P), or "auto", which hands a stiff member
            from the first to the second where it has got to. Also any adaptive diffrax solver, which runs on xla, or
            a `Stepper` of your own.
        max_steps: The most steps for one member of an ODE.
        max_dt: The longest step.
        t0: The time of the initial state.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        What `equilibrium` gives, or with `t` what `simulate` does, and the derivatives `d_R`, `d_growth` and so on
        along the dimension `wrt`.

        On the attractor: what `attractor` gives, and `d_R_mean`, `d_R_min`, `d_R_max` and `d_period`. They are NaN
        unless it is an equilibrium, or a cycle that is `isolated`, as one of a neutral family is not.

    Example:
        The predators' death rate sets the prey's density, and the carrying capacity does not.

        >>> slopes = js.sensitivity(js.catalog.rosenzweig_macarthur, wrt=("m", "K"), of="R")
        >>> np.allclose(slopes.d_R, [8, 0])
        True

        Where they cycle, more deaths give more predators on average.

        >>> cycling = js.catalog.rosenzweig_macarthur.replace(K=5)
        >>> js.sensitivity(cycling, wrt="m", on="attractor", of="C").d_C_mean.values.round(5)
        array([2.27419])
    """
    model = as_varied(model, over)
    if on_attractor := is_on_attractor(on):
        given = dict(t=t, atol=atol, max_dt=max_dt, t0=t0 or None)
        for name in (name for name, value in given.items() if value is not None):
            raise ValueError(f"{name} applies to a trajectory, and not with on='attractor'. Leave out one of the two.")
        plans: Plans = plans_on_attractor(model, "sensitivity")
    else:
        plans = plans_of(model, "sensitivity" if t is None else "sensitivity with t")
    request = Request("sensitivity", model, over, backend, store, client, progress, plans=plans)
    ages = request.sample_ages(ages)
    system = request.system
    causes = _checked_causes(model, wrt)
    measures = ("period",) if on_attractor else system.measures if t is None else ()
    choices = [*system.reported, *measures]
    of = errors.names("name in of", choices if of is None else of, choices)
    labels = entry_names({str(entry): () if entry.at else defaults(model)[entry.name].shape for entry in causes})
    present = system.equations.present(absent)
    options = dict(wrt=tuple(map(str, causes)), of=of, elasticity=bool(elasticity), ages=ages)
    question = _Question(
        wrt=causes,
        own=tuple(name for name in of if name in system.reported),
        measures=tuple(name for name in of if name not in system.reported),
        elasticity=bool(elasticity),
        dims=request.add_coordinate("wrt", np.array(labels, object)),
        options=dict(options, absent=system.equations.named(~present)),
    )
    if on_attractor:
        return _on_attractor(request, question, checked_search(request, np.inf, max_steps, rtol, solver), present)
    if t is None:
        return _at_equilibrium(request, question, present)

    if not present.all():
        raise ValueError("absent applies to equilibria. For a trajectory, start those states at 0 with model.replace.")
    times = checked_times(system, model.name, t, t0)
    integration = checked_integration(
        plans, backend, rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, max_dt=max_dt, t0=t0, end=times.max()
    )
    return _on_trajectory(request, question, integration, times, store)
