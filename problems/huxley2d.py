"""The paper's Example 2: the Huxley equation, with the solution t³ p(x₁) p(x₂)."""

from math import gamma

from ufl import div, grad, sin

from fcn_dolfinx import Dirichlet, Problem, Rectangle


def problem(alpha: float = 0.4) -> Problem:
    def f(u):
        return u * (1 - u) * (u - 1)

    def shape(x):
        return (1 - x[0]) * sin(x[0]) * (1 - x[1]) * sin(x[1])

    def exact(x, t):
        return t**3 * shape(x)

    def g(x, t):
        caputo = gamma(4) / gamma(4 - alpha) * t ** (3 - alpha) * shape(x)
        return caputo - div(grad(exact(x, t))) - f(exact(x, t))

    return Problem(
        mesh=Rectangle((0, 0), (1, 1), cells=64),
        alpha=alpha,
        t_end=1.0,
        steps=100,
        scheme="fcn",
        reaction=f,
        source=g,
        boundary=Dirichlet(0.0),
        exact=exact,
    )
