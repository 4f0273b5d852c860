"""The paper's scheme in plain FEniCSx: the yardstick, neither slowed nor tuned.

Every Newton iteration assembles and factorises anew, and the past is summed from a Python list.
"""

import time

import numpy as np
import ufl
from cases import ALPHA, MODELS
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

SOLVERS = {
    "direct": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "multigrid": {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-8},
}
NEWTON = {"snes_stol": 1e-7, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}


def discretise(model, dim, cells):
    """The space, the initial state and the boundary's nodes."""
    unit = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    domain = unit(MPI.COMM_SELF, *[cells] * dim)
    space = fem.functionspace(domain, ("Lagrange", 1))
    state = fem.Function(space)
    if initial := MODELS[model].get("initial"):
        points = space.element.interpolation_points
        state.interpolate(fem.Expression(initial(ufl.SpatialCoordinate(domain)), points))
    domain.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(domain.topology)
    return space, state, fem.locate_dofs_topological(space, dim - 1, facets)


def run(model, dim, cells, steps):
    """After each step, yield the state and the CPU seconds that the step took."""
    data, tau, theta = MODELS[model], 1 / steps, ALPHA / 2
    space, new, boundary = discretise(model, dim, cells)
    old, memory, v = new.copy(), fem.Function(space), ufl.TestFunction(space)
    t, a0 = fem.Constant(space.mesh, 0.0), fem.Constant(space.mesh, tau**-ALPHA)
    mean = (1 - theta) * new + theta * old
    load = data["reaction"](mean)
    if "source" in data:
        load += data["source"](ufl.SpatialCoordinate(space.mesh), t)
    residual = a0 * (new + memory) * v - load * v
    residual += data["diffusivity"] * ufl.dot(ufl.grad(mean), ufl.grad(v))
    newton = NonlinearProblem(
        residual * ufl.dx(degree=4),
        new,
        bcs=[fem.dirichletbc(0.0, boundary, space)],
        petsc_options_prefix="plain_",
        petsc_options=NEWTON | SOLVERS["multigrid" if dim == 3 else "direct"],
    )

    w = [1.0]
    for j in range(1, steps + 1):
        w.append(w[-1] * (1 - (ALPHA + 1) / j))
    first = new.x.array.copy()
    past = [np.zeros_like(first)]
    for n in range(1, steps + 1):
        started = time.process_time()
        t.value = (n - theta) * tau
        memory.x.array[:] = sum(w[n - i] * state for i, state in enumerate(past)) - first
        newton.solve()
        old.x.array[:] = new.x.array
        past.append(new.x.array - first)
        yield new, time.process_time() - started
