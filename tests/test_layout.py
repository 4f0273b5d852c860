"""A package imports only from the ones before it, and only what its subject needs."""

import ast
import importlib
import inspect

import pytest
from launching import ROOT

PACKAGE = ROOT / "fcn_dolfinx"
ORDER = [
    "errors",
    "step",
    "memory",
    "model",
    "parallel",
    "mesh",
    "forms",
    "system",
    "integrators",
    "stepping",
    "observe",
    "output",
    "running",
    "studies",
    "cli",
    "__init__",
    "__main__",
]
SOLVERS = {"dolfinx", "petsc4py", "mpi4py"}
FORBIDDEN = {
    "memory": SOLVERS | {"ufl"},
    "model": SOLVERS,
    "integrators": {"dolfinx", "ufl", "forms", "mesh", "model"},
    "stepping": SOLVERS | {"ufl", "forms", "mesh"},
}
MODULES = sorted(PACKAGE.rglob("*.py"))


def imported_by(path):
    """The first part of each name, be it a library or one of our packages."""
    parts = path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
            yield (node.module or node.names[0].name).split(".")[0]


@pytest.mark.parametrize("package", ORDER)
def test_imports_point_one_way(package):
    paths = [p for p in MODULES if p.relative_to(PACKAGE).parts[0].removesuffix(".py") == package]
    assert paths
    banned = set(ORDER[ORDER.index(package) + 1 :]) | FORBIDDEN.get(package, set())
    assert not [(p.name, name) for p in paths for name in imported_by(p) if name in banned]


def test_every_package_has_its_place():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in MODULES} == {*ORDER}


@pytest.mark.parametrize(
    "name", ["memory.history", "memory.convolution", "stepping.grids", "stepping.controller"]
)
def test_pure_numerics_load_no_solver(name):
    """Not even through another module."""
    seen, pending = set(), [f"fcn_dolfinx.{name}"]
    while pending:
        for value in vars(importlib.import_module(pending.pop())).values():
            home = getattr(inspect.getmodule(value), "__name__", "")
            pending += [home] * (home.startswith("fcn_dolfinx") and home not in seen)
            seen.add(home)
    assert not {home.split(".")[0] for home in seen} & SOLVERS
