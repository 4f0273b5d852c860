"""The one weak form, as a list of terms. Each term is a memory applied to an operand. For every v,

    φ(∂ₜ)⟨q, ṽ⟩ + ⟨D∇u − J, ∇v⟩ + ⟨b·∇u, ṽ⟩ + ⟨∇·(J − D∇u), ṽ − v⟩ = ⟨f + g, ṽ⟩ + ∮ inflow v

The stored amount q is usually cu, and φ(∂ₜ) Caputo's derivative. ṽ is v, or where the flow needs
stabilising v + w·∇v (SUPG), with w constant in each cell and in time.

With the memory in the flux, ∂ₜ acts on the storage and ∂ₜ/φ(∂ₜ) on the transport, in which b·∇u
becomes ∇·(bu). The form knows no scheme. The paper's is in `integrators/multistep/fcn.py`.

A fracture adds the same terms on its faces, times its aperture. A border at which u may jump adds
∫ (the flux across it) × (the jump of v).
"""

from collections.abc import Iterator
from typing import NamedTuple

import ufl
from ufl import dot, grad
from ufl.classes import Expr, Zero
from ufl.corealg.map_dag import map_expr_dag

from ..memory.kernels import Kernel
from ..model.conditions import Inlet, Tank
from ..model.symbolic import rebuilt, simplify
from .algebra import SPACE
from .boundaries import Boundary
from .equations import Equation, Sheet
from .integrals import along_edges, at_nodes
from .interfaces import along, at_nodes_of_faces
from .space import Space
from .transport import slope

_PENALTY = 20  # Times degree² D/h. Nitsche's method is stable on any cell above about 15.
_TIGHT = 1e6  # Across a border, a fracture conducts so much better than along one cell.


class Term(NamedTuple):
    operand: ufl.Form
    memory: Kernel | None = None
    kind: str = "riemann_liouville"
    """Or "storage", whose memory is Caputo's."""


def weak_form(equation: Equation, v: Expr, space: Space) -> Iterator[Term]:
    """One species' terms. The weight is 1, or with a symmetry 2πr or 4πr²."""
    q, f, g, weight = equation.stored, equation.reaction, equation.source, space.domain.weight
    upwinded = _upwinded(equation, v)

    def integral(density: Expr, is_lumped: bool) -> ufl.Form:
        return at_nodes(density * v, space) if is_lumped else density * upwinded * weight * space.dx

    for memory, inside in equation.storage_memories:
        yield Term(integral(inside * q, equation.is_lumped), memory, "storage")
    yield from _in_transport(equation, _transport(equation, v, space))
    if equation.is_bounded:
        yield Term(integral(-f, True) + integral(-g, False))
    else:
        yield Term(integral(-(f + g), False))
    for boundary in equation.boundaries:
        yield from _inflow(equation, boundary, -v * weight)
    if equation.open_sides:
        yield from _with_water(equation, _carried_out(equation, equation.u * v, space))
    if equation.interfaces:
        yield from _across_borders(equation, v, space)
    for sheet in equation.fractures:
        yield from _in_fracture(sheet, v, space)


def boundary_flux(equation: Equation, boundary: Boundary, v: Expr, space: Space) -> Iterator[Term]:
    """With v = 1, the terms of what comes in by a side. Where the condition gives u itself, the
    diffusive part is not among them: it is what the equations of the side's nodes lack.
    """
    weight = space.domain.weight
    yield from _inflow(equation, boundary, v * weight)
    if boundary.outflow:
        outward, ds = boundary.outflow
        yield from _with_water(equation, -outward * equation.u * v * weight * ds)


def unaccounted(equation: Equation, space: Space) -> tuple[Iterator[Term], Iterator[Term]]:
    """What else the velocity does to the amount: what it makes, and brings in by open outlets."""
    assert equation.open_sides
    u, weight, (outward, ds) = equation.u, space.domain.weight, equation.open_sides.outflow
    made = (ufl.max_value(-outward, 0) - equation.open_sides.entering) * u * weight * ds
    if not equation.is_conservative:  # b·∇u differs from ∇·(bu) by a source.
        carried = dot(equation.velocity, grad(u)) * weight * _dx(equation, space)
        made += _outflow(equation, u, space) - carried
    by_outlets = -ufl.max_value(outward, 0) * u * weight * ds
    return _with_water(equation, made), _with_water(equation, by_outlets)


