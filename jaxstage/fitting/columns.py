"""Finds in a table the times, the rows that are wanted, and each observed name's values, whatever its layout."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import errors
from ..numerics.arrays import Column, RowMask
from ..tables import Sheet
from ..tables.cells import looks_numeric
from ..tables.cells import readings as cell_readings
from ..tables.sheet import as_label, matching
from ..tables.times import is_date, one_date

# If several columns of a long layout hold numbers, the one with such a name holds the values.
_NAMES_OF_VALUES = ("value", "values", "count", "counts", "measurement", "abundance", "density", "individuals")


class Readings(NamedTuple):
    """Of one observed name, with an entry for each row of the table."""

    column: str
    values: Column  # NaN where it was not observed
    is_limit: RowMask  # whether the value is a detection limit, which the count was under
    is_own: RowMask  # whether the row is for this name, as only some of a long layout's are


def pairs(what: str, given: Any) -> dict[str, Any]:
    """Names of the model's, each with a column. A list of names means columns of the same names."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, str) or not isinstance(given, list | tuple):
        raise TypeError(f"{what} must pair the model's names with columns, as in {what}=dict(H='Hare'), not {given!r}.")
    return {name: name for name in given}


def listed(columns: Any) -> list[Any]:
    return [] if columns is None else list(columns) if isinstance(columns, list | tuple) else [columns]


def with_times(sheet: Sheet, time: Any, observed: list[Any]) -> Sheet:
    """With a column of times, which may come from a DataFrame's index or from a header of years.

    In the latter case the values get the name of the first that is `observed`.
    """
    for name, level in sheet.index.items():
        if name and not matching(name, sheet.names):
            sheet = sheet.with_column(name, level)
    if not 1 <= len(listed(time)) <= 3:
        raise ValueError("time must name one column, or those of a date's parts, as in time=('Year', 'Month').")
    if not (unknown := [name for name in listed(time) if not matching(name, sheet.names)]):
        return sheet
    if isinstance(time, str):
        dated = [x for name, x in sheet.index.items() if not name or (time == "time" and x.dtype.kind in "Mm")]
        if len(dated) == 1:
            return sheet.with_column(time, dated[0])
        across = [name for name in sheet.names if looks_numeric(name.removeprefix("X")) or is_date(name)]  # R adds an X
        if len(across) > 1 and not any(name in ("X1", "X2") for name in across):
            return _melted(sheet, across, time, observed)
    message = errors.unknown("column", unknown[0], sheet.names)
    raise ValueError(f"{sheet.source}: {message} Name the column of times with time= (--time).")


def _melted(sheet: Sheet, across: list[str], time: str, observed: list[Any]) -> Sheet:
    """A row for each cell of the columns that are headed by times."""
    count, others = len(sheet.lines), [name for name in sheet.names if name not in across]
    are_labels = observed and any(all(matching(x, set(sheet.words(k))) for x in observed) for k in others)
    if len(observed) != 1 and not are_labels:
        raise ValueError(
            f"{sheet.source} has its times across the top. Say what its values are, as in observe=dict(N='count'), "
            "or pair each observed name with the label of its row."
        )
    times = [name.removeprefix("X") for name in across]
    values = np.column_stack([np.asarray(sheet.cells(name), object) for name in across]).ravel()
    labels = replace(sheet, names=others, columns=[sheet.cells(name) for name in others])
    melted = labels.rows(np.repeat(np.arange(count), len(across))).with_column(time, times * count)
    return melted.with_column("value" if are_labels else str(observed[0]), values)


class Selection(NamedTuple):
    """What `where` leaves of a table."""

    sheet: Sheet
    is_used: RowMask  # a row that is left out only for its time still gives its values, and bounds an increment
    has_gaps: bool = False  # whether rows with times of their own were taken from among the others


def rows_where(sheet: Sheet, where: Mapping[str, Any] | None, time: Any) -> Selection:
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(f"where must pair columns with values, as in where=dict(site='north'), not {where!r}.")
    of_time, has_gaps = [sheet.find(name) for name in listed(time)], False
    is_used = np.ones(len(sheet.lines), bool)
    for column, wanted in (where or {}).items():
        is_kept = _in_range(sheet, column, wanted) if isinstance(wanted, slice) else _has_label(sheet, column, wanted)
        if not (is_kept & is_used).any():
            raise ValueError(f"{sheet.source}: where leaves no row once {column} is chosen. Check its values.")
        if sheet.find(column) in of_time:
            is_used &= is_kept
            continue
        kept, times = np.flatnonzero(is_kept), list(zip(*map(sheet.words, of_time)))
        if not isinstance(wanted, slice):
            check_one_spelling(sheet, column, times, is_kept)
        has_gaps |= not set(times[kept[0] : kept[-1]]) <= {times[row] for row in kept}
        sheet, is_used = sheet.rows(kept), is_used[kept]
    return Selection(sheet, is_used, has_gaps)


