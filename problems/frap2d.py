"""Fluorescence recovery after photobleaching, in micrometres and seconds."""

from math import pi

from fcn_dolfinx import Problem


def problem(alpha: float = 0.7, D: float = 1.0, depth: float = 0.9) -> Problem:
    spot_area = pi * 1.5**2
    return Problem(
        mesh="../meshes/cell.msh",
        alpha=alpha,
        t_end=20.0,
        diffusivity=D,
        initial={"cytoplasm": 1.0, "spot": 1 - depth},
        integrals={"recovery": {"spot": lambda u: u / spot_area}},
    )
