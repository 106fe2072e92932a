"""The first seeds of each diagram: the equilibria on every face, at several *stations* across the span.

A branch needs only one seed, and most cross many stations. So a face is first *surveyed*: each station makes every
attempt, but most are cut short. If a root then hints at others, as a second one or a saddle does, that member's face is
searched again with none cut short. A branch that meets no other must reach an end of the span, unless it is a loop. So
the two outermost stations also follow curves from their roots, to those that attempts do not find.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...engine import Batch, Runner, take
from ...numerics.arrays import Indices, Vectors
from ...numerics.branches.arclength import Seed
from ...numerics.equilibria.face_roots import OPENING, AttemptBudget, attempts_a_face
from ...status import NOT_FINITE, OK, SINGULAR
from .. import structure
from ..probing import member_count
from ..ragged import concatenated, medians, ranks, select
from ..root_search import Roots, RootSearch, listed
from .diagram_arrays import CurvePoints, Masks
from .diagram_problem import NO_PARENT, DiagramProblem, Seeds

# The stations, as shares of the span: about every eighth, from the middle outwards. None is round, so that none falls
# on a simple model's bifurcation.
_STATION_SHARES = np.array([0.5137, 0.2593, 0.7621, 0.1213, 0.3847, 0.6389, 0.8831, 0.0117, 0.9887])
# A positive span whose ends differ by more than this factor has stations on a log scale too, since its lowest decade
# would otherwise have at most two.
_WIDE_SPAN = 30
# A station may have this many roots for each of `max_branches`, as where a branch is an S.
_CROSSINGS_A_BRANCH = 3
# An entry's floor is this share of its median size, so that steps resolve its usual range and soon reach zero.
_FLOOR_SHARE = 0.1
# A signed entry under this share of the member's largest is zero but for rounding error, and tells nothing of its size.
# If all are zero, the second number stands for the largest.
_ROUNDING, _LEAST_LARGEST = 1e-12, 1e-8


class Seeding(NamedTuple):
    seeds: Seeds
    floors: Vectors  # for each member's `Frame`
    status: Indices  # of each member


def stations(span: tuple[float, float]) -> Float[np.ndarray, " stations"]:
    """The values of the parameter at which equilibria are sought as seeds."""
    low, high = span
    even = low + (high - low) * _STATION_SHARES
    if low > 0 and high > _WIDE_SPAN * low:
        return np.append(even, low * (high / low) ** _STATION_SHARES)
    return even


def first_seeds(problem: DiagramProblem, run: Runner, values: Batch) -> Seeding:
    """Each pair of a station and a member is a *case*, which the search for roots takes for a member of its own."""
    parameters, count = stations(problem.span), member_count(values)
    station, member = np.indices((len(parameters), count)).reshape(2, -1)
    cases = {**take(values, member), problem.along: parameters[station]}
    faces = structure.faces(problem.residual.system, cases)
    search = RootSearch(problem.residual, run, cases, faces, holds=np.ones((len(station), len(faces)), bool))

    roots, status = _attempted_roots(search, station, member)
    is_outermost = np.isin(station[roots.member], (parameters.argmin(), parameters.argmax()))
    completed = search.completed(select(roots, is_outermost), most=problem.max_branches * _CROSSINGS_A_BRANCH)
    roots = concatenated([select(roots, ~is_outermost), completed])

    status = _with_failed_roots(search, roots, status).reshape(len(parameters), count)
    status = np.where((status != OK).all(axis=0), status[0], OK)  # any one station may lie on a singular point
    seeds = _as_seeds(faces, roots, station[roots.member], member[roots.member], parameters)
    return Seeding(seeds, floors_from(problem, roots.y, member[roots.member], count), status)


def _attempted_roots(search: RootSearch, station: Indices, member: Indices) -> tuple[Roots, Indices]:
    """The roots that scattered attempts find, and for each case a status that says whether the model makes sense."""
    face, case = np.nonzero(search.holds.T)  # members vary fastest, so that neighbouring lanes do much the same work
    surveyed = search.attempts(case, face, survey(station[case]))
    status = np.array(np.asarray(surveyed.status)[: len(station)])

    hints = np.asarray(surveyed.suggests_more).reshape(len(search.faces), station.max() + 1, -1).any(axis=1)
    is_suspect = np.asarray(hints)[face, member[case]]
    tables = [listed(case[~is_suspect], face[~is_suspect], select(surveyed, ~is_suspect))]
    if is_suspect.any():
        in_full = AttemptBudget(if_homogeneous=float(attempts_a_face(search.residual)))
        case, face = case[is_suspect], face[is_suspect]
        tables.append(listed(case, face, search.attempts(case, face, in_full)))
    return concatenated(tables), status


def _with_failed_roots(search: RootSearch, roots: Roots, status: Indices) -> Indices:
    """Each case that has no failure yet takes that of its first root from which no branch can be followed."""
    if len(roots.y):
        entries = search.entries(roots)
        root_status = np.where(entries.regular, OK, np.where(roots.regular, NOT_FINITE, SINGULAR))
        of_roots = np.where(entries.equilibrium.status != OK, entries.equilibrium.status, root_status)
        failed = np.flatnonzero((of_roots != OK) & (status[roots.member] == OK))
        first = failed[ranks(roots.member[failed]) == 0]
        status[roots.member[first]] = of_roots[first]
    return status


def survey(station: Indices) -> AttemptBudget:
    """Each attempt has its whole budget at one station of nine. Nine is odd, so each gets every strategy.

    A homogeneous face is tried at one station only. That is enough to notice a ray of singular roots.
    """
    period = float(len(_STATION_SHARES))
    return AttemptBudget(station % period, period, if_homogeneous=np.where(station == 0, float(OPENING), 0.0))


def _as_seeds(
    faces: Bool[np.ndarray, "faces n"],
    roots: Roots,
    station: Indices,
    member: Indices,
    parameters: Float[np.ndarray, " stations"],
) -> Seeds:
    """Smaller faces come first, then earlier stations, and then smaller states."""
    # In single precision, so that entries that differ only by rounding tie, and the next entry decides.
    entries = roots.y.astype(np.float32).T
    keys = (faces.sum(axis=1)[roots.face], station, roots.face, member, *entries)
    z = np.column_stack([roots.y, parameters[station]])
    return select(two_way_seeds(member, z, faces[roots.face]), np.lexsort(keys[::-1]))  # the last key counts most


def two_way_seeds(member: Indices, z: CurvePoints, present: Masks) -> Seeds:
    """Seeds at the points z, to be followed towards both higher and lower values of the parameter."""
    count = len(z)
    along_parameter = np.tile(np.eye(z.shape[1])[-1], (count, 1))
    seed = Seed(z, along_parameter, present, offset=np.zeros(count))
    return Seeds(member, seed, is_two_way=np.ones(count, bool), parent=np.full(count, NO_PARENT))


def floors_from(problem: DiagramProblem, roots: Vectors, member: Indices, count: int) -> Vectors:
    """From each entry's median size where it is not zero. One that always is takes the median of all, or else 1."""
    system, sizes = problem.residual.system, np.abs(roots)
    largest = np.full(count, _LEAST_LARGEST)
    np.maximum.at(largest, member, sizes.max(axis=1))
    noise = np.where(system.densities, 0, _ROUNDING * largest[member, None])
    root, entry = np.nonzero(sizes > noise)

    of_entries = medians(sizes[root, entry], member[root] * system.size + entry, count * system.size)
    of_entries = of_entries.reshape(count, system.size)
    of_all = np.nan_to_num(medians(sizes[root, entry], member[root], count), nan=1.0)
    return _FLOOR_SHARE * np.where(np.isnan(of_entries), of_all[:, None], of_entries)
