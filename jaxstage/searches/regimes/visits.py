"""Goes back to the attractors that a batch has reached, to ask more of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...numerics.equilibria.residual import Residual
from ...numerics.integrate.control import Control
from ...numerics.integrate.steppers import Stepper
from ...numerics.orbits.shooting import TIGHTEST_RTOL
from ...numerics.trees import TINY
from ...results.categories import Regime
from ...status import MAX_STEPS, OK
from .. import blocks
from ..integration import Integration
from .verdicts import Verdicts

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# A lap has this share of the tolerance, as the shooting that found the cycle had.
_TIGHTER_BY = 10


class Visit:
    """Wherever `members` appears, it lists positions in the batch, and other arrays have a row for each of them."""

    def __init__(
        self,
        system: StageSystem,
        residual: Residual,
        integration: Integration,
        verdicts: Verdicts,
        run: Runner,
        values: Batch,
    ) -> None:
        self.system = system
        self.residual = residual
        self.control = integration.control
        self.verdicts = verdicts
        self._integration = replace(integration, system=system)
        self._run = run
        self._values = values

    def members_in(self, *regimes: Regime) -> np.ndarray:
        return np.flatnonzero(np.isin(self.verdicts.regime, regimes) & (self.verdicts.status == OK))

    @property
    def resting(self) -> np.ndarray:
        """The members at an equilibrium of rates that do not change with the time, but for any on a threshold."""
        members = self.members_in(Regime.equilibrium)
        return members[np.isnan(self.verdicts.lap[members]) & ~np.isnan(self.verdicts.lyapunov[members])]

    @property
    def ending(self) -> np.ndarray:
        """Those at a neutral equilibrium, such as one of a line."""
        members = self.members_in(Regime.equilibrium)
        return members[self.verdicts.lyapunov[members] == 0]

    @property
    def lapping(self) -> np.ndarray:
        """Those on a cycle, or at rest through a model's seasons."""
        members = self.members_in(Regime.equilibrium, Regime.cycle)
        return members[~np.isnan(self.verdicts.lap[members])]

    def lasting(self, members: np.ndarray, duration: np.ndarray) -> Control:
        """For so long from each one's site."""
        start = self.verdicts.site_time[members]
        return self.control._replace(start=start, end=start + duration)

    def one_lap(self, members: np.ndarray) -> Control:
        """Once round each one's cycle. A small cycle gets a tolerance in proportion to its amplitude."""
        summaries, count = take(self.verdicts.summaries, members), len(self.system.states)
        low, high = (np.hstack([x.reshape(len(x), -1) for x in parts[:count]]) for parts in summaries[:2])
        amplitude = ((high - low) / (np.abs(high) + np.abs(low) + TINY)).max(1)
        amplitude[self.verdicts.regime[members] == Regime.equilibrium] = 1
        rtol = np.maximum(self.control.rtol / _TIGHTER_BY * amplitude, TIGHTEST_RTOL)
        return self.lasting(members, self.verdicts.lap[members])._replace(rtol=rtol)

    def at_rest(
        self, function: Callable[..., object], static: tuple[Hashable, ...], members: np.ndarray, *arguments: object
    ) -> Any:
        """Run `function(residual, *static, values, site, *arguments)` for those members."""
        kernel = Kernel(function, (self.residual, *static), self.system.block(blocks.ONE_ROOT))
        return self._run(kernel, *take((self._values, self.verdicts.site), members), *arguments)

    def follow(
        self,
        function: Callable[..., object],
        static: tuple[Hashable, ...],
        members: np.ndarray,
        control: Control,
        *arguments: object,
        items: np.ndarray | None = None,
    ) -> Any:
        """Run `function(system, stepper, *static, control, values, site, *arguments)`, which returns a `status` first.

        Each member has the stepper that took it to its attractor. Tangents may be stiff where the states are not, so
        one that runs out of steps tries the implicit stepper too.
        """
        batch = control, *take((self._values, self.verdicts.site), members), *arguments

        def call(stepper: Stepper, rows: np.ndarray) -> Any:
            numbers = blocks.IMPLICIT_ORBIT if stepper.implicit else blocks.EXPLICIT_ORBIT
            kernel = self._integration.kernel(function, stepper, static, numbers)
            return self._run(kernel, *take(batch, rows), items=items)

        def statuses(result: Any) -> np.ndarray:
            return np.asarray(jax.tree.leaves(result)[0])

        solver, is_stiff = self._integration.solver, self.verdicts.stiff[members]
        pieces = []
        if (rows := np.flatnonzero(~is_stiff)).size:
            pieces.append((rows, call(solver.stepper, rows)))
            is_stiff[rows] = statuses(pieces[0][1]) == MAX_STEPS
        if solver.if_stiff is not None and (rows := np.flatnonzero(is_stiff)).size:
            pieces.append((rows, call(solver.if_stiff, rows)))

        result = jax.tree.map(lambda x: np.empty((len(members), *x.shape[1:]), x.dtype), pieces[0][1])
        for rows, piece in pieces:
            put(result, rows, piece)
        return result


def put(whole: object, members: np.ndarray, part: object) -> None:
    """Overwrite some members of a record of arrays."""
    for array, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[members] = new
