"""Asks a study for predictions at other times than those of its counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.arrays import Indices
from ..tables import Sheet, read_table
from ..tables.sheet import matching
from .census import Counts, Course, Series, complete_times, course, replicate_labels
from .columns import listed, with_times
from .runs import Asked
from .study import Study

# Enough for a smooth line across a page.
_CURVE_POINTS = 400

Request = tuple[list[Series], list[Asked]]


def _unobserved(times: np.ndarray, before: Any) -> Counts:
    unknown = np.full(len(times), np.nan)
    return Counts(times, np.append(before, times[:-1])[: len(times)], unknown, np.zeros(len(times), bool), unknown)


def for_curves(study: Study) -> Request:
    """A dense grid of times, if the model has states between the counts. An increment keeps its own rows."""
    if study.is_one_step:
        return study.census, study.compared
    asked = []
    for series, start, compared in zip(study.census, study.starts, study.compared):
        counted = series.counted_times
        between = study.clock.between(start.time, counted[-1], _CURVE_POINTS)
        if not between.size:
            return study.census, study.compared
        times = np.union1d(counted, between)
        own = {name: np.unique(counts.time, return_index=True)[1] for name, counts in compared.items()}
        increments = {
            name: Counts._make(x[own[name]] for x in compared[name]) for name in study.increments if name in own
        }
        asked.append({name: increments.get(name) or _unobserved(times, start.time) for name in compared})
    return study.census, asked


def for_forecast(study: Study, data: Any) -> Request:
    """`data` are times, or a table of them that may have the columns of given parameters and of replicates."""
    layout = study.layout
    is_table = isinstance(data, pd.DataFrame | dict) or _is_file(data)
    time = layout.time if is_table else "time"
    sheet = with_times(read_table(data if is_table else dict(time=data)), time, [])
    everywhere = np.ones(len(sheet.lines), bool)
    times = complete_times(sheet, time, everywhere)
    if (times.dtype.kind == "M") != isinstance(study.clock.origin, np.datetime64):
        raise ValueError(f"A forecast's times must be in the table's own terms, as {study.clock.origin} is.")
    keys = listed(layout.by) if all(matching(key, sheet.names) for key in listed(layout.by)) else []
    labels, known = replicate_labels(sheet, keys, everywhere), [series.label for series in study.census]
    for label in (label for label in labels if keys and label not in known):
        raise ValueError(f"{sheet.source}: the replicate {str(label)!r} was not fitted. They are: {', '.join(known)}.")

    names = [name for name, shape in study.plans.system.reported.items() if not shape]
    census, asked = [], []
    for number, series in enumerate(study.census):
        rows = np.flatnonzero((labels == series.label) | (not keys))
        rows, start = rows[np.argsort(times[rows], kind="stable")], study.start_of(number).time
        if rows.size and times[rows[0]] < start:
            raise sheet.complaint(listed(time)[0], rows[0], f"this time is before the fit's start, {start}.")
        census.append(replace(series, given=_continued(study, series, sheet, rows, times)))
        own, counted = np.unique(times[rows]), series.counted_times
        before = np.append(start, counted[counted < own[0]])[-1] if own.size else start
        asked.append(dict.fromkeys(names, _unobserved(own, before)))
    return census, asked


def _is_file(data: Any) -> bool:
    return hasattr(data, "__fspath__") or (isinstance(data, str) and not data[:1].isdigit())


def _continued(study: Study, series: Series, sheet: Sheet, rows: Indices, times: np.ndarray) -> dict[str, Course]:
    """The given parameters' time courses as fitted, until the sheet gives new values."""
    courses = dict(series.given)
    for name, column in study.layout.given.items():
        if found := matching(column, sheet.names) or matching(name, sheet.names):
            old, new = courses[name], course(sheet, found[0], rows, times, sheet.numbers(found[0]))
            if new.time.size:
                courses[name] = Course._make(np.append(a[old.time < new.time[0]], b) for a, b in zip(old, new))
    return courses
