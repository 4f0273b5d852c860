"""Terms of the weak form that have a memory of their own, which acts on their assembled values.

With `memory_in="flux"` they are the transport, and with memories by region the storage. A species'
j-th distinct memory makes its part of the j-th layer. Most models have none.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.equations import Equation, Inputs
from ..forms.space import Space
from ..forms.weak_form import storage, transport
from ..memory.kernels import Kernel
from ..stopwatch import Stopwatch
from .dirichlet import FixedNodes
from .flows import Flows
from .operators import Operators


@dataclass
class Layer:
    operators: Operators
    kernels: list[Kernel]
    flows: Flows | None
    """What the velocity carries through the sides, if the layer is transport."""
    initial: np.ndarray
    """Its value before t = 0."""
    initial_rate: np.ndarray | float = 0.0

    def at(self, t: float, fields: np.ndarray, cellwise: bool = False) -> np.ndarray:
        return self.operators.residual(self.operators.at(t), fields, None, cellwise)


def build_layers(
    space: Space, equations: list[Equation], inputs: Inputs, fixed: FixedNodes, timed: Stopwatch
) -> list[Layer]:
    tests, layers = space.components(ufl.TestFunction(space.system)), []
    for j in range(max(len(equation.layers) for equation in equations)):
        kernels, forms, shares = [Kernel()] * len(equations), [], {}
        for k, (equation, v) in enumerate(zip(equations, tests, strict=True)):
            if j < len(equation.layers):
                kernel, inside = equation.layers[j]
                kernels[k], shares[k] = kernel.conjugate if equation.in_flux else kernel, inside
                form = (transport if equation.in_flux else _stored)(equation, v, space)
                forms.append(_within(inside, form))
        operators = Operators(space, sum(forms), None, inputs, timed, [])
        flows = Flows(space, equations, inputs, fixed, shares) if equations[0].in_flux else None
        carries = flows if flows and flows.states_any else None
        layers.append(Layer(operators, kernels, carries, np.zeros(space.shape)))
    return layers


def _stored(equation: Equation, v: Expr, space: Space) -> ufl.Form:
    return storage(equation, equation.u, v, space)


def _within(inside: Expr, form: ufl.Form) -> ufl.Form:
    return ufl.Form([i.reconstruct(inside * i.integrand()) for i in form.integrals()])
