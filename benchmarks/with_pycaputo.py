"""pycaputo on the same semi-discrete Fisher problem, M ∂ₜᵅy = F(y), with a sparse Newton solve."""

import time
from dataclasses import dataclass

import numpy as np
import plain
import ufl
from cases import ALPHA, MODELS
from dolfinx import fem
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from scipy.sparse.linalg import splu

# Its explicit methods are unstable on this stiff problem, and Euler's are first order.
METHODS = {"Trapezoidal": caputo.Trapezoidal, "L1": caputo.L1}
CANDIDATES = [("Trapezoidal", 1), ("Trapezoidal", 1.5), ("Trapezoidal", 2), ("L1", 4)]
"""Each with its grading."""


def run(method, cells, grading, steps):
    """The final state, and the seconds spent stepping."""
    model = MODELS["fisher"]
    space, u, boundary = plain.discretise("fisher", 2, cells)
    v, trial = ufl.TestFunction(space), ufl.TrialFunction(space)
    form = model["reaction"](u) * v - model["diffusivity"] * ufl.dot(ufl.grad(u), ufl.grad(v))
    right_side, slope, mass_form = fem.form(
        [form * ufl.dx, ufl.derivative(form * ufl.dx, u), trial * v * ufl.dx]
    )
    free = np.setdiff1d(np.arange(len(u.x.array)), boundary)

    def matrix(form):
        return fem.assemble_matrix(form).to_scipy()[free][:, free].tocsc()

    def factorise(matrix):
        return splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})

    def load(y):
        u.x.array[free] = y
        return fem.assemble_vector(right_side).array[free]

    @dataclass(frozen=True)
    class Sparse(METHODS[method]):
        def solve(self, t, y0, c, r):
            y, c = y0.copy(), np.ravel(c)[0]
            for _ in range(20):
                residual = mass @ (y - r) - c * load(y)
                correction = factorise(mass - c * matrix(slope)).solve(residual)
                y -= correction
                if np.linalg.norm(correction) < 1e-7 * np.linalg.norm(y):
                    return y
            raise RuntimeError("Newton's method did not converge")

    started = time.perf_counter()
    mass = matrix(mass_form)
    inverse_mass = factorise(mass)
    stepper = Sparse(
        ds=(CaputoDerivative(ALPHA),) * len(free),
        control=make_graded_controller(0.0, 1.0, steps, r=grading),
        source=lambda t, y: inverse_mass.solve(load(y)),
        source_jac=None,
        y0=(u.x.array[free].copy(),),
    )
    *_, last = (
        event
        for event in evolve(stepper, dtinit=steps**-grading)
        if isinstance(event, StepCompleted)
    )
    u.x.array[free] = last.y
    return u, time.perf_counter() - started
