"""From cells to times: plain numbers, dates, or readings of a clock. Whatever had to be assumed is put into words."""

import datetime
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import Complaint, is_missing

# The formats of a date that is not written as ISO 8601 has it, by the order of its fields. One order must fit a column.
_FIELDS = dict(d=["%d"], m=["%m", "%b"], y=["%y", "%Y"])
_ORDERS = ("dmy", "mdy", "ymd", "my", "ym")
FORMATS = {order: list(map(" ".join, itertools.product(*map(_FIELDS.__getitem__, order)))) for order in _ORDERS}
FORMATS |= dict(yw=["%G W %V %u"], none=[])
_WORDS = dict(d="day", m="month", y="year", w="week")
_MONTHS = "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? sep(?:t|tember)? oct(?:ober)?"
_MONTH = f"(?:{_MONTHS.replace(' ', '|')}|nov(?:ember)?|dec(?:ember)?)"
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_TIME_OF_DAY = re.compile(r"[T ]+(\d\d?:\d\d[\d:.]*(?: ?[AP]M)?(?: ?(?:Z|UTC|GMT|[+-][\d:]+))?|\d\d? ?[AP]M)", re.I)
_FILLER = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b", re.I)
_DATE = re.compile(
    r"(\d{4}|\d\d?)([./-])\d\d?\2(\d{4}|\d\d?)|\d{4}[/-]\d\d?|\d\d?[/-]\d{4}|\d{4}-?W\d\d?(-?\d)?"
    rf"|(?=.*\d\d)[\d ,./-]*{_MONTH}[\d ,./-]*",
    re.I,
)
_WINTER = re.compile(r"(\d{4})[/–-](\d{4}|\d{2})")
# Numbers that may be dates, if a whole column is like them, each with the order of its fields.
_YEAR = r"(?:18|19|20)\d\d"
_PACKED = {
    "ymd": rf"{_YEAR}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])",
    "dmy": rf"(0?[1-9]|[12]\d|3[01])(0[1-9]|1[0-2]){_YEAR}|(0[1-9]|1[0-2])[0-3]\d{_YEAR}",
    "yw": rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])",
    "my": rf"(0?[1-9]|1[0-2])\.{_YEAR}",
    "ym": rf"{_YEAR}\.(0[1-9]|1[0-2])",
}
# Years of two digits are placed only if they fit within this many, so that no other order is as likely.
_WIDEST_SHORT_YEARS = 60
# In days. A clock that falls by more than this from one row to the next may have passed midnight.
_PAST_MIDNIGHT = 0.5
_DAY, _SECONDS = np.timedelta64(1, "D"), "datetime64[s]"


class Times(NamedTuple):
    stamps: np.ndarray  # floats or datetime64, with NaN or NaT where missing
    note: str = ""  # what was assumed


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DATE.fullmatch(_FILLER.sub("", _TIME_OF_DAY.sub("", cell)).strip(" ,")))
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period)


def is_clock(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_CLOCK.fullmatch(cell))
    return isinstance(cell, datetime.time | datetime.timedelta | np.timedelta64)


def is_winter(cell: Any) -> bool:
    """As 2001/02 is."""
    found = isinstance(cell, str) and _WINTER.fullmatch(cell)
    return bool(found and str(int(found[1]) + 1).endswith(found[2]))


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def packed_order(cells: list[Any]) -> str | None:
    """The order in which every one of these numbers may be a date, as 201951 and 10.2020 may."""
    fits = (key for key, form in _PACKED.items() if all(re.fullmatch(form, _text(x)) or is_missing(x) for x in cells))
    return None if all(map(is_missing, cells)) else next(fits, None)


def to_times(
    cells: list[Any], codes: np.ndarray, as_numbers: Callable[[], np.ndarray], order: str | None, complain: Complaint
) -> Times:
    """For the distinct cells of a column, whose rows hold `cells[codes]`. `order` is the user's word on its dates."""
    at, first = next(((i, cell) for i, cell in enumerate(cells) if not is_missing(cell)), (0, None))
    if order != "ym" and first and all(is_winter(cell) or is_missing(cell) for cell in cells):
        years = [np.nan if is_missing(cell) else float(cell[:4]) for cell in cells]
        return Times(np.array(years), f"{first} is read as the year {first[:4]}.")
    if is_clock(first):
        return Times(_clock_times(cells, codes, complain), "Times on the clock are counted in days.")
    if is_date(first) or (order and order != "none" and re.fullmatch(r"\d\d?[/-]\d\d", str(first))):
        return to_dates(cells, order, complain)
    if order == "none":
        return Times(as_numbers())
    if packed := packed_order(cells):
        if not order and packed != "ymd":
            choices = dict(yw="'yw' for weeks, 'ym' for months", dmy="'dmy' or 'mdy'").get(packed, repr(packed))
            what = "a year and its week or month" if packed == "yw" else "a date"
            remedy = f"Give js.read dates={choices}, or dates='none' for numbers (--dates)."
            raise complain(at, f"{_text(first)} may be a number, or {what}. {remedy}")
        stamps = to_dates(list(map(_text, cells)), "ymd" if packed == "ymd" else order, complain).stamps
        return Times(stamps, f"{_text(first)} is read as the date {stamps[at].astype('datetime64[D]')}.")
    for i, (last, cell) in enumerate(itertools.pairwise(cells[:366]), 1):
        if re.fullmatch(r"9\d 0\d|[1-3]\d\.\d\d 0\d\.\d\d", f"{last} {cell}"):
            raise complain(i, f"{cell!r} after {last!r} may be part of a date. Write its year with four digits.")
    return Times(as_numbers())


