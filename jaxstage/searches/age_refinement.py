"""Simulates age-structured members on ever finer grids, until two in a row agree.

The scheme is of second order, so the difference between a grid and one half as fine is about three times the finer
one's error (Richardson's estimate). That also foretells which grid will do, so those between are passed over.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from ..engine import Batch, Kernel, Runner, take
from ..model.tracing import Parts
from ..model.vitals import Vitals
from ..numerics.ages import simulation
from ..numerics.ages.unknowns import BIRTHS
from ..numerics.arrays import Array, Column, Indices, Number
from ..numerics.integrate.control import Control
from ..numerics.trajectories.trajectory import Outcome
from ..status import INACCURATE, OK

ALONG_CHARACTERISTICS = "an age-structured simulation runs on xla"

# The relative error allowed, and the default resolution, which meets it in an ordinary model over some lifetimes.
# Each further digit would cost ten times the work.
_TOLERANCE, _USUAL_RESOLUTION = 1e-3, 300
# Whoever gives a lower resolution asks for less accuracy, but never for less than this.
_LOOSEST_TOLERANCE = 0.05
# The difference between two grids over the finer one's error. It is 3 in the limit, but a jump in a rate falls
# elsewhere in its cell on each grid, which makes the error uneven.
DIFFERENCE_TO_ERROR = 2
# A value's error is also relative to this share of the greatest that is reported later. A stage that has just begun to
# fill has a kink in time, near which no grid gives it a small relative error.
_SHARE_OF_LATER = 0.1
# For the same reason, the error of a minimum is also relative to this share of the maximum.
SHARE_OF_MAXIMUM = 1e-3
# Cells times steps, for one member on one grid: some tens of seconds. It grows with the square of a resolution that is
# over the usual one, so a higher resolution is the way to allow more.
_MOST_WORK = 2e8
# A grid is at most 2⁶ times as fine as the first, since a short simulation would else be limited by memory alone.
_FINEST_LEVEL = 6
# An estimate over this is too far from the limit to foretell anything, and is taken to be this.
_LARGEST_CREDIBLE_ERROR = 0.1


def tolerance_of(resolution: int) -> float:
    """The error that a simulation is allowed, unless `rtol` allows more."""
    return float(np.clip(_TOLERANCE * (_USUAL_RESOLUTION / resolution) ** 2, _TOLERANCE, _LOOSEST_TOLERANCE))


class _Run(NamedTuple):
    """The simulations of some members on one grid."""

    ending: simulation.GridOutcome
    rows: Parts

    @property
    def status(self) -> Indices:
        return np.asarray(self.ending.outcome.status)


@dataclass(frozen=True)
class Refinement:
    """One call of `simulate`. Times count from the start. The grid of level k has `resolution`·2^k cells."""

    vitals: Vitals
    times: Float[np.ndarray, " times"]
    transient: float
    is_summarised: bool
    resolution: int
    control: Control

    @property
    def tolerance(self) -> float:
        return max(tolerance_of(self.resolution), cast(float, self.control.rtol))

    def compute(self, run: Runner, values: Batch) -> tuple[Outcome, Parts]:
        """Each member's results on the first grid that meets the tolerance, whatever the other members need."""
        best: _Run = jax.tree.map(np.array, self._run(run, values, level=0))
        finest = self._finest_levels(best.ending.dt)
        reached, is_inaccurate = np.zeros(len(finest), int), np.zeros(len(finest), bool)
        wanted = np.where(np.isin(best.status, (OK, INACCURATE)), 0, -1)  # the next level to judge, if any
        for level in range(_FINEST_LEVEL + 1):
            members = np.flatnonzero(wanted == level)
            if not members.size:
                continue
            if level == 0:
                coarse = self._run(run, take(values, members), level=-1)
            else:
                self._refine_to(level - 1, members[reached[members] < level - 1], best, run, values)
                coarse = jax.tree.map(lambda x, chosen=members: x[chosen], best)
                self._refine_to(level, members, best, run, values)
            reached[members] = level
            error = self._error(coarse, jax.tree.map(lambda x, chosen=members: x[chosen], best))

            is_rough = np.isin(best.status[members], (OK, INACCURATE)) & ~(error <= self.tolerance)
            is_inaccurate[members] = is_rough
            needed = level + self._halvings(error)
            # The forecast may be one level out, so a member gives up only if it is further from its finest grid.
            goes_on = is_rough & (level < finest[members]) & (needed <= finest[members] + 1)
            wanted[members] = np.where(goes_on, np.minimum(needed, finest[members]), -1)
        best.status[is_inaccurate] = INACCURATE
        return best.ending.outcome, best.rows

    def _run(self, run: Runner, values: Batch, level: int) -> _Run:
        kernel = Kernel(
            simulation.trajectory, (self.vitals, int(self.resolution * 2.0**level)), 1, ALONG_CHARACTERISTICS
        )
        return _Run(*run(kernel, values, self.transient, self.times.max(), self.control.start, items=self.times))

    def _refine_to(self, level: int, members: Indices, best: _Run, run: Runner, values: Batch) -> None:
        """Simulate these members on the grid of that level, and overwrite their rows of `best`."""
        if members.size:
            finer = self._run(run, take(values, members), level)
            for whole, part in zip(jax.tree.leaves(best), jax.tree.leaves(finer)):
                whole[members] = part

    def _finest_levels(self, dt: Array) -> Indices:
        """For each member, from its step on the first grid. Each level has four times the work of the last."""
        work = self.resolution * (self.times.max() / dt + 1)
        allowed = _MOST_WORK * max(1, self.resolution / _USUAL_RESOLUTION) ** 2
        return np.clip(np.floor(np.nan_to_num(np.log2(allowed / work) / 2)), 0, _FINEST_LEVEL).astype(int)

    def _halvings(self, error: Column) -> Indices:
        """How often to halve the cells: ⌈log₄(error / tolerance)⌉, and at least once, as when the error is unknown."""
        excess = np.where(np.isfinite(error), np.minimum(error, _LARGEST_CREDIBLE_ERROR) / self.tolerance, 1)
        return np.ceil(np.log2(np.maximum(excess, 2)) / 2).astype(int)

    def _error(self, coarse: _Run, fine: _Run) -> Column:
        """By member, the largest relative error of births and the sizes on the finer grid. Infinite if one failed.

        With birth pulses, births jump from time to time. No grid resolves that, so then only their mean is judged.
        """
        errors = []
        for entry in range(self.vitals.size):
            is_continuous = entry != BIRTHS or not self.vitals.has_birth_pulses
            if is_continuous:
                later = np.maximum.accumulate(fine.rows[entry][:, ::-1], axis=1)[:, ::-1]
                errors.append(
                    self._relative_error(coarse.rows[entry], fine.rows[entry], _SHARE_OF_LATER * later).max(1)
                )
            of_coarse, of_fine = (each.ending.outcome.summaries for each in (coarse, fine))
            if self.is_summarised and of_coarse and of_fine:
                errors.append(self._relative_error(of_coarse.mean[entry], of_fine.mean[entry], 0))
                if is_continuous:
                    errors.append(self._relative_error(of_coarse.max[entry], of_fine.max[entry], 0))
                    floor = SHARE_OF_MAXIMUM * of_fine.max[entry]
                    errors.append(self._relative_error(of_coarse.min[entry], of_fine.min[entry], floor))
        # Two grids that both step over some rows of a driver may agree, and both be wrong.
        gap = min((driver.shortest_gap for driver in self.vitals.drivers.values()), default=np.inf)
        is_credible = (coarse.status == OK) & (fine.status == OK) & (coarse.ending.dt <= gap)
        return np.where(is_credible, np.max(errors, axis=0), np.inf)

    def _relative_error(self, coarse: Array, fine: Array, floor: Number) -> np.ndarray:
        """Richardson's estimate of the relative error in `fine`."""
        size = np.maximum(fine, floor) + self.control.atol / self.tolerance
        return np.asarray(np.abs(fine - coarse) / (DIFFERENCE_TO_ERROR * size))
