"""Which columns of a table hold the time, and the readings in the order of their times."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from ...errors import ProblemError, warn
from ..checks import one_of, positive, suggest
from .dates import YEARLESS, each, elapsed, kind_of
from .names import DATE, LABEL, SECONDS, TIME, TIME_LIKE, converted, named, plain, size_of
from .numerals import markers, marks_of, value_of
from .sheets import Sheet

_DATE_ONLY = re.compile("date|datum|fecha|date ?time|timestamp")
# Dates as counts: the day of 0, the seconds in 1, and the counts from about 1950 or 2001 to 2100.
_COUNTS = (("1899-12-30", 86400, 18e3, 73e3), ("1970-01-01", 1, 1e9, 4e9))
_CLOCK = ("hour", "minute", "second")
_CURE = "Name the right one with `time=`."


@dataclass(frozen=True)
class Layout:
    """What the user says about a file: the keywords of `Table.read` and `fit`."""

    column: str | None = None
    time: str | None = None
    time_unit: str | None = None
    start: Any = None
    missing: Any = ()
    time_scale: float | None = None
    sheet: str | None = None

    def model_times(self, numbers: Any, unit: str, wanted: str | None, label: str) -> Any:
        """From plain numbers in this unit. `wanted` is the model's."""
        if np.isnan(zero := value_of("0" if self.start is None else str(self.start).strip())):
            raise ProblemError(f"{label} holds plain numbers, so `start=` must be a number too.")
        if self.time_scale is not None:
            return positive("`time_scale=`", self.time_scale) * (numbers - zero)
        unit = unit or self.time_unit or ""
        return converted(numbers - zero, unit, wanted or self.time_unit, "t", label)