def tank_form(
    equation: Equation, boundary: Boundary, memory: Kernel, area: float, v: Expr, space: Space
) -> Iterator[Term]:
    """The tank's own equation, spread over its side: it loses what comes into the body."""
    assert boundary.tank and isinstance(boundary.condition, Tank)
    tank, share = boundary.tank, v * space.domain.weight / area
    yield Term(boundary.condition.volume * tank.value * share * tank.ds, memory, "storage")
    yield Term(-tank.source * share * tank.ds)
    yield from boundary_flux(equation, boundary, v, space)


def frozen_transport(
    equation: Equation, w: Expr, v: Expr, space: Space
) -> tuple[list[Term], list[Term]]:
    """For `bounded`, the terms that join neighbouring nodes, as bilinear forms in w and v whose
    coefficients are taken at u: first the diffusion and the sides, and then the drift.
    """
    weight, drift = space.domain.weight, equation.drift
    diffusion = dot(equation.diffusivity * grad(w), grad(v)) * weight * space.dx
    if equation.open_sides:
        diffusion += _carried_out(equation, w * v, space)
    symmetric = [*_in_transport(equation, diffusion)]
    for boundary in equation.boundaries:
        if inflow := boundary.inflow:
            linear = inflow._replace(density=slope(inflow.density, equation.u) * w)
            symmetric += _inflow(equation, boundary._replace(inflow=linear), -v * weight)
    if drift is None:
        return symmetric, []
    carried = dot(drift, grad(w)) * v + along_edges(drift, w, v, space)
    return symmetric, [*_in_transport(equation, carried * weight * _dx(equation, space))]


def _transport(equation: Equation, v: Expr, space: Space) -> ufl.Form:
    """The terms that move u about."""
    u, D, b, J = equation.u, equation.diffusivity, equation.velocity, equation.flux
    weight, dx, w = space.domain.weight, space.dx, equation.upwind

    diffusion = dot(dot(D, grad(u)), grad(v)) if D.ufl_shape else D * dot(grad(u), grad(v))
    form = diffusion * weight * dx
    # At degree 1, diffusion's part of SUPG is no larger than the elements' own error.
    upwinded = [-D * grad(u)] if space.degree > 1 else []
    if b is not None and not equation.is_conservative:
        form += dot(b, grad(u)) * _upwinded(equation, v) * weight * _dx(equation, space)
    elif b is not None:  # By parts, of which `_carried_out` has the boundary's.
        form -= u * dot(b, grad(v)) * weight * _dx(equation, space)
        if not equation.flow:
            upwinded.append(b * u)
        elif w is not None:  # Darcy's flux has no divergence.
            form += dot(b, grad(u)) * dot(w, grad(v)) * weight * _dx(equation, space)
    if J is not None:  # By components, so that its linear terms are seen to be linear.
        form -= sum(part * grad(v)[k] for k, part in enumerate(J)) * weight * dx
        upwinded.append(J)
    if equation.is_bounded and b is not None:
        moved = -along_edges(b, v, u, space) if equation.in_flux else along_edges(b, u, v, space)
        form += moved * weight * _dx(equation, space)
    if equation.is_bounded and J is not None:
        form -= along_edges(slope(J, u), v, u, space) * weight * dx
    if w is not None:
        for flux in upwinded:
            form += simplify(ufl.div(weight * flux)) * dot(w, grad(v)) * dx
    return form


def _across_borders(equation: Equation, v: Expr, space: Space) -> Iterator[Term]:
    """A contact states the flux. Elsewhere Nitsche's method makes u/S continuous: the flux is a
    mean of the two sides', each with its own memory, plus a penalty on the jump.
    """
    assert equation.interfaces
    (S, tied, contacts), u, weight = equation.interfaces, equation.u, space.domain.weight
    D, n = equation.diffusivity, ufl.FacetNormal(space.mesh)

    def on(side: str, value: Expr) -> Expr:
        """Only the leaves are restricted, so that factors in t and memories can be taken out."""

        def restricted(node: Expr, *operands: Expr) -> Expr:
            if operands:
                return rebuilt(node, *operands)
            return node(side) if space.algebra.depends(node) & SPACE else node

        return map_expr_dag(restricted, simplify(ufl.as_ufl(value)))

    for transfer, faces in contacts:
        h = (on("+", transfer * weight) + on("-", transfer * weight)) / 2
        yield Term(h * (on("+", u / S) - on("-", u / S)) * (on("+", v) - on("-", v)) * faces)

    outward = -dot(D * grad(u), n)
    outward += 0 if equation.velocity is None else dot(equation.velocity, n) * u
    outward += 0 if equation.flux is None else dot(equation.flux, n)
    across = ufl.JacobianInverse(space.mesh) * n
    per_cell = ufl.sqrt(dot(across, across))
    penalty = _PENALTY * space.degree**2 * per_cell * dot(D * n, n)
    penalty += 0 if equation.drift is None else abs(dot(equation.drift, n))

    def tie(part: Equation, outward: Expr, penalty: Expr, dual: Expr, dS: Expr) -> Iterator[Term]:
        for own, other in ("+-", "-+"):
            # The less soluble side weighs more, so that a contrast in S does not stiffen the tie.
            ours, theirs = (on(side, S) / (on("+", S) + on("-", S)) for side in (other, own))
            jump = ours * on(own, u) - theirs * on(other, u)
            flux = ours * on(own, outward) + on(own, penalty) * jump
            density = flux * (on(own, v) - on(other, v)) - on(own, dual) * jump
            for memory, inside in part.transport_memories:
                yield Term(on(own, inside * weight) * density * dS, memory)

    yield from tie(equation, outward, penalty, dot(D * grad(v), n), space.measure("dS", tied))
    # A fracture's flux crosses in a point or a line, where only a stiff penalty can pass it on.
    for sheet, _, walls, _ in equation.fractures:
        rate = _size(sheet.diffusivity, n) * per_cell + _size(sheet.velocity, n)
        stiff = _TIGHT * per_cell * (dot(D * n, n) + walls.half_aperture * rate)
        stiff = ufl.conditional(walls.marks > 0.5, stiff, 0)
        yield from tie(sheet, 0, stiff, 0, space.measure("dS", tied, at_nodes_of_faces(space)))


