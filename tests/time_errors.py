"""Problems with their errors in time, for the tests and for benchmarks/accuracy.py."""

from dataclasses import replace

import numpy as np
import ufl
from given_mesh import march, solve
from truth import order, p1_eigenvalue, relaxation

from fcn_dolfinx import Dirichlet, Interval, Problem, Species

RATE = p1_eigenvalue(1, 8)


def decaying_mode(alpha, **more):
    fields = {"t_end": 1, "initial": lambda x: ufl.sin(ufl.pi * x[0])} | more
    return Problem(
        mesh=Interval(0, 1, 8), alpha=alpha, boundary=Dirichlet(0), probes={"mid": 0.5}, **fields
    )


def front(alpha, t_end):
    return Problem(
        mesh=Interval(0, 100, 200),
        alpha=alpha,
        t_end=t_end,
        reaction=lambda u: u * (1 - u),
        initial=lambda x: 1 / (1 + ufl.exp(2 * (x[0] - 5))),
    )


NONLINEAR = {
    "classical front": front(1.0, 35),
    "fractional front": front(0.7, 40),
    "inflow": replace(front(0.9, 20), initial=0, boundary={"xmin": Dirichlet(1)}),
    "nonlinear diffusion": replace(front(0.5, 100), diffusivity=lambda u: 0.05 + u**2, reaction=0),
    "oscillator": Problem(
        mesh=Interval(0, 1, 4),
        alpha=1,
        t_end=30,
        species={
            "a": Species(reaction=lambda a, b: a * (1 - b), initial=2),
            "b": Species(reaction=lambda a, b: b * (a - 1), initial=1),
        },
    ),
}


def step_shaped(alpha, cells=64, **more):
    return Problem(
        mesh=Interval(0, 1, cells),
        alpha=alpha,
        t_end=0.1,
        initial=lambda x: ufl.conditional(x[0] < 0.5, 1, 0),
        **more,
    )


def mode_error(result, alpha):
    """The worst error of a run of `decaying_mode`."""
    return abs(result.series["u_mid"] - relaxation(alpha, RATE * result.series["t"] ** alpha)).max()


def final_order(problem):
    finals = [solve(problem, scheme="alikhanov", steps=n).u.x.array for n in (128, 256, 512)]
    return order(np.linalg.norm(np.diff(finals, axis=0), axis=1))


def against_a_fine_run(problem, tols, steps):
    """For each scheme and tol: the steps, and the worst error over the largest norm so far."""
    runs = {
        (scheme, tol): {s.t: s.u.x.array.copy() for s in march(problem, tol=tol, scheme=scheme)}
        for scheme in ("radau", "alikhanov")
        for tol in tols
    }
    wanted = {t for run in runs.values() for t in run}
    fine = march(replace(problem, times=list(wanted)), scheme="alikhanov", steps=steps)
    truth = {s.t: s.u.x.array.copy() for s in fine if s.t in wanted}
    found = {}
    for tol, run in runs.items():
        sizes = np.maximum.accumulate([np.linalg.norm(truth[t]) for t in run])
        errors = np.array([np.linalg.norm(u - truth[t]) for t, u in run.items()])
        found[tol] = len(run) - 1, (errors / sizes).max()
    return found


def brusselator(first, second, t_end):
    species = {
        "a": Species(alpha=first, initial=1.2, reaction=lambda a, b: 1 - 4 * a + a**2 * b),
        "b": Species(alpha=second, initial=2.8, reaction=lambda a, b: 3 * a - a**2 * b),
    }
    return Problem(mesh=Interval(0, 1, 1), t_end=t_end, species=species)
