"""What is asked of each member, and how a kernel is run for the rows of a table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Bool

from ...engine import Batch, Kernel, Runner, take
from ...numerics.arrays import Array, Column, Indices, RowMask, Vectors
from ...numerics.branches.arclength import Seed
from ...numerics.branches.curve import Frame
from ...numerics.equilibria.residual import Residual, Steady
from .. import blocks
from ..integration import Integration
from ..regimes import Verdicts
from .diagram_arrays import CurvePoints
from .timing import Timing

NO_PARENT = -1


@dataclass(frozen=True)
class DiagramProblem:
    residual: Residual[Any]
    faces: (
        Bool[np.ndarray, "faces n"] | None
    )  # a row of a mask for each; None to follow only what is connected to the initial state
    along: str  # the name of the parameter that varies
    span: tuple[float, float]
    max_branches: int
    max_points: int
    max_steps: int  # of each half of a branch
    samples: int  # the most rows of a branch that are reported
    has_normal_forms: bool  # whether `change` is the whole dynamics, so that its derivatives tell how cycles begin
    integration: Integration  # for trajectories, which give some seeds, and for cycles
    long_run: Callable[[Runner, Batch], Verdicts] | None  # the search of `attractor`, if it is needed
    timing: Timing | None  # of the cycles, if they are followed
    doublings: int  # the most times that their period is doubled

    @property
    def has_cycles(self) -> bool:
        return self.timing is not None


class Seeds(NamedTuple):
    """A row for each start of a branch. Each member's seeds are followed in this order, which numbers its branches."""

    member: Indices
    seed: Seed
    is_two_way: RowMask
    parent: Indices  # the branch that it leaves, or NO_PARENT


@dataclass(frozen=True)
class Members:
    """A batch, with the scales of each member's diagram."""

    problem: DiagramProblem
    run: Runner
    values: Batch
    floors: Vectors  # for each member and entry, the size below which its changes stop being relative
    segments: int = 0  # that each cycle is cut into, while cycles are followed

    @property
    def system(self) -> Steady:
        return self.problem.residual.system

    @property
    def timing(self) -> Timing:
        assert self.problem.timing is not None, "these members' cycles are not being followed"
        return self.problem.timing

    def time_units(self, member: Indices, parameter: Column) -> Column | float:
        """The length of the system's unit of time in the model's own."""
        return cast("Column | float", self.system.time_unit(self.values_at(member, parameter)))

    def values_at(self, member: Indices, parameter: Column) -> Batch:
        return {**take(self.values, member), self.problem.along: parameter}

    def frames(self, member: Indices) -> Frame:
        return Frame(*self.problem.span, self.floors[member])

    def units(self, member: Indices, z: Array) -> CurvePoints:
        """The change in each entry of z that is one unit of arclength, at each row."""
        return np.asarray(self.frames(member).units(z, np))

    def arguments(self, member: Indices) -> tuple[Batch, Frame]:
        """Those with which a `kernel` begins, for rows that belong to these members."""
        return take(self.values, member), self.frames(member)

    def kernel(self, function: Callable[..., object]) -> Kernel:
        residual = self.problem.residual
        return Kernel(function, (residual, self.problem.along), blocks.of(residual.system, blocks.BRANCH))
