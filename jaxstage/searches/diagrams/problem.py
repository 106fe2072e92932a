"""What is asked of each member, and how a kernel is run for the rows of a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...engine import Batch, Kernel, Runner, take
from ...numerics.branches.arclength import Seed
from ...numerics.branches.curve import Frame
from ...numerics.equilibria.residual import Residual
from .. import blocks

if TYPE_CHECKING:
    from ..regimes import Verdicts

NO_PARENT = -1


@dataclass(frozen=True)
class Problem:
    residual: Residual
    faces: np.ndarray | None  # a row of a mask for each; None to follow only what is connected to the initial state
    along: str
    span: tuple[float, float]
    max_branches: int
    max_points: int
    max_steps: int  # of each half of a branch
    samples: int  # the most rows of a branch that are reported
    has_normal_forms: bool  # whether `change` is the whole dynamics, so that its derivatives tell how cycles begin
    long_run: Callable[[Runner, Batch], "Verdicts"] | None = None  # the search of `attractor`, if it gives any seeds


class Seeds(NamedTuple):
    """A table. Each member's seeds are followed in this order, which numbers its branches."""

    member: np.ndarray
    seed: Seed
    is_two_way: np.ndarray
    parent: np.ndarray  # the branch that it leaves, or NO_PARENT


@dataclass(frozen=True)
class Members:
    """A batch, with the scales of each member's diagram."""

    problem: Problem
    run: Runner
    values: Batch
    floors: np.ndarray  # a row for each member

    def frames(self, member: np.ndarray) -> Frame:
        return Frame(*self.problem.span, self.floors[member])

    def units(self, member: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Of arclength, at each row of z."""
        return self.frames(member).units(z, np)

    def arguments(self, member: np.ndarray) -> tuple[Batch, Frame]:
        """Those with which a `kernel` begins, for rows that belong to these members."""
        return take(self.values, member), self.frames(member)

    def kernel(self, function: Callable[..., object]) -> Kernel:
        residual = self.problem.residual
        return Kernel(function, (residual, self.problem.along), residual.system.block(blocks.BRANCH))
