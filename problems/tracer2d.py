"""A tracer pulse through layered ground, with hydrology's mobile–immobile model.

Lengths are in metres and times in days.
"""

from fcn_dolfinx import Flux, Problem, Robin, Table


def problem(alpha: float = 0.6, trapping: float = 0.3, pulse: float = 2.0) -> Problem:
    speed = {"gravel": 1.5, "sand": 0.4, "silt": 0.05}
    injected = Table([0, pulse, pulse, 1e6], [1, 1, 0, 0])
    return Problem(
        mesh="../meshes/ground.msh",
        alpha=[(1.0, 1.0), (alpha, trapping)],
        t_end=25.0,
        times=[0.5, 2, 3, 5, 10],
        tol=1e-3,
        velocity={layer: (v, 0) for layer, v in speed.items()},
        diffusivity={"gravel": [[0.3, 0], [0, 0.03]], "sand": 0.05, "silt": 0.02},
        boundary={
            "inlet": Robin(speed, injected),  # The water brings the tracer in,
            "outlet": Flux(0.0),  # and takes it out.
        },
        probes={"well": (6.0, 1.4)},
        curves={"breakthrough": lambda u_flux_outlet: -u_flux_outlet},
        units={"t": "d", "x": "m"},
    )
