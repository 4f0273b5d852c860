"""The state at t = 0, as the user states it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import ProblemError
from ..forms.algebra import SPACE, TIME
from ..forms.coefficients import Coefficients
from ..forms.integrals import Integrals, comparisons
from ..forms.points import AtNodes
from ..forms.space import Space
from ..model.data import Data, Noise
from ..model.problem import Confined, LastState
from ..parallel import together


class Start(NamedTuple):
    values: np.ndarray
    """At the own nodes."""
    is_rough: bool
    expression: Any = None


def initial_field(label: str, data: Data, space: Space, capacity: Any = 1) -> Start:
    """One species' state. If it jumps, it is projected so as to keep ∫ capacity · u."""
    coefficients, here = Coefficients(space, t_end=0.0), None
    if isinstance(data, Confined):
        data, here = data.data, coefficients.convert("region", {data.region: 1})
    nodes = np.arange(space.size)
    is_here = 1 if here is None else AtNodes(space, here, nodes).values()
    if isinstance(data, Noise):
        return Start(_noise(data, space) * is_here, True)
    expression = whole = coefficients.convert(label, data, SPACE | TIME)
    if here is not None:  # Elsewhere it may be NaN.
        expression = ufl.conditional(here > 0.5, whole, 0)
    coefficients.set_time(0.0)
    tests = comparisons([whole])
    jumps = isinstance(data, Mapping) or any(space.algebra.depends(test) & SPACE for test in tests)
    if jumps and not isinstance(expression, ufl.classes.Zero):
        values = _projected(expression, space, capacity)
    elif isinstance(data, LastState):
        values = np.where(is_here, whole.x.array[: space.size], 0)
    else:
        values = np.zeros(space.size) + AtNodes(space, expression, nodes).values()
    with together(space.comm):
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise ProblemError(
                f"{label} is NaN or infinite at x = {space.nodes[:, bad[0]].tolist()}. Look for a"
                " division by zero, or the root or logarithm of a negative number."
            )
    return Start(values, jumps, expression)


def _projected(expression: ufl.classes.Expr, space: Space, capacity: Any) -> np.ndarray:
    """At degree 1 it is lumped, and keeps the bounds."""
    weighted = capacity * space.domain.weight * ufl.TestFunction(space.scalar)
    moments = Integrals.of(space, expression * weighted * space.dx).vector().copy()
    if space.degree == 1:
        return moments / Integrals.of(space, weighted * space.dx).vector()
    form = Integrals.of(space, ufl.TrialFunction(space.scalar) * weighted * space.dx)
    mass = petsc.assemble_matrix(form.compile())
    mass.assemble()
    values = solve_mass(mass, moments)
    mass.destroy()
    return values


def solve_mass(mass: PETSc.Mat, moments: np.ndarray) -> np.ndarray:
    """The own nodal values of the function that has these moments."""
    solution, right_side = mass.createVecs()
    right_side.array = moments
    solver = PETSc.KSP().create(mass.comm)
    solver.setOperators(mass)
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=1e-14, atol=0)  # A mass matrix is well conditioned: go to rounding.
    solver.solve(right_side, solution)
    values = solution.array.copy()
    for thing in (solver, solution, right_side):
        thing.destroy()
    return values


def _noise(noise: Noise, space: Space) -> np.ndarray:
    """A hash of each vertex's number in the input, which no partition changes (SplitMix64)."""
    geometry = space.mesh.geometry
    linear = fem.Function(fem.functionspace(space.mesh, ("Lagrange", 1)))
    dofmap = linear.function_space.dofmap.list
    vertices = geometry.dofmaps[0][:, : dofmap.shape[1]]
    bits = geometry.input_global_indices[vertices].astype(np.uint64)
    bits = bits * np.uint64(0x9E3779B97F4A7C15)
    bits += np.random.SeedSequence(int(noise.seed)).generate_state(1, np.uint64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    linear.x.array[dofmap] = noise.mean + noise.amplitude * (bits / 2.0**63 - 1)
    result = fem.Function(space.unjoined)
    result.interpolate(linear)
    return result.x.array[space.kept]
