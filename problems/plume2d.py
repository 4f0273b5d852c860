"""A plume in a random aquifer: a leak at the upstream side feeds it for sixty days.

Lengths are in metres and times in days. Part of the tracer is held up in stagnant water, as in
tracer2d.py. `variance` is that of ln K.
"""

import numpy as np
import ufl

from fcn_dolfinx import Darcy, Dispersion, Field, Inlet, Problem, Rectangle


def problem(variance: float = 2.0, alpha: float = 0.6, seed: int = 4) -> Problem:
    count, random = 200, np.random.default_rng(seed)
    waves = random.normal(size=(count, 2)) / [4.0, 1.5]  # Lenses are longer than they are wide.
    phases = random.uniform(0, 2 * np.pi, count)

    def conductivity(x):
        bumps = sum(np.cos(wave @ x + phase) for wave, phase in zip(waves, phases, strict=True))
        return 10 * np.exp(np.sqrt(2 * variance / count) * bumps)

    def leak(x, t):
        return ufl.conditional(t < 60, 1, 0) * ufl.exp(-(((x[1] - 20) / 10) ** 4))

    return Problem(
        mesh=Rectangle((0, 0), (100, 40), cells=(150, 60)),
        degree=2,
        mesh_tol=1e-2,  # This mesh meets it. The default refines the fingers, which takes minutes.
        alpha=[(1.0, 1.0), (alpha, 0.03)],
        t_end=200.0,
        times=[30, 60, 120],
        tol=1e-3,
        capacity=0.3,  # The porosity.
        velocity=Darcy(Field(conductivity), heads={"xmin": 1.0, "xmax": 0.0}),
        diffusivity=Dispersion(longitudinal=0.3, transverse=0.03, molecular=1e-4),
        boundary={"xmin": Inlet(leak), "xmax": Inlet(0.0)},
        probes={"well": (50.0, 20.0)},
        # The mean concentration of the water that leaves.
        curves={"outflow": lambda u_flux_xmax, discharge_xmax: -u_flux_xmax / discharge_xmax},
        units={"t": "d", "x": "m"},
    )
