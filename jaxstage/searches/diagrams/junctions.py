"""Further seeds beside the *junctions* of a diagram: values of the parameter at which several branches end at once.

They come of a symmetry, or of species that are spaced geometrically. Several species may then invade together, in a mix
that the linearisation does not tell. Such a branch can run from one junction to the next and cross no station.
"""

import numpy as np

from ...engine import take
from ...numerics.arrays import Column, Indices
from ...numerics.branches.curve import PARAMETER
from ...numerics.equilibria.face_roots import AttemptBudget
from .. import structure
from ..ragged import marked, select
from ..root_search import RootSearch, listed
from .branches import Branches
from .diagram_problem import Members, Seeds
from .seeding import stations, two_way_seeds

# Ends this near in the parameter are at one value, in units of arclength. A branch begins a tenth as near its point.
_SAME_PARAMETER = 1e-4
# Where an interval of the span is searched, as a share of it. It is not round, so as to fall on no bifurcation.
_SHARE = 0.4871


def seeds_beside_junctions(members: Members, branches: Branches) -> Seeds | None:
    """The roots between each junction and the nearest end of a branch on either side, unless a station lies there."""
    member, parameter = _unsearched_intervals(members, branches)
    if not member.size:
        return None
    residual, cases = members.problem.residual, {**take(members.values, member), members.problem.along: parameter}
    faces = structure.faces(residual.system, cases)
    search = RootSearch(residual, members.run, cases, faces, holds=np.ones((len(member), len(faces)), bool))
    face, case = np.nonzero(search.holds.T)
    roots = listed(case, face, search.attempts(case, face, AttemptBudget(if_homogeneous=0.0)))
    roots = select(roots, roots.regular)
    return two_way_seeds(member[roots.member], np.column_stack([roots.y, parameter[roots.member]]), faces[roots.face])


def _unsearched_intervals(members: Members, branches: Branches) -> tuple[Indices, Column]:
    """For each interval beside a junction that holds no station: its member, and a value of the parameter in it.

    An interval that reaches an end of the span has a station as good as in it.
    """
    last_row = branches.first_row + branches.length - 1
    branch = np.tile(np.arange(len(last_row)), 2)
    z = branches.rows.z[np.append(branches.first_row, last_row)]
    depth = members.frames(branches.member[branch]).depth(z, np)
    branch, z = select((branch, z), np.asarray(depth) > _SAME_PARAMETER)
    branch, z = select((branch, z), np.lexsort((z[PARAMETER], branches.member[branch])))
    member, parameter = branches.member[branch], z[PARAMETER]

    # Each gap lies between one end and the next of the same member.
    is_gap = member[1:] == member[:-1]
    is_narrow = np.diff(parameter) < _SAME_PARAMETER * members.units(member, z)[PARAMETER][1:]
    shared = np.flatnonzero(is_gap & is_narrow & (branch[1:] != branch[:-1]))
    is_junction = marked(np.append(shared, shared + 1), len(parameter))
    has_station = np.diff(np.searchsorted(np.sort(stations(members.problem.span)), parameter)) > 0
    wanted = np.flatnonzero(is_gap & ~is_narrow & (is_junction[1:] | is_junction[:-1]) & ~has_station)
    return member[wanted], parameter[wanted] + _SHARE * np.diff(parameter)[wanted]
