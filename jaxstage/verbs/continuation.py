"""continuation: every branch of non-negative equilibria along one parameter, and its bifurcation points."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable
from ..model import Model
from ..model.base import conform
from ..numerics.integrate.control import Control
from ..results.categories import Kind
from ..searches.diagrams import Problem, find_diagrams
from ..searches.integration import Integration
from ..space import Space
from ..systems.stages import StageSystem
from .integration import checked_solver
from .request import Request, category, flag, without_padding
from .simulate import FEWEST_AGE_STEPS

# By default there is room for a branch on each face, and for so many more.
_SPARE_BRANCHES = 4
# Where the faces are not listed, there is room for so many branches for each entry of the state. The first branch
# meets about one for each, and each species then comes and goes along the span once or twice.
_CONNECTED_BRANCHES_AN_ENTRY = 4
# A search for an attractor that is only to give a seed has `attractor`'s own tolerance, and a budget of steps that
# decides all but the slowest approaches. Aperiodic motion spends it all.
_SEEDING = Control.of(0.0, np.inf, rtol=1e-8, atol=None, max_steps=50_000, max_dt=None)
# The room for points, for each branch that there is room for.
_POINTS_A_BRANCH = 4
# A member takes a millisecond or more, and its result is large, so chunks are small.
_CHUNKS = (16, 128)


def _compute(problem: Problem, label: str, variables: dict[str, Variable], run: Runner, values: Batch) -> Batch:
    """The diagrams under the result's names. `label` is the one for the parameter along a branch."""
    status, samples, points = find_diagrams(problem, run, values)
    count, names = len(status), problem.residual.system.reported
    results = {name: np.full((count, *v.shape), v.fill, v.dtype) for name, v in variables.items()}
    results["status"] = status
    if samples is not None:
        columns = {label: samples.parameter, "growth": samples.growth, "stable": samples.stable}
        columns.update(zip(names, samples.reported))
        for name, column in columns.items():
            results[name][samples.member, samples.branch, samples.step] = column
        results["branch_count"] = np.bincount(samples.member[samples.step == 0], minlength=count)
    if points is not None:
        columns = dict(kind=points.kind, at=points.parameter, frequency=points.frequency, on_branch=points.branch)
        columns.update(zip((f"{name}_at" for name in names), points.reported))
        if problem.has_normal_forms:
            coefficient = points.lyapunov_coefficient
            columns.update(lyapunov_coefficient=coefficient, supercritical=coefficient < 0)
        for name, column in columns.items():
            results[name][points.member, points.number] = column
        results["point_count"] = np.bincount(points.member, minlength=count)
    return results


def continuation(
    model: Model,
    over: Space | None = None,
    *,
    along: str,
    span: tuple[float, float],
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
        branches: "all", or "connected" for a community with too many sets of species to list. That follows the branch
            to which the initial state leads, those that it meets, and from there on those that a stable stretch meets.
        max_branches: The room for one member's branches. By default, one for each set of states that can be present
            alone, and four more. With "connected", four for each state, and four more.
        max_steps: The most steps along each half of a branch.
        samples: The most points that are kept of one branch.
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with a `status`, `branch_count` and `point_count`. Along `branch` and `step` it has
        the parameter, each state, `growth` and `stable`. Along `point` it has each bifurcation's `kind`, the
        parameter's value `at` which it happens, the states there (`R_at`), its `frequency`, and `on_branch`. At a
        Hopf, flip or torus point, `supercritical` says that the oscillation grows gently from nothing, as it does if
        the `lyapunov_coefficient` is negative. An age-structured model has neither of these two.

    Example:
        Predators invade at K = 1, and cycles begin at K = 3.

        >>> diagram = js.continuation(js.catalog.rosenzweig_macarthur, along="K", span=(0.5, 5))
        >>> js.labels(diagram["kind"]).values.tolist(), diagram["at"].values.round(6)
        (['branch', 'hopf'], array([1., 3.]))
    """
    request = Request("continuation", model, over, backend, store, client, progress)
    span = errors.interval("The bounds of span", span)
    if conform(model, along, np.array(span)).ndim > 1:
        raise ValueError(f"{along} is an array, but along must be a single number. Scale it by a new parameter.")
    if along in request.space.names:
        raise ValueError(f"{along} is both varied by over and followed along. Leave it out of over.")
    examples = {**request.examples(), along: np.linspace(*span, 8)}
    system = request.system
    has_stages = isinstance(system, StageSystem)
    is_connected = errors.one_of("choice of branches", branches, ("all", "connected")) == "connected"
    if is_connected and not has_stages:
        raise ValueError(f"{model.name} is one population, so all its branches can be listed. Leave branches out.")
    faces = None if is_connected else system.faces(examples)
    usual_room = _SPARE_BRANCHES + (_CONNECTED_BRANCHES_AN_ENTRY * system.size if faces is None else len(faces))
    room = usual_room if max_branches is None else errors.whole("max_branches", max_branches)
    options = dict(
        max_branches=room, max_steps=errors.whole("max_steps", max_steps), samples=errors.whole("samples", samples, 10)
    )
    integration = Integration(system, _SEEDING, checked_solver(system, "auto", backend))
    problem = Problem(
        system.residual(examples),
        faces,
        along,
        span,
        max_points=_POINTS_A_BRANCH * room,
        has_normal_forms=has_stages,
        long_run=system.long_run(integration, FEWEST_AGE_STEPS, examples).compute if is_connected else None,
        **options,
    )
    label = f"{along}_initial" if along in model.state else along

    curves = {**request.add_coordinate("branch", np.arange(room)), **request.add_coordinate("step", np.arange(samples))}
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
    # A store that records no choice of branches was begun with all.
    chosen = dict(branches=branches) if is_connected else {}
    return request.run(
        partial(_compute, problem, label, request.variables),
        dict(along=along, span=span, **options, **chosen),
        chunk_range=_CHUNKS,
        trim=partial(without_padding, branch="branch_count", point="point_count"),
    )
