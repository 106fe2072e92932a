"""The state of a batch's search for regimes, which the rounds and the detectors share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...engine import Batch, Kernel, Runner, take
from ...numerics.arrays import Indices, RowMask, Vectors
from ...numerics.dynamical import Dynamical
from ...numerics.equilibria.residual import Residual
from ...numerics.integrate.control import Control
from ...numerics.orbits.attractor_point import AttractorPoint
from ...numerics.orbits.window import Window
from ...numerics.summaries.extremes import summarise
from ...results.categories import Regime
from .. import blocks
from ..integration import Integration, Subject
from ..probing import member_count
from ..ragged import overwrite
from .verdicts import Verdicts

# Finding true extremes takes some steps again, so an orbit is summarised with this many times the steps to follow it.
_STEPS_FOR_EXTREMES = 5


class Survey:
    """Wherever `members` appears, it lists positions in the batch, and other arrays have a row for each of them."""

    def __init__(self, residual: Residual[Dynamical], how: Integration, run: Runner, values: Batch) -> None:
        self.residual, self.system = residual, residual.system
        self._how, self._run, self._values = how, run, values
        system, count = self.system, member_count(values)
        self.control = how.control._replace(end=np.inf, patience=np.inf)  # stiff members go on while steps suffice
        self.time_limit = np.broadcast_to(how.control.end, count)
        initial = [np.broadcast_to(values[name], (count, *shape)) for name, shape in system.states.items()]
        self.window = Window.first(np.hstack([part.reshape(count, -1) for part in initial]))
        self.elapsed = np.zeros(count)
        self.steps = np.zeros(count)
        self.step_limit = np.full(count, self.control.max_steps)
        self.skips = np.zeros(count, int)  # how often each was tried further along a slow drift
        self.verdicts = Verdicts.unknown(system.reported, count, system.size)

    def call(
        self,
        function: Callable[..., object],
        subject: Subject,
        members: Indices,
        control: Control,
        *arguments: object,
        items: np.ndarray | None = None,
    ) -> Any:
        """Run `function(subject, control, values, *arguments)` for those members. One that proves stiff stays so."""
        own, is_stiff = take(self._values, members), self.verdicts.is_stiff
        results, was_stiff = self._how.run(
            self._run, function, (subject,), control, own, *arguments, items=items, is_stiff=is_stiff[members]
        )
        is_stiff[members[was_stiff]] = True
        return results

    def at_window(self, function: Callable[..., object], members: Indices, *arguments: object) -> Any:
        """Run `function(residual, values, window, *arguments)` for those members."""
        kernel = Kernel(function, (self.residual,), blocks.of(self.system, blocks.ONE_ROOT))
        return self._run(kernel, *take((self._values, self.window), members), *arguments)

    def has_budget(self) -> RowMask:
        return np.asarray((self.steps < self.step_limit) & (self.elapsed < self.time_limit))

    def has_spent_half(self, members: Indices) -> RowMask:
        """Of the budget of steps."""
        return np.asarray(self.steps[members] > self.control.max_steps / 2)

    def conclude(
        self,
        members: Indices,
        regime: Regime,
        y: Vectors,
        control: Control,
        *,
        lyapunov: ArrayLike,
        period: ArrayLike = np.nan,
        is_isolated: ArrayLike = False,
    ) -> None:
        """Decide the members, with the summaries of their orbits from `y` up to the time `control.end`."""
        if members.size:
            control = control._replace(max_steps=_STEPS_FOR_EXTREMES * control.max_steps)
            status, summaries = self.call(summarise, self.system, members, control, y, self.window.h[members])
            self.verdicts.decide(
                members, regime, summaries, status=status, period=period, lyapunov=lyapunov, is_isolated=is_isolated
            )
            self.record_points(members, y)

    def record_points(self, members: Indices, y: Vectors) -> None:
        """Record a state on each one's attractor, and how to go on from it."""
        if not members.size:
            return
        window, verdicts = take(self.window, members), self.verdicts
        live = (window.high > 0) | ~self.system.densities
        overwrite(verdicts.point, members, AttractorPoint(y, live, window.peak, window.h))
        verdicts.elapsed[members] = self.elapsed[members]
        verdicts.mean_step[members] = self.elapsed[members] / self.steps[members]