def _clock_times(cells: list[Any], codes: np.ndarray, complain: Complaint) -> np.ndarray:
    days = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if isinstance(cell, datetime.timedelta | np.timedelta64):
            days[i] = pd.Timedelta(cell) / _DAY
        elif found := _CLOCK.fullmatch(str(cell)):
            hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
            days[i] = (hours + (minutes + seconds / 60) / 60) / 24
        elif not is_missing(cell):
            raise complain(i, f"{cell!r} is not a time on the clock, as those above it are. Write it as 13:05:00.")
    before = np.append(np.nan, days[codes])[np.unique(codes, return_index=True)[1]]  # in the row above its first
    for i in np.flatnonzero((before < 1) & (before - days > _PAST_MIDNIGHT)).tolist():
        if isinstance(cells[i], str | datetime.time):
            raise complain(i, f"{cells[i]!r} may be on the next day. Add the dates, or go on counting, as in 24:15.")
    return days


def _parsed(texts: Any, form: str) -> np.ndarray:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None).to_numpy(_SECONDS, copy=True)


def _in_order(days: list[str], order: str) -> tuple[np.ndarray, np.ndarray]:
    """The dates, with NaT for those that do not fit, and which of them have years of two digits."""
    texts = days if "%" in order else [_fields(day, order) for day in days]
    dates, is_short = np.full(len(days), "NaT", _SECONDS), np.zeros(len(days), bool)
    for form in FORMATS.get(order, [order]):
        if (is_left := np.isnat(dates)).any():
            dates[is_left], is_short[is_left] = _parsed(list(itertools.compress(texts, is_left)), form), "%y" in form
    return dates, is_short


def _fields(day: str, order: str) -> str:
    """With one space between the fields, and three letters for a month."""
    if day.isdigit():
        widths = dict(y=r"(\d{4})", d=r"(\d\d?)", m=r"(\d\d)", w=r"(\d\d)")
        day = re.sub("^" + "".join(map(widths.__getitem__, order)) + "$", lambda found: " ".join(found.groups()), day)
    fields = [field[:3] if field.isalpha() else field for field in re.findall(r"\d+|[^\W\d]+", _FILLER.sub("", day))]
    numbers = [field for field in fields if field not in "Ww"]
    return " ".join([*numbers[:1], "W", *numbers[1:], "1"][: max(4, len(numbers) + 1)] if order == "yw" else fields)


def _is_sorted(dates: np.ndarray) -> bool:
    steps = np.diff(pd.unique(dates)).astype(int)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _likely_orders(fits: dict[str, np.ndarray], day: str) -> list[str]:
    """Of the orders that fit a column which begins with `day`, those that custom does not rule out."""
    orders, has_name = dict(fits), any(map(str.isalpha, day))
    if "." in day and "dmy" in orders:
        orders.pop("mdy", None)
    if "ymd" in orders and (last := orders.get("dmy", orders.get("mdy"))) is not None:
        # The year is taken to come last, unless the dates are closer together or in better order with it first.
        is_orderly = _is_sorted(fits["ymd"]) and ("-" in day or not _is_sorted(last))
        if has_name or not (np.ptp(fits["ymd"]) < np.ptp(last) or is_orderly):
            del orders["ymd"]
    return list({dates.tobytes(): order for order, dates in orders.items()}.values())


def _in_centuries(dates: np.ndarray, is_short: np.ndarray) -> np.ndarray:
    """Years of two digits are put as close together as they can be, and as late as is not the future."""
    months = dates.astype("datetime64[M]")
    years = months.astype(int) // 12 + 1970
    short, this_year = np.unique(years[is_short] % 100), datetime.date.today().year
    last = short[((np.roll(short, -1) - short - 1) % 100).argmax()] if short.size else 0
    placed = this_year - (this_year - last) % 100 - (last - years) % 100
    return months + np.where(is_short, 12 * (placed - years), 0).astype("timedelta64[M]") + (dates - months)


