"""What has been decided of each member so far."""

from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from ...model.tracing import Shapes
from ...numerics.arrays import Column, Indices, RowMask, Vectors
from ...numerics.orbits.attractor_point import AttractorPoint
from ...numerics.summaries.extremes import Summaries
from ...results.categories import Regime
from ...status import OK
from ..ragged import overwrite


@jax.tree_util.register_dataclass
@dataclass
class Verdicts:
    """A table. What is not known is NaN."""

    regime: Indices
    status: Indices
    period: Column
    lyapunov: Column
    is_isolated: RowMask  # whether it is an equilibrium or a cycle that attracts, and not a neutral one
    summaries: Summaries
    point: AttractorPoint
    is_stiff: RowMask  # whether the solver's second stepper took it there
    elapsed: Column  # the time that it took to get there
    mean_step: Column  # the time that a step took on the way
    # For a model with a period: its length, and the time at which the orbit passes through `point`.
    season: Column
    point_time: Column

    @staticmethod
    def unknown(reported: Shapes, count: int, size: int = 0) -> "Verdicts":
        """`size` is that of the flattened state, for a kind of model whose state is one."""

        def nans(*shape: int) -> np.ndarray:
            return np.full((count, *shape), np.nan)

        return Verdicts(
            regime=np.full(count, Regime.unresolved),
            status=np.full(count, OK),
            period=nans(),
            lyapunov=nans(),
            is_isolated=np.zeros(count, bool),
            summaries=Summaries._make(tuple(nans(*shape) for shape in reported.values()) for _ in Summaries._fields),
            point=AttractorPoint.unknown(count, size),
            is_stiff=np.zeros(count, bool),
            elapsed=nans(),
            mean_step=nans(),
            season=nans(),
            point_time=np.zeros(count),
        )

    @property
    def y(self) -> Vectors:
        """A flattened state on the attractor."""
        return np.where(self.point.live, self.point.y, 0 * self.point.y)

    def decide(
        self,
        members: Indices,
        regime: Regime,
        summaries: Summaries | None = None,
        *,
        status: ArrayLike = OK,
        period: ArrayLike = np.nan,
        lyapunov: ArrayLike = np.nan,
        is_isolated: ArrayLike = False,
    ) -> None:
        self.regime[members] = regime
        self.status[members] = status
        self.period[members] = period
        self.lyapunov[members] = lyapunov
        self.is_isolated[members] = is_isolated
        if summaries is not None:
            overwrite(self.summaries, members, summaries)

    @property
    def repeat_time(self) -> Column:
        """The time after which the orbit and the rates repeat. NaN if they never do, or if both are constant."""
        return np.where(self.regime == Regime.equilibrium, self.season, self.period)

    @property
    def is_open(self) -> RowMask:
        """Whether each member is neither decided nor failed."""
        return (self.regime == Regime.unresolved) & (self.status == OK)
