"""The options of a run."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from ..errors import ProblemError
from . import checks
from .problem import Problem
from .shapes import Shape

DEFAULT_MESH_TOL = 3e-3


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command's options, by the same names. None leaves the choice to the problem."""

    steps: int | None = None
    tol: float | None = None
    mesh_tol: float | str | None = None
    scheme: str | None = None
    grading: float | None = None
    t_end: float | None = None
    degree: int | None = None
    cells: int | None = None
    bounded: bool | None = None
    history: str | None = None
    frames: int | None = None
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    quiet: bool = True

    def __post_init__(self) -> None:
        if self.steps is not None and self.tol is not None:
            raise ProblemError("Give `steps=` or `tol=`, not both: steps are fixed or adaptive.")
        if self.overwrite and self.resume:
            raise ProblemError("Give `overwrite=True` or `resume=True`, not both.")
        if self.history is not None:
            checks.one_of("history", self.history, ["auto", "full", "compressed"])
        if self.cells is not None:
            object.__setattr__(self, "cells", checks.count("cells", self.cells))
        if self.frames is not None:
            checks.count("frames", self.frames, least=0)
        if self.grading is not None and checks.number("grading", self.grading) < 1:
            raise ProblemError(f"grading must be at least 1 (equal steps), not {self.grading}.")
        if self.checkpoint_every is not None:
            checks.positive("checkpoint_every", self.checkpoint_every)
        if self.out is not None and not (isinstance(self.out, str | os.PathLike) and self.out):
            raise ProblemError(f"out must be the path of a folder, not {self.out!r}.")

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        names = [f.name for f in fields(cls)]
        for name in keywords:
            if name not in names:
                raise ProblemError(f"There is no option {name!r}. {checks.suggest(name, names)}")
        if "mesh_tol" in keywords and keywords["mesh_tol"] is None:
            keywords = {**keywords, "mesh_tol": "none"}
        return cls(**keywords)

    def leaves_mesh_tol(self, problem: Problem) -> bool:
        """Whether `mesh_tol` is left to the solver, which then has a budget."""
        return (self.mesh_tol or problem.mesh_tol) == "auto"

    def applied_to(self, problem: Problem) -> Problem:
        """The problem as it is run. Options win over what it states."""
        names = ("t_end", "degree", "scheme", "mesh_tol", "bounded")
        changes = {name: value for name in names if (value := getattr(self, name)) is not None}
        if self.steps is not None or self.tol is not None:
            changes |= {"steps": self.steps, "tol": self.tol}
        if self.scheme is None and problem.scheme.startswith("fcn") and self.tol is not None:
            changes["scheme"] = "auto"
        if self.cells is not None:
            if not isinstance(problem.mesh, Shape):
                raise ProblemError(
                    "`cells=` applies only to Interval, Rectangle and Box. Make a finer mesh."
                )
            changes["mesh"] = problem.mesh.with_cells(self.cells)
        mesh, mesh_tol = changes.get("mesh", problem.mesh), self.mesh_tol or problem.mesh_tol
        has_cells = getattr(mesh, "has_cells", True)
        # A study of convergence turns off both, and may start from any mesh.
        is_study = problem.mesh_tol is None and self.mesh_tol == "none"
        if mesh_tol in (None, "none") and not (has_cells or is_study):
            raise ProblemError("Without a mesh_tol, the mesh needs `cells=`. Give one of the two.")
        if mesh_tol in ("auto", "none"):
            has_fixed_steps = changes.get("steps", problem.steps) is not None
            is_refined = mesh_tol == "auto" and mesh is not None
            is_refined &= not (has_fixed_steps and has_cells)
            default = max(DEFAULT_MESH_TOL, changes.get("tol", problem.tol) or 0)
            changes["mesh_tol"] = mesh_tol = default if is_refined else None
        if mesh_tol is None:
            changes.setdefault("degree", problem.degree or 1)
        return replace(problem, **changes)
