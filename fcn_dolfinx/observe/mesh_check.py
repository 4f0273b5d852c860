"""The one judge of a mesh: a run's distance from a reference run that is more accurate in space.

No mesh resolves the first instants after a jump. So a row is *early* until a hundredth of the run
has passed since the latest jump, or until one of `times` has. An early row is written only if it
and the rows after it agree with the reference. All other rows must agree.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..model.columns import Column, Columns, recorded_columns
from ..model.data import PointSource
from ..model.problem import Problem, equations_of
from ..parallel import largest
from .comparing import Cells, Nesting, Pair, nesting_in_box

TOO_COARSE = "The mesh is too coarse"
EARLY = 0.007
"""Of the run. It is below a hundredth, so that a row falls between the two."""
_NOISE = 0.3  # A column that differs by this part of its size may be nothing but error.
_NOTHING = 1e-6  # Of a species' natural size: less may be mostly rounding.
_FAINT = 1e-4  # The same, for a column that is mostly error. A mesh leaves such ripples far away.
_TO_COME = 0.01  # A field counts as this part of its later peak, at least: it may start from zero.

type Gaps = list[list[float]]
"""Open intervals of time, in which nothing is written."""


class Sample(NamedTuple):
    """What is kept of a run."""

    cells: Cells
    fields: dict[float, np.ndarray]
    series: Columns
    starts: list[float]
    """t = 0, and the jumps and sharp corners of the data."""


class Comparison:
    """`fields` and `columns` hold the relative errors. That of a column which is zero is None."""

    def __init__(self, problem: Problem, run: Sample, reference: Sample, nesting: Nesting | None):
        self._problem, self._run, self._reference = problem, run, reference
        self._t, *rows = np.intersect1d(run.series["t"], reference.series["t"], return_indices=True)
        self._series = [
            {name: column[row] for name, column in one.series.items()}
            for one, row in zip((run, reference), rows, strict=True)
        ]
        t, starts, times = self._t, np.array(run.starts), [*problem.times, problem.t_end]
        self._start = starts[np.maximum(starts.searchsorted(t) - 1, 0)]
        wait = problem.t_end * min(EARLY, 0.5 / len(starts))
        wanted = np.sort(times)[np.searchsorted(np.sort(times), self._start, "right")]
        self._maturity = np.minimum((t - self._start) / np.minimum(wait, wanted - self._start), 1)
        self._is_due = self._maturity == 1
        self._by_row: dict[str, np.ndarray] = {}
        self.fields: dict[str, float] = {}
        self.columns: dict[str, float | None] = {}
        self.sizes: dict[str, float] = {}
        """Each column's largest value."""
        self._peaks, self._norms = list[float](), list[float]()
        self._surpluses, self._amplitudes = list[np.ndarray](), list[np.ndarray]()
        ours, theirs = run.cells, reference.cells
        self._is_finer = ours.space.domain.cell_count > theirs.space.domain.cell_count
        if self._is_finer:
            counts = tuple(n // 2 for n in problem.mesh.cells)
            self._pair = Pair(theirs, ours, nesting_in_box(theirs, ours, counts))
        else:
            nesting = nesting and Nesting(*(part[theirs.numbers] for part in nesting))
            self._pair = Pair(ours, theirs, nesting)
        self._cells = nesting.parents if nesting else ours.numbers
        """The run's cell in which each of the pair's lies."""
        self._bends = np.zeros(len(self._cells))
        self._dips = [self._compare_fields(k, name) for k, name in enumerate(run.cells.space.names)]
        self._shares: dict[str, float] = {}
        self._compare_columns()

    def errors(self) -> dict[str, float]:
        """The distances that must be within the limit."""
        named = (item for item in self._by_row.items() if self.columns.get(item[0], 0) is not None)
        return {name: float(errors[self._is_due].max()) for name, errors in named}

    def on_point_sources(self) -> list[str]:
        """The columns that are infinite: but on a line, u has a pole at a point source."""
        problem, space, found = self._problem, self._run.cells.space, []
        for name, species in equations_of(problem).items():
            many = species.source if isinstance(species.source, list | tuple) else [species.source]
            for at in (np.ravel(one.position) for one in many if isinstance(one, PointSource)):
                if space.domain.dim > 1 or (problem.symmetry and at[0] == 0):
                    found.append(max(f"{name}_max", f"{name}_min", key=self.sizes.__getitem__))
                    probes = problem.probes.items()
                    found += [f"{name}_{p}" for p, x in probes if np.array_equal(np.ravel(x), at)]
        return found

    def may_vanish(self, name: str) -> bool:
        """Whether for all that is known, this column's true value could be zero."""
        is_users = name in (*self._problem.integrals, *self._problem.curves)
        is_small = is_users or self._shares.get(name, 1) * _NOISE < 3 * self._problem.mesh_tol
        return is_small and (self.columns.get(name) or 0) > _NOISE

    def gaps(self, limit: float, infinite: Collection[str]) -> Gaps:
        """Where early rows miss the limit, or what was reached in place of it."""
        misses = np.zeros(len(self._t), dtype=bool)
        for name, error in self.errors().items():
            if name not in infinite:
                misses |= self._by_row[name] > max(limit, error)
        misses &= ~self._is_due & (self._t > 0)
        last = dict(zip(self._start[misses].tolist(), np.flatnonzero(misses), strict=True))
        return [[start, float(self._t[row + 1])] for start, row in last.items()]

    def indicators(self, unmet: Collection[str], exponent: float) -> np.ndarray:
        """For each of the run's cells by its number: the square of the error that arises there,
        times its share of the body to this power.
        """
        # A faint column lies in the solution's tail, so errors count against the values near them.
        depth = min([1, *(self._shares.get(name, 1) for name in unmet)])
        local = np.array(self._surpluses) / np.maximum(self._amplitudes, depth) ** 2
        if any(f"{name}_max" in unmet for name in self.fields):  # A peak may lie between nodes.
            local = np.maximum(local, self._bends)
        fine, space = self._pair.fine, self._run.cells.space
        found = np.zeros(space.domain.cell_count)
        np.maximum.at(found, self._cells, local.max(axis=0) * fine.shares**exponent)
        return largest(space.comm, found)

    def _compare_fields(self, k: int, name: str) -> np.ndarray:
        """Note the L² errors and the indicators. Give for each row how far the field dips below
        zero where the reference does not.
        """
        pair, series, t = self._pair, self._series[1], self._t
        heights = np.maximum(series[f"{name}_max"], -series[f"{name}_min"])
        # Right after a slug, the height is that which the mesh allows.
        peak = max(heights[0], heights[self._is_due].max(), _TO_COME * heights.max()) or 1.0
        times = sorted(self._run.fields.keys() & self._reference.fields.keys(), reverse=True)
        errors, dips, norms = np.zeros(len(t)), np.zeros(len(t)), [0.0]
        surplus, amplitude = np.zeros((2, len(pair.fine.shares)))
        lows, end = self._series[0][f"{name}_min"] / peak, len(t)
        for at, row in zip(times, t.searchsorted(times), strict=True):
            both = self._run.fields[at][k] / peak, self._reference.fields[at][k] / peak
            ours, theirs = pair.values(*both[::-1])[::-1] if self._is_finer else pair.values(*both)
            change, floor = ours - theirs, 0 if at in self._problem.times else _TO_COME * max(norms)
            norms.append(pair.size(theirs))
            size = max(norms[-1], floor, _NOTHING)
            # Early rows between two samples share the verdict of the first.
            rows = slice(row, row + 1 if self._is_due[row] or not at else end)
            errors[rows], end = pair.size(change) / size, row
            if -lows[row] > self._problem.mesh_tol:
                below = np.minimum(-ours, abs(change)).max(initial=0)
                dips[rows] = min(largest(pair.fine.space.comm, [below])[0], -lows[row])
            weight = self._maturity[row] ** 2 if at else 1
            surplus = np.maximum(surplus, pair.surplus(change) * (weight / size) ** 2)
            self._bends = np.maximum(self._bends, pair.between_nodes(theirs) * weight**2)
            amplitude = np.maximum(amplitude, abs(theirs).max(axis=1))
        sampled = np.isin(t, times) | ~self._is_due
        self._by_row[f"the field {name}"] = errors * sampled
        self.fields[name] = float((errors * sampled)[self._is_due].max())
        self._peaks.append(peak)
        self._norms.append(peak * max(norms))
        self._surpluses.append(surplus)
        self._amplitudes.append(np.minimum(amplitude, 1))
        return dips * sampled

    def _compare_columns(self) -> None:
        columns, tol = recorded_columns(self._problem), self._problem.mesh_tol
        kinds = {name: columns.get(name, Column("curve")) for name in list(self._series[0])[1:]}
        changes = {}
        for name, (kind, species, _) in kinds.items():
            ours, theirs = (np.nan_to_num(s[name], posinf=0, neginf=0) for s in self._series)
            changes[name], heights = abs(ours - theirs), np.maximum(abs(ours), abs(theirs))
            # An early value counts if it is known, and is no part of a rate's infinite start.
            counts = changes[name] <= tol * heights
            if kind in ("flux", "rate", "curve"):
                counts &= np.append(False, counts[:-1] & (np.diff(heights) > 0))
                counts &= np.append(False, np.diff(self._start) == 0) & (np.arange(len(ours)) > 1)
            self.sizes[name] = float(heights[self._is_due | counts].max())
            if kind == "min":
                changes[name] = np.maximum(
                    changes[name], self._dips[species] * self._peaks[species]
                )
        sizes = {kind: self.sizes[name] for name, kind in kinds.items()}
        for name, column in kinds.items():
            low, high = (sizes[Column(end, column.species)] for end in ("min", "max"))
            size = max(low, high) if column.kind in ("min", "max") else self.sizes[name]
            errors, share = changes[name] / (size or 1), self._share(column, sizes)
            error = errors[self._is_due].max()
            # An extreme's distance is its whole error, so it may be twice the others'.
            self._by_row[name] = errors / (2 if column.kind in ("min", "max") else 1)
            # Only with both signs can a column vanish by symmetry.
            lowest = self._series[1][f"{self._run.cells.space.names[column.species]}_min"]
            faint = tol if -lowest[self._is_due].min() > _NOISE * high else _FAINT
            is_zero = share < (faint if error > _NOISE else _NOTHING)
            self.columns[name], self._shares[name] = None if is_zero else float(error), share

    def _share(self, column: Column, sizes: dict[Column, float]) -> float:
        """A column's largest value over its species' natural size, or 1 if there is none."""
        kind, k, _ = column
        if kind in ("probe", "tank"):
            return sizes[column] / self._peaks[k]
        if kind not in ("integral", "amount", "entered", "flux", "rate"):
            return 1.0
        net = sizes[Column("integral", k)] / (self._norms[k] * self._run.cells.volume or 1)
        if kind in ("integral", "amount"):
            return net
        gross = sizes.get(Column("amount", k), 0) / (net or 1)
        passed = sizes.get(column._replace(kind="rate"), gross) * self._problem.t_end
        return (sizes[column] if kind == "entered" else passed) / gross if gross else 1.0
