"""From dates, clock times and durations to the seconds since a start."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from ...errors import ProblemError
from .numerals import Refuse

_HOUR, _DAY = 3600, 86400
# Other languages' months make a date too, and so does 1-Mar: they are refused, not passed over.
_MONTH = "j[aä]n|ene|f[eé][bv]|m[aä][riy]|mrz|a[pvb]r|ju[inl]|aug|aoû|ago|sep|o[ck]t|nov|d[eéi][cz]"
_NAME, _NTH = rf"(?:{_MONTH})[^\W\d]*", r"\d\d?(?:st|nd|rd|th)?"
_COMPACT = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
    r"(?:\d{4}(?:[-/.]\d\d?){2}|\d{4}-\d\d|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d\d){1,2}"
    rf"|{_COMPACT}|\d{{4}}[-/. ]+{_NAME}[-/. ]+\d\d?|{_NAME}[-/. ]+\d{{4}}"
    rf"|(?:{_NTH}[-/. ]*{_NAME}[-/., ]*|{_NAME}[-/. ]+{_NTH}[-/., ]+)(?:\d\d){{1,2}})",
    re.I,
)
YEARLESS = re.compile(rf"({_NTH}[-/. ]*{_NAME}|{_NAME}[-/. ]+{_NTH})( \d+:.*)?", re.I)
_COMPACT_STAMP = re.compile(rf"^{_COMPACT}[T _-]?([01]\d|2[0-4])([0-5]\d)([0-5]\d)?(?!\d)")
_OFFSET = r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?"
_CLOCK = re.compile(
    r"(\d+):(\d\d)(?::([0-5]\d|60)?)?([.,]\d+)?\s*(?:([ap])\.?m\.?)?"
    rf"\s*([a-z]{{3,5}}|Z|{_OFFSET})?",
    re.I,
)
_LEAD = re.compile(r"[+-]?|\d+ days?|day \d+")  # What may stand before a time that has no date.
# For strptime: the forms that are open to the order of day, month and year, and the others.
_FORMS = {"dmy": "%d %m %y,%d %m %Y", "mdy": "%m %d %y,%m %d %Y", "ymd": "%y %m %d"}
_CLEAR_FORMS = "%Y %m %d,%Y%m%d,%Y %m,%d %b %y,%d %b %Y,%b %d %y,%b %d %Y,%Y %b %d,%b %Y"
# How a column's name may state the order.
_ORDERS = {"dmy": r"dd?\W?mm?\W?yy|dd\Wmm|tt\.mm|jj/mm", "mdy": r"mm\Wdd|m/d/y", "ymd": r"y\Wmm\Wd"}
# Hours east of Greenwich, for the names that change with summer time in the middle of a record.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}


def each(function: Callable[[Any], Any], cells: np.ndarray) -> np.ndarray:
    """Applied once to each distinct cell, since a long record repeats its days and clock times."""
    import pandas as pd

    codes, distinct = pd.factorize(cells.astype(object), use_na_sentinel=False)
    return np.array([function(cell) for cell in distinct])[codes]


def _split(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """What stands before each cell's clock time, and that time. Either may be empty."""
    if _COMPACT_STAMP.match(cells[0]):
        cells = [_COMPACT_STAMP.sub(r"\1-\2-\3 \4:\5:\6", cell) for cell in cells]
    cells = np.array(cells, dtype="T")
    head, colon, _ = np.strings.partition(cells, np.array(":", dtype="T"))
    dates = np.where(colon == "", cells, np.strings.rstrip(head, "0123456789"))
    clocks = np.strings.slice(cells, np.strings.str_len(dates), None)
    return np.strings.rstrip(dates, " T,_"), clocks


def kind_of(cell: str) -> str:
    """Which of "date", "clock" and "date clock" the cell is, if any."""
    if ":" not in cell and not _COMPACT_STAMP.match(cell):
        return "date" if _DATE.fullmatch(cell) else ""
    (date,), (clock,) = _split([cell])
    kind = "date clock" if _DATE.fullmatch(date) else "clock" if _LEAD.fullmatch(date) else ""
    return kind if _CLOCK.fullmatch(clock) else ""


def elapsed(cells: Any, extra: Any, header: str, start: str | None, refuse: Refuse) -> np.ndarray:
    """The seconds since `start`, or else since the first cell or a duration's own zero.

    `extra` are seconds from other columns. The `header` may give the format and the time zone.
    """
    dates, clocks = _split(cells)
    undated = each(lambda date: bool(_LEAD.fullmatch(date)), dates)
    in_minutes = undated[0] and bool(re.search(r"(?<![:h])\b(mm?|min):s", header, re.I))
    stated = re.search(rf"\b(?:UTC|GMT){_OFFSET}|\b(?:{'|'.join(list(_ZONES)[1:])})\b", header)
    seconds, zones = each(lambda c: _clock(c, in_minutes, stated[0] if stated else ""), clocks).T
    seconds += extra
    # In a field book only a day's first row has the date.
    is_carried = undated & (np.diff(seconds, prepend=0) >= 0)
    refuse((undated != undated[0]) & ~is_carried, "has no date, or the first has none. Add it.")
    refuse(~(seconds <= np.where(undated, np.inf, _DAY)), "is not a clock time. Correct it.")
    suffixes = np.strings.lstrip(clocks, "0123456789:., AMPamp")
    if (suffixes != suffixes[0]).any() or not np.isnan(zones).all():
        refuse(np.isnan(zones), "has no known time zone, unlike others. Add one like +01:00.")

    start = "0:00" if start == "0" and undated[0] else start
    if start is not None and not kind_of(start):
        raise ProblemError(f"`start=` must be a date or time like 2024-03-01 08:30, not {start!r}.")
    (start_date,), (start_clock,) = _split([start or ""])
    zero, start_zone = _clock(start_clock, in_minutes, "")
    fault = "has no time zone, but `start=` has. Give it by the file's own clock."
    refuse(np.isnan(zones) & ~np.isnan(start_zone), fault)
    if undated[0]:
        refuse(bool(start_date), "has no date, so `start=` must be a clock time alone.")
        if not (in_minutes or "h:m" in header.lower() or re.search(r":.*[:.,]", clocks[0])):
            refuse(seconds > _DAY, "could be hours or minutes. Add hh:mm or mm:ss to its header.")
        is_named = bool(in_minutes or re.search("elapsed|duration|dauer|since", header, re.I))
        local, is_duration = _without_dates(dates, clocks, seconds, is_named, start, refuse)
        zero -= _DAY * (zero > local.max() and not is_duration)  # The evening before.
    else:
        is_duration, dates = False, dates[np.maximum.accumulate(np.arange(len(dates)) * ~undated)]
        local = _DAY * _days(dates, header, start_date, refuse) + seconds
    times = local - np.nan_to_num(zones)
    if start is None and not is_duration:  # The newest row may come first.
        return times - (times.min() if times[0] == times.max() else times[0])
    if np.isnan(start_zone):  # Then it is that of the nearest row.
        start_zone = zones[abs(local - zero).argmin()]
    return times - zero + np.nan_to_num(start_zone)


