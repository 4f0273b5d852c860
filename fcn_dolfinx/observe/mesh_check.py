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
from ..model.problem import equations_of
from ..parallel import largest
from ..system.contract import Terms
from .comparing import Cells, Nesting, Pair

TOO_COARSE = "The mesh is too coarse"
EARLY = 0.007
"""Of the run. It is below a hundredth, so that a row falls between the two."""
_SAFE = 2.7  # Times mesh_tol. Of the promised 3, the rest is left for the error in time.
_KEPT_IF_SMOOTH = 1 / 3  # The most of an error that the next degree keeps, with no singularity.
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
    terms: Terms


class Comparison:
    def __init__(self, run: Sample, reference: Sample, nesting: Nesting | None):
        self._problem = problem = run.cells.problem
        self._columns = dict(list(recorded_columns(problem).items())[1:])
        self._space, self._pair = run.cells.space, Pair(run.cells, reference.cells, nesting)
        t, *rows = np.intersect1d(run.series["t"], reference.series["t"], return_indices=True)
        self._ours, self._theirs = (
            {name: np.nan_to_num(column[row], posinf=0, neginf=0) for name, column in one.items()}
            for one, row in zip((run.series, reference.series), rows, strict=True)
        )
        starts, times = np.array(run.starts), np.sort([*problem.times, problem.t_end])
        self._t, self._start = t, starts[np.maximum(starts.searchsorted(t) - 1, 0)]
        wait = problem.t_end * min(EARLY, 0.5 / len(starts))
        wait = np.minimum(wait, times[times.searchsorted(self._start, "right")] - self._start)
        self._maturity = np.minimum((t - self._start) / wait, 1)
        self._is_due = self._maturity == 1
        self.sizes = {name: self._size_of(name) for name in list(self._ours)[1:]}
        """Each column's largest value."""
        self._by_row: dict[str, np.ndarray] = {}
        self._shares: dict[str, float] = {}  # The columns' sizes over their species' natural ones.
        # By species and cell, the largest squares of the error that arises there, and of u.
        self._worst = np.zeros((len(self._space.names), 2, len(self._pair.run_cells)))
        for name in (*problem.integrals, *problem.curves):
            self._compare_column(name, self.sizes[name], 1.0)
        for k in range(len(self._space.names)):
            self._compare_species(k, run, reference)
        self.errors = {name: float(e[self._is_due].max()) for name, e in self._by_row.items()}
        """The relative distances of the fields, and of the columns that are not zero."""
        # At worst, as at the tip of a crack, an error falls like h / p², so the reference keeps a
        # part of it. An extreme is off mostly for lying between nodes, which shows in full.
        kept = 0.5 if nesting else (self._space.degree / reference.cells.space.degree) ** 2
        self._kept, self._is_same_mesh = kept, reference.cells.space.domain is self._space.domain
        self.reference_dofs = reference.cells.space.dofs
        self._limits = {
            name: _SAFE * problem.mesh_tol * (1 if self._kind(name) in ("min", "max") else 1 - kept)
            for name in self.errors
        }
        self.unmet = {n: e / self._limits[n] for n, e in self.errors.items() if e > self._limits[n]}
        """Those that are over their limit, and by what factor."""

    def is_reference_right(self, unmet: Collection[str], is_singular: bool) -> bool:
        """Whether it has a higher degree on the same mesh, and keeps little of these errors."""
        kept = self._kept if is_singular else _KEPT_IF_SMOOTH
        left = max(self.errors[name] for name in unmet) * kept / (1 - kept)
        is_close = self._is_same_mesh and left < _SAFE * self._problem.mesh_tol
        return is_close and not any(map(self._passes_range, self._space.names))

    def _passes_range(self, name: str) -> bool:
        """Whether the run leaves the reference's range: by a ripple, of which a higher degree
        keeps half, or by a peak between the reference's nodes.
        """
        rows, low, high = self._is_due | (self._t == 0), f"{name}_min", f"{name}_max"
        above = self._ours[high][rows].max() - self._theirs[high][rows].max()
        below = self._theirs[low][rows].min() - self._ours[low][rows].min()
        return max(above, below) > self._problem.mesh_tol * max(self.sizes[low], self.sizes[high])

    def on_point_sources(self) -> list[str]:
        """The columns that are infinite: but on a line, u has a pole at a point source."""
        problem, found = self._problem, []
        for name, species in equations_of(problem).items():
            many = species.source if isinstance(species.source, list | tuple) else [species.source]
            for at in (np.ravel(one.position) for one in many if isinstance(one, PointSource)):
                if self._space.domain.dim > 1 or (problem.symmetry and at[0] == 0):
                    found.append(max(f"{name}_max", f"{name}_min", key=self.sizes.__getitem__))
                    probes = problem.probes.items()
                    found += [f"{name}_{p}" for p, x in probes if np.array_equal(np.ravel(x), at)]
        return found

    def may_vanish(self, name: str) -> bool:
        """Whether for all that is known, this column's true value could be zero."""
        is_users = name in (*self._problem.integrals, *self._problem.curves)
        is_small = is_users or self._shares.get(name, 1) * _NOISE < 3 * self._problem.mesh_tol
        return is_small and self.errors[name] > _NOISE

    def gaps(self, excused: Collection[str]) -> Gaps:
        """Where early rows miss what was reached later, and half their limit: so soon after a
        jump, the reference is hardly better than the run.
        """
        judged = self.errors.keys() - excused
        misses = [self._by_row[n] > max(self._limits[n] / 2, self.errors[n]) for n in judged]
        rows = np.flatnonzero(np.any(misses, axis=0) & ~self._is_due & (self._t > 0))
        last = dict(zip(self._start[rows].tolist(), rows, strict=True))
        return [[start, float(self._t[row + 1])] for start, row in last.items()]

    def indicators(self, unmet: Collection[str], exponent: float) -> np.ndarray:
        """For each of the run's cells by its number: the square of the error that arises there,
        times its share of the body to this power.
        """
        # A faint column lies in the solution's tail, so errors count against the values near them.
        depth = min([1, *(self._shares.get(name, 1) for name in unmet)])
        surpluses, squares = self._worst.swapaxes(0, 1)
        local = (surpluses / squares.clip(depth**2, 1)).max(axis=0)
        found = np.zeros(self._space.domain.cell_count)
        np.maximum.at(found, self._pair.run_cells, local * self._pair.fine.shares**exponent)
        return largest(self._space.comm, found)

    def _kind(self, name: str) -> str | None:
        """None for a field, or one of the user's curves."""
        return self._columns[name].kind if name in self._columns else None

    def _size_of(self, name: str) -> float:
        """An early value counts if it is known, and is no part of a rate's infinite start."""
        ours, theirs = self._ours[name], self._theirs[name]
        heights = np.maximum(abs(ours), abs(theirs))
        counts = abs(ours - theirs) <= self._problem.mesh_tol * heights
        if self._kind(name) in ("flux", "rate", None):
            has_risen = counts[:-1] & (np.diff(heights) > 0) & (np.diff(self._start) == 0)
            counts &= np.r_[False, False, has_risen[1:]]
        return float(heights[self._is_due | counts].max())

    def _compare_species(self, k: int, run: Sample, reference: Sample) -> None:
        pair, t, name, sizes = self._pair, self._t, self._space.names[k], self.sizes
        low, high = f"{name}_min", f"{name}_max"
        heights = np.maximum(self._theirs[high], -self._theirs[low])
        # Right after a slug, the height is that which the mesh allows.
        peak = max(heights[0], heights[self._is_due].max(), _TO_COME * heights.max()) or 1.0
        times = sorted(run.fields.keys() & reference.fields.keys(), reverse=True)
        (errors, dips), norm, end = np.zeros((2, len(t))), 0.0, len(t)
        worst = self._worst[k]
        has_signs = -self._theirs[low][self._is_due].min() > _NOISE * sizes[high]
        # A substrate vanishes in a finite time, and no mesh gets its last remnant relatively right.
        remnant = 0.1 * sizes[f"{name}_integral"] / (peak * run.cells.volume)
        for at, row in zip(times, t.searchsorted(times), strict=True):
            ours, theirs = pair.values(run.fields[at][k] / peak, reference.fields[at][k] / peak)
            change, surplus = pair.squares(ours - theirs)
            square, _ = pair.squares(theirs)
            floor, size = _TO_COME * norm * (at not in self._problem.times), pair.size(square)
            if run.terms.clipped[k] and self._theirs[low][row] < _FAINT * peak:
                floor = max(floor, remnant)
            norm, size = max(norm, size), max(size, floor, _NOTHING)
            # Early rows between two samples share the verdict of the first.
            rows, end = slice(row, row + 1 if self._is_due[row] or not at else end), row
            errors[rows] = pair.size(change) / size
            # Two runs may dip below zero alike, but in other places.
            if self._ours[low][row] < 0 and not has_signs:
                dip = largest(
                    self._space.comm, [np.minimum(-ours, abs(ours - theirs)).max(initial=0)]
                )
                dips[rows] = min(dip[0] * peak, -self._ours[low][row])
            # Terms lower than the highest mostly come from other cells.
            weight = self._maturity[row] ** 4 if at else 1
            worst[:] = np.maximum(worst, [surplus * weight / size**2, square])
        self._by_row[f"the field {name}"] = errors

        # Only with both signs can a column vanish by symmetry.
        faint = self._problem.mesh_tol if has_signs else _FAINT
        size_of = {column: sizes[n] for n, column in self._columns.items()}
        net = size_of[Column("integral", k)] / (norm * peak * run.cells.volume or 1)
        gross = size_of[Column("amount", k)] / (net or 1)  # As if u had one sign.
        for n, column in self._columns.items():
            kind, size, share = column.kind, sizes[n], 1.0
            if column.species != k or kind == "integrals":
                continue
            if kind in ("min", "max"):
                has_pole = {low, high} & {*self.on_point_sources()}  # Then it has no peak.
                size = norm * peak if has_pole else max(sizes[low], sizes[high])
            elif kind in ("probe", "tank"):
                share = size / peak
            elif kind in ("integral", "amount"):
                share = net
            elif kind in ("entered", "flux", "rate") and gross:
                passed = size_of[column._replace(kind="rate")] * self._problem.t_end
                share = (size if kind == "entered" else passed) / gross
            self._compare_column(n, size, share, faint, dips * (kind == "min"))

    def _compare_column(
        self, name: str, size: float, share: float, faint: float = 0, least: np.ndarray | int = 0
    ) -> None:
        errors = np.maximum(abs(self._ours[name] - self._theirs[name]), least) / (size or 1)
        if share >= (faint if errors[self._is_due].max() > _NOISE else _NOTHING):
            self._by_row[name], self._shares[name] = errors, share
