"""From cells to times: plain numbers, dates, or readings of a clock. Whatever had to be assumed is put into words."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import Complaint, is_missing

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(?P<year>\d{4}|\d{2})(?P<clock> .*)?")
_DAY_AND_NAME = re.compile(r"(\d{1,2})[ ./-]*([A-Za-z]{3,9})[ ./-]+(?P<year>\d{2})(?P<clock> .*)?")
_NAMED_OR_ISO = re.compile(r"\d{4}[-/]\d{1,2}([-/]\d{1,2}([T ].*)?)?|(?=.*\d{4})(?=.*\b[A-Za-z]{3,9}\b)[\w ,.:-]+")
_ISO_WEEK = re.compile(r"(\d{4})-?W(\d{1,2})(?:-?([1-7]))?")
_WINTER = re.compile(r"(\d{4})[/–-](\d{4}|\d{2})")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
# A whole number is taken for a date only if it begins with a year in this range, which holds nearly every census.
_YEARS = (1800, 2100)
# Years of two digits are placed only if they fit within this many, so that no other order is as likely.
_WIDEST_SHORT_YEARS = 60
# In days. A clock that falls by more than this from one row to the next may have passed midnight.
_PAST_MIDNIGHT = 0.5
_DAY = np.timedelta64(1, "D")


class Times(NamedTuple):
    stamps: np.ndarray  # floats or datetime64, with NaN or NaT where missing
    note: str = ""  # what was assumed


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(form.fullmatch(cell) for form in (_DAY_AND_MONTH, _DAY_AND_NAME, _NAMED_OR_ISO, _ISO_WEEK))
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period)


def is_clock(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_CLOCK.fullmatch(cell))
    return isinstance(cell, datetime.time | datetime.timedelta | np.timedelta64)


def to_times(cells: Sequence[Any], as_numbers: Callable[[], np.ndarray], complain: Complaint) -> Times:
    known = [cell for cell in cells if not is_missing(cell)]
    if known and all(map(_is_winter, known)):
        years = [np.nan if is_missing(cell) else float(cell[:4]) for cell in cells]
        return Times(np.array(years), f"{known[0]} is read as the year {known[0][:4]}.")
    if known and is_clock(known[0]):
        return Times(_clock_times(cells, complain), "Times on the clock are counted in days.")
    if known and is_date(known[0]):
        return _dates(cells, complain)
    _check_no_short_years(cells, complain)
    return _unless_packed_dates(as_numbers(), complain)


def _check_no_short_years(cells: Sequence[Any], complain: Complaint) -> None:
    for i, (last, cell) in enumerate(itertools.pairwise(cells), 1):
        if re.fullmatch(r"9\d 0\d", f"{last} {cell}"):
            raise complain(i, f"{cell!r} may be a year that follows {last!r}. Write years with four digits.")


def _is_winter(cell: Any) -> bool:
    """As 2001/02 is."""
    found = isinstance(cell, str) and _WINTER.fullmatch(cell)
    return bool(found and str(int(found[1]) + 1).endswith(found[2]))


def _clock_times(cells: Sequence[Any], complain: Complaint) -> np.ndarray:
    days = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if isinstance(cell, datetime.timedelta | np.timedelta64):
            days[i] = pd.Timedelta(cell) / _DAY
            continue
        if not (found := _CLOCK.fullmatch(str(cell))):
            raise complain(i, f"{cell!r} is not a time on the clock, as those above it are. Write it as 13:05:00.")
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
        days[i] = (hours + (minutes + seconds / 60) / 60) / 24
        if i and days[i - 1] < 1 and days[i] not in days[:i] and days[i - 1] - days[i] > _PAST_MIDNIGHT:
            raise complain(i, f"{cell!r} may be on the next day. Add the dates, or go on counting, as in 24:15.")
    return days


def _unless_packed_dates(numbers: np.ndarray, complain: Complaint) -> Times:
    """20210125 can only be a date, but 201911 may be a month or a week."""
    known = numbers[~np.isnan(numbers)]

    def begin_with_a_year(digits: int) -> bool:
        years = known // 10**digits
        return bool(known.size and np.all((known % 1 == 0) & (years >= _YEARS[0]) & (years <= _YEARS[1])))

    if begin_with_a_year(4):
        dates = pd.to_datetime([f"{x:.0f}" for x in numbers], format="%Y%m%d", errors="coerce")
        if dates.notna().sum() == known.size:
            return Times(dates.to_numpy("datetime64[s]"), f"{known[0]:.0f} is read as the date {dates.dropna()[0]:%F}.")
    if begin_with_a_year(2) and np.all((known % 100 >= 1) & (known % 100 <= 53)):
        year, rest = divmod(int(known[0]), 100)
        raise complain(
            int(np.isnan(numbers).argmin()),
            f"{known[0]:.0f} may be a number, or a year and its week or month. Write a week as {year}-W{rest:02} and "
            f"a month as {year}-03. If these are plain numbers, count them from the first.",
        )
    return Times(numbers)


def _matches(form: re.Pattern[str], cells: Sequence[Any]) -> dict[int, re.Match[str]]:
    return {i: found for i, cell in enumerate(cells) if isinstance(cell, str) and (found := form.fullmatch(cell))}


def _day_comes_first(cells: Sequence[Any], complain: Complaint) -> bool:
    matches = _matches(_DAY_AND_MONTH, cells)
    day_first = [i for i, m in matches.items() if int(m[1]) > 12 or m[2] == "."]
    month_first = [i for i, m in matches.items() if int(m[3]) > 12]
    unclear = [i for i, m in matches.items() if int(m[1]) != int(m[3])]
    if unclear and bool(day_first) == bool(month_first):
        i = (month_first or unclear)[0]
        raise complain(i, f"the date {cells[i]!r} may be day/month or month/day. Write dates as 2021-03-04.")
    return bool(day_first)


def _full_years(cells: Sequence[Any], complain: Complaint) -> dict[str, int]:
    """For each year of two digits. They are put as close together as they can be, and as late as is not the future."""
    matches = {**_matches(_DAY_AND_MONTH, cells), **_matches(_DAY_AND_NAME, cells)}
    short = {i: int(found["year"]) for i, found in matches.items() if len(found["year"]) == 2}
    if not short:
        return {}
    years = np.unique(list(short.values()))
    last = int(years[((np.roll(years, -1) - years - 1) % 100).argmax()])
    ages = (last - years) % 100
    if ages.max() > _WIDEST_SHORT_YEARS:
        raise complain(
            min(short), f"the century of {cells[min(short)]!r} cannot be told. Write years with four digits."
        )
    this_year = datetime.date.today().year
    latest = this_year - (this_year - last) % 100
    return {f"{year:02}": latest - int(age) for year, age in zip(years, ages)}


def _dates(cells: Sequence[Any], complain: Complaint) -> Times:
    day_first, full_years = _day_comes_first(cells, complain), _full_years(cells, complain)
    dates = np.full(len(cells), np.datetime64("NaT", "s"))
    for i, cell in enumerate(cells):
        if not is_missing(cell):
            try:
                dates[i] = _date(cell, day_first, full_years)
            except ValueError:
                raise complain(i, f"{cell!r} is not a date. Write dates as 2021-03-04.") from None
    years = sorted(full_years.values())
    return Times(dates, f"Years of two digits are read so that the last is {years[-1]}." if years else "")


def _date(cell: Any, day_first: bool, full_years: dict[str, int]) -> np.datetime64:
    if not is_date(cell):
        raise ValueError(cell)
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    elif isinstance(cell, str):
        if found := _ISO_WEEK.fullmatch(cell):
            cell = datetime.date.fromisocalendar(*map(int, found.groups("1")))
        elif found := _DAY_AND_NAME.fullmatch(cell):
            cell = f"{found[1]} {found[2]} {full_years[found['year']]}{found['clock'] or ''}"
        elif found := _DAY_AND_MONTH.fullmatch(cell):
            day, month = (found[1], found[3]) if day_first else (found[3], found[1])
            cell = f"{full_years.get(found['year'], found['year'])}-{int(month):02}-{int(day):02}{found['clock'] or ''}"
    stamp = pd.Timestamp(cell)
    return np.datetime64((stamp.tz_convert(None) if stamp.tzinfo else stamp).to_datetime64(), "s")


def one_date(what: str, cell: Any) -> np.datetime64:
    """A date that is given as an argument."""
    return _dates([cell], lambda _, cause: ValueError(f"{what}: {cause}")).stamps[0]


def from_parts(parts: Sequence[Sequence[str]], is_weekly: bool, complain: Complaint) -> np.ndarray:
    """Dates from columns of years, of months or weeks, and perhaps of days. A month may be named."""
    dates = np.full(len(parts[0]), np.datetime64("NaT", "s"))
    for i, row in enumerate(zip(*parts)):
        if any(map(is_missing, row)):
            continue
        year, within, day = (*row, "1")[:3]
        try:
            if len(year) != 4:
                raise ValueError(year)
            if is_weekly:
                dates[i] = datetime.date.fromisocalendar(int(year), int(within), int(day))
            else:
                month = int(within) if within.isdigit() else pd.Timestamp(f"1 {within} 2000").month
                dates[i] = datetime.date(int(year), month, int(day))
        except ValueError:
            cause = f"{', '.join(row)} is not a date. Give a year of four digits, then its month or week, then any day."
            raise complain(i, cause) from None
    return dates
