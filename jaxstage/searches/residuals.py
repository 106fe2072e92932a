"""Gives each member the equations that it would have alone, whatever else is in the scan.

Conserved totals and simplices are compiled into a `Residual`, and they can differ between members: a loss rate may be 0
at the edge of a grid. So members are sorted into groups that share one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from ..engine import Batch, Runner, take
from ..numerics.equilibria.residual import Residual
from .probing import member_count
from .ragged import concatenated, select, with_rows
from .simplices import Simplex, simplices, starts_on
from .totals import redundant_entries

if TYPE_CHECKING:
    from ..systems.stages import StageSystem

Result = TypeVar("Result")  # a record of arrays, with a row for each member
Compute = Callable[[Residual, Runner, Batch], Result]
Doubt = Callable[[Result], np.ndarray]  # the mask of the members that may have had the wrong residual


@dataclass(frozen=True)
class Residuals:
    """For a kind of model whose members all have the `usual` one."""

    usual: Residual

    def groups(self, values: Batch) -> Iterator[tuple[Residual, np.ndarray]]:
        """Each residual, with the indices of its members."""
        yield self.usual, np.arange(member_count(values))

    def each_with_its_own(
        self, compute: Compute[Result], run: Runner, values: Batch, probed_at: Batch | None = None
    ) -> Result:
        """`probed_at` has values to learn the structure at, in place of those that the work will itself vary."""
        groups = list(self.groups({**values, **(probed_at or {})}))
        if len(groups) == 1:
            return compute(groups[0][0], run, values)
        results = [compute(residual, run, take(values, members)) for residual, members in groups]
        order = np.argsort(np.concatenate([members for _, members in groups]))
        return select(
            concatenated([_in_full(result, len(members)) for result, (_, members) in zip(results, groups)]), order
        )

    def usual_first(self, compute: Compute[Result], is_doubtful: Doubt[Result], run: Runner, values: Batch) -> Result:
        """The same for work so cheap that probing every member would slow it. Only the doubtful ones are probed."""
        return compute(self.usual, run, values)


@dataclass(frozen=True)
class LearntResiduals(Residuals):
    system: StageSystem
    simplices: tuple[Simplex, ...]

    @staticmethod
    def of(system: StageSystem, examples: Batch) -> LearntResiduals:
        """The usual residual has only the structure that all the examples have."""
        found = simplices(system, examples)
        shared = tuple(simplex for simplex in found if starts_on(simplex, examples).all())
        on_simplices = replace(system, simplices=shared)
        redundant = redundant_entries(on_simplices, take(examples, np.arange(1)))
        if redundant.any():
            redundant = redundant_entries(on_simplices, examples)
        return LearntResiduals(_residual(on_simplices, min(redundant, key=np.sum)), system, found)

    def groups(self, values: Batch) -> Iterator[tuple[Residual, np.ndarray]]:
        is_on = np.array([starts_on(simplex, values) for simplex in self.simplices], bool)
        for on, members in _alike(is_on.reshape(-1, member_count(values)).T):
            system = replace(self.system, simplices=tuple(s for s, is_its in zip(self.simplices, on) if is_its))
            for redundant, among_them in _alike(redundant_entries(system, take(values, members))):
                yield _residual(system, redundant), members[among_them]

    def usual_first(self, compute: Compute[Result], is_doubtful: Doubt[Result], run: Runner, values: Batch) -> Result:
        if self.simplices:  # a member that is taken off its simplex gives no sign of it
            return self.each_with_its_own(compute, run, values)
        results = compute(self.usual, run, values)
        doubtful = np.flatnonzero(is_doubtful(results))
        for residual, among_them in self.groups(take(values, doubtful)) if doubtful.size else ():
            if residual != self.usual:
                members = doubtful[among_them]
                theirs = compute(residual, run, take(values, members))
                results = with_rows(_in_full(results, member_count(values)), members, theirs)
        return results


def _in_full(results: Result, count: int) -> Result:
    """A row for each member, where one stood for all."""
    return jax.tree.map(lambda rows: np.broadcast_to(rows, (count, *rows.shape[1:])), results)


def _residual(system: StageSystem, redundant: np.ndarray) -> Residual:
    return Residual(system, tuple(np.flatnonzero(redundant).tolist()))


def _alike(masks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row, with the indices of the rows that equal it."""
    waiting = np.arange(len(masks))
    while waiting.size:
        is_same = (masks[waiting] == masks[waiting[0]]).all(1)
        yield masks[waiting[0]], waiting[is_same]
        waiting = waiting[~is_same]
