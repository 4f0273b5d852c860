"""A matrix tablet releases a poorly soluble drug into a stirred bath that is too small for it.

Lengths are in centimetres, times in hours and amounts in milligrams. The bath fills up, so the
release stops short of the dose, unless fresh medium replaces some of it: try --set flow=20.
"""

from math import pi

from fcn_dolfinx import Interval, Problem, Tank

RADIUS, DOSE = 0.4, 50.0


def problem(
    alpha: float = 0.8, D: float = 4e-3, volume: float = 100.0, flow: float = 0.0
) -> Problem:
    K = 150.0  # At rest, the tablet holds this many times the bath's concentration u.
    return Problem(
        mesh=Interval(0, RADIUS),
        symmetry="spherical",
        alpha=alpha,
        memory_in="flux",
        t_end=48.0,
        capacity=K,
        diffusivity=K * D,
        initial=DOSE / (K * 4 / 3 * pi * RADIUS**3),
        boundary={"xmax": Tank(volume, source=lambda u: -flow * u)},  # In mL, and mL/h.
        curves={"released": lambda u_entered_xmax: -100 * u_entered_xmax / DOSE},
        units={"t": "h", "x": "cm", "u": "mg/mL", "u_amount": "mg", "released": "%"},
    )
