"""One seed for each member, with no list of faces: the equilibrium at the initial state, or the one that it leads to.

Where it leads to a cycle or to chaos, the seed is the equilibrium of the states that persist there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...model.equations import split
from ...numerics.arrays import Array, Column, Indices, Vectors
from ...numerics.equilibria.face_roots import AttemptBudget, FaceRoots, face_roots
from ...numerics.trees import TINY
from ...status import OK
from .. import blocks
from ..ragged import concatenated, select
from .diagram_arrays import CurvePoints, Masks
from .diagram_problem import DiagramProblem
from .seeding import Seeding, floors_from, stations, two_way_seeds

# An initial state within this share of an equilibrium, as one typed to four digits is, stands for it, stable or not.
_AT_EQUILIBRIUM = 1e-3
# The member's own value of the parameter may lie on a bifurcation, or give no equilibrium. So many others are tried.
_SPARE_STATIONS = 3


class _Nearest(NamedTuple):
    """A row for each given state: the root that is nearest to it."""

    member: Indices
    z: CurvePoints
    present: Masks
    distance: Column  # relative, in the entry that is farthest off; infinite if there is no root


def initial_seeds(problem: DiagramProblem, run: Runner, values: Batch) -> Seeding:
    """Seed each member at its own value of the parameter, or if that is outside the span at the nearest station."""
    assert problem.long_run is not None
    system, spare = problem.residual.system, stations(problem.span)
    count = max(map(len, values.values()))
    own = values[problem.along].clip(spare.min(), spare.max())
    is_inside = (values[problem.along] > problem.span[0]) & (values[problem.along] < problem.span[1])

    waiting, status, found = np.arange(count), np.full(count, OK), []
    for parameter in (np.where(is_inside, values[problem.along], own), *spare[:_SPARE_STATIONS, None]):
        here = {**values, problem.along: parameter}
        initial = _flattened([here[name] for name in system.states], count)
        at_start = _nearest_roots(problem, run, here, waiting, initial[waiting])
        found.append(select(at_start, at_start.distance < _AT_EQUILIBRIUM))
        if not (waiting := np.setdiff1d(waiting, found[-1].member)).size:
            break
        members = {name: np.broadcast_to(x, (len(waiting), *x.shape[1:])) for name, x in take(here, waiting).items()}
        verdicts = problem.long_run(run, members)
        means = _flattened(verdicts.summaries.mean[: len(system.states)], len(waiting))
        status[waiting] = verdicts.status
        # A member that is undecided may yet be circling an equilibrium of the states that it began with.
        means = np.where(np.isfinite(means), means, initial[waiting])
        at_end = _nearest_roots(problem, run, here, waiting, means)
        found.append(select(at_end, at_end.distance < np.inf))
        if not (waiting := np.setdiff1d(waiting, found[-1].member)).size:
            break

    roots = concatenated(found)
    status[roots.member] = OK
    floors = floors_from(problem, roots.z[:, :-1], roots.member, count)
    return Seeding(two_way_seeds(roots.member, roots.z, roots.present), floors, status)


def _flattened(parts: Sequence[Array], count: int) -> Vectors:
    """The named states side by side, with a row for each member."""
    return np.hstack([np.broadcast_to(part, (count, *part.shape[1:])).reshape(count, -1) for part in parts])


def _nearest_roots(problem: DiagramProblem, run: Runner, values: Batch, member: Indices, y: Vectors) -> _Nearest:
    """Of the regular roots in which the same entries are present as in each member's row of `y`."""
    system = problem.residual.system
    present = (y != 0) | ~system.densities
    from_there = {**take(values, member), **dict(zip(system.states, split(y, system.states)))}
    kernel = Kernel(face_roots, (problem.residual,), blocks.of(system, blocks.ALL_ROOTS))
    no_guess = np.full((1, system.size), np.nan)
    roots: FaceRoots = run(kernel, from_there, present, AttemptBudget(if_homogeneous=0.0), no_guess)

    sizes = np.where(system.densities, y, np.abs(y).max(axis=1, keepdims=True))[:, None]
    distances = (np.abs(roots.y - y[:, None]) / (np.maximum(sizes, np.abs(roots.y)) + TINY)).max(axis=2)
    distances = np.where(roots.regular, distances, np.inf)
    nearest = np.arange(len(y)), distances.argmin(axis=1)
    parameter = np.broadcast_to(take(values[problem.along], member), len(y))
    return _Nearest(member, np.column_stack([roots.y[nearest], parameter]), present, distances[nearest])
