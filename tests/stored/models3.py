"""The runs in format-3. Their problems and options must stay as they are."""

import numpy as np
import ufl

from fcn_dolfinx import (
    Dirichlet,
    Flux,
    Memory,
    Problem,
    Rectangle,
    Species,
    Table,
    Tank,
    caputo,
    riemann_liouville,
)

from .models import COMPRESSED, CORRECTED, SUM, Stored, pair, plate
from .models2 import RADAU, aquifer, charged, front, layers, rod, stream
from .slab import problem as slab


def sheet():
    """Linear, and large enough for a basis."""
    return Problem(
        mesh=Rectangle((0, 0), (1, 1), 32),
        alpha=0.7,
        t_end=1,
        diffusivity=0.1,
        boundary={"xmin": Dirichlet(1)},
        probes={"p": (0.3, 0.5)},
        times=[0.789],
    )


def bath(**keywords):
    return rod(boundary={"xmax": Tank(2, initial=0.5, **keywords)})


def sorbing(storage):
    return rod(alpha=1, initial=0, storage=storage, boundary={"xmin": Dirichlet(1)})


def cable():
    return rod(
        alpha=1,
        diffusivity=0,
        flux=lambda u: -0.1 * riemann_liouville(ufl.grad(u), 0.4),
        reaction=lambda u: -0.5 * caputo(u, 0.3),
        boundary={"xmin": Dirichlet(0)},
    )


def plume():
    return rod(
        initial=0, diffusivity=0.002, velocity=0.6, bounded=True, boundary={"xmin": Dirichlet(1)}
    )


def epidemic():
    return Problem(
        alpha=0.8,
        t_end=30,
        species={
            "S": Species(initial=0.99, reaction=lambda S, I: -0.5 * S * I),  # noqa: E741
            "I": Species(initial=0.01, reaction=lambda S, I: 0.5 * S * I - 0.1 * I),  # noqa: E741
        },
        curves={"recovered": lambda S, I: 1 - S - I},  # noqa: E741
        times=[25],
    )


LOGGED = Table(np.linspace(0, 1, 41), 1 + np.sin(np.linspace(0, 5, 41)))

RUNS = {
    "basis": Stored(sheet(), {}, 0.02),
    "tank": Stored(bath(), {}, 0.02),
    "tank-transfer": Stored(bath(transfer=3, source=lambda u: -0.5 * u), {}, 0.02),
    "langmuir": Stored(sorbing(lambda u: u + 2 * u / (1 + 3 * u)), {}, 0.02),
    "freundlich": Stored(sorbing(lambda u: u + 0.5 * u**0.6), {"tol": 1e-3}, 0.2),
    "varying-order": Stored(rod(alpha=lambda x, t: 0.5 + 0.2 * x[0] + 0.2 * t), {}, 0.02),
    "order-of-u": Stored(rod(alpha=lambda u: 0.5 + 0.2 * u), {}, 0.02),
    "inner-memory": Stored(cable(), {}, 0.02),
    "bounded": Stored(plume(), {"tol": 1e-3}, 0.2),
    "bounded-fixed": Stored(plume(), {"steps": 20}, 0.2),
    "no-mesh": Stored(epidemic(), {}, 10),
    "radau": Stored(slab(), {"tol": 1e-4}, 0.3),
    "radau-at-0": Stored(slab(), {"tol": 1e-4}, 0),
    "radau-on-event": Stored(slab(), {"tol": 1e-4}, 0.5),
    "radau-after-event": Stored(slab(), {"tol": 1e-4}, 0.5 + 1e-13),
    "radau-fixed": Stored(slab(), {"steps": 12} | RADAU, 0.3),
    "radau-system": Stored(pair(SUM), {"tol": 1e-4}, 0.4),
    "radau-two-ranks": Stored(plate(), {"tol": 1e-3}, 0.4),
    "looking-ahead": Stored(front(), {"tol": 1e-3}, 25),
    "flux-by-region": Stored(layers(memory_in="flux"), {}, 0.02),
    "logged-flux": Stored(rod(boundary={"xmin": Flux(LOGGED)}), {}, 0.2),
    "slug": Stored(stream(), {}, 0.3),
    "symbol": Stored(rod(alpha=Memory(lambda s: (s - 1) / np.log(s))), {}, 0.02),
    "wave": Stored(rod(alpha=1.5, initial_rate=lambda x: x[0]), {}, 0.02),
    "darcy": Stored(aquifer(), {"tol": 1e-3}, 0.02),
    "algebraic": Stored(charged(), {}, 0.02),
    "mesh-tol": Stored(rod(), {"mesh_tol": 1e-3}, 0.02),
    "fcn": Stored(slab(), {"steps": 20, "scheme": "fcn"}, 0.3),
    "fcn-corrected": Stored(slab(), {"steps": 60} | CORRECTED | COMPRESSED, 0.7),
    "mobile-immobile": Stored(slab(alpha=SUM), {"steps": 24, "scheme": "alikhanov"}, 0.3),
    "adaptive-alikhanov": Stored(slab(), {"tol": 1e-3, "scheme": "alikhanov"}, 0.3),
    "adaptive-l1": Stored(slab(), {"tol": 1e-2, "scheme": "l1"}, 0.3),
}

COMMANDS = {
    "sweep": "slab.py --sweep alpha=0.5,0.7,0.9 --tol 1e-3 --frames 3",
    "fit-profiles": "fit slab.py profiles.csv --vary alpha --vary rate"
    " --set alpha=0.8 --set rate=1",
    "mesh-search": "slab.py --mesh-tol 1e-6 --degree 1 --frames 3",
}
"""Each was stopped on its way. They run in this folder."""

FINISHED = {
    "fit-done": "fit slab.py profiles.csv --vary alpha --vary rate --set rate=1 --predict 1",
}
