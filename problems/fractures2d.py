"""A pulse of tracer through crossing fractures, and the fractional model that stands for them.

The rock takes tracer up and gives it back slowly, so the outflow's tail falls like t^(−3/2).
Lengths are in metres and times in days.
"""

from fcn_dolfinx import Darcy, Dispersion, Fracture, Inlet, Interval, Problem, Table

PULSE = Inlet(Table([0, 0.05, 0.05, 1e6], [1, 1, 0, 0]))


def problem(aperture: float = 2e-4, porosity: float = 0.1) -> Problem:
    return Problem(
        mesh="../meshes/fractures.msh",
        alpha=1,
        t_end=50.0,
        times=[0.1, 1, 10],
        mesh_tol=0.01,
        capacity=porosity,
        diffusivity=1e-5 * porosity,
        velocity=Darcy(1e-6, heads={"inlet": 0.004, "outlet": 0.0}),
        fractures={
            "cracks": Fracture(
                aperture, Dispersion(0.02, molecular=1e-4), conductivity=7e10 * aperture**2
            )
        },
        boundary={"inlet": PULSE, "outlet": Inlet(0.0)},
        curves={
            "outflow": lambda u_flux_outlet, discharge_outlet: -u_flux_outlet / discharge_outlet
        },
        units={"t": "d", "x": "m"},
    )


def column(
    alpha: float = 0.4, exchange: float = 2.0, speed: float = 8.0, dispersivity: float = 0.03
) -> Problem:
    """One path, whose memory takes the place of the rock. Diffusion into it gives α = 1/2."""
    return Problem(
        mesh=Interval(0, 1),
        alpha=[(1, 1), (alpha, exchange)],
        t_end=50.0,
        times=[0.1],
        velocity=speed,
        diffusivity=Dispersion(dispersivity),
        boundary={"xmin": PULSE, "xmax": Inlet(0.0)},
        curves={"outflow": lambda u_flux_xmax, discharge_xmax: -u_flux_xmax / discharge_xmax},
        units={"t": "d", "x": "m"},
    )
