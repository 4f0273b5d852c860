"""Data in time, as rows."""

import os
from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from . import checks
from .datafiles.names import converted
from .usercode import beside_caller


class Table:
    """Data in time, linear between its rows. It must cover the whole run.

    `times` must rise, and each has one of the `values`. A time that is given twice is a jump, on
    which a step ends. Inside a callable, call the table: `lambda x, t: pulse(t) * x[0]`.

    A pandas `Series` or `DataFrame`, or an xarray `DataArray`, may stand for both. Dates and
    timedeltas need a `time_unit`. The `options` are those of `Table.read`.

    >>> pulse = Table([0, 1, 1, 9], [0, 5, 0, 0])
    >>> pulse(0.5), pulse(2)
    (2.5, 0.0)
    """

    unit = ""
    """Of the times, if it was stated. A model with another unit of time converts them."""

    def __init__(self, times: Any, values: ArrayLike | None = None, **options: Any):
        if values is None or options or _are_dates(times):
            data = times if values is None else {"t": times, "values": values}
            times, values, self.unit = _rows(data, **options)
        self.times, self.values = _finite("times", times), _finite("values", values)
        self._in_units: dict[str | None, Table] = {}
        if len(self.times) != len(self.values) or not np.diff(self.times).any():
            raise ProblemError("A Table needs two or more different times, and a value for each.")
        if len(back := np.flatnonzero(np.diff(self.times) < 0)):
            first, second = self.times[back[0] : back[0] + 2]
            raise ProblemError(f"A Table's times must rise, but {second:g} follows {first:g}.")
        if len(thrice := np.flatnonzero(self.times[2:] == self.times[:-2])):
            raise ProblemError(
                f"A Table has the time {self.times[thrice[0]]:g} three times. A jump takes two"
                " rows: the value before it, then the value after."
            )

    def __repr__(self) -> str:
        return f"<Table of {len(self.times)} rows, t from {self.times[0]:g} to {self.times[-1]:g}>"

    @classmethod
    def read(
        cls,
        path: str | Path,
        column: str | None = None,
        *,
        time: str | None = None,
        time_unit: str | None = None,
        start: str | date | float | None = None,
        missing: Iterable[float | str] | float = (),
        time_scale: float | None = None,
        sheet: str | None = None,
    ) -> "Table":
        """Read a text file or a spreadsheet. What could be read in two ways is refused.

        path        counts from the folder of the file that makes this call
        column      the values' column, by its name or a part of it; needed if there are several
        time        the time's column, likewise; found by its name or its dates if left out
        time_unit   "s", "min", "h", "d" or "y": what dates and times with a unit are turned into
        start       the date, clock time or number that is t = 0; by default the first date, or 0
        missing     further numbers or words that mean "no reading"
        time_scale  a factor in place of any conversion: t = time_scale × (time − start)
        sheet       the name of a spreadsheet's sheet; by default the only one with a table

        >>> Table.read("problems/slab1d.csv", "released", time_scale=60)  # Hours to minutes.
        <Table of 30 rows, t from 3 to 60000>
        """
        path = beside_caller(path) if isinstance(path, str | os.PathLike) else path
        clock = {"time": time, "time_unit": time_unit, "start": start, "time_scale": time_scale}
        return cls(path, None, column=column, missing=missing, sheet=sheet, **clock)

    def in_unit(self, unit: str | None) -> "Table":
        """With its times in this unit, if it has one of its own."""
        if unit not in self._in_units:
            times = converted(self.times, self.unit, unit, "t", "The Table's time")
            self._in_units[unit] = self if times is self.times else Table(times, self.values)
        return self._in_units[unit]

    def __call__(self, t: Any) -> Any:
        """The value at t, which at a jump is the one before it. t may be a callable's own `t`."""
        if hasattr(t, "follow"):
            return t.follow(self)
        if not checks.is_number(t):
            raise ProblemError("A Table takes a number or t itself. To shift it, shift its times.")
        first, last = self.times[0], self.times[-1]
        if not first <= t <= last + 1e-12 * abs(last):
            raise ProblemError(
                f"The time {t:g} is outside the Table, which runs from {first:g} to {last:g}."
                " Add rows to it, or end the run earlier."
            )
        row = int(self.times.searchsorted(min(t, last)))
        if row == 0:
            return float(self.values[0])
        return float(np.interp(t, self.times[row - 1 : row + 1], self.values[row - 1 : row + 1]))

    def _jumps(self) -> list[float]:
        return self.times[1:][np.diff(self.times) == 0].tolist()

    def _corners(self, tolerance: float) -> list[float]:
        """The times of the rows that shape the curve, to `tolerance` of its size and area."""
        t, values = self.times, self.values
        most_miss = tolerance * abs(values).max()
        most_area = tolerance * np.trapezoid(abs(values), t)
        jumps = np.flatnonzero(np.diff(t) == 0)
        spans = list(zip([0, *(jumps + 1)], [*jumps, len(t) - 1], strict=True))
        corners = []
        while spans:  # Douglas–Peucker.
            a, b = spans.pop()
            miss = abs(values[a:b] - np.interp(t[a:b], t[[a, b]], values[[a, b]]))
            if b - a > 1 and miss.max() > min(most_miss, most_area / (t[b] - t[a])):
                worst = a + int(miss.argmax())
                corners.append(float(t[worst]))
                spans += [(a, worst), (worst, b)]
        return corners


def _are_dates(times: Any) -> bool:
    first = next(iter(times), None) if np.iterable(times) else None
    return isinstance(first, date | timedelta | np.datetime64 | np.timedelta64)


def _rows(source: Any, **options: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """The times and values of a file or of arrays, and the times' unit."""
    from .datafiles.records import Layout, Record  # Few runs need to wait for these.
    from .datafiles.sheets import sheet_of

    layout = Layout(**options)
    record = Record(sheet_of(source, "the Table", layout.sheet), layout)
    values = record.values(column := record.choose(layout.column))
    if np.isnan(values).all():
        raise ProblemError(f"{record.label}: the column {column} is empty. Fill it in.")
    times, values = record.times[~np.isnan(values)], values[~np.isnan(values)]
    if (np.diff(record.order) < 0).any() and len(repeated := times[1:][np.diff(times) == 0]):
        raise ProblemError(
            f"{record.label}: the time {repeated[0]:g} is repeated and the rows are out of"
            " order, so it is unclear which value comes before the jump. Sort the rows."
        )
    return times, values, record.unit


def _finite(label: str, values: Any) -> np.ndarray:
    """An array of floats is checked at once, since a file may have a million rows."""
    values = np.asarray(values) if hasattr(values, "to_numpy") else values
    is_floats = isinstance(values, np.ndarray) and values.dtype == float and values.ndim == 1
    is_sound = is_floats and np.isfinite(values).all()
    return np.array(values if is_sound else checks.numbers(f"Table's {label}", values))
