"""A solute leaves a polymer sheet, 2 mm thick, into a stirred bath. By symmetry, half is solved.

In millimetres and hours. slab1d.csv holds a synthetic release curve to fit it to.
"""

from fcn_dolfinx import Interval, Problem, Robin


def problem(alpha: float = 0.8, D: float = 0.1, transfer: float = 0.5) -> Problem:
    return Problem(
        mesh=Interval(0, 1),
        alpha=alpha,
        t_end=1000.0,
        diffusivity=D,
        initial=1.0,
        boundary={"xmax": Robin(transfer, ambient=0.0)},
        integrals={"released": lambda u: 1 - u},
    )
