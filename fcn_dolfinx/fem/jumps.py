"""Integrate data that jumps inside cells, where Gauss's rules are good to a few per cent only."""

from collections.abc import Iterable

import basix
import numpy as np
import ufl
from ufl.classes import Conditional, Expr
from ufl.corealg.traversal import unique_pre_traversal

from .algebra import SPACE
from .pointwise import Pointwise
from .space import Space

_POINTS = 2584  # A Fibonacci number, for which the lattice below is at its most even.
_GENERATORS = (1, 1597, 733)
_SAMPLES = {1: 64, 2: 10, 3: 4}  # Along each edge, in the search for cut cells.
_CHUNK = 100_000


def switches(space: Space, expressions: Iterable[Expr]) -> list[Expr]:
    """The tests on which the expressions switch between values, somewhere in space."""
    nodes = (node for expression in expressions for node in unique_pre_traversal(expression))
    tests = (node.ufl_operands[0] for node in nodes if isinstance(node, Conditional))
    return [test for test in dict.fromkeys(tests) if space.algebra.depends(test) & SPACE]


def across_jumps(
    space: Space, integrals: list[ufl.Integral], tests: list[Expr]
) -> list[ufl.Integral]:
    """`integrals`, with thousands of even points in each cell in which a test changes."""
    cells, cut = space.domain.own_cells, _is_cut(space, tests)
    parts = [(1, cells[~cut]), (2, cells[cut])]
    points = (
        np.arange(_POINTS)[:, None] * _GENERATORS[: space.domain.dim] % _POINTS + 0.5
    ) / _POINTS
    if space.mesh.ufl_cell().is_simplex:
        points = np.diff(np.sort(points), prepend=0)
    weights = np.full(_POINTS, basix.cell.volume(space.mesh.basix_cell()) / _POINTS)
    even = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    result = [integral for integral in integrals if integral.integral_type() != "cell"]
    for integral in integrals:
        if integral.integral_type() == "cell":
            result.append(integral.reconstruct(subdomain_id=1, subdomain_data=parts))
            result.append(integral.reconstruct(subdomain_id=2, subdomain_data=parts, metadata=even))
    return result


def _is_cut(space: Space, tests: list[Expr]) -> np.ndarray:
    cell, cells = space.mesh.basix_cell(), space.domain.own_cells
    lattice = basix.create_lattice(
        cell, _SAMPLES[space.domain.dim], basix.LatticeType.equispaced, True
    )
    lattice += 1e-6 * (lattice.mean(axis=0) - lattice)  # A jump along a face cuts no cell.
    code = sum(ufl.conditional(test, (k + 2) ** 0.5, 0) for k, test in enumerate(tests))
    codes = Pointwise(space, code, lattice)
    chunks = np.array_split(cells, len(cells) // _CHUNK + 1)
    return np.concatenate([np.ptp(codes.values(chunk), axis=1) > 0 for chunk in chunks])
