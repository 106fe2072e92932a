"""continuation: every branch of non-negative equilibria along one parameter, and its bifurcation points."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Kernel, Runner, Variable, take
from ..model import Model
from ..model.base import conform
from ..numerics.branches import arclength as branches
from ..numerics.equilibria.residual import Residual
from ..results.categories import Kind
from ..searches import blocks
from ..searches.all_equilibria import all_equilibria
from ..searches.diagram import Branch, Diagram, Seed
from ..space import Space
from ..status import MAX_STEPS, NOT_FOUND, OK, TOO_MANY
from .request import Request, category, flag, without_padding

_SEED_SHARES = np.array([0.5137, 0.2593, 0.7621, 0.1213, 0.3847, 0.6389, 0.8831, 0.0117, 0.9887])  # none is round
_POINTS_A_BRANCH = 4


def _stack(items: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.array(parts), *items)


@dataclass(frozen=True)
class Plan:
    residual: Residual
    faces: np.ndarray
    along: str
    label: str
    span: tuple[float, float]
    max_branches: int
    max_steps: int
    samples: int

    def _kernel(self, function: Any) -> Kernel:
        return Kernel(function, (self.residual, self.along), self.residual.system.block(blocks.BRANCH))

    def _seeded(self, run: Runner, values: Batch) -> list[Diagram]:
        count, (low, high) = max(map(len, values.values())), self.span
        places = low + (high - low) * _SEED_SHARES
        if low > 0 and high > 30 * low:
            places = np.append(places, low * (high / low) ** _SEED_SHARES)
        repeated = {**take(values, np.arange(count).repeat(len(places))), self.along: np.tile(places, count)}
        status, rows = all_equilibria(self.residual, self.faces, run, repeated)
        ys, found = (x.reshape(count, len(places), *x.shape[1:]) for x in (rows.y, rows.found))
        diagrams, forward = [], np.eye(self.residual.system.size + 1)[-1]
        for states, kept, codes in zip(ys, found, status.reshape(count, -1)):
            zs = np.column_stack([states[kept], places[np.nonzero(kept)[0]]])
            noise = np.where(self.residual.system.densities, 0, 1e-12 * np.abs(zs[:, :-1]).max(initial=1e-8))
            sizes = [column[column > least] for column, least in zip(np.abs(zs.T[:-1]), noise)]
            usual = np.median(np.concatenate(sizes)) if any(map(len, sizes)) else 1.0
            floor = 0.1 * np.array([np.median(size) if len(size) else usual for size in sizes])
            seeds = [Seed(z, forward, (z[:-1] != 0) | ~self.residual.system.densities) for z in zs]
            seeds.sort(key=lambda seed: seed.present.sum())
            code = codes[0] if codes.all() else OK
            diagrams.append(Diagram(branches.Frame(low, high, floor), self.residual.system.growth_law, seeds, code))
        return diagrams

    def _follow(self, run: Runner, values: Batch, chosen: list[tuple[int, Diagram, Seed]]) -> None:
        """Trace one seed of each chosen member, both ways, and examine the points found."""
        who = np.array([member for member, _, _ in chosen])
        starts = [
            (s.present, diagram.frame, s.z, s.direction * (1 if s.one_way else way), s.offset)
            for _, diagram, s in chosen
            for way in (1, -1)
        ]
        states, rows = run(
            self._kernel(branches.trace), take(values, who.repeat(2)), *_stack(starts), items=np.arange(self.max_steps)
        )
        lengths, located = rows["found"].sum(1), []
        for i, (member, diagram, seed) in enumerate(chosen):
            ahead, behind = 2 * i, 2 * i + 1
            back = 0 if seed.one_way or states[ahead] == branches.CLOSED else lengths[behind]
            if states[ahead] == branches.RUNNING or (back and states[behind] == branches.RUNNING):
                diagram.status = MAX_STEPS
            lane = np.repeat([behind, ahead], [back, lengths[ahead]])
            step = np.append(np.arange(back)[::-1], np.arange(lengths[ahead]))
            if len(step) > 2:
                diagram.branches.append(Branch(seed.present, jax.tree.map(lambda x, at=(lane, step): x[at], rows)))
                changes = np.argwhere(diagram.branches[-1].rows["changed"])
                located += [(member, diagram, row, bool(block)) for row, block in changes]
        if located:
            places = [(d.branches[-1].present, d.branches[-1].rows["z"][row], block) for _, d, row, block in located]
            crossings = run(
                self._kernel(branches.critical), take(values, np.array([x[0] for x in located])), *_stack(places)
            )
            for i, (_, diagram, row, block) in enumerate(located):
                diagram.examine(row, block, {name: x[i] for name, x in crossings.items()})

    def compute(self, variables: dict[str, Variable], run: Runner, values: Batch) -> Batch:
        diagrams = self._seeded(run, values)
        for _ in range(3 * self.max_branches):
            seeds = [(i, d, d.next_seed()) for i, d in enumerate(diagrams) if d.status == OK]
            if not (chosen := [(i, diagram, seed) for i, diagram, seed in seeds if seed is not None]):
                break
            self._follow(run, values, chosen)
        results = {name: np.full((len(diagrams), *v.shape), v.fill, v.dtype) for name, v in variables.items()}
        for i, diagram in enumerate(diagrams):
            self._report(diagram, {name: array[i, ...] for name, array in results.items()})
        return results

    def _report(self, diagram: Diagram, out: Batch) -> None:
        points, names = sorted(diagram.points, key=lambda point: point.z[-1]), self.residual.system.reported
        crowded = len(diagram.branches) > self.max_branches or len(points) > len(out["at"]) or diagram.next_seed()
        out["status"][...] = diagram.status or (TOO_MANY if crowded else OK if diagram.branches else NOT_FOUND)
        if out["status"]:
            return
        out["branch_count"][...], out["point_count"][...] = len(diagram.branches), len(points)
        for number, (_, rows) in enumerate(diagram.branches):
            special, length = np.flatnonzero(rows["changed"].any(1))[: self.samples - 2], len(rows["z"])
            kept = np.union1d(np.linspace(0, length - 1, self.samples - len(special)).round().astype(int), special)
            columns = {
                self.label: rows["z"][:, -1].clip(*self.span),
                "growth": rows["growth"],
                **dict(zip(names, rows["seen"])),
            }
            for name, column in {**columns, "stable": (rows["growth"] < 0) & ~rows["changed"].any(1)}.items():
                out[name][number, : len(kept)] = column[kept]
        for i, point in enumerate(points):
            out["kind"][i], out["at"][i] = point.kind, point.z[-1].clip(*self.span)
            out["frequency"][i], out["on_branch"][i] = point.frequency, point.branch
            for name, column in zip(names, diagram.branches[point.branch].rows["seen"]):
                out[f"{name}_at"][i] = column[point.row]


def continuation(
    model: Model,
    over: Space | None = None,
    *,
    along: str,
    span: tuple[float, float],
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
        max_branches: The room for one member's branches. By default, one for each set of states that can be present
            alone, and four more.
        max_steps: The most steps along each half of a branch.
        samples: The most points that are kept of one branch.
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        A Dataset over the space, with a `status`, `branch_count` and `point_count`. Along `branch` and `step` it has
        the parameter, each state, `growth` and `stable`. Along `point` it has each bifurcation's `kind`, the
        parameter's value `at` which it happens, the states there (`R_at`), its `frequency`, and `on_branch`.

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
    residual, masks = request.system.residual(examples), request.system.faces(examples)
    room = len(masks) + 4 if max_branches is None else errors.whole("max_branches", max_branches)
    options = dict(
        max_branches=room, max_steps=errors.whole("max_steps", max_steps), samples=errors.whole("samples", samples, 10)
    )
    plan = Plan(residual, masks, along, f"{along}_initial" if along in model.state else along, span, **options)

    curves = {**request.add_coordinate("branch", np.arange(room)), **request.add_coordinate("step", np.arange(samples))}
    points = request.add_coordinate("point", np.arange(_POINTS_A_BRANCH * room))
    request.add("kind", category(Kind, Kind.none, points))
    for name in ("at", "frequency"):
        request.add(name, Variable(points))
    request.add("on_branch", Variable(points, np.int32, -1))
    request.add_reported("{}_at", points)
    for name in (plan.label, "growth"):
        request.add(name, Variable(curves))
    request.add("stable", flag(curves))
    request.add_reported(dims=curves)
    for name in ("branch_count", "point_count"):
        request.add(name, Variable({}, np.int32, 0))
    return request.run(
        partial(plan.compute, request.variables),
        dict(along=along, span=span, **options),
        chunk_range=(16, 128),
        trim=partial(without_padding, branch="branch_count", point="point_count"),
    )