def _size(value: Expr | None, n: Expr) -> Expr:
    """Of a fracture's coefficient, taken on other faces than its own: their normal is left out."""
    value = ufl.replace(ufl.as_ufl(0 if value is None else value), {n: ufl.zero(len(n))})
    return ufl.sqrt(ufl.inner(value, value)) if value.ufl_shape else value


def _in_fracture(sheet: Sheet, v: Expr, space: Space) -> Iterator[Term]:
    equation, ds = sheet.equation, sheet.walls.ds
    weight, u = sheet.walls.half_aperture * space.domain.weight, equation.u
    for memory, inside in equation.storage_memories:
        yield Term(inside * sheet.stored * v * weight * ds, memory, "storage")
    flux = -equation.diffusivity * along(u, space)
    flux += ufl.zero(len(flux)) if equation.velocity is None else equation.velocity * u
    yield from _in_transport(equation, -simplify(dot(flux, along(v, space))) * weight * ds)
    yield Term(-(equation.reaction + equation.source) * v * weight * ds)


def _inflow(equation: Equation, boundary: Boundary, v: Expr) -> Iterator[Term]:
    if boundary.inflow:
        form = boundary.inflow.density * v * boundary.inflow.ds
        is_carried = isinstance(boundary.condition, Inlet)
        yield from _with_water(equation, form) if is_carried else [Term(form)]


def _outflow(equation: Equation, density: Expr, space: Space) -> ufl.Form:
    """∮ b·n times `density`, over the whole boundary."""
    assert equation.open_sides
    sides = filter(None, [equation.open_sides.outflow, *(b.outflow for b in equation.boundaries)])
    return sum(outward * density * space.domain.weight * ds for outward, ds in sides)


def _carried_out(equation: Equation, density: Expr, space: Space) -> ufl.Form:
    """The boundary's part of ∇·(bu), and what makes the water of open sides clean."""
    assert equation.open_sides
    sides, form = equation.open_sides, ufl.Form([])
    if not isinstance(sides.entering, Zero):
        form += sides.entering * density * space.domain.weight * sides.outflow.ds
    return form + _outflow(equation, density, space) if equation.is_conservative else form


def _with_water(equation: Equation, form: ufl.Form) -> Iterator[Term]:
    """What crosses the boundary with the water, of which a fracture's share has its memory."""
    rest = ufl.as_ufl(1)
    for sheet in equation.fractures:
        if sheet.share is not None:
            yield from _in_transport(sheet.equation, form, sheet.share)
            rest -= sheet.share
    yield from _in_transport(equation, form, rest)


def _in_transport(equation: Equation, form: ufl.Form, share: Expr = 1) -> Iterator[Term]:
    """`form` with the memory that acts on the transport, region by region."""
    for memory, inside in equation.transport_memories:
        parts = [i.reconstruct(share * inside * i.integrand()) for i in form.integrals()]
        yield Term(ufl.Form(parts), memory)


def _dx(equation: Equation, space: Space) -> ufl.Measure:
    return equation.flow.dx if equation.flow else space.dx


def _upwinded(equation: Equation, v: Expr) -> Expr:
    return v if equation.upwind is None else v + dot(equation.upwind, grad(v))
