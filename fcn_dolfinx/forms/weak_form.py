"""The one weak form. For every v,

    ⟨c ∂ₜᵅu, ṽ⟩ + ⟨D∇u − J, ∇v⟩ + ⟨b·∇u, ṽ⟩ + ⟨∇·(J − D∇u), ṽ − v⟩ = ⟨f + g, ṽ⟩ + ∮ inflow v

Here ṽ is v, or where the flow needs stabilising v + w·∇v (SUPG), with w constant in each cell and
in time. The form knows no scheme: an integrator supplies t, u and the rate ∂ₜᵅu. The paper's way to
do so is in `integrators/multistep/fcn.py`.

With the memory in the flux, the rate is ∂ₜu, b·∇u becomes ∇·(bu), and the integrator applies the
memory to `transport`, which `system/layers.py` assembles apart.
"""

import ufl
from ufl import dot, grad
from ufl.classes import Expr

from ..model.conditions import Inlet
from ..model.symbolic import simplify
from .equations import Equation
from .space import Space


def weak_form(equation: Equation, rate: Expr, v: Expr, space: Space) -> ufl.Form:
    """One species' residual. The weight is 1, or with a symmetry 2πr or 4πr²."""
    c, f, g, weight = equation.capacity, equation.reaction, equation.source, space.domain.weight
    form = (c * rate - (f + g)) * _upwinded(equation, v) * weight * space.dx
    if not (equation.in_flux and equation.layers):
        form += transport(equation, v, space)
    for wall in equation.walls:
        if wall.inflow is not None and not isinstance(wall.condition, Inlet):
            form -= wall.inflow * v * weight * wall.ds
    return form


def storage(equation: Equation, u: Expr, v: Expr, space: Space) -> ufl.Form:
    return equation.capacity * u * _upwinded(equation, v) * space.domain.weight * space.dx


def transport(equation: Equation, v: Expr, space: Space) -> ufl.Form:
    """The terms that move u about, and that the flow brings in."""
    u, D, b, J = equation.u, equation.diffusivity, equation.velocity, equation.flux
    weight, dx, w = space.domain.weight, space.dx, equation.upwind

    diffusion = dot(dot(D, grad(u)), grad(v)) if D.ufl_shape else D * dot(grad(u), grad(v))
    form = diffusion * weight * dx
    # At degree 1, diffusion's part of SUPG is no larger than the elements' own error.
    upwinded = [-D * grad(u)] if space.degree > 1 else []
    if b is not None:
        measure = equation.seepage.dx if equation.seepage else dx
        if equation.outflow is None:
            form += dot(b, grad(u)) * _upwinded(equation, v) * weight * measure
        else:  # By parts, so that what leaves one region enters the next.
            outward, ds = equation.outflow
            form += outward * u * v * weight * ds - u * dot(b, grad(v)) * weight * measure
            if not equation.seepage:
                upwinded.append(b * u)
            elif w is not None:  # Darcy's flux has no divergence.
                form += dot(b, grad(u)) * dot(w, grad(v)) * weight * measure
    if J is not None:  # By components, so that its linear terms are seen to be linear.
        form -= sum(part * grad(v)[k] for k, part in enumerate(J)) * weight * dx
        upwinded.append(J)
    if w is not None:
        for flux in upwinded:
            form += simplify(ufl.div(weight * flux)) * dot(w, grad(v)) * dx
    for wall in equation.walls:
        if isinstance(wall.condition, Inlet):
            form -= wall.inflow * v * weight * wall.ds
    return form


def _upwinded(equation: Equation, v: Expr) -> Expr:
    return v if equation.upwind is None else v + dot(equation.upwind, grad(v))
