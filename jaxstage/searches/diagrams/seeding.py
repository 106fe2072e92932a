"""The first seeds of each diagram: the equilibria on every face, at several *stations* across the span.

A branch needs only one seed, and most cross many stations. So a face is first *surveyed*: each station makes every
attempt, but most are cut short. If a root then hints at others, as a second one or a saddle does, that member's face is
searched again with none cut short.
"""

from typing import NamedTuple

import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...numerics.branches import seeds
from ...numerics.branches.arclength import Seed
from ...numerics.branches.seeds import FaceRoots, Schedule
from ...numerics.equilibria.all_roots import ROOTS_A_FACE
from ...status import OK
from .. import blocks
from ..ragged import concatenated, medians, ranks, select
from .problem import NO_PARENT, Problem, Seeds

# The stations, as shares of the span: about every eighth, from the middle outwards. None is round, so that none falls
# on a simple model's bifurcation.
_STATION_SHARES = np.array([0.5137, 0.2593, 0.7621, 0.1213, 0.3847, 0.6389, 0.8831, 0.0117, 0.9887])
# A positive span whose ends differ by more than this factor has stations on a log scale too, since its lowest decade
# would otherwise have at most two.
_WIDE_SPAN = 30
# An entry's floor is this share of its median size, so that steps resolve its usual range and soon reach zero.
_FLOOR_SHARE = 0.1
# A signed entry under this share of the member's largest is zero but for rounding error, and tells nothing of its size.
# If all are zero, the second number stands for the largest.
_ROUNDING, _LEAST_LARGEST = 1e-12, 1e-8


class Seeding(NamedTuple):
    seeds: Seeds
    floors: np.ndarray  # for each member's `Frame`
    status: np.ndarray  # of each member


class _Sites(NamedTuple):
    """A table of where roots are sought."""

    face: np.ndarray
    station: np.ndarray
    member: np.ndarray


class _Roots(NamedTuple):
    """A table."""

    site: _Sites
    y: np.ndarray
    regular: np.ndarray
    position: np.ndarray  # in the order in which those of its site were found


def stations(span: tuple[float, float]) -> np.ndarray:
    low, high = span
    even = low + (high - low) * _STATION_SHARES
    if low > 0 and high > _WIDE_SPAN * low:
        return np.append(even, low * (high / low) ** _STATION_SHARES)
    return even


def first_seeds(problem: Problem, run: Runner, values: Batch) -> Seeding:
    search = _RootSearch(problem, run, values)
    roots = search.roots()
    floors = floors_from(problem, roots.y, roots.site.member, search.count)
    return Seeding(_as_seeds(problem, search.faces, roots), floors, search.status(roots))


class _RootSearch:
    def __init__(self, problem: Problem, run: Runner, values: Batch) -> None:
        assert problem.faces is not None
        self.problem = problem
        self.faces = problem.faces
        self.run = run
        self.values = values
        self.count = max(map(len, values.values()))
        self.stations = stations(problem.span)
        self.block = problem.residual.system.block(blocks.ALL_ROOTS)

    def _values_at(self, station: np.ndarray, member: np.ndarray) -> Batch:
        return {**take(self.values, member), self.problem.along: self.stations[station]}

    def _attempt(self, sites: _Sites, schedule: Schedule) -> FaceRoots:
        kernel = Kernel(seeds.face_roots, (self.problem.residual,), self.block)
        return self.run(kernel, self._values_at(sites.station, sites.member), self.faces[sites.face], schedule)

    def roots(self) -> _Roots:
        # Members vary fastest, so that neighbouring lanes do much the same work.
        shape = (len(self.faces), len(self.stations), self.count)
        sites = _Sites(*np.indices(shape).reshape(len(shape), -1))
        surveyed = self._attempt(sites, survey(sites.station))

        is_suspect = surveyed.suggests_more.reshape(shape).any(axis=1)[sites.face, sites.member]
        tables = [_listed(select(sites, ~is_suspect), select(surveyed, ~is_suspect))]
        if is_suspect.any():
            suspects = select(sites, is_suspect)
            every = Schedule(turn=0.0, period=1.0, if_homogeneous=float(seeds.attempts_a_face(self.problem.residual)))
            tables.append(_listed(suspects, self._attempt(suspects, every)))
        return concatenated(tables)

    def status(self, roots: _Roots) -> np.ndarray:
        """A member fails only if `equilibria` would at every station, since one may lie on a singular point."""
        status = self._model_status()
        if len(roots.y):
            roots = select(roots, np.lexsort((roots.position, roots.site.face)))
            of_roots = self._root_status(roots)
            # Each member keeps its first failure at each station.
            cell = roots.site.station * self.count + roots.site.member
            failed = np.flatnonzero((of_roots != OK) & (status.flat[cell] == OK))
            first = failed[ranks(cell[failed]) == 0]
            status.flat[cell[first]] = of_roots[first]
        return np.where((status != OK).all(axis=0), status[0], OK)

    def _model_status(self) -> np.ndarray:
        """By station and member."""
        station, member = np.indices((len(self.stations), self.count))
        kernel = Kernel(seeds.model_status, (self.problem.residual,), self.block)
        return np.array(self.run(kernel, self._values_at(station.ravel(), member.ravel()))).reshape(station.shape)

    def _root_status(self, roots: _Roots) -> np.ndarray:
        kernel = Kernel(seeds.root_status, (self.problem.residual,), self.block)
        values = self._values_at(roots.site.station, roots.site.member)
        return self.run(kernel, values, roots.y, roots.regular, roots.position)


def survey(station: np.ndarray) -> Schedule:
    """Each attempt has its whole budget at one station of nine. Nine is odd, so each gets every strategy.

    A homogeneous face is tried at one station only. That is enough to notice a ray of singular roots.
    """
    period = float(len(_STATION_SHARES))
    return Schedule(station % period, period, if_homogeneous=np.where(station == 0, float(seeds.OPENING), 0.0))


def _listed(sites: _Sites, found: FaceRoots) -> _Roots:
    site, position = np.nonzero(np.arange(ROOTS_A_FACE) < found.count[:, None])
    return _Roots(select(sites, site), found.y[site, position], found.regular[site, position], position)


def _as_seeds(problem: Problem, faces: np.ndarray, roots: _Roots) -> Seeds:
    """Smaller faces come first, then earlier stations, and then smaller states."""
    # In single precision, so that entries that differ only by rounding tie, and the next entry decides.
    entries = roots.y.astype(np.float32).T
    face_sizes = faces.sum(axis=1)[roots.site.face]
    keys = (face_sizes, roots.site.station, roots.site.face, roots.site.member, *entries)
    roots = select(roots, np.lexsort(keys[::-1]))  # the last key counts most

    z = np.column_stack([roots.y, stations(problem.span)[roots.site.station]])
    return two_way_seeds(roots.site.member, z, faces[roots.site.face])


def two_way_seeds(member: np.ndarray, z: np.ndarray, present: np.ndarray) -> Seeds:
    count = len(z)
    along_parameter = np.tile(np.eye(z.shape[1])[-1], (count, 1))
    seed = Seed(z, along_parameter, present, offset=np.zeros(count))
    return Seeds(member, seed, is_two_way=np.ones(count, bool), parent=np.full(count, NO_PARENT))


def floors_from(problem: Problem, roots: np.ndarray, member: np.ndarray, count: int) -> np.ndarray:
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
