"""The times that steps must respect."""

import numpy as np

from ..errors import warn
from ..model.problem import Problem
from ..model.table import Table
from ..system.system import System
from .grids import FixedSteps

_MOST_NAMED = 4  # Events in a warning.
_MOST_LISTED = 10**6  # Steps. So many follow any table, and take long to list.
_FAR_OFF = 0.25  # Of a table's range.


class Timeline:
    def __init__(self, problem: Problem, system: System):
        self.t_end, clocks = problem.t_end, system.clocks
        seen = set(problem.events).union(system.slugs, *(clock.jumps() for clock in clocks))
        self.events = {t for t in seen if 0 < t <= self.t_end}
        """The user's, and the jumps that show in the data."""
        self.times = [t for t in problem.times if 0 < t <= self.t_end]
        self._tables = [table for clock in clocks for _, table in clock.tables]
        self.is_forced = any(clock.varies_in_time for clock in clocks)
        self.has_formula = any(clock.varies_by_formula for clock in clocks)

    def corners(self, tolerance: float) -> list[float]:
        """The rows of tables that adaptive steps must land on, so as to miss no peak."""
        return [t for table in self._tables for t in table._corners(tolerance) if t > 0]

    def warn_of_what_is_missed(self, grid: FixedSteps) -> None:
        if missed := sorted(
            t for t in self.events if t < self.t_end and not (grid.meets_events or grid.lands_on(t))
        ):
            listed = ", ".join(f"{t:g}" for t in missed[:_MOST_NAMED])
            listed += ", …" if len(missed) > _MOST_NAMED else ""
            warn(
                f"The event at t = {listed} is not on the time grid, so a jump there is misplaced"
                " and a short pulse may be lost. Use --tol, or equal --steps that land on it."
            )
        if self._tables and grid.total < _MOST_LISTED:
            ends = np.array([0.0, *(step.end for step in grid.upcoming(grid.total))])
            if any(self._slips_between(table, ends) for table in self._tables):
                warn("The steps are too long to follow a Table. Use --tol, or more --steps.")

    def _slips_between(self, table: Table, ends: np.ndarray) -> bool:
        """Whether a row lies far off the line between its step's ends. Jumps are events."""
        times, values = table.times, table.values
        rows = (times > 0) & (times < self.t_end) & ~np.isin(times, table._jumps())
        after = ends.searchsorted(times[rows])
        a, b = ends[after - 1], ends[after]
        first, last = np.interp([np.nextafter(a, b), np.nextafter(b, a)], times, values)
        seen = first + (last - first) * (times[rows] - a) / (b - a)
        return bool(abs(seen - values[rows]).max(initial=0) > _FAR_OFF * np.ptp(values) > 0)
