"""Follows a batch of members through time, and gives those that prove stiff to an implicit stepper."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..engine import Kernel, Runner, take
from ..numerics.integrate.control import Control
from ..numerics.integrate.steppers import Stepper
from ..numerics.integrate.trajectory import Outcome
from ..numerics.streams import Stream
from ..status import STIFF
from . import blocks
from .solvers import Solver

if TYPE_CHECKING:
    from ..systems.protocol import System


@dataclass(frozen=True)
class Integration:
    """A system, and how it is to be integrated."""

    system: System
    control: Control
    solver: Solver
    options: Mapping[str, object] = field(default_factory=dict)  # the same, as a result records them

    def kernel(
        self, function: Callable[..., object], stepper: Stepper, static: tuple[Hashable, ...], numbers: int
    ) -> Kernel:
        """Of `function(system, stepper, *static, *member)`. `numbers` sizes its xla blocks."""
        uses_stepper = self.system.uses_stepper
        return Kernel(
            function,
            (self.system, stepper, *static),
            block=self.system.block(numbers),
            xla_only=f"{stepper.name} runs on xla" if stepper.xla_only else "",
            reciprocals=uses_stepper,  # beside a step's error an ulp is nothing, but a map is iterated as written
            solver=stepper.name if uses_stepper else "",
        )

    def follow(
        self,
        run: Runner,
        stream: Callable[..., Stream],
        static: tuple[Hashable, ...],
        *batch: object,
        items: np.ndarray,
    ) -> tuple[Outcome, Any]:
        """The outcome and the rows of `stream(system, stepper, *static, control, *member)`."""
        if_stiff = self.solver.if_stiff
        control = self.control._replace(stops_if_stiff=if_stiff is not None)

        def attempt(stepper: Stepper, members: tuple[object, ...]) -> tuple[Outcome, Any]:
            numbers = blocks.IMPLICIT_TRAJECTORY if stepper.implicit else blocks.EXPLICIT_TRAJECTORY
            return run(self.kernel(stream, stepper, static, numbers), control, *members, items=items)

        outcome, rows = attempt(self.solver.stepper, batch)
        stiff = np.flatnonzero(outcome.status == STIFF)
        if if_stiff is not None and stiff.size:
            redone = attempt(if_stiff(), take(batch, stiff))
            for whole, part in zip(jax.tree.leaves((outcome, rows)), jax.tree.leaves(redone)):
                whole[stiff] = part
        return outcome, rows