def _clock(cell: str, in_minutes: bool, zone: str) -> tuple[float, float]:
    """The seconds since midnight, and east of Greenwich. Each is NaN if it is unknown."""
    if not (clock := _CLOCK.fullmatch(cell or "0:00")):
        return np.nan, np.nan
    hours, minutes, seconds, fraction, half, own = clock.groups("")[:6]
    if not seconds and (fraction or in_minutes):  # A stopwatch's 12:30.5.
        hours, minutes, seconds = "0", hours, minutes
    elif int(minutes) > 59 or (half and int(hours) > 12):
        return np.nan, np.nan
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    east = _HOUR * _ZONES.get((own or zone).upper(), np.nan)
    if offset := re.search(_OFFSET, own or zone):
        east = int(f"{offset[1]}1") * (_HOUR * int(offset[2]) + 60 * int(offset[3] or 0))
    return _HOUR * hour + 60 * int(minutes) + float(f"{seconds or 0}.{fraction[1:]}"), east


def _without_dates(
    leads: np.ndarray,
    clocks: np.ndarray,
    seconds: np.ndarray,
    is_duration: bool,
    start: str | None,
    refuse: Refuse,
) -> tuple[np.ndarray, bool]:
    """The seconds since the first midnight or since zero, and whether they are durations."""
    is_signed = ((leads != "") & ~np.strings.startswith(leads, "day ")).any()
    days = each(lambda lead: int(re.sub(r"\D", "", lead) or 0), leads)
    local = np.where(leads == "-", -1, 1) * seconds + _DAY * days
    if is_duration or is_signed or seconds.max() > _DAY:
        return local, True
    steps = np.diff(local, prepend=local[0])
    passes_midnight = steps <= -_DAY / 2
    fault = "could be out of order, or on the next day. Sort the rows, or add their dates."
    refuse((steps < 0) & ~passes_midnight, fault)
    if passes_midnight.any() or start or not re.fullmatch(r"[\d:.,]+", clocks[0]):
        return local + _DAY * np.cumsum(passes_midnight), False
    # Hardly a record begins just after midnight, and hardly a stopwatch is first read after hours.
    fault = "could be the time passed, or the time of day. Give `start=`: 0, or when t is 0."
    refuse(_HOUR <= local[0] <= max(6 * _HOUR, steps.max()), fault)
    return local, local[0] < _HOUR


def _days(dates: np.ndarray, header: str, start: str, refuse: Refuse) -> np.ndarray:
    """The days since the start, in the one order of day, month and year that can be meant."""
    stated = [order for order, hint in _ORDERS.items() if re.search(hint, header, re.I)]
    # Nobody who writes a date with points puts the month first.
    orders = stated[-1:] or [o for o in _ORDERS if o != "mdy" or "." not in dates[0]]
    columns = each(lambda date: [_day(date, order) for order in orders], dates).T
    fault = "is not a date, or not in the form of those above. Write it like 2024-03-01."
    refuse(~np.logical_and.accumulate(columns, axis=1).any(axis=0), fault)
    days = {order: column for order, column in zip(orders, columns, strict=True) if column.all()}
    # The year of 13/03/24 is hardly 2013 unless that draws the record together.
    if "ymd" in days and any(np.ptp(days[o]) <= np.ptp(days["ymd"]) for o in days if o != "ymd"):
        del days["ymd"]
    zeros = {order: _day(start, order) if start else days[order].min() for order in days}
    if not (readings := [days[order] - zero for order, zero in zeros.items() if zero]):
        raise ProblemError(f"`start=` has no valid date in {start!r}. Write it like 2024-03-01.")
    readings = [rows for rows in readings if 0 in (rows[0], rows.min())] or readings
    refuse(
        np.ptp(readings, axis=0),
        "is ambiguous: day and month (or year) could be either way round. Give the first row's date"
        " as `start=` in the form 2024-03-01, or add dd/mm/yy, mm/dd/yy or yy/mm/dd to its header.",
    )
    return readings[0]


def _day(date: str, order: str) -> int:
    """The day's number, or 0 if there is no such day. `order` decides only what is open."""
    words = " ".join(re.findall(rf"\d+|{_MONTH}", date, re.I))
    for form in f"{_FORMS[order]},{_CLEAR_FORMS}".split(",") if _DATE.fullmatch(date) else ():
        with suppress(ValueError):
            return datetime.strptime(words, form).toordinal()
    return 0