def _only_order(days: list[str], order: str | None, complain: Complaint) -> tuple[np.ndarray, np.ndarray]:
    """The dates in the one order that all of them fit, and which have years of two digits."""
    tried = {own: _in_order(days, own) for own in ([order] if order else [])}
    if not order or (np.isnat(tried[order][0]).any() and re.search(r"[^\W\d]", days[0])):  # a named month needs none
        tried = {own: _in_order(days, own) for own in (["yw"] if re.search(r"\d-?W", days[0]) else _ORDERS)}
    fits = {own: _in_centuries(*found) for own, found in tried.items() if not np.isnat(found[0]).any()}
    if not fits:
        at = max(int(np.isnat(dates).argmax()) for dates, _ in tried.values())
        how = f"as dates={order!r} has it" if order else "like the others" if at else "that can be read"
        raise complain(at, f"{days[at]!r} is not a date {how}. Write dates as 2021-03-04, or give js.read dates=.")
    orders = _likely_orders(fits, days[0])
    own, dates, is_short = orders[0], fits[orders[0]], tried[orders[0]][1]
    if len(orders) > 1:
        ways = " or ".join("/".join(_WORDS[letter] for letter in x).removesuffix("/year") for x in orders)
        remedy = f"Give js.read {' or '.join(f'dates={x!r}' for x in orders)} (--dates)."
        raise complain(0, f"the date {days[0]!r} may be {ways}. {remedy}")
    if own in ("my", "ym") and is_short.any() and not order:
        # Nov-20 may be the 20th of November, unless some such number is too large, or the months follow one another.
        is_monthly = _is_sorted(dates) and np.all(np.abs(np.diff(pd.unique(dates))) < 360 * _DAY)
        could_be_days = np.all((dates.astype("datetime64[Y]").astype(int) + 1969) % 100 < 31)
        if could_be_days and (own == "ym" or not is_monthly):
            raise complain(0, f"{days[0]!r} may be a month or a day. Add the year, or give js.read dates={own!r}.")
    if is_short.any() and np.ptp(dates[is_short].astype("datetime64[Y]").astype(int)) > _WIDEST_SHORT_YEARS:
        raise complain(0, f"the century of {days[0]!r} cannot be told. Write years with four digits.")
    return dates, is_short


def to_dates(cells: list[Any], order: str | None, complain: Complaint) -> Times:
    """Those in ISO's form need no order, and a workbook's own dates are among them."""
    texts, is_format = np.array(list(map(str, cells)), object), "%" in (order or "")
    stamps, is_iso = np.full(len(cells), "NaT", _SECONDS), np.array([text[4:5] in ("-", "/") for text in texts])
    if is_format:
        is_iso &= np.isnat(_parsed(texts, str(order)))
    stamps[is_iso] = _parsed(texts[is_iso], "ISO8601")
    left = [i for i in np.flatnonzero(np.isnat(stamps)).tolist() if not is_missing(cells[i])]
    if not left:
        return Times(stamps)
    clocks = ["" if is_format else "".join(_TIME_OF_DAY.findall(text)) for text in texts[left]]
    days = [text if is_format else _TIME_OF_DAY.sub("", text) for text in texts[left]]
    codes, distinct = pd.factorize(np.array(days, object))
    dates, is_short = _only_order(list(distinct), order, lambda i, why: complain(left[days.index(distinct[i])], why))
    # A spreadsheet that expects the other order swaps the dates that it can, and leaves the others as text.
    iso = pd.DatetimeIndex(stamps).dropna()
    if np.all(iso.day <= 12) and np.any(iso.day != iso.month) and re.fullmatch(r"\d\d?\W\d\d?\W\d+", days[0]):
        raise complain(
            left[0], f"{days[0]!r} is text among dates, whose day and month may be swapped. Retype them all."
        )
    stamps[left] = dates[codes] + (
        _parsed([f"1970-01-01 {clock}" for clock in clocks], "mixed") - np.datetime64(0, "s")
    )
    for i in (i for i in left if np.isnat(stamps[i])):
        raise complain(i, f"{cells[i]!r} has no such time of day. Write it as 13:05:00.")
    year = dates.max().astype("datetime64[Y]")
    return Times(stamps, f"Years of two digits are read so that the last is {year}." if is_short.any() else "")


def one_date(what: str, cell: Any) -> tuple[np.datetime64, np.datetime64]:
    """The first and the last second of a date that is given as an argument, or of its month or week."""
    text = str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else _text(cell)
    first = to_dates([text], None, lambda _, why: ValueError(f"{what}: {why.split('. ')[0]}. Write it as 2021-03-04."))
    start, fields = first.stamps[0], len(re.findall(r"\d+|[^\W\d]+", _FILLER.sub("", text)))
    if ":" in text or _TIME_OF_DAY.search(text):
        return start, start
    days = 7 if "W" in text and fields == 3 and text[0].isdigit() else 1
    following = start.astype("datetime64[M]") + np.timedelta64(1, "M") if fields == 2 else start + days * _DAY
    return start, following - np.timedelta64(1, "s")
