"""Water soaks into dry soil from a wet patch: a steep front, with D rising 150-fold across it."""

import ufl

from fcn_dolfinx import Dirichlet, Problem, Rectangle


def problem() -> Problem:
    return Problem(
        mesh=Rectangle((0, 0), (1, 1), cells=64),
        mesh_tol=None,
        alpha=0.8,
        t_end=1.0,
        diffusivity=lambda u: 0.005 * ufl.exp(5 * u),
        sides={"patch": lambda x: (x[1] > 0.999) & (x[0] < 0.3)},
        boundary={"patch": Dirichlet(1.0)},
    )
