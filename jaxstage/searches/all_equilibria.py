"""Lists every equilibrium of each member of a batch, in a set order, and says whether the list looks complete."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine import Batch, Runner
from ..numerics.arrays import Indices, RowMask
from ..numerics.equilibria.face_roots import AttemptBudget
from ..numerics.equilibria.listing import ListedEquilibrium
from ..numerics.equilibria.residual import Residual
from ..status import OK
from . import structure
from .indices import Conditions, lacks_a_root
from .ragged import marked, select
from .root_search import Roots, RootSearch, listed


class EquilibriumList(NamedTuple):
    member: Indices  # of each equilibrium; a member's come by face, and within a face by size
    entries: ListedEquilibrium | None  # a row for each; None if there are none
    status: Indices  # of each member
    complete: RowMask


def all_equilibria(residual: Residual, most: int, with_spectrum: bool, run: Runner, values: Batch) -> EquilibriumList:
    """A member that has more than `most` is not searched to the end."""
    system = residual.system
    faces = structure.faces(system, values)
    closures = [structure.closure(system, values, face) for face in faces]
    closed = structure.Closure(*(np.stack(column, axis=1) for column in zip(*closures)))
    residual = replace(residual, is_one_sided=bool(closed.is_undefined.any()))
    search = RootSearch(residual, run, values, faces, closed.somewhere)

    face, member = np.nonzero(closed.somewhere.T)  # members vary fastest, so that neighbouring lanes do the same work
    attempts = search.attempts(member, face, AttemptBudget())
    status = np.full(len(closed.somewhere), OK)
    status[member] = attempts.status
    roots, with_continuum = search.without_continua(search.completed(listed(member, face, attempts), most))
    roots = _in_order(roots)

    entries = search.entries(roots, with_spectrum) if len(roots.y) else None
    if entries is not None:
        failed = np.flatnonzero((entries.equilibrium.status != OK) & (status[roots.member] == OK))[::-1]
        status[roots.member[failed]] = entries.equilibrium.status[failed]  # the first is written last
        roots = roots._replace(regular=np.asarray(entries.regular))

    escapes, leaks = np.zeros((2, *closed.somewhere.shape), bool)
    escapes[member, face], leaks[member, face] = attempts.escapes, attempts.leaks
    # A smaller face may be unable to hold a conserved total, and then has no equilibrium at all.
    is_invariant = closed.everywhere & (faces.all(1) if residual.redundant else True)
    jacobians = np.zeros((0, system.size, system.size)) if entries is None else np.asarray(entries.jacobian)
    lacks = lacks_a_root(roots, jacobians, faces, Conditions(is_invariant, escapes, leaks))
    return EquilibriumList(roots.member, entries, status, complete=~lacks & ~marked(with_continuum, len(status)))


def _in_order(roots: Roots) -> Roots:
    # In single precision, so that entries that differ only by rounding tie, and the next entry decides.
    sizes = roots.y.astype(np.float32).T
    return select(roots, np.lexsort((*sizes[::-1], roots.face, roots.member)))  # the last key counts most
