"""The state of a batch's search for regimes, which the rounds and the detectors share."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import Batch, Kernel, Runner, take
from ...numerics.equilibria.residual import Residual
from ...numerics.integrate.control import Control
from ...numerics.integrate.summary import summarise
from ...numerics.orbits.site import Site
from ...numerics.orbits.window import Window
from ...results.categories import Regime
from .. import blocks
from ..integration import Integration
from .verdicts import Verdicts

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# Finding true extremes takes some steps again, so an orbit is summarised with this many times the steps to follow it.
_STEPS_FOR_EXTREMES = 5


class Survey:
    """Wherever `members` appears, it lists positions in the batch, and other arrays have a row for each of them."""

    def __init__(
        self, system: StageSystem, residual: Residual, integration: Integration, run: Runner, values: Batch
    ) -> None:
        self.system = system
        self.residual = residual
        self.stepper = integration.solver.stepper
        self.control = integration.control  # its `end` and `max_steps` are each member's budget
        self._integration = integration
        self._run = run
        self._values = values

        count = max(map(len, values.values()))
        initial = [np.broadcast_to(values[name], (count, *shape)) for name, shape in system.states.items()]
        self.window = Window.first(np.hstack([part.reshape(count, -1) for part in initial]))
        self.elapsed = np.zeros(count)
        self.steps = np.zeros(count)
        self.step_limit = np.full(count, self.control.max_steps)
        self.skips = np.zeros(count, int)  # how often each was tried further along a slow drift
        self.verdicts = Verdicts(system.reported, count, system.size)

    def call(
        self,
        function: Callable[..., object],
        static: tuple[Hashable, ...],
        members: np.ndarray,
        control: Control,
        *arguments: object,
        items: np.ndarray | None = None,
    ) -> Any:
        """Run `function(system, stepper, *static, control, values, *arguments)` for those members."""
        numbers = blocks.IMPLICIT_ORBIT if self.stepper.implicit else blocks.EXPLICIT_ORBIT
        kernel = self._integration.kernel(function, self.stepper, static, numbers)
        return self._run(kernel, control, take(self._values, members), *arguments, items=items)

    def at_window(self, function: Callable[..., object], members: np.ndarray, *arguments: object) -> Any:
        """Run `function(residual, values, window, *arguments)` for those members."""
        kernel = Kernel(function, (self.residual,), self.system.block(blocks.ONE_ROOT))
        return self._run(kernel, *take((self._values, self.window), members), *arguments)

    def has_budget(self) -> np.ndarray:
        return np.asarray((self.steps < self.step_limit) & (self.elapsed < self.control.end))

    def has_spent_half(self, members: np.ndarray) -> np.ndarray:
        """Of the budget of steps."""
        return np.asarray(self.steps[members] > self.control.max_steps / 2)

    def snapshot(self) -> tuple[np.ndarray, ...]:
        """Where each member has got to."""
        return tuple(array.copy() for array in self._progress)

    def rewind(self, chosen: np.ndarray, snapshot: tuple[np.ndarray, ...]) -> None:
        """Put the members in a mask back where they were, as if they had not failed since."""
        for array, earlier in zip(self._progress, snapshot):
            array[chosen] = earlier[chosen]

    @property
    def _progress(self) -> tuple[np.ndarray, ...]:
        return (*self.window, self.elapsed, self.steps, self.verdicts.status)

    def conclude(
        self,
        members: np.ndarray,
        regime: Regime,
        y: np.ndarray,
        control: Control,
        *,
        lyapunov: ArrayLike,
        period: ArrayLike = np.nan,
    ) -> None:
        """Decide the members, with the summaries of their orbits from `y` up to the time `control.end`."""
        if members.size:
            control = control._replace(max_steps=_STEPS_FOR_EXTREMES * control.max_steps)
            status, summaries = self.call(summarise, (), members, control, y, self.window.h[members])
            self.verdicts.decide(members, regime, summaries, status=status, period=period, lyapunov=lyapunov)
            self.mark_sites(members, y)

    def mark_sites(self, members: np.ndarray, y: np.ndarray) -> None:
        """Record a state on each one's attractor, and how to go on from it."""
        if not members.size:
            return
        window, verdicts = take(self.window, members), self.verdicts
        live = (window.high > 0) | ~self.system.densities
        for whole, part in zip(verdicts.site, Site(y, live, window.peak, window.h)):
            whole[members] = part
        verdicts.stiff[members] = self.stepper is not self._integration.solver.stepper
        verdicts.elapsed[members] = self.elapsed[members]
        verdicts.mean_step[members] = self.elapsed[members] / self.steps[members]
