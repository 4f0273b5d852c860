"""The benchmark problems, and how they are timed and compared."""

import itertools
import math
import time
import warnings

import numpy as np
import ufl

from fcn_dolfinx import Box, Dirichlet, Interval, Problem, Rectangle, Species, solve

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
    """On the unit interval, square or cube, with u = 0 on the boundary."""
    shape = {1: Interval, 2: Rectangle, 3: Box}[dim]
    mesh = shape([0] * dim, [1] * dim, cells=cells)
    return Problem(mesh=mesh, alpha=ALPHA, t_end=1.0, boundary=Dirichlet(0.0), **MODELS[model])


def front():
    return Problem(
        mesh=Interval(0, 100, 200),
        alpha=0.7,
        t_end=40.0,
        reaction=lambda u: u * (1 - u),
        initial=lambda x: 1 / (1 + ufl.exp(2 * (x[0] - 5))),
    )


def brusselator(t_end=100.0):
    species = {
        "a": Species(alpha=0.8, initial=1.2, reaction=lambda a, b: 1 - 4 * a + a**2 * b),
        "b": Species(alpha=0.7, initial=2.8, reaction=lambda a, b: 3 * a - a**2 * b),
    }
    return Problem(mesh=Interval(0, 1, 1), t_end=t_end, species=species)


def chain(count, cells=40):
    """Each species turns into the next, at the rate of its square."""
    hump = lambda x: ufl.exp(-20 * (x[0] ** 2 + x[1] ** 2))  # noqa: E731
    species = {"c0": Species(reaction=lambda c0: -(c0**2), diffusivity=0.05, initial=hump)}
    for k in range(1, count):
        loss = f" - c{k}**2" * (k < count - 1)
        reaction = eval(f"lambda c{k - 1}, c{k}: c{k - 1}**2{loss}")  # Arguments go by name.
        species[f"c{k}"] = Species(reaction=reaction, diffusivity=0.05)
    return Problem(mesh=Rectangle((0, 0), (1, 1), cells), alpha=0.7, t_end=1.0, species=species)


def compile_forms(problem):
    with warnings.catch_warnings(action="ignore"):
        solve(problem, steps=1, scheme="l1", t_end=1e-6)


def timed(problem, **options):
    """The result, and the CPU seconds of its stepping on the given mesh, with all its restarts."""
    cpu, wall = time.process_time(), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = solve(problem, mesh_tol=None, **options)
    share = (time.process_time() - cpu) / (time.perf_counter() - wall)
    return result, share * result.summary["stats"]["seconds"]["stepping"]


def seconds_of(*jobs, rounds=5):
    """The median CPU seconds of each. They take turns, as the machine's speed wanders."""

    def once(job):
        started = time.process_time()
        job()
        return time.process_time() - started

    return np.median([[once(job) for job in jobs] for _ in range(rounds)], axis=0).tolist()


def nodal(u):
    """The values of a function, or of all of a result's species, in the order of their places."""
    if hasattr(u, "summary"):
        return np.concatenate([nodal(u[name]) for name in u.summary["species"]])
    return u.x.array[np.lexsort(u.function_space.tabulate_dof_coordinates().round(9).T)]


def distance(values, truth):
    return float(np.linalg.norm(values - truth) / np.linalg.norm(truth))


def if_right(ratio, is_right):
    """Times count only where the answers agree."""
    return ratio if is_right else "WRONG ANSWER"


def table(header, rows):
    """Print Markdown."""
    names = header.split(",")
    for row in itertools.chain([names, ["---"] * len(names)], rows):
        print("|", " | ".join(map(_text, row)), "|", flush=True)


def _text(cell):
    if not isinstance(cell, float):
        return str(cell)
    return f"{float(f'{cell:.3g}'):,g}" if cell >= 1e-3 else f"{cell:.1e}"
