"""A tracer pulse through layered ground, with hydrology's mobile–immobile model.

Lengths are in metres and times in days. The breakthrough curve is −u_flux_outlet.
"""

from fcn_dolfinx import Dirichlet, Flux, Problem, Table


def problem(alpha: float = 0.6, trapping: float = 0.3, pulse: float = 2.0) -> Problem:
    return Problem(
        mesh="../meshes/ground.msh",
        alpha=[(1.0, 1.0), (alpha, trapping)],
        t_end=60.0,
        tol=1e-3,
        velocity={"gravel": (1.5, 0), "sand": (0.4, 0), "silt": (0.05, 0)},
        diffusivity={"gravel": [[0.3, 0], [0, 0.03]], "sand": 0.05, "silt": 0.02},
        boundary={
            "inlet": Dirichlet(Table([0, pulse, pulse, 1e6], [1, 1, 0, 0])),
            "outlet": Flux(0.0),  # The tracer leaves with the water.
        },
        probes={"well": (6.0, 1.4)},
    )
