"""The paper's Example 1: the Fisher equation, with the solution t⁴ sin 2πx."""

from math import gamma

from ufl import pi, sin

from fcn_dolfinx import Dirichlet, Interval, Problem


def problem(alpha: float = 0.4) -> Problem:
    def f(u):
        return u * (1 - u)

    def exact(x, t):
        return t**4 * sin(2 * pi * x[0])

    def g(x, t):
        caputo = gamma(5) / gamma(5 - alpha) * t ** (4 - alpha) * sin(2 * pi * x[0])
        return caputo + 4 * pi**2 * exact(x, t) - f(exact(x, t))

    return Problem(
        mesh=Interval(0, 1, cells=200),
        alpha=alpha,
        t_end=1.0,
        steps=100,
        scheme="fcn",
        reaction=f,
        source=g,
        boundary=Dirichlet(0.0),
        exact=exact,
    )
