"""One member's bifurcation diagram as it is put together: its branches, its points, and the seeds still to follow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..numerics.branches.arclength import Frame, metric
from ..results.categories import Kind

if TYPE_CHECKING:
    from ..systems.growth import GrowthLaw

_SAME_BRANCH, _SAME_POINT, _LEAVING = 2e-3, 1e-5, 1e-5


class Seed(NamedTuple):
    z: np.ndarray
    direction: np.ndarray
    present: np.ndarray
    offset: float = 0.0
    one_way: bool = False
    parent: int | None = None  # the branch that it leaves


class Branch(NamedTuple):
    present: np.ndarray
    rows: dict[str, Any]  # as `numerics.branches.trace` gives them, in order along the branch


class Bifurcation(NamedTuple):
    kind: Kind
    z: np.ndarray
    frequency: float
    branch: int
    row: int


@dataclass
class Diagram:
    frame: Frame
    law: GrowthLaw
    seeds: list[Seed]
    status: int
    branches: list[Branch] = field(default_factory=list)
    points: list[Bifurcation] = field(default_factory=list)

    def _lies_on(self, seed: Seed, branch: Branch) -> bool:
        if (branch.present != seed.present).any():
            return False
        line = (branch.rows["z"] - seed.z) / metric(self.frame, seed.z, np)
        steps = np.diff(line, axis=0)
        shares = np.clip(-(line[:-1] * steps).sum(1) / ((steps**2).sum(1) + 1e-300), 0, 1)
        return bool(np.linalg.norm(line[:-1] + shares[:, None] * steps, axis=1).min() < _SAME_BRANCH)

    def next_seed(self) -> Seed | None:
        while self.seeds:
            seed = self.seeds.pop(0)
            if not any(self._lies_on(seed, branch) for i, branch in enumerate(self.branches) if i != seed.parent):
                return seed
        return None

    def examine(self, row: int, among_absent: bool, crossing: dict[str, Any]) -> None:
        """Name what happens at a located row of the newest branch, and seed any branch that leaves it."""
        number, (present, rows) = len(self.branches) - 1, self.branches[-1]
        z, scale = rows["z"][row], metric(self.frame, rows["z"][row], np)
        neighbours = rows["z"][[max(row - 2, 0), min(row + 2, len(rows["z"]) - 1)]]
        turns = np.prod(neighbours[:, -1] - z[-1]) > 0
        # Across a kink the eigenvalues jump, and none lies on the axis.
        on_axis = crossing["nearness"] < 1e-6 * (np.abs(rows["growth"]).max() + crossing["frequency"])
        direction = np.append(crossing["vector"], 0) / scale
        if among_absent:
            direction[np.append(present, True)] = 0
            direction /= direction[np.abs(direction).argmax()]
            direction[np.abs(direction) < 1e-9] = 0
            kind = Kind.branch if on_axis and (direction >= 0).all() else Kind.none
            seed = Seed(z, direction * scale, present | (direction[:-1] > 0), _LEAVING, True, number)
        else:
            kind = self._kind(crossing, turns) if on_axis else Kind.fold if turns else Kind.none
            tangent = np.diff(neighbours, axis=0)[0] / scale
            direction -= direction @ tangent / (tangent @ tangent) * tangent
            seed = Seed(z, direction * scale * np.append(present, True), present, 100 * _LEAVING, False, number)
        is_known = any(p.kind == kind and np.abs((p.z - z) / scale).max() < _SAME_POINT for p in self.points)
        if kind != Kind.none and not is_known:
            self.points.append(Bifurcation(kind, z, crossing["frequency"], number, row))
            if kind == Kind.branch:
                self.seeds.append(seed)

    def _kind(self, crossing: dict[str, Any], turns: bool) -> Kind:
        oscillation = self.law.oscillation(complex(crossing["real"], crossing["imag"]))
        return oscillation or (Kind.fold if turns else Kind.branch)
