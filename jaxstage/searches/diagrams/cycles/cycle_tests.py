"""The test functions of a branch of cycles: whole numbers that change where a multiplier crosses the unit circle.

As for equilibria, they count the unstable ones among the present entries and among the absent ones. The parity of those
under −1 is counted too. Near a homoclinic orbit one multiplier may swing from huge and positive to huge and negative
within a step, by a fold and a flip whose changes to the count cancel.
"""

from typing import NamedTuple

import jax
import numpy as np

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
    """A table."""

    counts: np.ndarray  # for each test function, as are the next two
    margins: np.ndarray  # from zero to the nearest logarithm of a multiplier's modulus; NaN if they were not found
    is_decided: np.ndarray  # whether that is more than its error
    angle: np.ndarray  # the argument of that multiplier, among the present entries
    orientation: np.ndarray
    growth: np.ndarray  # the logarithm of the largest modulus, over the period; NaN if it is too uncertain


def uncertainty(orbits: Orbits, step: Correction) -> np.ndarray:
    """A bound on the error in the logarithm of the largest multiplier among the present entries."""
    mu, present = step.multipliers, orbits.present[:, 0]
    logs, upper = (np.where(present, x, -np.inf).max(axis=1) for x in (mu.log_modulus, mu.upper))
    return np.where(upper == -np.inf, 0, upper - logs)


def read(members: Members, orbits: Orbits, step: Correction) -> CycleTests:
    mu, present = jax.tree.map(np.array, step.multipliers), orbits.present[:, 0]

    # In a plane there is one multiplier, and it is the factor by which areas grow (Liouville's formula).
    error = uncertainty(orbits, step)
    by_divergence = _is_planar(members, orbits) & np.isfinite(step.divergence) & ~(error < _PREFER_DIVERGENCE)
    is_first = np.cumsum(present, axis=1) == 1
    replaced, exact = by_divergence[:, None] & present, np.where(is_first, step.divergence[:, None], -np.inf)
    mu.log_modulus[replaced] = mu.lower[replaced] = mu.upper[replaced] = exact[replaced]
    mu.phase[replaced], error[by_divergence] = 1, 0

    # By cycle, set of entries and entry.
    sets = np.stack([present, ~present], axis=1)
    logs, slack = np.where(sets, mu.log_modulus[:, None], -np.inf), _STEEPEST * step.length[:, None]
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
        orientation=step.orientation,
        growth=np.where(is_certain, np.maximum(of_present, of_absent) / (orbits.period + TINY), np.nan),
    )


def _is_planar(members: Members, orbits: Orbits) -> np.ndarray:
    """Whether the cycle has two entries that are free to change."""
    present = orbits.present[:, 0]
    conserved = np.where(present.all(axis=1), len(members.problem.residual.redundant), 0)
    return np.asarray(present.sum(axis=1) - conserved == 2)


def settled(reading: CycleTests, run: np.ndarray) -> CycleTests:
    """Each undecided count is the last decided one of its run of rows, or else the first that will be."""
    row = np.arange(len(run))[:, None]
    earlier = np.maximum.accumulate(np.where(reading.is_decided, row, 0))
    later = np.minimum.accumulate(np.where(reading.is_decided, row, len(run) - 1)[::-1])[::-1]

    def serves(other: np.ndarray) -> np.ndarray:
        return (run[other] == run[:, None]) & reading.is_decided[other, TESTS]

    counts = np.select([serves(earlier), serves(later)], [reading.counts[x, TESTS] for x in (earlier, later)], -1)
    return reading._replace(counts=counts)


def share_counts(reading: CycleTests, ahead: np.ndarray, back: np.ndarray) -> None:
    """In place. Those rows are the first of a branch's two halves, and so one cycle, which is given one set of counts.

    A branch that is taken up where another ends sets out from a bifurcation. Each half has settled that cycle's
    undecided count as its own, so the change would lie between the halves, where no step has it.
    """
    is_known = (reading.counts[ahead] >= 0) & (reading.counts[back] >= 0)
    reading.counts[back] = np.where(is_known, reading.counts[ahead], reading.counts[back])
