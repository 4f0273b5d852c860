"""A drug leaves a coated spherical tablet, in SI units. Each layer has its own order.

The drug is K times as soluble in the coating as in the core, so its concentration jumps there.
"""

from fcn_dolfinx import Dirichlet, Interval, Problem

RADIUS, COATING = 2e-3, 5e-5


def problem(core: float = 0.9, coat: float = 0.6, K: float = 0.2) -> Problem:
    return Problem(
        mesh=Interval(0, RADIUS + COATING, breaks=[RADIUS]),
        symmetry="spherical",
        regions={"core": lambda x: x[0] < RADIUS, "coat": lambda x: x[0] > RADIUS},
        alpha={"core": core, "coat": coat},
        memory_in="flux",
        t_end=7 * 86400.0,
        solubility={"coat": K},
        diffusivity={"core": 1e-10, "coat": 2e-10},  # In m²/s^α.
        initial={"core": 300.0},  # In kg/m³: 10 mg in all.
        boundary={"xmax": Dirichlet(0.0)},
        curves={"released": lambda u_entered_xmax: -1e6 * u_entered_xmax},
        units={
            "t": "s",
            "x": "m",
            "u": "kg/m³",
            "u_amount": "kg",
            "u_entered_xmax": "kg",
            "u_rate_xmax": "kg/s",
            "released": "mg",
        },
    )
