"""continuation: every branch of non-negative equilibria or cycles along one parameter, and its bifurcation points."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable, take
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..model.base import conform, undriven
from ..numerics.integrate.control import Control
from ..numerics.summaries.extremes import Summaries
from ..results.categories import Ending, Kind
from ..searches import structure
from ..searches.diagrams import DiagramProblem, Diagrams, find_diagrams
from ..searches.diagrams.sampling import Samples
from ..searches.diagrams.seeding import stations
from ..searches.integration import Integration
from ..searches.probing import member_count
from ..searches.ragged import ranks, select
from ..searches.residuals import Residuals
from ..space import Space
from ..systems.kinds import in_time, offers_flow
from .request import Request, category, flag
from .simulate import FEWEST_AGE_STEPS, summary_variables
from .solver_options import checked_solver

# By default there is room for a branch on each face, and for so many more.
_SPARE_BRANCHES = 4
# Where the faces are not listed, there is room for so many branches for each entry of the state. The first branch
# meets about one for each, and each species then comes and goes along the span once or twice.
_CONNECTED_BRANCHES_AN_ENTRY = 4
# The further room where cycles are followed: for three cycles, each with its doublings.
_CYCLE_BRANCHES = 12
# A search for an attractor that is only to give a seed has `attractor`'s own tolerance, and a budget of steps that
# decides all but the slowest approaches. Aperiodic motion spends it all.
_SEEDING = Control.of(0.0, np.inf, rtol=1e-8, atol=None, max_steps=50_000, max_dt=None)
# The room for points, for each branch that there is room for.
_POINTS_A_BRANCH = 4
# A member takes a millisecond or more, and its result is large, so chunks are small.
_CHUNKS = (16, 128)
# Each step along branches of cycles has a fixed cost in Python, which about this many members outweigh.
_CHUNKS_WITH_CYCLES = (64, 128)


def _compute(
    problem: DiagramProblem,
    residuals: Residuals,
    label: str,
    variables: dict[str, Variable],
    run: Runner,
    values: Batch,
) -> Batch:
    """Each member has the structure that it has within the span, whatever its own value of the parameter."""
    results = {name: np.full((member_count(values), *v.shape), v.fill, v.dtype) for name, v in variables.items()}
    for residual, members in residuals.groups(values, along={problem.along: stations(problem.span)}):
        own = replace(problem, residual=residual)
        _write(own, label, results, members, find_diagrams(own, run, take(values, members)))
    return results


def _write(problem: DiagramProblem, label: str, results: Batch, members: np.ndarray, diagrams: Diagrams) -> None:
    """Those members' diagrams, under the result's names. `label` is the one for the parameter along a branch."""
    status, samples, points, cycles, has_all_cycles = diagrams
    system = problem.residual.system
    count, names = len(status), system.reported

    def write(place: tuple[np.ndarray, ...], columns: Mapping[str, Any]) -> None:
        for name, column in columns.items():
            results[name][members[place[0]], *place[1:]] = column

    def write_samples(samples: Samples, others: Mapping[str, Any]) -> None:
        columns = {label: samples.parameter, "growth": samples.growth, "stable": samples.stable}
        write(
            (samples.member, samples.branch, samples.step), {**columns, **dict(zip(names, samples.reported)), **others}
        )
        results["branch_count"][members] += np.bincount(samples.member[samples.step == 0], minlength=count)

    results["status"][members] = status
    if problem.has_cycles:
        results["complete"][members] = has_all_cycles
    if samples is not None:
        at_rest = Summaries(samples.reported, samples.reported, samples.reported)
        write_samples(samples, summary_variables(names, at_rest) if _adds_summaries(problem) else {})
    if cycles is not None:
        write_samples(
            cycles.samples, dict(summary_variables(system.equations.reported, cycles.summaries), period=cycles.period)
        )
        write((cycles.ends.member, cycles.ends.branch), dict(ending=cycles.ends.endings))
    if points is not None:
        points = select(points, np.argsort(points.parameter, kind="stable"))
        columns = dict(kind=points.kind, at=points.parameter, frequency=points.frequency, on_branch=points.branch)
        if problem.has_normal_forms:
            columns.update(supercritical=points.supercritical, lyapunov_coefficient=points.lyapunov_coefficient)
        if problem.has_cycles:
            columns.update(period_at=points.period)
        columns.update(zip((f"{name}_at" for name in names), map(np.asarray, points.reported)))
        write((points.member, ranks(points.member)), columns)
        results["point_count"][members] = np.bincount(points.member, minlength=count)


def _adds_summaries(problem: DiagramProblem) -> bool:
    """Unless the system reports them in any case, as that of a model with a period does."""
    system = problem.residual.system
    return problem.has_cycles and len(system.reported) == len(system.equations.reported)


def _declare(request: Request, problem: DiagramProblem, label: str) -> None:
    """The result's variables."""
    branches = request.add_coordinate("branch", np.arange(problem.max_branches))
    curves = {**branches, **request.add_coordinate("step", np.arange(problem.samples))}
    points = request.add_coordinate("point", np.arange(problem.max_points))
    request.add("kind", category(Kind, Kind.none, points))
    for name in ("at", "frequency"):
        request.add(name, Variable(points))
    request.add("on_branch", Variable(points, np.int32, -1))
    if problem.has_normal_forms:
        request.add("supercritical", flag(points))
        request.add("lyapunov_coefficient", Variable(points))
    request.add_reported("{}_at", points)
    for name in (label, "growth"):
        request.add(name, Variable(curves))
    request.add("stable", flag(curves))
    request.add_reported(dims=curves)
    for name in ("branch_count", "point_count"):
        request.add(name, Variable({}, np.int32, 0))
    if problem.has_cycles:
        request.add("period_at", Variable(points))
        request.add("period", Variable(curves))
        for kind in Summaries._fields if _adds_summaries(problem) else ():
            request.add_reported(f"{{}}_{kind}", curves)
        ends = request.add_coordinate("end", np.arange(2))
        request.add("ending", category(Ending, Ending.none, {**branches, **ends}))
        request.add("complete", flag())


