"""Nonlinear subdiffusion with FEniCSx:  c ∂ₜᵅu + b·∇u − ∇·(D∇u) = f(u) + g.

The names in `__all__` are the public interface; the modules behind them are not. Each name
loads on first use, so that `--help` and reading results do not wait for DOLFINx.
"""

# ruff: noqa: F401  The imports below show the names to editors and type checkers.
import importlib

__version__ = "0.2.0"

TYPE_CHECKING = False  # Importing typing takes long enough for Ctrl-C to give a traceback.
if TYPE_CHECKING:
    from typing import Any

    from .errors import AccuracyWarning, ProblemError, SolveError
    from .model.conditions import Dirichlet, Flux, Inlet, Robin, Tank
    from .model.data import Darcy, Dispersion, Field, Noise, PointSource, Slug
    from .model.manufacturing import manufactured
    from .model.memories import Memory, Tempered
    from .model.operators import caputo, riemann_liouville
    from .model.problem import Problem, Species
    from .model.shapes import Box, Interval, Rectangle
    from .model.table import Table
    from .output.plots.command import plot
    from .output.results import load
    from .running.run import march, solve
    from .studies.convergence import converge
    from .studies.fitting import fit

_HOMES = {
    "errors": ("AccuracyWarning", "ProblemError", "SolveError"),
    "studies.convergence": ("converge",),
    "studies.fitting": ("fit",),
    "output.plots.command": ("plot",),
    "model.conditions": ("Dirichlet", "Flux", "Inlet", "Robin", "Tank"),
    "model.data": ("Darcy", "Dispersion", "Field", "Noise", "PointSource", "Slug"),
    "model.table": ("Table",),
    "model.manufacturing": ("manufactured",),
    "model.memories": ("Memory", "Tempered"),
    "model.operators": ("caputo", "riemann_liouville"),
    "model.problem": ("Problem", "Species"),
    "model.shapes": ("Box", "Interval", "Rectangle"),
    "output.results": ("load",),
    "running.run": ("march", "solve"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> "Any":
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
