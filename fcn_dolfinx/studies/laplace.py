"""A linear model with steady coefficients needs no steps. Each cause of change, such as the start
or a table, has a signal a(t) and gives each term a vector fₖ. The change δ of the state obeys

    Σₖ φₖ(s) (Aₖδ + fₖa) = 0

in the Laplace domain, and the trapezoidal rule on one hyperbola gives it at all times (Weideman and
Trefethen, 2007). A growth or a ringing has poles outside that contour, and no cheap test finds them
all. So this only searches, and a run confirms what it finds.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from ..errors import ProblemError, SolveError
from ..forms.integrals import Integrals
from ..forms.points import PointWeights, basis_at_named, own_share
from ..forms.terms import split
from ..memory.kernels import Kernel
from ..model.columns import Column
from ..model.memories import kernels_of
from ..model.problem import Problem, equations_of
from ..running.simulation import Simulation
from ..step import just_after
from ..stepping.timeline import timeline_of
from ..system.system import MeshSystem

_NO_MEMORY = Kernel(((0.0, 1.0),))
_DECAY = math.log(1e9)  # The hyperbola ends where eˢᵗ has fallen so far.
_MOST_BAND, _MOST_FILL = 2e5, 3e10  # Unknowns times the bandwidth squared, for each way to solve.
_MOST_SEEDS = 8  # Of a Krylov space: the causes and the outputs.


class NoTransform(ProblemError):
    """The model, or what is read of it, needs steps."""


class Numbers(NamedTuple):
    """Those of a model. The unknowns are the nodes that have an equation."""

    entries: np.ndarray
    """Of each term's matrix."""
    loads: np.ndarray
    """The fₖ, in shape (causes, terms, unknowns)."""
    knots: np.ndarray
    signals: np.ndarray
    """Each cause's impulse, jump and change of slope at the knots: (causes, knots, 3)."""
    readers: np.ndarray
    """Each term's part in an output, as weights of δ and then of the signals."""
    starts: np.ndarray
    """What the outputs count from."""