def _warn_of_missing_cycles(result: xr.Dataset) -> None:
    if count := int(((result.status == "ok") & ~result.complete).sum()):
        errors.warn(
            f"In {count:,} of {result.status.size:,} members some cycles could not be followed, so `complete` is "
            "false. Their other values stand. `ending` says where a branch was cut short; if none "
            "was, a cycle was not isolated or there was no room for it, and a larger max_branches may help."
        )


@explaining_keywords
@announced
def continuation(
    model: Model,
    over: Space | None = None,
    *,
    along: str,
    span: tuple[float, float],
    cycles: bool = False,
    doublings: int = 3,
    branches: str = "all",
    max_branches: int | None = None,
    max_steps: int = 1_000,
    samples: int = 200,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Follow every non-negative equilibrium along one parameter, and locate its bifurcations.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        along: The name of the parameter to follow.
        span: Its range, as `(low, high)`.
        cycles: Whether to follow cycles too, stable or not: from each Hopf point and flip, and from those that the
            initial state leads to.
        doublings: The most times that a branch of cycles is followed to one of twice its period.
        branches: "all", or "connected" for a community with too many sets of species to list. That follows the branch
            to which the initial state leads, those that it meets, and from there on those that a stable stretch meets.
        max_branches: The room for one member's branches. By default, one for each set of states that can be present
            alone, and four more. With "connected", four for each state, and four more. `cycles` adds twelve.
        max_steps: The most steps along each half of a branch.
        samples: The most points that are kept of one branch.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with a `status`, `branch_count` and `point_count`. Along `branch` and `step` it has
        the parameter, each state, `growth` and `stable`. Along `point` it has each bifurcation's `kind`, the
        parameter's value `at` which it happens, the states there (`R_at`), its `frequency`, and `on_branch`. At a
        Hopf, flip or torus point, `supercritical` says that the oscillation grows gently from nothing, as it does if
        the `lyapunov_coefficient` is negative. An age-structured model has neither of these two.

        With `cycles`, their branches and points are among the others. A branch then has a `period`, which is NaN for
        equilibria, and `R_min`, `R_max` and `R_mean`; `R` is one state on the cycle. A point has `period_at`. `ending`
        says how each `end` of a branch of cycles came about, and `complete` that none was cut short or left out.

    Example:
        Predators invade at K = 1, and cycles begin at K = 3.

        >>> diagram = js.continuation(js.catalog.rosenzweig_macarthur, along="K", span=(0.5, 5))
        >>> diagram["kind"].values.tolist(), diagram["at"].values.round(6)
        (['branch', 'hopf'], array([1., 3.]))
    """
    model = undriven(model, [along])
    request = Request("continuation", model, over, backend, store, client, progress)
    span = errors.interval("The bounds of span", span)
    if conform(model, along, np.array(span)).ndim > 1:
        raise ValueError(f"{along} is an array, but along must be a single number. Scale it by a new parameter.")
    if along in request.space.names:
        raise ValueError(f"{along} is both varied by over and followed along. Leave it out of over.")
    if not isinstance(cycles, bool | np.bool_):
        raise TypeError(f"cycles must be True or False, not {cycles!r}.")
    system, examples = request.system, {**request.examples(), along: np.linspace(*span, 8)}
    is_connected = errors.one_of("choice of branches", branches, ("all", "connected")) == "connected"
    plans, timing = request.plans, None
    if is_connected:
        in_time(plans, f"{model.name} is one population, so all its branches can be listed. Leave branches out.")
    if cycles:
        refusal = f"The cycles of {model.name} cannot be continued, as it has ages. Use attractor over a grid."
        timing = in_time(plans, refusal).timing

    residuals = plans.residuals(examples)
    faces = None if is_connected else structure.faces(residuals.usual.system, examples)
    room = _SPARE_BRANCHES + (_CONNECTED_BRANCHES_AN_ENTRY * system.size if faces is None else len(faces))
    room += _CYCLE_BRANCHES if cycles else 0
    room = room if max_branches is None else errors.whole("max_branches", max_branches)
    integration = Integration(_SEEDING, checked_solver(plans, "auto", backend))
    problem = DiagramProblem(
        residual=residuals.usual,
        faces=faces,
        along=along,
        span=span,
        max_branches=room,
        max_points=_POINTS_A_BRANCH * room,
        max_steps=errors.whole("max_steps", max_steps),
        samples=errors.whole("samples", samples, 10),
        has_normal_forms=offers_flow(plans),
        integration=integration,
        long_run=plans.long_run(integration, FEWEST_AGE_STEPS, examples).compute if is_connected or cycles else None,
        timing=timing,
        doublings=errors.whole("doublings", doublings, 0),
    )
    label = f"{along}_initial" if along in model.state else along
    _declare(request, problem, label)

    options = dict(along=along, span=span, max_branches=room, max_steps=problem.max_steps, samples=problem.samples)
    options.update(branches=branches, cycles=bool(cycles), doublings=problem.doublings)
    result = request.run(
        partial(_compute, problem, residuals, label, request.variables),
        options,
        chunk_range=_CHUNKS_WITH_CYCLES if cycles else _CHUNKS,
    )
    if cycles:
        _warn_of_missing_cycles(result)
    return result
