"""The content of summary.json, and the lines that end a run."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import dolfinx
from petsc4py import PETSc

from .. import __version__
from ..mesh.borders import region_borders
from ..model.options import Options
from ..model.problem import equations_of
from ..output.files import FORMAT, plain
from ..output.folder import REFINED_MESH
from .provenance import Provenance
from .simulation import Simulation

_INCIDENTAL = ("out", "overwrite", "resume", "quiet")


def summarise(
    simulation: Simulation, status: str, options: Options, provenance: Provenance, total: float
) -> dict[str, Any]:
    problem, method, loop = simulation.problem, simulation.method, simulation.loop
    system, now = simulation.system, simulation.now
    stats = system.newton.statistics() | {"history_vectors": loop.integrator.vectors}
    stats["seconds"] = {"stepping": simulation.stepping_seconds, "total": total}
    if method.tol:
        stats["passes"] = loop.progress.passes
        stats["rejected_steps"] = loop.rejected + loop.steps.rejected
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
        "mesh_error": None,
        "column_errors": None,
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


def closing_summary(summary: dict[str, Any], folder: Path | None) -> str:
    basis = f" with {summary['basis']} basis vectors for" if summary["basis"] else ""
    headline = (
        f"Done: t = {summary['t']:g} in {summary['steps']} steps of {summary['scheme']},{basis}"
        f" {summary['dofs']:,} unknowns on {summary['ranks']} rank{'s' * (summary['ranks'] > 1)},"
        f" {summary['stats']['seconds']['total']:,.1f} s."
    )
    lines = {
        label: text.format(summary[key])
        for label, key, text in [
            ("L2 norm", "l2_norm", "{:.6g}"),
            ("L2 error", "l2_error", "{:.4e}"),
            ("Time error", "time_error", "about {:.1e} of the solution's size, at worst"),
            ("Mesh error", "mesh_error", "{:.1e}, from a comparison of meshes"),
            ("Note", "mesh_note", "{}"),
            ("Bounded", "added_diffusion", "{:.0%} of the diffusion is added, at worst"),
        ]
        if summary.get(key) is not None
    }
    lines |= {f"Amount of {n}": _balance(p) for n, p in (summary.get("balance") or {}).items()}
    if folder and (folder / REFINED_MESH).exists():
        lines["Mesh"] = f"{folder / REFINED_MESH}, at degree {summary['degree']}"
    if folder:
        lines["Results"] = str(folder)
    return "\n".join([headline, *(f"  {label:<12} {text}" for label, text in lines.items())])


def _balance(parts: dict[str, float]) -> str:
    unseen = 1e-6 * max(map(abs, parts.values()))  # A balance closes to about that.
    shown = {name: f"{value if abs(value) > unseen else 0:.5g}" for name, value in parts.items()}
    by_velocity = "" if shown["velocity"] == "0" else f", {shown['velocity']} made by the velocity"
    return (
        f"{shown['start']} at the start, {shown['entered']} entered and {shown['left']} left (net),"
        f" {shown['sources']} from sources and reactions{by_velocity}, {shown['now']} now"
    )
