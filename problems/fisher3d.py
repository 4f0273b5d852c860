"""Logistic growth in a cube with deadly walls, on adaptive steps."""

from ufl import pi, sin

from fcn_dolfinx import Box, Dirichlet, Problem


def problem(alpha: float = 0.4, rate: float = 2.0, D: float = 0.05) -> Problem:
    return Problem(
        mesh=Box((0, 0, 0), (1, 1, 1)),
        alpha=alpha,
        t_end=1.0,
        diffusivity=D,
        reaction=lambda u: rate * u * (1 - u),
        initial=lambda x: sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * x[2]) / 2,
        boundary=Dirichlet(0.0),
        probes={"centre": (0.5, 0.5, 0.5)},
    )