class Transform(NamedTuple):
    numbers: Numbers
    kernels: list[list[Kernel]]
    """For each term and species."""
    rows: np.ndarray
    columns: np.ndarray
    species: np.ndarray
    """Of each unknown."""
    outputs: list[tuple[int, int, int]]
    """Each one's species, the term whose symbol divides it, and the power of s that it takes."""

    @property
    def bandwidth(self) -> int:
        return int(abs(self.rows - self.columns).max(initial=0))

    def symbols(self, s: np.ndarray) -> np.ndarray:
        return np.array([[kernel(s) + 0 * s for kernel in row] for row in self.kernels])

    def matrix(self, entries: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((entries, (self.rows, self.columns)), (len(self.species),) * 2)

    def krylov_basis(self, times: np.ndarray, earlier: np.ndarray | None) -> np.ndarray | None:
        """For the state and its adjoint, so that the outputs stay right for nearby parameters. Some
        of an `earlier` one is kept for those farther off. A narrow band needs no basis.
        """
        (_, loads, *_, readers, _), size, found = self.numbers, len(self.species), []
        if size * self.bandwidth**2 < _MOST_BAND:
            return None
        if size * self.bandwidth**2 > _MOST_FILL or len(loads) + len(readers) > _MOST_SEEDS:
            raise NoTransform
        first, last = times[times > 0].min(), times.max()
        for s in np.geomspace(0.5 / last, 3 / first, 1 + round(math.log10(last / first) / 1.5)):
            factors, slope = self._factorised(s)
            weights = self.symbols(np.array([s]))[:, self.species, 0]
            for way, step, seeds in ("N", slope, loads), ("T", slope.T, readers[..., :size]):
                block = factors.solve((weights * seeds).sum(axis=1).T, way)
                found += [block, factors.solve(step @ block, way)]
        if earlier is not None and len(earlier) == size:
            found.append(earlier[:, : 2 * sum(block.shape[1] for block in found)])
        return linalg.qr(np.hstack(found), mode="economic", check_finite=False)[0]

    def flatness(self, times: np.ndarray, basis: np.ndarray | None) -> int:
        """The first hyperbola that agrees with a steeper one. A delay needs a flat one."""
        steeper: np.ndarray | float = np.nan
        for flatness in range(7):
            values = self.at(times, basis, flatness)
            if np.all(1e-5 * abs(values).max(axis=1) >= abs(values - steeper).T):
                return flatness
            steeper = values
        raise SolveError("The transform cannot be inverted.")

    def at(self, times: np.ndarray, basis: np.ndarray | None, flatness: int) -> np.ndarray:
        """A row for each output."""
        if basis is None:
            self._factorised(0.5 / times.max())
        elif len(basis) != len(self.species):
            raise SolveError("The mesh has changed.")
        _, _, knots, signals, _, starts = self.numbers
        s, rules = _rules(times.tobytes(), knots.tobytes(), signals.tobytes(), 0.8 / 1.5**flatness)
        return starts[:, None] + (self._responses(s, basis) @ rules.mT).real.sum(axis=0)

    def _factorised(self, s: float) -> tuple[SuperLU, sparse.csc_array]:
        """The matrix at a real frequency, and its change with that. If the model grows faster, a
        source everywhere gives a negative response somewhere.
        """
        weights = self.symbols(np.array([s, 2 * s]))[:, self.species[self.rows]]
        now, doubled = np.einsum("kes,ke->se", weights, self.numbers.entries)
        try:
            factors = splu(self.matrix(now), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        except RuntimeError as error:
            raise SolveError(error) from None
        response = factors.solve((slope := self.matrix(doubled - now)).sum(axis=1))
        if response.min() < -0.01 * response.max():
            raise SolveError("The model grows.")
        return factors, slope

    def _responses(self, s: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
        """In shape (causes, outputs, frequencies)."""
        (entries, loads, *_), symbols = self.numbers, self.symbols(s)
        readers, direct = np.split(self.numbers.readers, [len(self.species)], axis=2)
        own = self.species == np.arange(symbols.shape[1])[:, None]  # Each species has its memory.
        weights = symbols.reshape(-1, len(s)).T
        entries = (entries[:, None] * own[:, self.rows]).reshape(weights.shape[1], -1)
        loads = -(loads[:, :, None] * own).reshape(len(loads), weights.shape[1], -1)
        if basis is None:  # All frequencies are one banded system.
            width = self.bandwidth
            bands = np.zeros((2 * width + 1, len(entries), len(self.species)))
            bands[width + self.rows - self.columns, :, self.columns] = entries.T
            matrix, given = (weights @ bands).reshape(len(bands), -1), weights @ loads
            found = linalg.solve_banded(
                (width, width), matrix, given.reshape(len(loads), -1).T, True, True, False
            ).T.reshape(given.shape)
        else:
            small = [basis.T @ (self.matrix(own) @ basis) for own in entries]
            matrices = np.tensordot(weights, small, 1)
            given, readers = weights @ (loads @ basis), readers @ basis
            found = np.linalg.solve(matrices, given.transpose(1, 2, 0)).transpose(2, 0, 1)
        parts = np.tensordot(readers, found, (2, 2)) + direct[..., None]
        species, divisors, powers = np.transpose(self.outputs)
        factors = s ** powers[:, None] / symbols[divisors, species]
        return np.einsum("okcf,kof,of->cof", parts, symbols[:, species], factors)


@lru_cache(maxsize=3)
def _rules(times_: bytes, knots_: bytes, signals: bytes, angle: float) -> tuple[np.ndarray, ...]:
    """The hyperbola's nodes s, and their weights for each cause and time."""
    times, knots = np.frombuffer(times_), np.frombuffer(knots_)
    last = np.maximum(knots.searchsorted(times) - 1, 0)
    lags, scale, h = times - knots[last], 3 / times.max(), 2 * np.pi * angle / (_DECAY + 3)
    reach = np.arccosh((1 + _DECAY / (scale * lags[lags > 0].min())) / np.sin(angle))
    w = 1j * np.arange(h / 2, reach + h, h) - angle
    s, weights = scale * (1 + np.sin(w)), h * scale / np.pi * np.cos(w)
    # What all signals up to a knot have left there, and then what is left of that at each time.
    pasts = np.frombuffer(signals).reshape(-1, len(knots), 3) @ (weights / s ** np.c_[0:3])
    for k, decay in enumerate(np.exp(np.outer(np.diff(knots), s))):
        pasts[:, k + 1] += decay * pasts[:, k]
    return s, pasts[:, last] * np.exp(np.outer(lags, s)) * (lags > 0)[:, None]


def transform_of(
    simulation: Simulation, names: Sequence[str], places: Sequence[tuple[str, PointWeights]]
) -> Transform:
    """Its outputs are the recorded columns of these `names`, and then species at `places`."""
    system, space = simulation.system, simulation.space
    terms, operands, constraints = system.terms, system.operands, system.constraints
    is_simple = operands.is_linear and constraints.are_separable and constraints.leaders is None
    is_simple &= all(one.is_separable and not one.nonlinear_sides for one in operands.each)
    rings = any(kernel.of_rate for row in terms.kernels for kernel in row)
    is_large = sum(len(at.found) for _, at in places) * space.dofs > _MOST_BAND
    if not is_simple or rings or is_large or terms.orders or terms.factors:
        raise NoTransform
    knots, lifts, loads, signals = _causes(simulation)
    plain = int(terms.is_plain.argmax())
    start, probes = system.initial[:, 0], simulation.problem.probes
    first = dict(zip(simulation.series.columns, simulation.series.rows()[0], strict=True))

    def weighed(row: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        readers = np.zeros((len(loads), *space.shape))
        readers[plain, slice(None) if weights.ndim > 1 else row] = weights
        return readers, np.einsum("kin,icn->kc", readers, lifts)

    outputs = []
    for name in names:
        column = kind, row, place = simulation.series.columns[name]
        if kind in ("flux", "amount", "entered", "rate"):
            outputs.append((*_of_balance(system, column, loads), first[name] * (kind != "flux")))
            continue
        if kind == "probe":
            weights = own_share(space, basis_at_named(space, probes))[place]
        elif kind == "integrals":
            weights = _gradient(simulation, name)
        elif kind in ("integral", "discharge"):
            weights = system.norms.integral_weights * (kind == "integral")
        else:
            raise NoTransform
        outputs.append((*weighed(row, weights), (row, plain, 0), first[name]))
    for name, at in places:
        row, shares = space.names.index(name), own_share(space, at)
        outputs += [(*weighed(row, w), (row, plain, 0), w @ start[row]) for w in shares]
    readers, direct, kinds, starts = zip(*outputs, strict=True)

    # PETSc has the species of a node side by side.
    pointers, columns, _ = operands.each[0].matrix.getValuesCSR()
    pattern = sparse.csr_array((np.ones(len(columns)), columns, pointers))
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    order = order[~np.isin(order, constraints.matrix_rows)]
    number = np.full(space.dofs, -1)
    number[order] = np.arange(len(order))
    rows, columns = number.repeat(np.diff(pointers)), number[columns]
    is_free, (nodes, species) = (rows >= 0) & (columns >= 0), np.divmod(order, space.species)
    numbers = Numbers(
        np.array([one.matrix.getValuesCSR()[2][is_free] for one in operands.each]),
        loads.transpose(2, 0, 1, 3)[..., species, nodes],
        knots,
        signals,
        np.concatenate([np.array(readers)[..., species, nodes], direct], axis=2),
        np.array(starts),
    )
    kernels = [
        [_NO_MEMORY if k == plain else one for one in row] for k, row in enumerate(terms.kernels)
    ]
    return Transform(numbers, kernels, rows[is_free], columns[is_free], species, list(kinds))


def _causes(simulation: Simulation) -> tuple[np.ndarray, ...]:
    """The knots; and for each cause that acts, its Dirichlet values, its loads and its signal."""
    system, t_end = simulation.system, simulation.problem.t_end
    terms, operands, constraints = system.terms, system.operands, system.constraints
    rows = [table.times for data in system.coefficients for _, table in data.tables]
    events = timeline_of(simulation.problem, system, None).events
    ends = np.unique(np.hstack([0, t_end, *events, *rows]).clip(0, t_end))
    knots, ends = ends[:-1], ends[1:]
    inner = knots + 0.38 * (ends - knots)
    times = np.hstack([*map(just_after, knots), inner, np.nextafter(ends, 0)])

    def signal(values: np.ndarray) -> np.ndarray:
        after, inside, before = np.split(values, 3)
        if not abs(after + 0.38 * (before - after) - inside).max() <= 1e-9 * abs(values).max():
            raise NoTransform
        kinks = np.diff((before - after) / (ends - knots), prepend=0)
        return np.column_stack([0 * knots, after - np.append(0, before[:-1]), kinks])

    def each() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        still, unloaded, nodes = 0 * system.initial, 0 * terms.before, slice(system.space.size)
        start = -terms.before
        for k, operand in enumerate(operands.each):
            for j, values in enumerate(operand.amplitudes(times).T):
                load = unloaded.copy() if operand.in_time[j] else start
                load[k] += operand.vectors[:, [j]]
                if operand.in_time[j]:
                    yield still, load, signal(values)
        jump = system.constrain(still.copy(), system.initial, [just_after(0.0)])
        yield jump, start, signal(np.ones(len(times)))
        for shape in constraints.shapes():
            node = shape[:, 0][constraints.where].argmax()
            values = np.array([constraints.values(t)[node] for t in times.tolist()])
            yield shape, unloaded, signal(values - values[0])
        for t, amounts in terms.slugs.items():
            load = unloaded.copy()
            load[..., nodes] = terms.is_plain * -amounts
            yield still, load, np.outer(knots == t, [1.0, 0, 0])

    causes = [one for one in each() if one[0].any() or one[1].any()] or [*each()]
    lifts, loads, signals = zip(*causes, strict=True)
    lift = np.concatenate(lifts, axis=1)
    lifted = np.concatenate([operands.linear(lift), operands.linear_on_sides(lift)], axis=3)
    return knots, lift, np.concatenate(loads, axis=2) + lifted, np.array(signals)


def _of_balance(
    system: MeshSystem, column: Column, loads: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[int, int, int]]:
    """A flux or an amount is a part of the equation: see `contract.Sides`."""
    (kind, row, side), sides, each = column, system.sides, system.operands.each
    plain, is_store = system.terms.is_plain.ravel(), system.terms.is_store.ravel()
    test, size = np.zeros(system.space.shape), system.space.size
    test[row] = sides.tests[row, :, -1 if kind == "amount" else side]
    readers = np.array([system.matrices.transposed_times(one.matrix, test) for one in each])
    direct, divisor, power = loads[:, row, :, :size] @ test[row], int(plain.argmax()), 0
    if kind == "amount":
        is_uptake = sides.has_uptake and sides.is_per_time[row, 0, 0]
        mix = np.diag(is_store) if is_uptake else np.outer(plain, sides.instants[:, row])
        return np.tensordot(mix, readers, 1), mix @ direct, (row, divisor, -int(is_uptake))
    for k in np.flatnonzero(~is_store).tolist():
        readers[k] += each[k].gradients.get((row, side), 0)
        direct[k] += loads[k, row, :, size + side]
    if kind != "flux" and not sides.is_per_time[row]:
        divisor, power = int(sides.stores[:, row, 0, side].argmax()), 1
        readers, direct = (sides.side_instants[row, 0, side] * part for part in (readers, direct))
    return readers, direct, (row, divisor, power - (kind == "entered"))


def _gradient(simulation: Simulation, name: str) -> np.ndarray:
    """Of one of the user's integrals, by the fields."""
    space, quantities = simulation.space, simulation.quantities
    form = quantities.data.stated[f"integrals[{name!r}]"] * space.domain.weight * space.dx
    pieces = [(one, space.algebra.monomials(one.integrand())) for one in form.integrals()]
    parts = split(pieces, space.algebra)
    if parts.nonlinear or parts.moving or any(parts.separable) or not parts.linear:
        raise NoTransform
    forms = map(Integrals(space, parts.linear).derivative, quantities.functions.values())
    return np.array([fem.assemble_vector(f).array if f else np.zeros(space.size) for f in forms])


class Family:
    """A model's transforms for any values of its parameters. If its numbers are affine in them, as
    they are in diffusivities, rates and doses, a few set-ups serve for all.
    """

    def __init__(
        self,
        set_up: Callable[[Mapping[str, float]], Transform],
        build: Callable[[Mapping[str, float]], Problem],
        values: Mapping[str, float],
    ):
        self._set_up, self._values, self._base = set_up, values, set_up(values)
        self._stated = _stated_kernels(build(values))
        self._slopes: dict[str, list[np.ndarray]] = {}
        changes = {name: -(values[name] or -0.01) / (8 + k) for k, name in enumerate(values)}
        try:
            for name, change in changes.items():
                moved = set_up({**values, name: values[name] + change}).numbers
                pairs = zip(moved, self._base.numbers, strict=True)
                self._slopes[name] = [(new - old) / change for new, old in pairs]
            far = {name: values[name] + 2 * change for name, change in changes.items()}
            true, guess = set_up(far), self(far, build(far))
            is_affine = (true.kernels, true.outputs) == (guess.kernels, guess.outputs) and all(
                np.all(abs(new - guessed) <= 1e-6 * abs(new - old) + 1e-8 * abs(new).max())
                for new, guessed, old in zip(
                    true.numbers, guess.numbers, self._base.numbers, strict=True
                )
            )
        except ValueError:  # Shapes differ, or the values are refused.
            is_affine = False
        self._slopes = self._slopes if is_affine else {}

    def __call__(self, values: Mapping[str, float], problem: Problem) -> Transform:
        if not self._slopes:
            return self._set_up(values)
        numbers = list(self._base.numbers)
        for name, slopes in self._slopes.items():
            change = values[name] - self._values[name]
            numbers = [old + change * slope for old, slope in zip(numbers, slopes, strict=True)]
        new = dict(zip(self._stated, _stated_kernels(problem), strict=False))
        kernels = [[new.get(kernel, kernel) for kernel in row] for row in self._base.kernels]
        return self._base._replace(numbers=Numbers(*numbers), kernels=kernels)


def _stated_kernels(problem: Problem) -> list[Kernel]:
    """Finding them needs no set-up."""
    species = equations_of(problem).values()
    return [kernel for one in species for kernel in kernels_of(one.alpha, problem.t_end).values()]
