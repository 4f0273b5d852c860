"""A drug leaves a polymer tablet through its coating, in millimetres and hours."""

from fcn_dolfinx import Problem, Robin


def problem(alpha: float = 0.8, D: float = 0.3, permeability: float = 0.2) -> Problem:
    return Problem(
        mesh="../meshes/tablet.msh",
        alpha=alpha,
        t_end=24.0,
        times=[0.5, 2, 4, 8, 16],
        diffusivity=D,
        initial=1.0,
        boundary={"coating": Robin(transfer=permeability, ambient=0.0)},
        probes={"centre": (0, 0, 0)},
        curves={"released": lambda u_amount: 1 - u_amount / u_amount[0]},
        units={"t": "h", "x": "mm"},
    )
