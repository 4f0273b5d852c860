"""Turing spots grow from noise in Schnakenberg's activator–substrate model."""

from fcn_dolfinx import Noise, Problem, Rectangle, Species


def problem(alpha: float = 0.85, a: float = 0.1, b: float = 0.9, ratio: float = 40.0) -> Problem:
    return Problem(
        mesh=Rectangle((0, 0), (40, 40), cells=64),
        mesh_tol=None,  # Only the kind of pattern matters, not where each part of it lies.
        alpha=alpha,
        t_end=60.0,
        tol=1e-3,
        species={
            "u": Species(reaction=lambda u, v: a - u + u**2 * v, initial=Noise(a + b, 0.2, seed=1)),
            "v": Species(
                reaction=lambda u, v: b - u**2 * v, diffusivity=ratio, initial=b / (a + b) ** 2
            ),
        },
    )