def check_one_spelling(sheet: Sheet, column: Any, times: Iterable[Any], is_chosen: RowMask | None = None) -> None:
    """The label "North" among "north" is a slip, unless it has a series of its own, as "Aa" has beside "AA".

    If only some rows are chosen, a slip matters only where it parts them from the others.
    """
    words, spellings = sheet.words(column), defaultdict[str, dict[str, list[Any]]](dict)
    for word, time in zip(words, times):
        spellings[unicodedata.normalize("NFKC", word).casefold().rstrip(".")].setdefault(word, []).append(time)
    for usual, odd in (pair for own in spellings.values() for pair in itertools.permutations(own.items(), 2)):
        at, is_slip = words.index(odd[0]), len(odd[1]) == 1 < len(usual[1]) or set(odd[1]).isdisjoint(usual[1])
        matters = is_chosen is None or is_chosen[at] != is_chosen[words.index(usual[0])]
        if is_slip and matters and len(odd[1]) <= len(usual[1]):
            raise sheet.complaint(column, at, f"{odd[0]!r} may be {usual[0]!r}. Spell them alike, or rename one.")


def _in_range(sheet: Sheet, column: Any, ends: slice) -> RowMask:
    values = sheet.times(column)
    is_kept = ~np.isnan(values)
    for end, is_inside, is_last in ((ends.start, np.greater_equal, False), (ends.stop, np.less_equal, True)):
        if end is not None:
            is_kept &= is_inside(values, as_stamp(f"where's range of {column}", end, values, is_last))
    return is_kept


def as_stamp(what: str, value: Any, like: np.ndarray, is_last: bool = False) -> Any:
    """A time that is given as an argument, in a column's terms. A date stands for its first moment, or its last."""
    if like.dtype.kind == "M":
        return one_date(f"{what} must be a date, as the table's times are", value)[is_last]
    return errors.number(what, float(value) if isinstance(value, str) and looks_numeric(value) else value)


def _has_label(sheet: Sheet, column: Any, wanted: Any) -> RowMask:
    words = sheet.words(column)
    known, chosen = list(filter(None, dict.fromkeys(words))), []
    for label in map(as_label, wanted if isinstance(wanted, list | tuple | set | np.ndarray | range) else [wanted]):
        found = matching(label, known) or _equal_numbers(sheet, known, label)
        if not found and is_date(label) and all(map(is_date, known)):
            found = np.array(words)[_in_range(sheet, column, slice(label, label))].tolist()
        if not found:
            raise ValueError(f"{sheet.source}: {errors.unknown(f'value of column {column}', label, known)}")
        chosen += found
    if not chosen:
        raise ValueError(f"where gives no value of {column}. List at least one.")
    return np.isin(words, chosen)


def _equal_numbers(sheet: Sheet, words: list[str], label: str) -> list[str]:
    """The words that can only be that number. One that may be two, as 1,000 may, must be asked for as it was typed."""
    marks, wanted = sheet.marks(words), set(cell_readings(label, ".").values())
    return [word for word in words if wanted and set(cell_readings(word, marks).values()) == wanted]


def readings(sheet: Sheet, observe: dict[str, Any], long: Any, used: list[Any]) -> dict[str, Readings]:
    """Each observed name's values. `used` are the columns that hold something else, such as times."""
    long = long or _find_long_layout(sheet, observe, used)
    if long:
        return _long_readings(sheet, long, observe)
    everywhere = np.ones(len(sheet.lines), bool)
    return {name: Readings(column, *sheet.counts(column), everywhere) for name, column in observe.items()}


def _long_readings(sheet: Sheet, long: Any, observe: dict[str, Any]) -> dict[str, Readings]:
    if not isinstance(long, list | tuple) or len(long) != 2:
        raise ValueError("long must name the column of labels and that of values, as in long=('Species', 'Count').")
    labels, (values, is_limit), result = np.array(sheet.words(long[0])), sheet.counts(long[1]), {}
    known = [label for label in dict.fromkeys(labels.tolist()) if label]
    for name, wanted in observe.items():
        if not (found := matching(wanted, known)):
            raise ValueError(f"{sheet.source}: {errors.unknown(f'label in column {long[0]}', wanted, known)}")
        if len({label.casefold() for label in found}) > 1:
            raise ValueError(f"{sheet.source}: {wanted!r} may be {' or '.join(map(repr, found))}. Give it in full.")
        alike = [label for label in known if label.casefold() == found[0].casefold()]
        others = {str(other) for other in observe.values()} - {str(wanted)}
        is_own = np.isin(labels, [label for label in alike if label not in others])
        result[name] = Readings(long[1], np.where(is_own, values, np.nan), is_limit & is_own, is_own)
    return result


def _find_long_layout(sheet: Sheet, observe: dict[str, Any], used: list[Any]) -> tuple[str, str] | None:
    """The columns of labels and of values, if what is to be observed are labels and not columns."""
    if any(matching(column, sheet.names) for column in observe.values()):
        return None
    holders = [k for k in sheet.names if all(matching(wanted, set(sheet.words(k))) for wanted in observe.values())]
    if not holders:
        return None
    taken = {sheet.find(column) for column in (*used, holders[0])}
    candidates = [name for name in sheet.names if name not in taken and sheet.varies_in_number(name)]
    named = [name for name in candidates if any(matching(word, [name]) for word in _NAMES_OF_VALUES)]
    if len(candidates) != 1 and len(named) != 1:
        raise ValueError(
            f"{sheet.source} has a long layout, with labels in {holders[0]!r}, but its values may be in "
            f"{' or '.join(candidates) or 'no column'}. Name both, as in long=({holders[0]!r}, 'Count') or --long."
        )
    values = (named or candidates)[0]
    sheet.notes.append(f"The values are read from the column {values!r}, and their labels from {holders[0]!r}.")
    return holders[0], values
