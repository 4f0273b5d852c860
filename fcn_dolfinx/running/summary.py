"""The content of summary.json."""

from dataclasses import asdict
from typing import Any

import dolfinx
from petsc4py import PETSc

from .. import __version__
from ..mesh.borders import region_borders
from ..model.options import Options
from ..model.problem import equations_of
from ..output.files import FORMAT, plain
from .provenance import Provenance
from .simulation import Simulation

_INCIDENTAL = ("out", "overwrite", "resume", "quiet")


def summarise(
    simulation: Simulation, status: str, options: Options, provenance: Provenance, total: float
) -> dict[str, Any]:
    problem, method, loop = simulation.problem, simulation.method, simulation.loop
    system, now, seconds = simulation.system, simulation.now, dict(simulation.stopwatch.seconds)
    stats = system.newton.statistics()
    stats |= {"history_vectors": loop.integrator.vectors, "seconds": seconds | {"total": total}}
    if method.tol:
        stats["passes"], stats["rejected_steps"] = (
            loop.progress.passes,
            loop.rejected + loop.steps.rejected,
        )
    # A run that was carried further repeats with all of its steps.
    asked = asdict(options) | {"steps": method.steps_to(problem.t_end)}
    summary = {
        "program": "fcn_dolfinx",
        "format": FORMAT,
        "status": status,
        "t": now.t,
        "steps": simulation.step_count,
        "dofs": simulation.space.dofs,
        "ranks": simulation.comm.size,
        "scheme": method.scheme,
        "basis": loop.basis.vectors.shape[1] if loop.basis else None,
        "l2_norm": system.norms.l2(now.fields),
        "t_end": problem.t_end,
        "tol": method.tol,
        "time_error": loop.progress.error if method.tol else None,
        "grading": method.grading,
        "history": method.history,
        "degree": problem.degree,
        "cells": simulation.space.domain.cell_count,
        "species": list(equations_of(problem)),
        "probes": list(problem.probes),
        "integrals": list(problem.integrals),
        "curves": list(problem.curves),
        "exact": list(simulation.quantities.exact),
        "memory_in": problem.memory_in,
        "symmetry": problem.symmetry,
        "borders": region_borders(problem, simulation.space.domain),
        "fractures": simulation.space.domain.fractures().tolist(),
        "times": problem.times,
        "units": dict(problem.units or {}),
        "dimension": simulation.space.domain.gdim if problem.mesh is not None else 0,
        "stats": stats,
        "options": {k: v for k, v in asked.items() if v is not None and k not in _INCIDENTAL},
        "petsc_options": PETSc.Options().getAll(),
        "versions": {
            "fcn_dolfinx": __version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        },
    }
    return plain(summary | provenance.describe())
