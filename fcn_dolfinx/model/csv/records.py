"""Measured columns in the order of their times. What is ambiguous is refused."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import ProblemError, warn
from ..checks import suggest
from .numerals import is_number, markers
from .sheets import Sheet
from .times import read_times

# 10%, ±0.3 or 5 mg/L, but not 1A or 2nd.
_QUANTITY = re.compile(
    r"([±>~≈≤≥]|\+/?-)\s*[\d.,]+|[+-]?[\d.,]+(\s*[%°]\S*|\s*(?!st|nd|rd|th)[µa-z]\S+|\s[^\s\d]+)"
)


@dataclass(frozen=True)
class Layout:
    """What the user says about a file: the keywords of `Table.read` and `fit`."""

    column: str | None = None
    time: str | None = None
    time_unit: str | None = None
    start: Any = None
    missing: Any = ()


class Record:
    """The rows of a sheet that have a time, sorted by it."""

    def __init__(self, sheet: Sheet, layout: Layout):
        self._sheet, self.path = sheet, sheet.path
        given = layout.missing
        several = isinstance(given, Iterable) and not isinstance(given, str)
        self._missing = {str(one).strip().casefold() for one in (given if several else [given])}
        asked = layout.column if isinstance(layout.column, str) else None
        parts, times = read_times(sheet, layout.time, layout.time_unit, layout.start, asked)
        # A table may well begin at -999 or end at 9999, to mean "for ever".
        lost = markers(times) & (times < times[0]) & (times < 0)
        self._say_skipped(parts[0], lost)
        self._untimed = np.isnan(times)
        times[lost] = np.nan
        self._order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
        self.times, self.lines = times[self._order], sheet.lines[self._order]
        self.in_order = bool(np.all(np.diff(self._order) > 0))
        self.time_name = " ".join(parts)
        self._others = [name for name in sheet.columns if name not in parts]
        numeric = [name for name in self._others if self._holds_readings(name)]
        self.columns = [name for name in numeric if not sheet.is_label(name)] or numeric[-1:]
        """The names of those that hold readings."""

    def _holds_readings(self, name: str) -> bool:
        cells = self._sheet.samples[name]
        plain = any(is_number(cell) and cell[0] != "<" for cell in cells)
        numeric = plain or all(map(_QUANTITY.fullmatch, cells or [""]))
        return numeric and not self._sheet.kinds[name]

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its unit and letter case, unless it is only text."""
        samples = self._sheet.samples
        numeric = [c for c in self._others if c in self.columns or any(map(is_number, samples[c]))]
        return self._sheet.find(name, numeric)

    def choose(self, name: str | None) -> str:
        """The column with this name or part of a name, or else the only one."""
        if name is not None:
            return self._sheet.choose(name, self._others, self.columns)
        if not (names := self.columns or [c for c in self._others if self._sheet.samples[c]]):
            raise ProblemError(f"{self.path} has times but no values. Add a column of values.")
        if len(names) == 1:
            return names[0]
        message = f"{self.path} has several columns: name one with column=. {suggest('', names)}"
        try:
            for name in names:
                self._sheet.numbers(name, self._missing)
        except ProblemError as error:
            message += f" In {error}"
        raise ProblemError(message)

    def values(self, name: str) -> np.ndarray:
        """The column's readings, and NaN where there is none."""
        values = self._sheet.numbers(name, self._missing)
        self._say_skipped(name, skipped := markers(values))
        values[skipped] = np.nan
        for line in self._sheet.lines[self._untimed & ~np.isnan(values)]:
            raise ProblemError(f"{self.path}, line {line}: the time is missing. Fill it in.")
        return values[self._order]

    def _say_skipped(self, name: str, rows: np.ndarray) -> None:
        if found := np.flatnonzero(rows).tolist():
            cells = ", ".join(dict.fromkeys(self._sheet.columns[name][row] for row in found))
            more = f" and {len(found) - 1} more" if len(found) > 1 else ""
            warn(
                f"{self.path}, line {self._sheet.lines[found[0]]}{more}: {cells} in {name!r} is"
                " far outside the rest, so it is skipped as a marker of a missing value. Confirm"
                " that with missing= (--missing); if it is a reading, change its last digit."
            )
