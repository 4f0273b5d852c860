"""The source that makes a chosen function the exact solution."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ufl
from ufl.algorithms import extract_coefficients

from ..errors import ProblemError
from . import checks
from .conditions import Dirichlet
from .data import Darcy, Dispersion, Field
from .memories import orders_of, sums_of
from .operators import Remembered
from .problem import RADIAL_POWERS, Problem, Species, equations_of
from .symbolic import as_expression
from .table import Table
from .usercode import arguments_for

type Powers = Mapping[float, Any]


def manufactured(problem: Problem, solution: Powers | Mapping[str, Powers]) -> Problem:
    """`problem` with the source, initial state and `exact` of u = Σ tᵖ φₚ(x).

    Args:
        problem: If it states no `boundary`, u gets its exact values there. A stated one is kept,
            and must suit u.
        solution: `{p: φₚ}`, where φₚ is a number or a UFL callable of x. For a system it is
            `{species: {p: φₚ}}`.

    Example:
        >>> model = Problem(mesh=Interval(0, 1, 50), alpha=0.5, t_end=1, reaction=lambda u: -u**3)
        >>> error = solve(manufactured(model, {0: 1.0, 0.5: lambda x: ufl.sin(x[0])})).l2_error
    """
    equations = equations_of(problem)
    if problem.memory_in == "flux" or problem.mesh is None:
        raise ProblemError('manufactured knows only memory_in="storage", on a mesh.')
    powers: Any = solution if problem.species else {"u": solution}
    if not isinstance(solution, Mapping) or set(powers) != set(equations):
        raise ProblemError(
            "manufactured needs {power of t: function of x}, for a system in a dict by species."
        )
    for terms in powers.values():
        listed = checks.numbers("the powers", terms) if isinstance(terms, Mapping) else ()
        if min(listed, default=-1) < 0:
            raise ProblemError("manufactured needs {power of t: function of x}, with powers ≥ 0.")
    derived = {name: _derive(name, s, powers, problem.symmetry) for name, s in equations.items()}
    if not problem.species:
        return replace(problem, **derived["u"])
    return replace(problem, species={n: replace(s, **derived[n]) for n, s in equations.items()})


def _derive(
    name: str, species: Species, powers: Mapping[str, Powers], symmetry: str | None
) -> dict[str, Any]:
    terms = sums_of(species.alpha).get(None)
    if not terms or not all(isinstance(term, float) for term, _ in terms):
        raise ProblemError("manufactured knows only orders, the same in all regions, as alpha.")
    if species.storage is not None:
        raise ProblemError("manufactured knows only a capacity, and no nonlinear storage.")
    if species.solubility or species.contacts or species.fractures or species.region is not None:
        raise ProblemError("manufactured knows no solubility, contacts, fractures or region.")
    highest = max(order for order, _ in orders_of(species.alpha))
    if highest > 1 and any(0 < p < 1 for p in powers[name]):
        raise ProblemError("With an order above 1, no power of t may lie between 0 and 1.")

    def value(of: str, x: Any, t: Any) -> Any:
        return sum(t**p * _at("the solution", shape, x=x) for p, shape in powers[of].items())

    def exact(x: Any, t: Any) -> Any:
        return value(name, x, t)

    def source(x: Any, t: Any) -> Any:
        if ufl.domain.extract_unique_domain(x).topological_dimension < len(x):
            raise ProblemError("manufactured cannot differentiate along a curved surface.")
        known = {other: value(other, x, t) for other in powers} | {"x": x, "t": t}
        caputo = sum(
            c * math.gamma(p + 1) / math.gamma(p + 1 - a) * t ** (p - a) * _at("u", shape, x=x)
            for a, c in orders_of(species.alpha)
            for p, shape in powers[name].items()
            if p > 0 and not (p == 1 and a > 1)  # These have the derivative 0.
        )
        slope = _gradient(ufl.as_ufl(known[name]), x)
        flux = _at("diffusivity", species.diffusivity, **known) * slope
        if species.flux is not None and not checks.is_zero(species.flux):
            further = _at("flux", species.flux, **known)
            flux -= further if further.ufl_shape else ufl.as_vector([further])
        divergence = ufl.tr(_gradient(flux, x))
        divergence += RADIAL_POWERS[symmetry] * flux[0] / x[0]
        g = _at("capacity", species.capacity, x=x) * caputo - divergence
        if species.velocity is not None:
            velocity = _at("velocity", species.velocity, **known)
            g += ufl.dot(velocity, slope) if velocity.ufl_shape else velocity * slope[0]
        return g - _at("reaction", species.reaction, **known)

    return {
        "source": source,
        "exact": exact,
        "initial": powers[name].get(0, 0.0),
        "initial_rate": powers[name].get(1, 0.0) if highest > 1 else 0.0,
        "boundary": Dirichlet(exact) if species.boundary is None else species.boundary,
    }


def _gradient(expression: Any, x: Any) -> Any:
    constant = not ufl.domain.extract_domains(expression)
    return ufl.zero(*expression.ufl_shape, len(x)) if constant else ufl.grad(expression)


def _at(label: str, data: Any, **known: Any) -> Any:
    if isinstance(data, Field | Mapping | Darcy | Dispersion) or hasattr(data, "function_space"):
        raise ProblemError(f"manufactured differentiates {label}: give it as a UFL callable.")
    if isinstance(data, Table):
        return data(known["t"])
    if callable(data) and not hasattr(data, "ufl_shape"):
        data = data(**arguments_for(label, data, known))
    expression = as_expression(data)
    if any(isinstance(part, Remembered) for part in extract_coefficients(expression)):
        raise ProblemError(f"manufactured cannot apply the memory inside {label}. Give the source.")
    return expression
