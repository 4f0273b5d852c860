"""Refinement studies in time or in space."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError, collected_doubts, warn
from ..mesh.refining import refinable
from ..model import checks
from ..model.columns import Columns
from ..model.memories import orders_of
from ..model.options import Options
from ..model.problem import Problem, equations_of
from ..model.shapes import Shape
from ..observe.mesh_check import TOO_COARSE
from ..parallel import Comm, on_root, together
from ..running.progress import speaker
from ..running.provenance import Destination, Provenance
from ..running.run import Run
from ..running.simulation import Result, communicator
from ..running.size_check import check_size
from ..stepping.method import combine
from .distances import AgainstExact, AgainstFiner, StoredFields
from .tables import ERRORS, Row, Study, label_of, show, write_csv, write_latex

# By scheme, its order in time at t_end for a leading order α, on data that starts like tᵅ.
_ORDERS: dict[str, Callable[[float], float]] = {
    "radau": lambda _: 5,
    "fcn": lambda _: 2,
    "fcn-corrected": lambda alpha: min(2, 1 + 2 * alpha),
    "alikhanov": lambda _: 2,
    "l1": lambda alpha: 2 - alpha,
}


def converge(
    problem: Problem, refine: str, levels: int = 4, *, comm: Comm | None = None, **options: Any
) -> Columns:
    """Solve `problem` ever more finely, and measure its errors and their orders.

    The errors are against `exact`, or else against a much finer run. Returns the columns of
    convergence.csv as a dict of arrays, with a row for each level.

    Args:
        problem: the `Problem`, whose steps or cells are those of the first level.
        refine: "time" to halve the step from level to level, or "space" to halve the cells.
        levels: how many runs to compare.
        comm: the MPI ranks that solve; by default all.
        options: those of `solve`, such as `steps`, `cells` and `scheme`. With `out`, the table and
            a picture are written to that folder.

    Example:
        table = converge(problem, "time", levels=3, steps=8, scheme="l1")
        print(table["steps"], table["l2_error"], table["order"])
    """
    asked = Options.from_keywords(options)
    if asked.resume:
        raise ProblemError("converge can only resume a --sweep. Leave out resume.")
    rows = converge_with(problem, refine, levels, asked, Provenance(), comm)
    return {
        name: np.array([np.nan if row[name] is None else row[name] for row in rows])
        for name in rows[0]
    }


def converge_with(
    problem: Problem,
    refine: str,
    levels: int,
    options: Options,
    provenance: Provenance,
    comm: Comm | None = None,
) -> list[Row]:
    comm = communicator(problem, comm)
    check(refine, levels, options)
    destination = Destination("converge", options, provenance, comm)
    runs = _Runs(*first_level(problem, refine, options), refine, comm)

    known = all(one.exact is not None for one in equations_of(problem).values())
    finest = 2 ** (levels - 1)
    if not known:
        finest *= 16 if refine == "time" else 16 >> runs.dim
    runs.check_size(finest)
    if known:  # The columns still need a run to compare with.
        with suppress(ProblemError):
            runs.check_size(2 * finest)
            finest *= 2
    else:
        runs.tell(f"No exact solution: the reference will be {finest} times finer in {refine}.")

    watches: list[Any] = [partial(AgainstExact, runs.problem) if known else StoredFields]
    results, seen = zip(*(runs.solve(2**level, watches) for level in range(levels)), strict=True)
    watchers = [watcher for own in seen for watcher in own]
    times = [] if known else [t for result in results for t in result.series["t"][1:]]
    watches = [partial(AgainstFiner, stored) for stored in watchers if not known]
    reference, later = runs.solve(finest, watches, times)

    rows: list[Row] = []
    for level, (result, errors) in enumerate(zip(results, later or watchers, strict=True)):
        row: Row = {"cells": runs.cells(2**level, result), "steps": result.steps}
        row |= _errors_and_orders(errors.rows, rows[-1] if rows else {}, reference.l2_norm)
        columns = _column_changes(runs.problem, result.series, reference.series)
        row |= {f"error_{name}": change for name, change in columns.items()}
        rows.append(row | {"expected_order": _expected_order(runs.problem, refine, result)})
    show([({}, rows)], runs.tell)
    if (rows[-1]["order"] or 0) < 0.7:  # Clearly below first order.
        other = (
            "space: raise `cells=`" if refine == "time" else "time: lower `tol=` or raise `steps=`"
        )
        warn(f"The error has all but stopped falling. It may be mostly the error in {other}.")

    if destination.is_wanted:
        with destination:
            folder = destination.take()
            on_root(comm, lambda: write(folder, refine, [({}, rows)]))
        runs.tell(f"Results: {folder}")
    return rows


def first_level(problem: Problem, refine: str, options: Options) -> tuple[Problem, Options]:
    if refine == "space" and problem.mesh is None:
        raise ProblemError("This problem has no mesh, and so no error in space. Refine in time.")
    if refine == "time" and options.steps is None:
        options = replace(options, steps=problem.steps or 16)
    return replace(problem, mesh_tol=None), replace(options, mesh_tol="none")


def check(refine: str, levels: int, options: Options) -> None:
    checks.one_of("refine", refine, ["time", "space"])
    checks.count("`levels=`", levels, least=2, most=20)
    if options.mesh_tol not in (None, "none"):
        raise ProblemError("converge chooses its own meshes: leave out `mesh_tol=`.")
    if refine == "time" and options.tol is not None:
        raise ProblemError("A study in time refines fixed steps: give `steps=`, not `tol=`.")


def _expected_order(problem: Problem, refine: str, result: Result) -> float | None:
    """Of the L² error at the end."""
    if refine == "space":
        return (problem.degree or 1) + 1
    alphas = [one.alpha for one in equations_of(problem).values() if not callable(one.alpha)]
    leading = [max((order for order, _ in orders_of(alpha)), default=1) for alpha in alphas]
    order_for = _ORDERS.get(result.summary["scheme"])
    return min(map(order_for, leading or [1])) if order_for else None


def _column_changes(problem: Problem, coarse: Columns, fine: Columns) -> dict[str, float]:
    """Over each one's largest value, from the first of `times` on, in the rows that both have."""
    first = min(t for t in (*problem.times, problem.t_end) if t > 0)
    t, *rows = np.intersect1d(coarse["t"], fine["t"], return_indices=True)
    ours, theirs = (row[t >= first] for row in rows)
    changes = {}
    for name in list(fine)[1:]:
        change = abs(coarse[name][ours] - fine[name][theirs]).max()
        changes[name] = float(change / (abs(fine[name][fine["t"] >= first]).max() or change or 1))
    return changes


