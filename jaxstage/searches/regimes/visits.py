"""Goes back to the attractors that a batch has reached, to ask more of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...numerics.arrays import Column, Indices
from ...numerics.dynamical import Dynamical
from ...numerics.equilibria.residual import Residual
from ...numerics.integrate.control import Control
from ...numerics.orbits.shooting import TIGHTEST_RTOL
from ...numerics.trees import TINY
from ...results.categories import Regime
from ...status import OK
from .. import blocks
from ..integration import Integration
from .verdicts import Verdicts

# A lap has this share of the tolerance, as the shooting that found the cycle had.
_TIGHTER_BY = 10


class Attractors:
    """Wherever `members` appears, it lists positions in the batch, and other arrays have a row for each of them."""

    def __init__(
        self, residual: Residual[Dynamical], how: Integration, verdicts: Verdicts, run: Runner, values: Batch
    ) -> None:
        self.residual, self.system, self.verdicts = residual, residual.system.in_own_time, verdicts
        self.control = how.control._replace(patience=np.inf)  # stiff members go on while their steps suffice
        self._how, self._run, self._values = how, run, values

    def members_in(self, *regimes: Regime) -> Indices:
        return np.flatnonzero(np.isin(self.verdicts.regime, regimes) & (self.verdicts.status == OK))

    @property
    def at_equilibrium(self) -> Indices:
        """The members at an equilibrium of rates that do not change with the time, but for any on a threshold."""
        members = self.members_in(Regime.equilibrium)
        return members[np.isnan(self.verdicts.repeat_time[members]) & ~np.isnan(self.verdicts.lyapunov[members])]

    @property
    def at_neutral_equilibrium(self) -> Indices:
        """Those at a neutral equilibrium, such as one of a line."""
        members = self.members_in(Regime.equilibrium)
        return members[self.verdicts.lyapunov[members] == 0]

    @property
    def periodic(self) -> Indices:
        """Those on a cycle, or at rest through a model's seasons."""
        members = self.members_in(Regime.equilibrium, Regime.cycle)
        return members[~np.isnan(self.verdicts.repeat_time[members])]

    def lasting(self, members: Indices, duration: Column) -> Control:
        """The control for a run of that duration from each one's `AttractorPoint`."""
        start = self.verdicts.point_time[members]
        return self.control._replace(start=start, end=start + duration)

    def one_period(self, members: Indices) -> Control:
        """Once round each one's cycle. A small cycle gets a tolerance in proportion to its amplitude."""
        summaries, count = take(self.verdicts.summaries, members), len(self.system.states)
        low, high = (np.hstack([x.reshape(len(x), -1) for x in parts[:count]]) for parts in summaries[:2])
        amplitude = ((high - low) / (np.abs(high) + np.abs(low) + TINY)).max(1)
        amplitude[self.verdicts.regime[members] == Regime.equilibrium] = 1
        rtol = np.maximum(self.control.rtol / _TIGHTER_BY * amplitude, TIGHTEST_RTOL)
        return self.lasting(members, self.verdicts.repeat_time[members])._replace(rtol=rtol)

    def at_rest(
        self, function: Callable[..., object], static: tuple[Hashable, ...], members: Indices, *arguments: object
    ) -> Any:
        """Run `function(residual, *static, values, point, *arguments)` for those members."""
        kernel = Kernel(function, (self.residual, *static), blocks.of(self.system, blocks.ONE_ROOT))
        return self._run(kernel, *take((self._values, self.verdicts.point), members), *arguments)

    def follow(
        self,
        function: Callable[..., object],
        static: tuple[Hashable, ...],
        members: Indices,
        control: Control,
        *arguments: object,
        items: np.ndarray | None = None,
    ) -> Any:
        """Run `function(*static, control, values, point, *arguments)`, each with the stepper that it came with."""
        own, is_stiff = take((self._values, self.verdicts.point), members), self.verdicts.is_stiff[members]
        return self._how.run(self._run, function, static, control, *own, *arguments, items=items, is_stiff=is_stiff)[0]
