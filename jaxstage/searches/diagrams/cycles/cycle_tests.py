"""The test functions of a branch of cycles: whole numbers that change where a multiplier crosses the unit circle.

As for equilibria, they count the unstable ones among the present entries and among the absent ones. The parity of those
under −1 is counted too. Near a homoclinic orbit one multiplier may swing from huge and positive to huge and negative
within a step, by a fold and a flip whose changes to the count cancel.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ....numerics.arrays import Column, Indices, RowMask
from ....numerics.cycles.newton import Correction
from ....numerics.trees import TINY
from ..diagram_problem import Members
from .rings import Orbits

# The test functions, in their order.
UNSTABLE, FLIPPED, INVADING = TESTS = range(3)
# The block of the monodromy matrix that each is read from: that of the present entries, or of the absent ones.
BLOCK_OF_TEST = np.array([0, 0, 1])

# Multipliers are those before Newton's last move. One unit of arclength seldom changes a logarithm by more than this.
_STEEPEST = 100
# `growth` is reported if the logarithm of the multiplier is certain to this, or to this share of itself.
CERTAIN = 1e-5
# Where the product of the segments is less certain than this, Liouville's formula is preferred if it applies.
_PREFER_DIVERGENCE = 1e-7


class CycleTests(NamedTuple):
    """A row for each cycle, from its Floquet multipliers μ and its period T."""

    counts: Int[np.ndarray, "rows tests"]  # for each test function, as are the next two
    margins: Float[
        np.ndarray, "rows tests"
    ]  # min |log |μ||, the distance to the unit circle; NaN if the μ were not found
    is_decided: Bool[np.ndarray, "rows tests"]  # whether that is more than its error
    angle: Column  # the argument of that multiplier, among the present entries
    orientation: RowMask  # changes at a branch point, and not at a fold
    growth: Column  # max log |μ| / T, the leading Floquet exponent; NaN if it is too uncertain


def uncertainty(orbits: Orbits, step: Correction) -> Column:
    """A bound on the error in the logarithm of the largest multiplier among the present entries."""
    mu, present = step.multipliers, orbits.present[:, 0]
    logs, upper = (np.where(present, x, -np.inf).max(axis=1) for x in (mu.log_modulus, mu.upper))
    return np.where(upper == -np.inf, 0, upper - logs)


def evaluate(members: Members, orbits: Orbits, step: Correction) -> CycleTests:
    """The test functions at each cycle, from the multipliers of its last Newton step."""
    mu, present = jax.tree.map(np.array, step.multipliers), orbits.present[:, 0]

    # In a plane the one multiplier is the factor by which areas grow: log μ = ∫ tr J dt (Liouville's formula).
    error = uncertainty(orbits, step)
    by_divergence = _is_planar(members, orbits) & np.isfinite(step.divergence) & ~(error < _PREFER_DIVERGENCE)
    is_first = np.cumsum(present, axis=1) == 1
    replaced, exact = (
        by_divergence[:, None] & present,
        np.where(is_first, np.asarray(step.divergence)[:, None], -np.inf),
    )
    mu.log_modulus[replaced] = mu.lower[replaced] = mu.upper[replaced] = exact[replaced]
    mu.phase[replaced], error[by_divergence] = 1, 0

    # By cycle, set of entries and entry.
    sets = np.stack([present, ~present], axis=1)
    logs, slack = np.where(sets, mu.log_modulus[:, None], -np.inf), _STEEPEST * np.asarray(step.length)[:, None]
    is_decided = (~sets | ((mu.lower > slack) | (mu.upper < -slack))[:, None]).all(axis=2)
    is_unstable, margins = logs > 0, np.abs(logs).min(axis=2)
    is_flipped = (is_unstable[:, 0] & (mu.phase == -1)).sum(axis=1) % 2

    of_present, of_absent = logs.max(axis=2).T
    is_certain = (error < CERTAIN * np.maximum(np.abs(of_present), 1)) | (of_present + error < of_absent)
    return CycleTests(
        counts=np.column_stack([is_unstable[:, 0].sum(axis=1), is_flipped, is_unstable[:, 1].sum(axis=1)]),
        margins=margins[:, BLOCK_OF_TEST],
        is_decided=is_decided[:, BLOCK_OF_TEST],
        angle=np.abs(np.angle(mu.phase[np.arange(len(logs)), np.abs(logs[:, 0]).argmin(axis=1)])),
        orientation=np.asarray(step.orientation),
        growth=np.where(is_certain, np.maximum(of_present, of_absent) / (orbits.period + TINY), np.nan),
    )


def _is_planar(members: Members, orbits: Orbits) -> RowMask:
    """Whether the cycle has two entries that are free to change."""
    present = orbits.present[:, 0]
    conserved = np.where(present.all(axis=1), len(members.problem.residual.redundant), 0)
    return np.asarray(present.sum(axis=1) - conserved == 2)


def with_decided_counts(tests: CycleTests, half: Indices) -> CycleTests:
    """Fill in each undecided count with the last decided one on its half branch, or else the next, or else −1."""
    row = np.arange(len(half))[:, None]
    earlier = np.maximum.accumulate(np.where(tests.is_decided, row, 0))
    later = np.minimum.accumulate(np.where(tests.is_decided, row, len(half) - 1)[::-1])[::-1]

    def is_usable(other: np.ndarray) -> np.ndarray:
        return (half[other] == half[:, None]) & tests.is_decided[other, TESTS]

    counts = np.select([is_usable(earlier), is_usable(later)], [tests.counts[x, TESTS] for x in (earlier, later)], -1)
    return tests._replace(counts=counts)


def share_counts(tests: CycleTests, ahead: Indices, back: Indices) -> None:
    """Give the rows `back` the counts of the rows `ahead`, in place.

    Each pair is one cycle, the first of both halves of a branch. A branch that starts where another ends starts at a
    bifurcation. Each half has filled in that cycle's undecided count from its own side, so the change would lie between
    the halves, where no step has it.
    """
    is_known = (tests.counts[ahead] >= 0) & (tests.counts[back] >= 0)
    tests.counts[back] = np.where(is_known, tests.counts[ahead], tests.counts[back])
