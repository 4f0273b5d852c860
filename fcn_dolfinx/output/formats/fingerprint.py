"""Describe a model so that a resumed run can tell what differs, on any number of ranks.

Each part has a digest of its formula and a few numbers, which are compared with a tolerance. Both
are part of every format, and so are the names of the classes of UFL and of the conditions.
"""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from ufl.classes import Constant, Expr, Product, ScalarValue, Sum
from ufl.corealg.traversal import unique_post_traversal

from ...forms.algebra import STATE, TIME
from ...forms.coefficients import Coefficients
from ...forms.equations import Equation
from ...forms.lifting import digest, name_of
from ...forms.points import PointWeights, sample
from ...forms.space import Space
from ...forms.transport import HEAD
from ...model.conditions import Tank
from ...model.memories import orders_of
from ...model.problem import Begun, Problem, Species, equations_of
from ...parallel import total
from ...system.initial import initial_field
from ...system.system import MeshSystem

type Part = tuple[str, list[float]]
type Fingerprint = dict[str, Part]

# Like the numbers in `_moments`, any uneven ones would have done.
_SAMPLED = (0.05, 0.21, 0.43, 0.59, 0.77, 0.97)
_FREQUENCIES = np.geomspace(1.1e-9, 1.1e6, 6)


def fingerprint(
    problem: Problem, system: MeshSystem, recorded: Coefficients, t: float
) -> Fingerprint:
    """Data that varies in time is sampled up to `t`, so a later part of it may change.

    `recorded` holds the integrals.
    """
    space, domain = system.space, system.space.domain
    parts: Fingerprint = {
        "mesh": (
            f"{domain.cell_count} {space.mesh.topology.cell_name()}s",
            [*domain.lower, *domain.upper, *_mesh_moments(space)],
        ),
        "degree": (str(space.degree), []),
        "symmetry": (str(problem.symmetry), []),
        "species": (", ".join(space.names), []),
        "probes": (", ".join(problem.probes), np.hstack([[], *problem.probes.values()]).tolist()),
        "events": ("", [event for event in problem.events if event < t]),
    }
    if problem.memory_in == "flux":
        parts["memory_in"] = ("flux", [])
    if not isinstance(problem, Begun):
        parts["open sides"] = ("clean", [])
    if problem.bounded:
        parts["bounded"] = ("", [])
    if domain.periodic:
        parts["periodic"] = (", ".join(pair.name for pair in domain.periodic), [])
    if space.borders:
        parts["regions"] = ("", _of_cells(space, space.borders.parts[domain.own_cells]))
    rows = zip(system.equations, equations_of(problem).values(), system.initial, strict=False)
    for equation, species, (initial,) in rows:
        parts |= _of_equation(equation, species, initial, space)
    for data in (system.inputs.data, system.constraints.data, recorded):
        parts |= _of_data(data, space, t)
    return parts


def _of_equation(
    equation: Equation, species: Species, initial: np.ndarray, space: Space
) -> Iterator[tuple[str, Part]]:
    """What its data's formulas do not show."""
    prefix, kernels = equation.prefix, [kernel for kernel, _ in equation.memories]
    general = [k for k in kernels if k.symbols]  # Their orders do not describe them.
    symbols = [ratio for phi in general for ratio in phi(_FREQUENCIES) / phi(_FREQUENCIES * 3)]
    symbols += [phi(1.5) for phi in general] + [c for k in kernels for _, c in k.varying]
    yield f"{prefix}alpha", (str(orders_of(species.alpha)), symbols)
    if equation.has_inertia:
        rate = initial_field(f"{prefix}initial_rate", species.initial_rate, space).values
        yield f"{prefix}initial_rate", ("", _of_field(space, rate))
    for k, (when, basis, _) in enumerate(equation.slugs):
        yield f"{prefix}Slug {k}", ("", [when, *(_place(space, basis) if basis else [])])
    if equation.stores:
        yield f"{prefix}initial", ("", _of_field(space, initial))
    if equation.upwind is not None:
        yield "stabilise", ("SUPG", [])
    for k, (nodes, _) in enumerate(equation.flow.heads if equation.flow else []):
        yield f"{prefix}Darcy's side {k}", ("", _of_nodes(space, nodes))
    for boundary in equation.boundaries:
        kind, nodes = type(boundary.condition).__name__, space.nodes_on(*boundary.side)
        yield f"{boundary.label}'s side", (kind, _of_nodes(space, nodes))
        if isinstance(tank := boundary.condition, Tank):
            yield f"{boundary.label}'s Tank", ("", [tank.volume])
            yield f"{boundary.label}'s initial", ("", [tank.initial])
    for k, (sheet, _, walls, _) in enumerate(equation.fractures):
        place = _of_field(space, walls.marks.x.array[: space.size])
        yield f"{prefix}fractures {k}", ("", [*place, *(phi(1.5) for phi, _ in sheet.memories)])
    for k, (basis, _) in enumerate(equation.point_sources):
        yield f"{prefix}PointSource {k}", ("", _place(space, basis))


