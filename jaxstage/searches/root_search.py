"""Gathers the roots on each face of each member: first by scattered attempts, and then along curves from those."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..engine import Batch, Kernel, Runner, take
from ..numerics.arrays import Indices, RowMask, Vectors
from ..numerics.equilibria import limits
from ..numerics.equilibria.curves import Departure, next_crossing
from ..numerics.equilibria.face_roots import SAME_ROOT, SLOTS, AttemptBudget, FaceRoots, face_roots
from ..numerics.equilibria.listing import ListedEquilibrium, listed_equilibrium
from ..numerics.equilibria.residual import Residual
from . import blocks
from .probing import member_count
from .ragged import concatenated, marked, matches, ranks, select, with_rows

# A curve leaves a smaller face with this share of each new entry's initial size. Scattered attempts find a root that
# is nearer still, since the equations there are nearly linear.
_RARE = 1e-10
# Two singular roots within this relative distance are one: Newton stalls about ulp^(1/k) from a root of multiplicity k.
_SAME_SINGULAR_ROOT = 1e-3
# Newton starts again this far from a singular root. It comes back if the root is isolated.
_DISPLACEMENT = 0.05
# So many singular roots on one face are taken for samples of a line or a surface of them.
CONTINUUM = 3


class Roots(NamedTuple):
    """A row for each root: whose it is, the index of its face, its state, and whether it is regular."""

    member: Indices
    face: Indices
    y: Vectors
    regular: RowMask


class _Starts(NamedTuple):
    """A row for each point at which a curve or Newton's method starts."""

    member: Indices
    face: Indices
    start: Departure | Vectors


