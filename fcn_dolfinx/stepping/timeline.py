"""The times that steps must respect, as the problem's data shows them."""

import math

import numpy as np

from ..errors import warn
from ..model.checks import listed
from ..model.problem import Problem
from ..model.table import Table
from ..step import Timeline
from ..system.system import MeshSystem
from .grids import FixedSteps


def timeline_of(problem: Problem, system: MeshSystem, corners: float | None) -> Timeline:
    """With `corners`, steps also land on the rows that shape a table to that accuracy."""
    t_end, coefficients = problem.t_end, system.coefficients
    events = set(problem.events).union(system.terms.slugs, *(data.jumps() for data in coefficients))
    events = {t for t in events if 0 < t <= t_end}
    stops = events.union(*(data.landmarks() for data in coefficients))
    if corners:
        stops.update(*(table._corners(corners) for table in system.tables))
    # The share is irrational, so that the steps do not fall in with a round period of the data.
    may_hide_pulses = any(data.may_hide_pulses for data in coefficients)
    return Timeline(
        t_end,
        events,
        times=[t for t in problem.times if 0 < t <= t_end],
        stops=[*sorted(t for t in stops if 0 < t < t_end), t_end],
        longest=t_end / (11 * math.pi) if may_hide_pulses else math.inf,
    )


def warn_of_what_is_missed(timeline: Timeline, system: MeshSystem, grid: FixedSteps) -> None:
    inner = (t for t in timeline.events if t < timeline.t_end)
    if missed := sorted(t for t in inner if not (grid.meets_events or grid.lands_on(t))):
        times = listed([f"{t:g}" for t in missed], most=4)
        warn(
            f"The event at t = {times} is not on the time grid, so a jump there is misplaced"
            " and a short pulse may be lost. Use `tol=`, or equal `steps=` that land on it."
        )
    pulses = np.setdiff1d(timeline.stops[:-1], list(timeline.events))
    if (system.tables or len(pulses)) and grid.total < 10**6:  # More take long to list.
        ends = np.array([0.0, *(step.end for step in grid.upcoming(grid.total))])
        if any(_slips_between(table, ends) for table in system.tables):
            warn("The steps are too long to follow a Table. Use `tol=`, or more `steps=`.")
        elif np.any(np.diff(ends.searchsorted(pulses)) == 0):
            warn("The steps are too long to follow a pulse. Use `tol=`, or more `steps=`.")


def _slips_between(table: Table, ends: np.ndarray) -> bool:
    """Whether a row lies a quarter of the range off the line between its step's ends."""
    times, values = table.times, table.values
    rows = (times > 0) & (times < ends[-1]) & ~np.isin(times, table._jumps())
    after = ends.searchsorted(times[rows])
    a, b = ends[after - 1], ends[after]
    first, last = np.interp([np.nextafter(a, b), np.nextafter(b, a)], times, values)
    seen = first + (last - first) * (times[rows] - a) / (b - a)
    return bool(abs(seen - values[rows]).max(initial=0) > np.ptp(values) / 4 > 0)
