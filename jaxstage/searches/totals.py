"""Learns which linear totals each member conserves, from the rank of its changes at scattered states."""

from __future__ import annotations

import numpy as np

from ..engine import Batch, take
from ..numerics.equilibria.conserved import probes
from ..numerics.equilibria.residual import Steady
from ..numerics.linalg import EPS
from ..numerics.trees import TINY
from .probing import changes_at, slices

# In equilibrated changes, a pivot this small is some hundreds of ulp: that entry's change follows from the others'.
_DEPENDENT = 1e-13
# Rounding error is measured only if the changes are this near to dependent. So it may be 1e-4 of a change and be seen.
_SUSPECT = 1e-4
# It is measured over so many states, within this share of one another. That moves a small term past some ulp of a large
# one, and a polynomial of this degree still follows the true changes to rounding. They are unevenly spaced, or their
# errors might lie on a line too.
_DITHERED_COPIES, _DITHER, _DEGREE = 12, 3e-4, 4
# Rank is judged only with this many more finite probes than entries, so that chance cannot make up a dependence.
_SPARE_PROBES = 2
# Rows and then columns are scaled to 1 this many times, which is enough for the units of either not to matter.
_EQUILIBRATIONS = 2
# The pivot is the first column that has this share of the largest one's length. Members with the same totals then
# choose the same entries, and so share compiled code, which they would not if rounding broke the ties.
_GOOD_PIVOT = 0.05


def redundant_entries(system: Steady, values: Batch) -> np.ndarray:
    """By member, the mask of one entry for each total that it conserves."""
    numbers = probes(system.size).size * _DITHERED_COPIES
    return np.concatenate([_redundant_entries(system, some) for some in slices(values, numbers)])


def _redundant_entries(system: Steady, values: Batch) -> np.ndarray:
    """Three tests, each dearer than the last, and each only for the members that the last leaves in doubt."""
    factors = probes(system.size)
    most = _most_totals(changes_at(system.moment_by_moment, values, factors))
    redundant, suspects = np.zeros((len(most), system.size), bool), np.flatnonzero(most)
    if not suspects.size:
        return redundant

    changes = changes_at(system, take(values, suspects), factors)
    most = _most_totals(changes)
    redundant[suspects] = _left_by_gram_schmidt(_equilibrated(changes, np.abs(changes))) & (most > 0)[:, None]
    if (is_open := redundant[suspects].sum(1) < most).any():
        suspects, changes = suspects[is_open], changes[is_open]
        gross = np.abs(changes) + _rounding_error(system, take(values, suspects), factors) / EPS
        redundant[suspects] = _left_by_gram_schmidt(_equilibrated(changes, gross))
    return redundant


def _most_totals(changes: np.ndarray) -> np.ndarray:
    """By member, the number of singular values σ that rounding error might explain.

    The σ² are the eigenvalues of G = AᵀA, and the least is over det G / (tr G)ⁿ⁻¹, which clears most members cheaply.
    """
    A, n = _equilibrated(changes, np.abs(changes)), changes.shape[2]
    G, counts = A.mT @ A, np.zeros(len(A), int)
    trace = np.trace(G, axis1=1, axis2=2) + TINY
    is_open = np.linalg.det(G / trace[:, None, None]) * trace < _SUSPECT**2
    is_open &= np.isfinite(changes).all(2).sum(1) >= n + _SPARE_PROBES
    counts[is_open] = (np.linalg.eigvalsh(G[is_open]) < _SUSPECT**2).sum(1)
    return counts


def _rounding_error(system: Steady, values: Batch, factors: np.ndarray) -> np.ndarray:
    """In each change, from its scatter about a smooth curve through nearby states (Moré and Wild 2011).

    It can be far more than an ulp of the change: a map's is an ulp of the state, and births may cancel deaths.
    """
    places = np.linspace(0, 1, _DITHERED_COPIES) ** np.sqrt(2)
    dithered = factors[:, None] * (1 + _DITHER * places[:, None])
    changes = changes_at(system, values, dithered.reshape(-1, system.size)).reshape(-1, *dithered.shape)
    polynomials, _ = np.linalg.qr(np.vander(places, _DEGREE + 1))
    rises = changes - changes[:, :, :1]
    return np.abs(rises - polynomials @ (polynomials.T @ rises)).max(2)


def _equilibrated(changes: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """With rows and columns scaled so that the largest `gross` size in each is 1. A probe that is not finite is 0."""
    is_finite = np.isfinite(gross).all(2, keepdims=True)
    changes, gross = np.where(is_finite, changes, 0), np.where(is_finite, gross, 0)
    for axis in (2, 1) * _EQUILIBRATIONS:
        largest = gross.max(axis, keepdims=True) + TINY
        changes, gross = changes / largest, gross / largest
    return changes


def _left_by_gram_schmidt(columns: np.ndarray) -> np.ndarray:
    """The columns that never become pivots. With column pivoting, modified Gram–Schmidt reveals the rank."""
    count, _, size = columns.shape
    members, left = np.arange(count), np.ones((count, size), bool)
    for _ in range(size):
        lengths = np.sqrt(np.einsum("mpe,mpe->me", columns, columns)) * left
        longest = lengths.max(1)
        pivot = np.argmax(lengths >= _GOOD_PIVOT * longest[:, None], axis=1)
        goes_on = longest >= _DEPENDENT
        left[members[goes_on], pivot[goes_on]] = False
        unit = columns[members, :, pivot] * (goes_on / (lengths[members, pivot] + TINY))[:, None]
        columns -= unit[:, :, None] * (unit[:, None, :] @ columns)
    return left
