"""Two phases separate from noise and coarsen on a periodic square, by Allen–Cahn's equation."""

import ufl

from fcn_dolfinx import Noise, Problem, Rectangle


def problem(alpha: float = 0.7, width: float = 0.0125) -> Problem:
    return Problem(
        mesh=Rectangle((0, 0), (1, 1), cells=96),
        mesh_tol=None,  # Only the kind of pattern matters, not where each part of it lies.
        periodic=True,
        alpha=alpha,
        t_end=200.0,
        tol=1e-2,
        diffusivity=width**2,
        reaction=lambda u: u - u**3,
        initial=Noise(0.0, 0.1, seed=1),
        integrals={"energy": lambda u: width**2 / 2 * ufl.grad(u) ** 2 + (1 - u**2) ** 2 / 4},
    )
