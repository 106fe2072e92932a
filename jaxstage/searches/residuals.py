"""Gives each member the equations that it would have alone, whatever else is in the scan.

Conserved totals and simplices are compiled into a `Residual`, and they can differ between members: a loss rate may be 0
at the edge of a grid. So members are sorted into groups that share one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..engine import Batch, Runner, take
from ..numerics.dynamical import Dynamical, Simplex
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.steppers import Stepper
from .groups import alike, in_groups, only_where
from .probing import member_count
from .simplices import simplices, starts_on
from .totals import redundant_entries

Result = TypeVar("Result")  # a record of arrays, with a row for each member
Compute = Callable[[Residual, Runner, Batch], Result]
Doubt = Callable[[Result], np.ndarray]  # the mask of the members that may have had the wrong residual


@dataclass(frozen=True)
class Residuals:
    """For a kind of model whose members all have the `usual` one."""

    usual: Residual

    def groups(self, values: Batch, along: Batch | None = None) -> Iterator[tuple[Residual, np.ndarray]]:
        """Each residual, with the indices of its members. `along` has the values that the work will itself run over."""
        yield self.usual, np.arange(member_count(values))

    def each_with_its_own(self, compute: Compute[Result], run: Runner, values: Batch) -> Result:
        return in_groups(self.groups(values), lambda residual, own: compute(residual, run, own), values)

    def usual_first(self, compute: Compute[Result], is_doubtful: Doubt[Result], run: Runner, values: Batch) -> Result:
        """The same for work so cheap that probing every member would slow it. Only the doubtful ones are probed."""
        return compute(self.usual, run, values)


@dataclass(frozen=True)
class LearntResiduals(Residuals):
    system: Dynamical
    simplices: tuple[Simplex, ...]

    @staticmethod
    def of(system: Dynamical, examples: Batch) -> LearntResiduals:
        """The usual residual has only the structure that all the examples have."""
        found = simplices(system, examples)
        shared = tuple(simplex for simplex in found if starts_on(simplex, examples).all())
        on_simplices = replace(system, simplices=shared)
        redundant = redundant_entries(on_simplices, take(examples, np.arange(1)))
        if redundant.any():
            redundant = redundant_entries(on_simplices, examples)
        return LearntResiduals(_residual(on_simplices, min(redundant, key=np.sum)), system, found)

    def groups(self, values: Batch, along: Batch | None = None) -> Iterator[tuple[Residual, np.ndarray]]:
        values = {**values, **take(along or {}, np.arange(1))}
        is_on = np.array([starts_on(simplex, values) for simplex in self.simplices], bool)
        for on, members in alike(is_on.reshape(-1, member_count(values)).T):
            system = replace(self.system, simplices=tuple(s for s, is_its in zip(self.simplices, on) if is_its))
            for redundant, among_them in alike(redundant_entries(system, take(values, members))):
                yield _residual(system, redundant, self.usual.emptied), members[among_them]

    def usual_first(self, compute: Compute[Result], is_doubtful: Doubt[Result], run: Runner, values: Batch) -> Result:
        if self.simplices:  # a member that is taken off its simplex gives no sign of it
            return self.each_with_its_own(compute, run, values)
        results = compute(self.usual, run, values)

        def as_their_own(residual: Residual[Any], batch: tuple[Batch, Result]) -> Result:
            return batch[1] if residual == self.usual else compute(residual, run, batch[0])

        def again(batch: tuple[Batch, Result]) -> Result:
            return in_groups(self.groups(batch[0]), as_their_own, batch)

        return only_where(is_doubtful(results), again, (values, results), results)

    def with_habits(self, stepper: Stepper | None, emptied: tuple[int, ...]) -> LearntResiduals:
        """The same structure, for members that are integrated with that stepper and have those entries emptied."""
        usual, system = replace(self.usual, emptied=emptied), self.system
        if stepper is None:
            return replace(self, usual=usual)
        return replace(self, usual=usual.with_solver(stepper), system=system.with_solver(stepper))


def _residual(system: Dynamical, redundant: np.ndarray, emptied: tuple[int, ...] = ()) -> Residual[Dynamical]:
    return Residual(system, tuple(np.flatnonzero(redundant).tolist()), emptied=emptied)
