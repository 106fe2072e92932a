"""Tells from the indices of the equilibria in hand that one is missing.

An equilibrium is *saturated* on a face if none of the face's absent entries can invade it. Its *index* is the sign of
det(−J) among its present entries: +1 for a sink, and −1 for the saddle between two. If orbits stay bounded and no
density turns negative, the indices of the saturated equilibria on any face add up to 1 (Hofbauer's index theorem).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import RowMask
from .root_search import Roots

# An invader's growth under this share of the fastest rate has no certain sign: the equilibrium that it would lead to
# is too near the boundary to be regular.
_NEUTRAL = 1e-6


class Conditions(NamedTuple):
    """What is known of the theorem's conditions, by member and face."""

    is_invariant: Bool[np.ndarray, "members faces"]  # whether the flow stays on the face
    escapes: Bool[np.ndarray, "members faces"]  # whether it was seen to go to infinity
    leaks: Bool[
        np.ndarray, "members faces"
    ]  # whether it was seen to reach a boundary at which the model is negative or undefined


def _invaders(
    jacobians: Float[np.ndarray, "rows n n"], absent: Bool[np.ndarray, "rows n"]
) -> tuple[Bool[np.ndarray, "rows n"], Bool[np.ndarray, "rows n"]]:
    """By root and entry: whether that entry's species invades, and whether that is too close to tell.

    The absent entries' block has no negative entry off its diagonal. Such a matrix is stable just if elimination
    without exchanges meets only negative pivots, and one species' pivots do not depend on another's.
    """
    size = absent.shape[1]
    fastest = np.abs(np.diagonal(jacobians, axis1=1, axis2=2)).max(1, keepdims=True)
    block = np.where(absent[:, :, None] & absent[:, None, :], jacobians, -np.eye(size))
    for i in np.flatnonzero(absent.any(0)):
        multiples = block[:, i + 1 :, i] / block[:, i, i, None]
        block[:, i + 1 :, i + 1 :] -= np.nan_to_num(multiples)[:, :, None] * block[:, None, i, i + 1 :]
    pivots = np.diagonal(block, axis1=1, axis2=2)
    is_certain = np.abs(pivots) > _NEUTRAL * fastest
    return absent & is_certain & (pivots > 0), absent & ~is_certain


def lacks_a_root(
    roots: Roots, jacobians: Float[np.ndarray, "rows n n"], faces: Bool[np.ndarray, "faces n"], conditions: Conditions
) -> RowMask:
    """For each member, whether the indices on some face fail to add up to 1.

    A sum that takes in a singular root is no evidence either way.
    """
    present = faces[roots.face]
    invades, is_neutral = _invaders(jacobians, ~present)
    minus_J = np.where(present[:, :, None] & present[:, None, :], -jacobians, np.eye(len(faces.T)))
    index = np.where(roots.regular, np.linalg.slogdet(minus_J).sign, np.nan)

    count = len(conditions.is_invariant)
    lacks = np.zeros(count, bool)
    for number, face in enumerate(faces):
        is_subface = (faces <= face).all(1)
        counted = np.flatnonzero(is_subface[roots.face])
        counted = counted[~(invades[counted] & face).any(1)]
        certain_index = np.where((is_neutral[counted] & face).any(1), np.nan, index[counted])
        total = np.bincount(roots.member[counted], certain_index, minlength=count)
        # An orbit that goes to infinity stands for a sink there, which can only make up for a sum that is too small.
        is_wrong = (total > 1) | ((total < 1) & ~conditions.escapes[:, is_subface].any(1))
        lacks |= is_wrong & conditions.is_invariant[:, number] & ~conditions.leaks[:, is_subface].any(1)
    return lacks
