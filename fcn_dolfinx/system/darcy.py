"""Solve for the head of a Darcy flow, and for what crosses the sides."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import ProblemError
from ..forms.algebra import SPACE, STATE
from ..forms.boundaries import side_integral
from ..forms.integrals import Integrals
from ..forms.points import AtNodes
from ..forms.space import Space
from ..forms.transport import DarcyFlow
from ..parallel import largest
from ..step import Failure, Unsolved
from .failures import petsc_errors
from .initial import solve_mass
from .linear import LinearSolver
from .materials import at_midpoints, least_eigenvalues


def find_flow(flow: DarcyFlow, species: Space) -> None:
    space, weight = flow.space, species.domain.weight
    conductivity = at_midpoints(space, flow.conductivity).values(space.domain.own_cells)[:, 0]
    worst = largest(space.comm, [(-least_eigenvalues(conductivity)).max(initial=-np.inf)])[0]
    if worst >= 0 or space.comm.allreduce(np.sum(~np.isfinite(conductivity))):
        raise ProblemError(
            f"{flow.label}'s conductivity must be positive and finite in every cell. Give a"
            " barrier a small one."
        )
    head, is_given = space.algebra.declare(flow.head.copy(), SPACE | STATE), np.zeros(space.size)
    for side, (_, value) in zip(flow.sides, flow.heads, strict=True):
        nodes = (nodes := space.nodes_on(*side))[nodes < space.size]
        head.x.array[nodes], is_given[nodes] = AtNodes(space, value, nodes).values(), 1

    v = ufl.TestFunction(space.scalar)
    parts = [Integrals.of(space, form) for form in flow.conduction(head, v)]
    # Off its own nodes a fracture's part is only rounding, which would swamp a tight rock's.
    on_fractures = (space.nodes_on(*space.domain.side(key)) for key in flow.fractures)
    masks = [1, *(np.isin(np.arange(space.size), nodes) for nodes in on_fractures)]

    def inflows() -> np.ndarray:
        return np.array([part.vector() * mask for part, mask in zip(parts, masks, strict=True)])

    with ExitStack() as stack:

        def assembled(form: fem.Form | None) -> PETSc.Mat:
            matrix = petsc.assemble_matrix(form)
            stack.callback(matrix.destroy)
            matrix.assemble()
            return matrix

        stiffness = assembled(parts[0].derivative(head))
        x, y = stiffness.createVecs()
        for part, mask in zip(parts[1:], masks[1:], strict=True):
            sheet, x.array = assembled(part.derivative(head)), mask
            sheet.diagonalScale(x, x)
            stiffness.axpy(1, sheet, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        stiffness.zeroRowsColumnsLocal(np.flatnonzero(is_given).astype(np.int32))
        solver = LinearSolver(stiffness, space, not flow.conductivity.ufl_shape)
        for thing in (x, y, solver.ksp):
            stack.callback(thing.destroy)
        try:
            with petsc_errors(space.comm.size):
                _balance(inflows, head, 1 - is_given, solver, x, y)
        except Unsolved:
            raise ProblemError(
                f"{flow.label}'s head cannot be found. Either a separate piece of the mesh has no"
                " side with a finite head, or the conductivities differ by so much, about 1e14,"
                " that rounding hides the flow."
            ) from None
        flow.head.x.array[:] = head.x.array
        inflow = inflows().sum(axis=0) * is_given
        outward, ds = side_integral(species, flow.outflow, flow.facets, flow.rule)
        lacking = -(inflow + Integrals.of(space, outward * v * weight * ds).vector()) * is_given
        density = ufl.TrialFunction(space.scalar) * v * (1 if flow.rule else weight)
        mass = assembled(Integrals.of(space, density * ds).compile())
        flow.defect.x.array[: space.size] = solve_mass(mass, lacking)
    flow.defect.x.scatter_forward()
    for (*_, share), own in zip(flow.fractures.values(), inflows()[1:], strict=True):
        share.x.array[: space.size] = own / np.where(inflow, inflow, np.inf)
        share.x.scatter_forward()


def _balance(
    inflows: Callable[[], np.ndarray],
    head: fem.Function,
    is_free: np.ndarray,
    solver: LinearSolver,
    x: PETSc.Vec,
    y: PETSc.Vec,
) -> None:
    """Correct `head` until only rounding is left.

    The residual is assembled from the head's gradient. The matrix's rows do not sum to 0 exactly,
    so its product with the head would have false sources in thin or conductive cells.
    """
    own, last = head.x.array[: len(is_free)], math.inf
    while True:
        head.x.scatter_forward()
        x.array, y.array = own, inflows().sum(axis=0) * is_free
        size = x.norm(PETSc.NormType.INFINITY)
        solver.solve(y, x)
        if (moved := x.norm(PETSc.NormType.INFINITY)) < last / 2:
            own -= x.array_r * is_free
            last = moved
        elif moved <= 1e-8 * size:  # The corrections have stopped shrinking, and are small.
            return
        elif solver.strengthen():
            last = math.inf
        else:
            raise Unsolved(Failure.LINEAR_SOLVER)
