"""A linear model of two materials, beside the script that a specialist would write for it.

The script takes no time steps and has no error control. It projects the model on 17 Krylov vectors
of one factorisation, and inverts the small system's Laplace transform.
"""

import warnings

import numpy as np
import ufl
from cases import if_right, seconds_of, table
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.sparse.linalg import splu

from fcn_dolfinx import Box, Problem, Rectangle, Robin, solve

TIMES = np.geomspace(0.01, 10, 13)
TRUTH = {"alpha": 0.6, "left": 0.1, "right": 0.01, "transfer": 2.0}
_SHIFT, _VECTORS = 3.0, 17


def problem(alpha=0.7, left=0.15, right=0.02, transfer=1.0, dim=2, cells=100, speed=0.5):
    """The defaults are the fit's first guess."""
    return Problem(
        mesh={2: Rectangle, 3: Box}[dim]([0] * dim, [1] * dim, cells=cells),
        mesh_tol=None,
        regions={"left": lambda x: x[0] <= 0.5, "right": lambda x: x[0] >= 0.5},
        alpha=alpha,
        t_end=TIMES[-1],
        times=TIMES,
        diffusivity={"left": left, "right": right},
        velocity=[speed] + [0] * (dim - 1) if speed else None,
        boundary=Robin(transfer, 0),
        initial=lambda x: ufl.exp(-50 * sum((xi - 0.3) ** 2 for xi in x)),
        probes={"far": [0.75] * dim, "near": [0.25] * dim},
    )


def curve(name="u_far", **parameters):
    series = solve(problem(**TRUTH | parameters)).series
    return series[name][np.isin(series["t"], TIMES)]


def script(dim, cells, speed):
    """The far probe's curve."""
    body = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[dim](
        MPI.COMM_SELF, *[cells] * dim
    )
    space, x = fem.functionspace(body, ("Lagrange", 1)), ufl.SpatialCoordinate(body)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    D = ufl.conditional(x[0] < 0.5, TRUTH["left"], TRUTH["right"])
    moving = (D * ufl.dot(ufl.grad(u), ufl.grad(v)) + speed * u.dx(0) * v) * ufl.dx
    forms = fem.form([u * v * ufl.dx, moving + TRUTH["transfer"] * u * v * ufl.ds])
    M, K = (fem.assemble_matrix(form).to_scipy() for form in forms)
    nodes = space.tabulate_dof_coordinates()[:, :dim]
    start = np.exp(-50 * np.square(nodes - 0.3).sum(axis=1))

    factors = splu((_SHIFT * M + K).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    Q, new = np.zeros((_VECTORS, len(start))), start
    for k in range(_VECTORS):
        for _ in range(2):
            new = new - (Q[:k] @ (M @ new)) @ Q[:k]
        Q[k] = new / np.sqrt(new @ M @ new)
        new = factors.solve(M @ Q[k])

    rates, modes = np.linalg.eig(Q @ (K @ Q.T))
    at_probe = Q[:, np.square(nodes - 0.75).sum(axis=1).argmin()]
    shares = (at_probe @ modes) * np.linalg.solve(modes, Q @ (M @ start))
    angle = np.pi * (2 * np.arange(32) - 31) / 32  # On Weideman and Trefethen's parabola.
    z = 32 * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
    sigma = (z / TIMES[:, None]) ** TRUTH["alpha"]
    transforms = sigma / z * (shares / (sigma[..., None] + rates)).sum(axis=2)
    return (transforms @ (np.exp(z) * (0.25 + 0.2388j * angle))).real


def linear(full):
    """Both count from the mesh to the curve."""

    def row(dim, cells, speed, goal):
        theirs, ours = script(dim, cells, speed), curve(dim=dim, cells=cells, speed=speed)
        gap = abs(ours - theirs).max() / abs(theirs).max()
        there, here = seconds_of(
            lambda: script(dim, cells, speed), lambda: curve(dim=dim, cells=cells, speed=speed)
        )
        return [f"{dim}D", cells, speed, gap, there, here, if_right(here / there, gap < 1e-2), goal]

    with warnings.catch_warnings(action="ignore"):
        rows = [row(2, 200, 0.5, 2.5), row(3, 20, 0.0, 1)]
    table("Problem,Cells,b,Difference,Script (s),Here (s),Ratio,Goal", rows)
