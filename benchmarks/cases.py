"""The two benchmark problems, on the unit interval, square or cube, with u = 0 on the boundary."""

import math

import ufl

from fcn_dolfinx import Box, Dirichlet, Interval, Problem, Rectangle

ALPHA = 0.4


def huxley_reaction(u):
    return u * (1 - u) * (u - 1)


def huxley_solution(x, t):
    return t**3 * math.prod((1 - xi) * ufl.sin(xi) for xi in x)


def huxley_source(x, t):
    u = huxley_solution(x, t)
    caputo = 6 / math.gamma(4 - ALPHA) * t ** (3 - ALPHA) * huxley_solution(x, 1)
    return caputo - ufl.div(ufl.grad(u)) - huxley_reaction(u)


MODELS = {
    "huxley": {"reaction": huxley_reaction, "source": huxley_source, "diffusivity": 1.0},
    "fisher": {
        "reaction": lambda u: 2 * u * (1 - u),
        "diffusivity": 0.05,
        "initial": lambda x: math.prod(ufl.sin(math.pi * xi) for xi in x) / 2,
    },
}


def problem(model: str = "fisher", dim: int = 2, cells: int = 128) -> Problem:
    shape = {1: Interval, 2: Rectangle, 3: Box}[dim]
    mesh = shape([0] * dim, [1] * dim, cells=cells)
    return Problem(mesh=mesh, alpha=ALPHA, t_end=1.0, boundary=Dirichlet(0.0), **MODELS[model])


def table(header, rows):
    """Print Markdown."""
    names = header.split(",")
    for row in (names, ["---"] * len(names), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
