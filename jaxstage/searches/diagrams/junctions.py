"""Further seeds beside the *junctions* of a diagram: values of the parameter at which several branches end at once.

They come of a symmetry, or of species that are spaced geometrically. Several species may then invade together, in a mix
that the linearisation does not tell. Such a branch can run from one junction to the next and cross no station.
"""

import numpy as np

from ...engine import take
from ...numerics.branches.curve import PARAMETER
from ...numerics.equilibria.face_roots import AttemptBudget
from .. import structure
from ..ragged import marked, select
from ..root_search import RootSearch, listed
from .branches import Branches
from .diagram_problem import Members, Seeds
from .seeding import stations, two_way_seeds

# Ends this near in the parameter are at one value, in units of arclength. A branch begins a tenth as near its point.
_SAME_PLACE = 1e-4
# Where a stretch of the span is searched, as a share of it. It is not round, so as to fall on no bifurcation.
_SHARE = 0.4871


def seeds_beside_junctions(members: Members, branches: Branches) -> Seeds | None:
    """The roots between each junction and the nearest end of a branch on either side, unless a station lies there."""
    member, place = _unsearched_stretches(members, branches)
    if not member.size:
        return None
    residual, cases = members.problem.residual, {**take(members.values, member), members.problem.along: place}
    faces = structure.faces(residual.system, cases)
    search = RootSearch(residual, members.run, cases, faces, holds=np.ones((len(member), len(faces)), bool))
    face, case = np.nonzero(search.holds.T)
    roots = listed(case, face, search.attempts(case, face, AttemptBudget(if_homogeneous=0.0)))
    roots = select(roots, roots.regular)
    return two_way_seeds(member[roots.member], np.column_stack([roots.y, place[roots.member]]), faces[roots.face])


def _unsearched_stretches(members: Members, branches: Branches) -> tuple[np.ndarray, np.ndarray]:
    """The member and a value within each. A stretch that reaches an end of the span has a station as good as in it."""
    last_row = branches.first_row + branches.length - 1
    branch = np.tile(np.arange(len(last_row)), 2)
    z = branches.rows.z[np.append(branches.first_row, last_row)]
    branch, z = select((branch, z), members.frames(branches.member[branch]).depth(z, np) > _SAME_PLACE)
    branch, z = select((branch, z), np.lexsort((z[PARAMETER], branches.member[branch])))
    member, place = branches.member[branch], z[PARAMETER]

    # Each gap lies between one end and the next of the same member.
    is_gap = member[1:] == member[:-1]
    is_narrow = np.diff(place) < _SAME_PLACE * members.units(member, z)[PARAMETER][1:]
    shared = np.flatnonzero(is_gap & is_narrow & (branch[1:] != branch[:-1]))
    is_junction = marked(np.append(shared, shared + 1), len(place))
    has_station = np.diff(np.searchsorted(np.sort(stations(members.problem.span)), place)) > 0
    wanted = np.flatnonzero(is_gap & ~is_narrow & (is_junction[1:] | is_junction[:-1]) & ~has_station)
    return member[wanted], place[wanted] + _SHARE * np.diff(place)[wanted]
