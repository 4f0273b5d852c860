"""The paper's Example 3. Its solution starts like tᵅ, so `fcn` is only first order: try --tol."""

from fcn_dolfinx import Dirichlet, Interval, Problem


def problem(alpha: float = 0.4) -> Problem:
    return Problem(
        mesh=Interval(0, 1, cells=256),
        alpha=alpha,
        t_end=1.0,
        steps=64,
        scheme="fcn",
        reaction=lambda u: 5 + u * (1 + u**3),
        boundary=Dirichlet(0.0),
        probes={"middle": (0.5,)},
    )