def _errors_and_orders(norms: list[np.ndarray], coarser: Row, size: float) -> Row:
    """From a level's L² and H¹ errors at each time, the row before, and the solution's norm."""
    row: Row = {}
    errors = np.hstack([norms[-1], np.max(norms, axis=0)]).tolist()
    for (name, (order, _)), error in zip(ERRORS.items(), errors, strict=True):
        row[name] = error
        row[order] = math.log2(coarser[name] / error) if coarser.get(name) and error else None
        if name == "l2_error":
            row["relative_l2_error"] = error / (size or error or 1)
    return row


class _Runs:
    """The problem with its steps or its cells' edges cut into some power of two."""

    def __init__(self, problem: Problem, options: Options, refine: str, comm: Comm):
        self.tell = speaker(comm.rank == 0 and not options.quiet)
        self.problem = combine(problem, options)[0]
        self._options = replace(options, out=None, overwrite=False, quiet=True, cells=None)
        self._in_time, self._comm, self._mesh = refine == "time", comm, None
        self.dim = len(getattr(self.problem.mesh, "cells", ()))
        if not self._in_time and not isinstance(self.problem.mesh, Shape):
            self.problem, self._mesh = refinable(self.problem, comm)
            self.dim = self._mesh.dim

    def check_size(self, factor: int) -> None:
        cells = self._comm.bcast(len(self._mesh.cells)) * factor**self.dim if self._mesh else None
        check_size(*combine(*self._stated(factor)), self._comm, cells, self.dim)

    def solve(
        self, factor: int, watches: Sequence[Any] = (), times: Sequence[float] = ()
    ) -> tuple[Result, list[Any]]:
        """Each of `watches` takes the space and the first state, and then sees the later ones."""
        problem, options = self._stated(factor)
        problem = replace(problem, times=[*problem.times, *times])
        if mesh := self._mesh:
            with together(self._comm):
                for _ in range((factor.bit_length() - 1) * (self._comm.rank == 0)):
                    mesh = mesh.halved()
            problem = replace(problem, mesh=mesh.in_memory())
        with collected_doubts() as doubts, Run(problem, options, self._comm, Provenance()) as run:
            start = next(states := run.states())
            watchers = [watch(run.simulation.space, start) for watch in watches]
            for state in states:
                for watcher in watchers:
                    watcher.see(state)
        for doubt in (doubt for doubt in doubts if not doubt.startswith(TOO_COARSE)):
            warn(doubt)  # Of the mesh, the table says it better.
        summary = run.result.summary
        where = f" on {summary['cells']} cells" if problem.mesh is not None else ""
        self.tell(f"Solved{where} in {summary['steps']} steps of {summary['scheme']}.")
        return run.result, watchers

    def cells(self, factor: int, result: Result) -> int:
        """Along x for a shape, and in all for any other mesh."""
        if isinstance(shape := self.problem.mesh, Shape):
            return shape.cells[0] * (1 if self._in_time else factor)
        return result.summary.get("cells") or 0

    def _stated(self, factor: int) -> tuple[Problem, Options]:
        problem, options = self.problem, self._options
        if self._in_time:
            return problem, replace(options, steps=factor * (options.steps or 1))
        if self._mesh:  # `solve` halves it.
            return problem, options
        return replace(problem, mesh=problem.mesh.refined(factor)), options


def write(folder: Path, refine: str, studies: list[Study]) -> None:
    from ..output.plots.figures import drawing, save
    from ..output.plots.studies import draw_convergence

    write_latex(folder / "convergence.tex", studies)
    write_csv(folder / "convergence.csv", [(v, row) for v, rows in studies for row in rows])
    with drawing():
        named = {label_of(values): rows for values, rows in studies}
        save(draw_convergence(named, refine), folder / "convergence.png")
