"""What has been decided of each member so far."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from ...model.tracing import Shapes
from ...numerics.integrate.summary import Summaries
from ...numerics.orbits.site import Site
from ...results.categories import Regime
from ...status import OK


class Verdicts:
    """Each field has a row for each member. What is not known is NaN."""

    def __init__(self, reported: Shapes, count: int, size: int = 0) -> None:
        """`size` is that of the flattened state, for a kind of model whose state is one."""
        self.names = tuple(reported)
        self.regime = np.full(count, Regime.unresolved)
        self.status = np.full(count, OK)
        self.period = np.full(count, np.nan)
        self.lyapunov = np.full(count, np.nan)
        self.summaries = Summaries._make(
            tuple(np.full((count, *shape), np.nan) for shape in reported.values()) for _ in Summaries._fields
        )
        self.site = Site.unknown(count, size)
        self.stiff = np.zeros(count, bool)  # whether the solver's second stepper took it there
        self.elapsed = np.full(count, np.nan)  # the time that it took to get there
        self.mean_step = np.full(count, np.nan)  # the time that a step took on the way
        # For a model with a period: its length, and the time at which the site is passed.
        self.season = np.full(count, np.nan)
        self.site_time = np.zeros(count)

    @property
    def y(self) -> np.ndarray:
        """A flattened state on the attractor."""
        return np.where(self.site.live, self.site.y, 0 * self.site.y)

    def decide(
        self,
        members: np.ndarray,
        regime: Regime,
        summaries: Summaries | None = None,
        *,
        status: ArrayLike = OK,
        period: ArrayLike = np.nan,
        lyapunov: ArrayLike = np.nan,
    ) -> None:
        self.regime[members] = regime
        self.status[members] = status
        self.period[members] = period
        self.lyapunov[members] = lyapunov
        if summaries is not None:
            for whole, part in zip(jax.tree.leaves(self.summaries), jax.tree.leaves(summaries)):
                whole[members] = part

    def put(self, members: np.ndarray, theirs: "Verdicts") -> None:
        for whole, part in zip(jax.tree.leaves(vars(self)), jax.tree.leaves(vars(theirs)), strict=True):
            if isinstance(whole, np.ndarray):
                whole[members] = part

    @property
    def lap(self) -> np.ndarray:
        """The time after which the orbit and the rates repeat. NaN if they never do, or if both are constant."""
        return np.where(self.regime == Regime.equilibrium, self.season, self.period)

    @property
    def is_open(self) -> np.ndarray:
        """Whether each member is neither decided nor failed."""
        return (self.regime == Regime.unresolved) & (self.status == OK)
