"""What the choice of a mesh costs: where the given one suffices, and at a singular corner.

python benchmarks/refinement.py [--picture docs/pictures/refined-mesh.png]
"""

import argparse
from math import gamma, pi
from pathlib import Path
from time import process_time

import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from fcn_dolfinx import Dirichlet, Interval, Problem, Rectangle, solve

TOLERANCE = 1e-4


def l_shape(cells):
    """Three quarters of a square of `cells` × `cells`."""
    square = meshes.create_rectangle(
        MPI.COMM_WORLD, [[-1, -1], [1, 1]], [cells, cells], ghost_mode=meshes.GhostMode.none
    )
    everyone = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x = square.geometry.x[square.geometry.dofmaps[0]].mean(axis=1).T
    return meshes.create_submesh(square, 2, everyone[(x[0] < 0) | (x[1] > 0)])[0]


def corner(cells=8):
    """The solution is t r^(2/3) sin(2θ/3)."""

    def harmonic(x):
        angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * pi / 4
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.sin(2 * angle / 3)

    return Problem(
        mesh=l_shape(cells),
        alpha=0.5,
        t_end=1.0,
        source=lambda x, t: t**0.5 / gamma(1.5) * harmonic(x),
        boundary=Dirichlet(lambda x, t: t * harmonic(x)),
        exact=lambda x, t: t * harmonic(x),
    )


def hill(mesh, is_linear):
    def start(x):
        return np.prod([ufl.sin(pi * x[k]) for k in range(len(mesh.cells))])

    reaction = 0 if is_linear else lambda u: u * (1 - u)
    fields = {"initial": start, "reaction": reaction, "boundary": Dirichlet(0)}
    return Problem(mesh=mesh, alpha=0.7, t_end=0.2, diffusivity=0.3, **fields)


def timed(problem, **options):
    """The result, and the least of two runs' CPU seconds."""
    seconds = []
    for _ in range(2):
        started = process_time()
        result = solve(problem, **options)
        seconds.append(process_time() - started)
    return result, min(seconds)


def checks():
    squares = [Rectangle((0, 0), (1, 1), cells) for cells in (32, 64, 65, 128, 256)]
    for mesh in (Interval(0, 1, 100), Interval(0, 1, 4000), *squares):
        for is_linear in (True, False):
            problem = hill(mesh, is_linear)
            (result, checked), (_, plain) = timed(problem), timed(problem, mesh_tol=None)
            print(
                f"{mesh.cells} cells, {'' if is_linear else 'non'}linear: {checked / plain:.2f}"
                f" times {plain:.2f} s, in the cycles {result.summary.get('mesh_rounds')}"
            )


def refinement():
    result, seconds = timed(corner(), mesh_tol=TOLERANCE)
    summary, error = result.summary, result.l2_error / result.l2_norm
    print(
        f"corner: error {error:.1e}, estimated {summary['mesh_error']:.1e},"
        f" in the cycles {summary['mesh_rounds']} and {seconds:.1f} s"
    )


def draw(path):
    import matplotlib.pyplot as plt

    mesh = solve(corner(), degree=2, mesh_tol=TOLERANCE).u.function_space.mesh
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    for axes, reach in zip(panels, (1, 0.05), strict=True):
        axes.triplot(*mesh.geometry.x.T[:2], mesh.geometry.dofmaps[0], lw=0.4)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1, xlabel="x", ylabel="y")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path)
    if path := parser.parse_args().picture:
        draw(path)
    else:
        checks()
        refinement()
