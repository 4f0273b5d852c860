"""Which columns of a table hold the time, and the readings in the order of their times."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from ...errors import ProblemError, warn
from ..checks import one_of, positive, suggest
from .dates import YEARLESS, elapsed, kind_of
from .names import DATE, LABEL, SECONDS, TIME, TIME_LIKE, converted, plain, size_of
from .numerals import markers, marks_of, value_of
from .sheets import Column, Sheet, named

_DATE_ONLY = re.compile("date|datum|fecha|date ?time|timestamp")
# Dates as counts: the day of 0, the ms in 1, and the counts from about 1950 or 2001 to 2100.
_COUNTS = (
    ("1899-12-30", 864e5, 18e3, 73e3),
    ("1970-01-01", 1e3, 1e9, 4e9),
    ("1970-01-01", 1, 1e12, 4e12),
)
_CLOCK = "hour", "minute", "second"
_SUFFIX = re.compile("[AaPp][Mm]|[A-Z]{2,3}T|UTC|MES?Z")
_UNNAMED = re.compile(r"column \d+")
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
        columns, lines = sheet.columns, sheet.columns[0].lines
        parts, times, self.unit = list[Column](), 0.0 * lines, ""
        if timed:
            columns = _with_dates_as_text(columns, layout)
            parts, times, self.unit = _times(replace(sheet, columns=columns), layout, unit)
        self.time_name, self._untimed = " ".join(c.name for c in parts), np.isnan(times)
        self.order = np.argsort(times, kind="stable")[: np.count_nonzero(~self._untimed)]
        self.times, self.lines = times[self.order], lines[self.order]
        is_moment = any(c.kind and not re.match(r"\+|00?:00", c.sample[0]) for c in parts[:1])
        self.counts_from_first_row = is_moment and self.times[0] == 0
        self._others = [c for c in columns if c not in parts]
        numeric = [c for c in self._others if not c.kind and c.holds_readings]
        readings = [c for c in numeric if not (c.is_label or _numbers_the_rows(c, columns))]
        self.columns = readings or numeric[-1:]
        """Those that hold readings."""
        self._numeric = [c for c in self._others if not c.kind and (c.has_numbers or c in numeric)]
        self._empty = [c for c in self._others if not c.sample]

    def find(self, name: str) -> Column | None:
        """The column of this name, whatever its unit and letter case, unless it is only text."""
        found = self.sheet.find(name, self._numeric)
        if not found and (empty := self.sheet.find(name, self._empty)):
            warn(f"{self.label}: the column {empty} is empty, so it is left out.")
        return found

    def choose(self, name: str | None) -> Column:
        """The column with this name or part of a name, or else the only one."""
        if name is not None:
            return self.sheet.choose(name, self._others, self.columns)
        if not (columns := self.columns or [c for c in self._others if c.sample]):
            raise ProblemError(f"{self.label} has no values: {self._others} is empty. Fill it in.")
        first, *rest = columns
        # Columns without a name, to the right of the only one that has, often hold working notes.
        if rest and named(_UNNAMED, columns) == rest:
            warn(f"{self.label}: {first} is read, not {rest}. Confirm it with `column=`.")
        elif rest:
            raise ProblemError(f"{self.label} has several columns, {columns}: give `column=`.")
        return first

    def values(self, column: Column) -> np.ndarray:
        """The column's readings, and NaN where there is none."""
        return self._sorted(column, column.numbers(self._missing))

    def readings(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which of them are only upper limits."""
        values, below = column.readings(self._missing)
        return self._sorted(column, values), below[self.order]

    def _sorted(self, column: Column, values: np.ndarray) -> np.ndarray:
        if len(rows := np.flatnonzero(markers(values))):
            cells = ", ".join(f"{value:.9g}" for value in np.unique(values[rows]))
            more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            warn(
                f"{column.place(column.lines[rows[0]])}{more}: {cells} in {column} is far outside"
                " the rest, so it is skipped as a marker of a missing value. Confirm that with"
                " `missing=`; if it is a reading, change its last digit."
            )
            values[rows] = np.nan
        for line in column.lines[self._untimed & ~np.isnan(values)]:
            raise ProblemError(f"{column.place(line)}: the time is missing. Fill it in.")
        return values[self.order]


def _numbers_the_rows(column: Column, columns: list[Column]) -> bool:
    """In the files of pandas and R, only the first column has no name."""
    return column.name == "column 1" and named(_UNNAMED, columns[:2]) == [column]


def _with_dates_as_text(columns: list[Column], layout: Layout) -> list[Column]:
    """Dates may be written as numbers: as a count, or as the year, month and so on apart."""
    # With a number as `start`, or with a scale, day numbers and Unix time are plain numbers.
    if layout.time_unit or not (layout.time_scale or marks_of(str(layout.start))):
        columns = [_from_count(c) if named(_DATE_ONLY, [c]) else c for c in columns]
    calendar = _leading(columns, "year", "month", "day")
    if len(calendar) < 3 or plain(str(layout.time)) in ("month", "day"):
        return columns
    dates = _joined(calendar, "-")
    return [dates if c is calendar[0] else c for c in columns if c not in calendar[1:]]


def _from_count(column: Column) -> Column:
    """A spreadsheet's day numbers and Unix time as dates, and any other column as it is."""
    for zero, milliseconds, low, high in _COUNTS:
        if all(low < value_of(cell) < high for cell in column.sample or [""]):
            since = np.round(milliseconds * column.numbers()).astype("m8[ms]")
            dates = np.datetime_as_string(np.datetime64(zero) + since, "auto")
            return replace(column, cells=dates.astype(object))
    return column


def _leading(columns: list[Column], *names: str) -> list[Column]:
    """The columns that have these names, up to the first that is missing."""
    by_name = {column.key: column for column in columns}
    return [by_name[name] for name in takewhile(by_name.__contains__, names)]


def _joined(parts: list[Column], between: str) -> Column:
    cells = parts[0].text
    for part in parts[1:]:
        cells = np.strings.strip(cells + between + part.text, between)
    return replace(parts[0], name=" ".join(part.name for part in parts), cells=cells)


def _is_dated(column: Column) -> bool:
    """Whether it holds dates or clock times, or seems to and cannot be read."""
    is_unread = named(DATE, [column]) and column.sample and not column.has_numbers
    return bool(column.kind or is_unread or all(map(YEARLESS.fullmatch, column.sample or [""])))


def _times(sheet: Sheet, layout: Layout, wanted: str | None) -> tuple[list[Column], Any, str]:
    """The columns that make up the time, its values or NaN, and their unit if it is known."""
    if (unit := layout.time_unit) is not None:
        one_of("`time_unit=`", unit, SECONDS)
    column = sheet.choose(layout.time or _time_column(sheet, layout).name, sheet.columns)
    label, is_scaled = f"{sheet.label}: {column}", layout.time_scale is not None
    if not column.sample:
        raise ProblemError(f"{sheet.label}: the column {column} is empty. Fill it in.")
    if _is_dated(column):
        stated = unit or ("" if is_scaled else wanted) or ""
        if not size_of(stated, "t"):
            cure = f"Give `time_unit=` ({', '.join(SECONDS)}), or another column as `time=`."
            column.refuse(column.text != "", f"is a date or a duration. {cure}")
        parts, seconds = _seconds(sheet.columns, column, layout.start)
        numbers, layout = converted(seconds, "s", stated, "t", label), replace(layout, start=None)
    else:
        parts, numbers, stated = [column], column.numbers(), column.unit
        # A table may well begin at -999 or end at 9999, to mean "for ever".
        if (early := numbers < min(numbers[0], 0)).any():
            column.refuse(early & markers(numbers), "marks a missing time. Remove the row.")
    times = layout.model_times(numbers, stated, wanted, label)
    return parts, times, "" if is_scaled else wanted or unit or stated


def _time_column(sheet: Sheet, layout: Layout) -> Column:
    """A column of numbers that is named as the time, or else the dates, or else the first."""
    dated = list(filter(_is_dated, sheet.columns))
    rest = [c for c in sheet.columns if c not in dated]
    numeric = [c for c in rest if c.has_numbers]
    # Without a unit of time, a capital T may be a temperature.
    heat = [c for c in named(TIME, rest) if re.match(r"T\b", c.name) and not size_of(c.unit, "t")]
    found = named(TIME, (c for c in (numeric if dated else rest) if c not in heat))
    found = found or named(TIME_LIKE, (c for c in numeric if c not in heat))
    if dated:
        dates = [c for c in dated if "date" in c.kind] or dated
        dates = named(TIME, dates) or named(DATE, dates) or dates
        found = found or ([] if layout.time_unit else numeric[:-1][:1])
        found = [] if kind_of(str(layout.start).strip()) else found
        found = [c for c in found if _is_time_passed(sheet, c, dates[0], layout)] or dates
    if len(found := found or named(_DATE_ONLY, numeric)) > 1:
        raise ProblemError(f"{sheet.label}: {found} could all be the time. {_CURE}")
    if found:
        return found[0]
    if len(numeric) > 2 and _numbers_the_rows(rest[0], sheet.columns):
        del rest[0]
    rest = [column for column in rest if column.sample]
    first = rest[0] if rest and sheet.first_may_be_time else None
    if any((c is first) == bool(c.unit) for c in heat):
        raise ProblemError(f"{sheet.label}: T could be the time or a temperature. {_CURE}")
    if not first or first not in numeric or LABEL.fullmatch(first.name.casefold()):
        said = f", and the first, {first}, holds no plain times" if first else ", nor the index"
        hint = suggest("", numeric)
        raise ProblemError(f"{sheet.label}: no column is named as the time{said}. {_CURE} {hint}")
    return first


def _is_time_passed(sheet: Sheet, column: Column, dates: Column, layout: Layout) -> bool:
    """Whether these numbers are the time, and the dates beside them only a remark."""
    if LABEL.fullmatch(column.name.casefold()):
        return False
    numbers, lacks_clock = column.numbers(), "clock" not in dates.kind
    steps, clock = np.diff(numbers[~np.isnan(numbers)]), _leading(sheet.columns, *_CLOCK)
    if lacks_clock and column.key in ("time", "zeit") and not size_of(column.unit):
        is_counting = np.nanmin(numbers) == 0 and all(steps > 0) and not layout.time_unit
        if is_counting or _keeps_pace(sheet, numbers, dates):
            return True
        raise ProblemError(
            f"{sheet.label}: {column} could be the time passed, or the time of day on its {dates}."
            " Write clock times like 08:30, or confirm it with `time=`."
        )
    if lacks_clock and column in clock and np.nanmax(clock[0].numbers()) <= 24:
        return bool(named(DATE, [dates])) and len(clock) == len(set(dates.sample)) == 1
    if named(TIME_LIKE, [column]):
        return bool(named(TIME, [column])) or all(steps >= 0) != all(steps <= 0)
    return not all(steps == 1) and _keeps_pace(sheet, numbers, dates)


def _keeps_pace(sheet: Sheet, numbers: np.ndarray, dates: Column) -> bool:
    """Whether the numbers are the time between the dates in some unit, to 1% of their span."""
    with suppress(ProblemError):
        seconds = _seconds(sheet.columns, dates, None)[1]
        gaps = (numbers * unit - seconds for unit in (*SECONDS.values(), 7 * SECONDS["d"]))
        return any(np.ptp(gap) < 0.01 * np.ptp(seconds) for gap in gaps)
    return False


def _seconds(columns: list[Column], time: Column, start: Any) -> tuple[list[Column], np.ndarray]:
    """The columns that complete this one's dates or clock times, and the seconds since `start`."""
    place, parts = columns.index, [time]
    nearest = sorted(columns, key=lambda column: abs(place(column) - place(time) - 0.25))
    if time.kind == "clock":
        parts[:0] = [c for c in nearest if _is_dated(c) and "clock" not in c.kind][:1]
    elif "clock" not in time.kind:
        parts += [c for c in nearest if c.kind == "clock"][:1]
    rows, following = parts[-1].text != "", columns[place(parts[-1]) + 1 :]
    if "clock" in parts[-1].kind:  # AM or PM, the zone and Solinst's ms may have their own columns.
        parts += takewhile(lambda c: all(map(_SUFFIX.fullmatch, c.sample or [""])), following)
        counts = [column for column in following[:1] if column.name == "ms"]
    elif counts := _leading(columns, *_CLOCK):
        hours = counts[0][rows]
        hours.refuse(~np.isin(hours.numbers(), range(25)), "is no hour of the day. Correct it.")
    stamps, header = _joined(parts, " ")[rows], " ".join(f"{c.name} {c.unit}" for c in parts)
    extra = sum(converted(c.numbers()[rows], c.key, "s", "t", "") for c in counts)
    seconds, start = np.full(len(rows), np.nan), None if start is None else str(start).strip()
    seconds[rows] = elapsed(stamps.cells, extra, header, start, stamps.refuse)
    return parts + counts, seconds