class RootSearch:
    """`faces` are rows of a mask, the smallest first. `holds` says by member and face where there may be roots."""

    def __init__(
        self,
        residual: Residual,
        run: Runner,
        values: Batch,
        faces: Bool[np.ndarray, "faces n"],
        holds: Bool[np.ndarray, "members faces"],
    ) -> None:
        self.residual = residual
        self.run = run
        self.values = values
        self.faces = faces
        self.holds = holds
        self.block = blocks.of(residual.system, blocks.ALL_ROOTS)

    def attempts(
        self, member: Indices, face: Indices, budget: AttemptBudget, guess: Vectors | None = None
    ) -> FaceRoots:
        guess = np.full((1, self.faces.shape[1]), np.nan) if guess is None else guess
        kernel = Kernel(face_roots, (self.residual,), self.block)
        budget = AttemptBudget(*(np.broadcast_to(x, len(member)).astype(float) for x in budget))
        return self.run(kernel, take(self.values, member), self.faces[face], budget, guess)

    def completed(self, roots: Roots, most: int) -> Roots:
        """These roots and all that curves from them lead to. A member's search stops once it has more than `most`."""
        roots = fresh = self._new(roots, known=select(roots, np.zeros(0, int)))
        while len(fresh.y):
            guesses = concatenated([self._crossings(select(fresh, fresh.regular)), self._displaced(fresh, roots)])
            if not len(guesses.member):
                break
            polished = self.attempts(guesses.member, guesses.face, AttemptBudget(), np.asarray(guesses.start))
            fresh = self._new(listed(guesses.member, guesses.face, polished), known=roots)
            roots = concatenated([roots, fresh])
            fresh = select(fresh, np.bincount(roots.member)[fresh.member] <= most)
        return roots

    def entries(self, roots: Roots, with_spectrum: bool = False) -> ListedEquilibrium:
        """A root with absent entries and no Jacobian is described again, with limits from the positive side."""

        def described(residual: Residual, roots: Roots) -> ListedEquilibrium:
            kernel = Kernel(listed_equilibrium, (residual, with_spectrum), self.block)
            return self.run(kernel, take(self.values, roots.member), roots.y, roots.regular)

        entries = described(self.residual, roots)
        is_undefined = limits.is_undefined(entries.jacobian).any(1) & ~self.faces[roots.face].all(1)
        if self.residual.is_one_sided or not is_undefined.any():
            return entries
        in_the_limit = described(replace(self.residual, is_one_sided=True), select(roots, is_undefined))
        return with_rows(entries, np.flatnonzero(is_undefined), in_the_limit)

    def face_key(self, roots: Roots) -> Indices:
        """One number for each root's member and face."""
        return roots.member * len(self.faces) + roots.face

    def singular_counts(self, roots: Roots) -> Indices:
        """The number of singular roots for each `face_key`."""
        return np.bincount(self.face_key(roots)[~roots.regular], minlength=self.holds.size)

    def _typical(self, member: Indices) -> Vectors:
        kernel = Kernel(Residual.typical, (self.residual,), self.block)
        return np.broadcast_to(self.run(kernel, self.values), (member_count(self.values), len(self.faces.T)))[member]

    def _crossings(self, roots: Roots) -> _Starts:
        """Guesses at further roots: drop one equation, and follow the curve from each root to where it holds again."""
        departures = concatenated([self._within_face(roots), self._into_larger_faces(roots)])
        if not len(departures.member):
            return departures._replace(start=roots.y[:0])
        # Members vary fastest, so that neighbouring lanes do much the same work.
        assert isinstance(departures.start, Departure)
        way, freed = np.asarray(departures.start.way), np.asarray(departures.start.freed)
        keys = (departures.member, way, freed.argmax(1), departures.face)
        member, face, start = select(departures, np.lexsort(keys))
        kernel = Kernel(next_crossing, (self.residual,), self.block)
        crossings = self.run(kernel, take(self.values, member), self.faces[face], start)
        return select(_Starts(member, face, crossings), np.isfinite(crossings).all(1))

    def _within_face(self, roots: Roots) -> _Starts:
        """Both ways along the curve of each entry that is present."""
        root, entry = (np.repeat(index, 2) for index in np.nonzero(self.faces[roots.face]))
        freed = np.arange(len(self.faces.T)) == entry[:, None]
        way = np.resize([1.0, -1.0], len(root))
        return _Starts(roots.member[root], roots.face[root], Departure(roots.y[root], freed, way))

    def _into_larger_faces(self, roots: Roots) -> _Starts:
        """Along the curve of each entry that is absent, into the member's smallest face that has it too."""
        root, entry = np.nonzero(~self.faces[roots.face])
        larger = np.full(len(root), -1)
        for face in np.unique(roots.face[root]):
            rows = np.flatnonzero(roots.face[root] == face)
            above = np.flatnonzero((self.faces >= self.faces[face]).all(1))
            is_candidate = self.faces[above].T[entry[rows]] & self.holds[roots.member[root[rows], None], above]
            larger[rows] = np.where(is_candidate.any(1), above[is_candidate.argmax(1)], -1)
        root, entry, larger = (column[larger >= 0] for column in (root, entry, larger))

        is_added = self.faces[larger] & ~self.faces[roots.face[root]]
        y = np.where(is_added, _RARE * self._typical(roots.member[root]), roots.y[root])
        freed = np.arange(len(self.faces.T)) == entry[:, None]
        return _Starts(roots.member[root], larger, Departure(y, freed, way=np.zeros(len(root))))

    def _displaced(self, fresh: Roots, known: Roots) -> _Starts:
        """Beside each singular root, until its face is known to have a continuum of them."""
        singular = select(fresh, ~fresh.regular & (self.singular_counts(known)[self.face_key(fresh)] < CONTINUUM))
        unevenly = 1 + np.cos(np.arange(len(self.faces.T)) ** 2.0) / 2
        y = singular.y + _DISPLACEMENT * unevenly * self._scale(singular) * self.faces[singular.face]
        return _Starts(singular.member, singular.face, y)

    def _scale(self, roots: Roots) -> Vectors:
        is_own_scale = self.residual.system.densities & self.faces[roots.face]
        return np.abs(roots.y) + np.where(is_own_scale, 0, self._typical(roots.member))

    def _new(self, found: Roots, known: Roots) -> Roots:
        """Those that are neither known nor found twice."""
        known = select(known, marked(self.face_key(found), self.holds.size)[self.face_key(known)])
        every = concatenated([known, found])
        later, earlier = matches(self.face_key(found), self.face_key(every))
        later, earlier = (index[earlier < len(known.y) + later] for index in (later, earlier))
        distance = (np.abs(found.y[later] - every.y[earlier]) / self._scale(found)[later]).max(1)
        both_singular = ~found.regular[later] & ~every.regular[earlier]
        is_same = distance < np.where(both_singular, _SAME_SINGULAR_ROOT, SAME_ROOT)
        return select(found, ~marked(later[is_same], len(found.y)))

    def without_continua(self, roots: Roots) -> tuple[Roots, Indices]:
        """One root is kept of each continuum. Also gives the members that have one."""
        in_continuum = ~roots.regular & (self.singular_counts(roots)[self.face_key(roots)] >= CONTINUUM)
        is_repeat = ranks(np.where(in_continuum, self.face_key(roots), -1)) > 0
        return select(roots, ~(in_continuum & is_repeat)), roots.member[in_continuum]


def listed(member: Indices, face: Indices, found: FaceRoots) -> Roots:
    """The roots that were found for each pair of a member and a face, as one table."""
    row, slot = np.nonzero(np.arange(SLOTS) < np.asarray(found.root_count)[:, None])
    return Roots(member[row], face[row], np.asarray(found.y)[row, slot], np.asarray(found.regular)[row, slot])