def _of_data(data: Coefficients, space: Space, t: float) -> Fingerprint:
    formulas = {label: _formula(expression, space) for label, expression in data.stated.items()}
    parts: Fingerprint = {label: (text, []) for label, (text, _) in formulas.items()}
    for k, share in enumerate(_SAMPLED):
        data.set_time(share * t + 1e-300)
        for label, (_, terminals) in formulas.items():
            for terminal in terminals:
                if k == 0 or space.algebra.depends(terminal) & TIME:
                    parts[label][1].extend(_values(terminal, space))
    for label, table in data.tables:
        rows = np.column_stack([table.times, table.values])[table.times < t]
        text, numbers = parts.get(f"{label}'s Table", ("", []))
        parts[f"{label}'s Table"] = digest(f"{text}{rows.tolist()}"), [*numbers, table(t)]
    return parts


def earlier_starts(problem: Problem, system: MeshSystem) -> Iterator[Fingerprint]:
    """The initial states of formats 1 and 2. In the storage form a jump was projected without the
    capacity, and unless the scheme was radau, even Dirichlet values that vary overwrote the state.
    """
    space, constraints, state = system.space, system.constraints, system.stated[:, 0].copy()
    for row, species in enumerate(equations_of(problem).values()):
        if problem.memory_in != "flux":
            state[row] = initial_field("initial", species.initial, space).values
    for _ in range(2):
        yield {
            f"{equation.prefix}initial": ("", _of_field(space, field))
            for equation, field in zip(system.equations, state, strict=False)
            if equation.stores
        }
        state[constraints.where] = constraints.values(0.0)


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The names of the parts that differ, or that only one of the two has."""
    found = []
    for name in old | new:
        (old_text, a), (new_text, b) = old.get(name, (None, [])), new.get(name, (None, []))
        slack = 1e-12 * np.nanmax(np.abs(a), initial=0)
        if old_text != new_text or len(a) != len(b) or not np.allclose(a, b, 1e-9, slack, True):
            readable = name in ("mesh", "degree", "symmetry", "species") and old_text != new_text
            found.append(f"{name} ({old_text}, now {new_text})" if readable else name)
    return found


def _place(space: Space, basis: PointWeights) -> list[float]:
    return total(space.comm, [sample(basis, x)[0] for x in space.nodes]).tolist()


def _formula(expression: Expr, space: Space) -> tuple[str, list[Expr]]:
    """A digest of the expression, and the terminals whose values the digest cannot hold."""
    texts: dict[Expr, str] = {}
    terminals = []
    for node in unique_post_traversal(expression):
        operands = [texts[operand] for operand in node.ufl_operands]
        name = name_of(node)
        text = f"{name}{sorted(operands) if isinstance(node, Sum | Product) else operands}"
        texts[node] = digest(f"{float(node):.12g}" if isinstance(node, ScalarValue) else text)
        is_solved_for = name == HEAD or space.algebra.depends(node) & STATE
        if isinstance(node, Constant | fem.Function) and not is_solved_for:
            terminals.append(node)
    return texts[expression], sorted(terminals, key=lambda terminal: terminal.count())


def _values(terminal: Expr, space: Space) -> list[float]:
    if isinstance(terminal, Constant):
        symbol = space.algebra.depends(terminal) & TIME
        return [space.algebra.values[terminal]] if symbol else terminal.value.ravel().tolist()
    # Cell by cell, as only cells are sure to be the same on any number of ranks.
    dofmap, cells = terminal.function_space.dofmap, space.domain.own_cells
    values = terminal.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]].sum(axis=(1, 2))
    return _of_cells(space, values)


def _of_field(space: Space, values: np.ndarray) -> list[float]:
    return _moments(space, space.nodes[:, : space.size], values)


def _of_nodes(space: Space, nodes: np.ndarray) -> list[float]:
    return _of_field(space, np.isin(np.arange(space.size), nodes))


def _of_cells(space: Space, values: np.ndarray) -> list[float]:
    return _moments(space, space.domain.midpoints()[space.domain.own_cells].T, values)


def _mesh_moments(space: Space) -> list[float]:
    """These change if the cells move, or are listed in another order."""
    cells = space.domain.own_cells
    numbers = np.asarray(space.mesh.topology.original_cell_index)[cells]
    geometry, weights = space.mesh.geometry, 1 + np.sin(numbers)
    corners = geometry.x[geometry.dofmaps[0][cells, 0], : space.domain.gdim]
    return _of_cells(space, weights) + _moments(space, corners.T, weights)


def _moments(space: Space, x: np.ndarray, values: np.ndarray) -> list[float]:
    domain = space.domain
    phase = ((x.T - domain.lower) / (domain.upper - domain.lower).max()) @ [1, 2.3, 3.7][: len(x)]
    sums = [abs(1.0 * values).sum(), *(values @ np.cos(k * phase + 1) for k in (1, 7, 41))]
    return total(space.comm, sums).tolist()