class Record:
    """The rows of a sheet that have a time, sorted by it, and in the model's `unit` if it has one.

    Unless it is `timed`, no column is taken as the time, and all rows have the time 0.
    """

    def __init__(self, sheet: Sheet, layout: Layout, unit: str | None = None, timed: bool = True):
        self.sheet, self.label, given = sheet, sheet.label, layout.missing
        words = given if np.iterable(given) and not isinstance(given, str) else [given]
        self._missing = {str(word).strip().casefold() for word in words}
        dated = _dated(sheet, layout) if timed else []
        parts, times, self.unit = list[str](), 0.0 * sheet.lines, ""
        if timed:
            parts, times, self.unit = _times(sheet, dated, layout, unit)
        self.time_name, self._untimed = " ".join(parts), np.isnan(times)
        self.order = np.argsort(times, kind="stable")[: np.count_nonzero(~self._untimed)]
        self.times, self.lines = times[self.order], sheet.lines[self.order]
        firsts = [sheet.samples[name][0] for name in parts[:1] if name in dated]
        is_moment = any(not cell.startswith(("+", "0:00", "00:00")) for cell in firsts)
        self.counts_from_first_row = is_moment and self.times[0] == 0
        self._others = [name for name in sheet.columns if name not in parts]
        undated = [name for name in self._others if not sheet.kinds[name]]
        numeric = [name for name in undated if _holds_readings(sheet.samples[name])]
        self.columns = [name for name in numeric if not sheet.is_label(name)] or numeric[-1:]
        """The names of those that hold readings."""
        self._numeric = [name for name in undated if name in numeric or sheet.has_numbers(name)]
        self._empty = [name for name in self._others if not sheet.samples[name]]

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its unit and letter case, unless it is only text."""
        found = self.sheet.find(name, self._numeric)
        if not found and (empty := self.sheet.find(name, self._empty)):
            warn(f"{self.label}: the column {empty!r} is empty, so it is left out.")
        return found

    def choose(self, name: str | None) -> str:
        """The column with this name or part of a name, or else the only one."""
        if name is not None:
            return self.sheet.choose(name, self._others, self.columns)
        if not (names := self.columns or [c for c in self._others if c not in self._empty]):
            raise ProblemError(f"{self.label} has no values: {self._others} is empty. Fill it in.")
        # Columns without a name, to the right of the only one that has, often hold working notes.
        if [c for c in names if not re.fullmatch(r"column \d+", c)] == names[:1] != names:
            warn(f"{self.label}: {names[0]!r} is read, not {names[1:]}. Confirm it with `column=`.")
        elif len(names) > 1:
            hint = suggest("", names)
            raise ProblemError(f"{self.label} has several columns: give `column=`. {hint}")
        return names[0]

    def values(self, name: str) -> np.ndarray:
        """The column's readings, and NaN where there is none."""
        return self._sorted(name, self.sheet.numbers(name, self._missing))

    def readings(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which of them are only upper limits."""
        values, below = self.sheet.readings(name, self._missing)
        return self._sorted(name, values), below[self.order]

    def _sorted(self, name: str, values: np.ndarray) -> np.ndarray:
        if len(rows := np.flatnonzero(markers(values))):
            cells = ", ".join(f"{value:.9g}" for value in np.unique(values[rows]))
            more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            warn(
                f"{self.sheet.place(self.sheet.lines[rows[0]])}{more}: {cells} in {name!r} is far"
                " outside the rest, so it is skipped as a marker of a missing value. Confirm that"
                " with `missing=`; if it is a reading, change its last digit."
            )
            values[rows] = np.nan
        for line in self.sheet.lines[self._untimed & ~np.isnan(values)]:
            raise ProblemError(f"{self.sheet.place(line)}: the time is missing. Fill it in.")
        return values[self.order]


def _holds_readings(cells: list[str]) -> bool:
    """Also such as 10% or 5 mg, which must be refused and not passed over; but not 1A or 2nd."""
    quantity = re.compile(r"[±>~≈≤≥+-]*\s*[\d.,]+(\s*[%°]\S*|\s*(?!st|nd|rd|th)[µa-z]\S+|\s\D+)?")
    is_plain = any(marks_of(cell) and cell[0] != "<" for cell in cells)
    return is_plain or all(map(quantity.fullmatch, cells or [""]))


def _times(
    sheet: Sheet, dated: list[str], layout: Layout, wanted: str | None
) -> tuple[list[str], np.ndarray, str]:
    """The columns that make up the time, its values or NaN, and their unit if it is known."""
    if (unit := layout.time_unit) is not None:
        one_of("`time_unit=`", unit, SECONDS)
    name = sheet.choose(layout.time or _time_column(sheet, dated, layout), sheet.columns)
    label, is_scaled = f"{sheet.label}: {name!r}", layout.time_scale is not None
    if name in dated:
        stated = unit or ("" if is_scaled else wanted) or ""
        if not size_of(stated, "t"):
            cure = f"Give `time_unit=` ({', '.join(SECONDS)}), or another column as `time=`."
            sheet.check(name, sheet.text(name) != "", f"is a date or a duration. {cure}")
        parts, seconds = _seconds(sheet, name, dated, layout.start)
        numbers, layout = converted(seconds, "s", stated, "t", label), replace(layout, start=None)
    else:
        parts, numbers, stated = [name], sheet.numbers(name), sheet.unit(name)
        if not sheet.samples[name]:
            raise ProblemError(f"{sheet.label}: the column {name!r} is empty. Fill it in.")
        # A table may well begin at -999 or end at 9999, to mean "for ever".
        if (early := numbers < min(numbers[0], 0)).any():
            sheet.check(name, early & markers(numbers), "marks a missing time. Remove the row.")
    times = layout.model_times(numbers, stated, wanted, label)
    return parts, times, "" if is_scaled else wanted or unit or stated


def _time_column(sheet: Sheet, dated: list[str], layout: Layout) -> str:
    """A column of numbers that is named as the time, or else the dates, or else the first."""
    rest = [name for name in sheet.columns if name not in dated + _calendar(sheet)]
    numeric = list(filter(sheet.has_numbers, rest))
    # Without a unit of time, a capital T may be a temperature.
    heat = [c for c in named(TIME, rest) if re.match(r"T\b", c) and not size_of(sheet.unit(c), "t")]
    found = named(TIME, (c for c in (numeric if dated else rest) if c not in heat))
    found = found or named(TIME_LIKE, (c for c in numeric if c not in heat))
    if dated:
        days = [name for name in dated if "date" in sheet.kinds[name]] or dated
        days = named(TIME, days) or named(DATE, days) or days
        found = found or ([] if layout.time_unit else numeric[:-1][:1])
        is_on_date = kind_of(str(layout.start).strip())
        found = [c for c in found if not is_on_date and _beats(sheet, c, days[0], layout)] or days
    if len(found := found or named(_DATE_ONLY, numeric)) > 1:
        raise ProblemError(f"{sheet.label}: {found} could all be the time. {_CURE}")
    if found:
        return found[0]
    rest = [name for name in rest if sheet.samples[name] and sheet.first_may_be_time]
    if len(numeric) > 2 and rest[:1] == ["column 1"] and "column 2" not in sheet.columns:
        del rest[0]  # The row numbers of pandas and R.
    first = "".join(rest[:1])
    if any((name == first) == bool(sheet.unit(name)) for name in heat):
        raise ProblemError(f"{sheet.label}: T could be the time or a temperature. {_CURE}")
    if first not in numeric or LABEL.fullmatch(first.casefold()):
        said = f", and the first, {first!r}, holds no plain times" if first else ", nor the index"
        raise ProblemError(
            f"{sheet.label}: no column is named as the time{said}. {_CURE} {suggest('', numeric)}"
        )
    return first


def _beats(sheet: Sheet, name: str, date: str, layout: Layout) -> bool:
    """Whether these numbers are the time passed, and the dates beside them only a remark."""
    if LABEL.fullmatch(name.casefold()):
        return False
    numbers, by_day = sheet.numbers(name), "clock" not in sheet.kinds[date]
    steps = np.diff(numbers[~np.isnan(numbers)])
    if by_day and plain(name) in ("time", "zeit") and not size_of(sheet.unit(name)):
        is_counting = np.nanmin(numbers) == 0 and all(steps > 0) and not layout.time_unit
        if is_counting or _keeps_pace(sheet, numbers, date):
            return True
        raise ProblemError(
            f"{sheet.label}: {name!r} could be the time passed, or the time of day on its"
            f" {date!r}. Write clock times like 08:30, or confirm it with `time=`."
        )
    if by_day and plain(name) == "hour" and np.nanmax(numbers) <= 24:
        return len(set(sheet.samples[date])) == 1
    if named(TIME_LIKE, [name]):
        return bool(named(TIME, [name])) or all(steps >= 0) != all(steps <= 0)
    return not all(steps == 1) and _keeps_pace(sheet, numbers, date)


def _keeps_pace(sheet: Sheet, numbers: np.ndarray, date: str) -> bool:
    """Whether the numbers are the time between the dates in some unit, to 1% of their span."""
    with suppress(ProblemError):
        seconds = _seconds(sheet, date, [date], None)[1]
        gaps = (numbers * unit - seconds for unit in (*SECONDS.values(), 7 * SECONDS["d"]))
        return any(np.ptp(gap) < 0.01 * np.ptp(seconds) for gap in gaps)
    return False


def _dated(sheet: Sheet, layout: Layout) -> list[str]:
    """The columns that hold dates or clock times, or seem to and cannot be read."""
    # With a number as `start`, or with a scale, day numbers and Unix time are plain numbers.
    reads_counts = layout.time_unit or not (layout.time_scale or marks_of(str(layout.start)))

    def is_dated(name: str) -> Any:
        is_unread = named(DATE, [name]) and not sheet.has_numbers(name)
        is_unread = is_unread or all(map(YEARLESS.fullmatch, sheet.samples[name]))
        is_count = name in _calendar(sheet)[:1] or (reads_counts and _counted(sheet, name))
        return sheet.kinds[name] or is_count or is_unread

    return [name for name, cells in sheet.samples.items() if cells and is_dated(name)]


def _counted(sheet: Sheet, name: str) -> tuple[str, int] | None:
    """For a spreadsheet's day numbers or Unix time: the day of 0, and the seconds in 1."""
    for zero, seconds, low, high in _COUNTS if named(_DATE_ONLY, [name]) else ():
        if all(low < value_of(cell) < high for cell in sheet.samples[name]):
            return zero, seconds
    return None


def _calendar(sheet: Sheet) -> list[str]:
    """The columns of the year, month and day, if all are there, and of the hour and so on."""
    return found if len(found := _leading(sheet, "year", "month", "day", *_CLOCK)) >= 3 else []


def _leading(sheet: Sheet, *parts: str) -> list[str]:
    """The columns that have these names, up to the first that is missing."""
    names = {plain(name): name for name in sheet.columns}
    return [names[part] for part in takewhile(names.__contains__, parts)]


def _seconds(sheet: Sheet, name: str, dated: list[str], start: Any) -> tuple[list[str], np.ndarray]:
    """The columns that complete this one's dates or clock times, and the seconds since `start`."""
    parts, stamps = _stamps(sheet, name, dated)
    after, rows = dict(pairwise(sheet.columns)), np.flatnonzero(stamps != "")
    for pattern in ("[AaPp][Mm]", "[A-Z]{2,3}T|UTC|MES?Z"):  # Each may have a column of its own.
        cells = sheet.samples.get(after.get(parts[-1], "")) or [""]
        if sheet.kinds[parts[-1]] != "date" and all(re.fullmatch(pattern, c) for c in cells):
            parts.append(after[parts[-1]])
            stamps = _joined([stamps, sheet.text(parts[-1])], " ")
    header = " ".join(f"{part} {sheet.units.get(part, '')}" for part in parts)
    check = partial(replace(sheet, columns={name: stamps}).check, name, rows=rows)
    seconds, start = np.full(len(stamps), np.nan), None if start is None else str(start).strip()
    seconds[rows] = elapsed(stamps[rows], header, start, check)
    if after.get(parts[-1]) == "ms":  # Solinst's loggers keep them apart.
        more = np.nan_to_num(sheet.numbers("ms")) / 1000
        return [*parts, "ms"], seconds + more - (0 if start else more[np.nanargmin(seconds)])
    return parts, seconds


def _stamps(sheet: Sheet, name: str, dated: list[str]) -> tuple[list[str], np.ndarray]:
    """This column's date and clock time, each perhaps in several columns, and their joined text."""

    def nearest(names: list[str]) -> list[str]:
        place = list(sheet.columns).index
        return sorted(names, key=lambda other: abs(place(other) - place(name) - 0.25))[:1]

    clocks = [c for c in sheet.columns if sheet.kinds[c] == "clock"]
    days = [c for c in dated if "clock" not in sheet.kinds[c]]
    date = nearest(days) if name in clocks else [name]
    date = _calendar(sheet)[:3] if date == _calendar(sheet)[:1] else date
    dates = _joined(map(sheet.text, date), "-")
    clock = [] if sheet.kinds[name] == "date clock" else nearest(clocks) or _leading(sheet, *_CLOCK)
    if date and (counted := _counted(sheet, date[0])):
        since = np.round(1e3 * counted[1] * sheet.numbers(date[0])).astype("m8[ms]")
        moments = np.datetime_as_string(np.datetime64(counted[0]) + since, "D" if clock else "ms")
        dates = np.where(np.isnat(since), "", moments).astype("T")
    if not clock:
        return date, dates
    times = _joined(map(sheet.text, clock), ":")
    if not clocks:  # 8 and 5 in two columns are 08:05:00.
        times = each(lambda t: t and "{:0>2}:{:0>2}:{:0>2}".format(*t.split(":"), 0, 0), times)
    return date + clock, np.where(times == "", "", _joined([dates, times], " "))


def _joined(texts: Iterable[Any], between: str) -> Any:
    return reduce(lambda a, b: np.strings.strip(a + between + b, between), texts, np.array("", "T"))
