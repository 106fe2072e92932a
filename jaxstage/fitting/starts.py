"""Decides when each replicate's run begins, and where each of its starting values comes from."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model import Model
from ..searches.ragged import select
from .box import SHARED, Unknown
from .census import Counts, Series
from .likelihood import check_values

# An estimated start that has no bounds of its own lies between zero and so many times the greatest count. No count is
# wrong by as much, so the data decide it. It is searched by logarithms down to the second share of the least count.
_OVER_GREATEST, _UNDER_LEAST = 100.0, 1e-4
# A first count of zero stands for about this share of the least positive one.
_ZERO_COUNT = 0.1


@dataclass(frozen=True)
class Start:
    """Of one replicate. A state that is in neither group is free, or has the model's own value."""

    time: Any
    counted: dict[str, float]  # taken from the counts then
    estimated: tuple[str, ...] = ()  # fitted, though they were given no bounds


def from_counts(model: Model, series: Series, countable: Collection[str], may_wait: bool) -> Start:
    """At the first row. If it `may_wait`, at the first count instead, if that gives a state and no history is lost."""

    def counted_at(time: Any) -> dict[str, float]:
        means = {name: series.counts[name].mean_at(time) for name in countable}
        return {name: mean for name, mean in means.items() if mean is not None}

    first_count = series.counted_times[0]
    counted = counted_at(first_count)
    if may_wait and counted and (not series.given or len(counted) == len(model.state)):
        return Start(first_count, counted)
    return Start(series.first, counted_at(series.first))


def is_exact(counts: Counts, time: Any, scale: str, family: str | None) -> bool:
    """Whether the count at that time gives the start as it stands, so that there is nothing to estimate.

    It does if no later count could correct it; if every count is 0, as for a species that was left out; and if the
    errors could not have made it, as lognormal ones cannot make the 0 of a stage that is not yet born.
    """
    first = select(counts, counts.time == time)
    if first.is_limit.all():
        return False
    try:
        check_values(scale, family, "", first.value, first.is_limit)
    except ValueError:
        return True
    return len(counts.time) == 1 or not counts.value.any()


def estimating(start: Start, names: Collection[str]) -> Start:
    counted = {name: value for name, value in start.counted.items() if name not in names}
    return replace(start, counted=counted, estimated=tuple(names))


def with_replicates(
    model: Model, shared: list[Unknown], each: Collection[str], census: list[Series], starts: list[Start]
) -> list[Unknown]:
    """The free values, with one for each replicate of those in `each`, and then the estimated starts."""

    def own(unknown: Unknown, number: int) -> Unknown:
        series, name = census[number], unknown.name
        count = series.counts[name].mean_at(starts[number].time) if name in series.counts else None
        if count is not None and count <= 0 and name not in model.signed:
            count = _ZERO_COUNT * _least_and_greatest(census, name)[0]
        return unknown._replace(replicate=number if len(census) > 1 else SHARED, centre=count)

    unknowns = []
    for unknown in shared:
        unknowns += [own(unknown, number) for number in range(len(census))] if unknown.name in each else [unknown]
    for name in dict.fromkeys(name for start in starts for name in start.estimated):
        least, greatest = _least_and_greatest(census, name)
        high = np.array(_OVER_GREATEST * greatest)
        low, scale = (-high, greatest) if name in model.signed else (np.zeros(()), _UNDER_LEAST * least)
        unknown = Unknown(name, low, high, has_own_bounds=False, scale=scale)
        unknowns += [own(unknown, number) for number, start in enumerate(starts) if name in start.estimated]
    return unknowns


def _least_and_greatest(census: list[Series], name: str) -> tuple[float, float]:
    """Of the sizes of the counts that are not zero."""
    sizes = np.abs(np.concatenate([series.counts[name].value for series in census]))
    sizes = sizes[sizes > 0]
    return (sizes.min(), sizes.max()) if sizes.size else (1.0, 1.0)


def doubts(countable: Collection[str], shared: Collection[str], census: list[Series], starts: list[Start]) -> list[str]:
    """Of the `countable` states that no count starts, and of the `shared` ones whose first counts differ."""
    found = []
    for name in countable:
        lacking = [series.label for series, x in zip(census, starts) if name not in (*x.counted, *x.estimated)]
        if lacking:
            where = f" in {len(lacking)} of {len(census)} replicates, such as {lacking[0]}" if len(census) > 1 else ""
            found.append(
                f"There is no count of {name} at the start{where}, so it starts at the model's own value. To fit it, "
                "give it bounds in free; if that value is known, say so with known=."
            )
    for name in shared:
        firsts = {series.counts[name].mean_at(start.time) for series, start in zip(census, starts)}
        if len(counts := [count for count in firsts if count is not None]) > 1:
            found.append(
                f"Every replicate starts at the same {name}, though their first counts range from {min(counts):g} to "
                f"{max(counts):g}. Give each its own with each=({name!r},)."
            )
    return found
