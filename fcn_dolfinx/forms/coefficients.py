"""The user's data as UFL, kept up to date as the time changes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.classes import ConstantValue, Expr, Variable

from ..errors import ProblemError
from ..memory.kernels import Kernel, kernel_of
from ..mesh.domain import Domain
from ..model import symbolic
from ..model.data import Data, Field, Noise, PointSource, Slug
from ..model.operators import Remembered
from ..model.problem import LastState
from ..model.table import Table
from ..parallel import together
from .algebra import MEMORY, SPACE, STATE, TIME, OfTime
from .derivatives import check_derivatives, refuse_rates
from .events import BreakPoints
from .fields import NumpyField, last_state, on_this_mesh
from .space import Space


class _Time(Variable):
    """The `t` of a user's callable. A `Table` that is called with it follows the time."""

    follow: Callable[[Table], Expr]


class Coefficients:
    """Converts data that is all taken at the same time and on the same `state`."""

    def __init__(self, space: Space, t_end: float, state: Mapping[str, Expr] | None = None):
        self.space, self.t_end, self._algebra = space, t_end, space.algebra
        self.state = state or {}
        self._t = self._algebra.new_symbol()
        if not t_end:  # Initial data, for which t is just the number 0.
            self._algebra.declare(self._t, 0)
        self._now: float | None = None
        self._followers: list[Callable[[float], None]] = []
        self._fields: list[tuple[NumpyField, np.ndarray]] = []  # Those of t, with their points.
        self._stand_ins: Mapping[Table, OfTime] = {}
        self._kernels: dict[Any, Kernel] = {}
        self.stated: dict[str, Expr] = {}
        self.tables: list[tuple[str, Table]] = []

    @property
    def varies_in_time(self) -> bool:
        return any(self._algebra.depends(e) & TIME for e in self.stated.values())

    @contextmanager
    def reading(self, stand_ins: Mapping[Table, OfTime]) -> Iterator[None]:
        """Take these functions in place of their tables."""
        earlier, self._stand_ins, self._now = self._stand_ins, stand_ins, None
        try:
            yield
        finally:
            self._stand_ins, self._now = earlier, None

    def jumps(self) -> set[float]:
        """The times at which a `Table` or a `Field` jumps, or a test on t alone turns."""
        return self._break_points.jumps.union(*(table._jumps() for _, table in self.tables))

    def landmarks(self) -> list[float]:
        """The times on which adaptive steps must land, so as to pass over no narrow pulse."""
        return sorted(self._break_points.landmarks)

    @property
    def may_hide_pulses(self) -> bool:
        """Whether the landmarks may miss some: with a `Field`, or where t does not separate."""
        return self._break_points.may_hide_pulses

    @cached_property
    def _break_points(self) -> BreakPoints:
        found = BreakPoints(self.t_end)
        with np.errstate(all="ignore"):
            found.search_formulas(list(self.stated.values()), self._t, self._algebra)
            for field, x in self._fields:
                found.search_field(field, x, self.space.domain)
        return self.space.comm.bcast(found)

    def set_time(self, t: float) -> None:
        if t == self._now:
            return
        self._now, self._algebra.values[self._t] = None, t
        if self._followers:
            with together(self.space.comm):
                for follow in self._followers:
                    follow(t)
        self._now = t

    def convert(
        self,
        label: str,
        data: Data,
        may_use: int = SPACE | TIME | STATE,
        shapes: tuple[tuple[int, ...], ...] = ((),),
        *,
        complete: bool = False,
        nodes: np.ndarray | None = None,
        extra_degree: int = 0,
        state: Mapping[str, Expr] | None = None,
    ) -> Expr:
        """`data` as an expression of one of `shapes`.

        With `complete`, regions must cover the mesh. A `Field` is interpolated at `nodes` (or
        all), in a space of `extra_degree` more than the solution's. A callable may ask for the
        names of `state`, by default the species.
        """

        def one(label: str, data: Data) -> Expr:
            if isinstance(data, Field) and not isinstance(data.function, fem.Function):
                value = self._field(label, data.function, nodes, extra_degree)
            elif isinstance(data, Field | fem.Function):
                value = on_this_mesh(label, getattr(data, "function", data), self.space)
            elif isinstance(data, LastState):
                value = last_state(label, data, self.space)
            else:
                with together(self.space.comm):
                    value = self._symbolic(label, data, may_use, state or self.state)
            return self._checked(label, value, may_use, shapes)

        vars(self).pop("_break_points", None)
        if isinstance(data, Mapping):
            parts = {key: one(f"{label}[{key!r}]", part) for key, part in data.items()}
            self.stated[label] = self._by_region(label, parts, complete, shapes[0])
        else:
            self.stated[label] = one(label, data)
        return self.stated[label]

    def _symbolic(self, label: str, data: Data, may_use: int, state: Mapping[str, Expr]) -> Expr:
        if isinstance(data, Noise | PointSource | Slug):
            place = "initial" if isinstance(data, Noise) else "source"
            raise ProblemError(f"{label}: {type(data).__name__} can only be the `{place}` itself.")
        if isinstance(data, Table):
            return self._table(label, data)
        if callable(data) and not isinstance(data, Expr):
            t = _Time(self._t)
            t.follow = lambda table: ufl.variable(self._table(label, table))
            symbols = {name: ufl.variable(u) for name, u in state.items() if may_use & STATE}
            symbols |= {"x": self.space.domain.x} if may_use & SPACE and self.space.has_x else {}
            symbols |= {"t": t} if may_use & TIME else {}
            data = symbolic.call(label, data, symbols)
        try:
            if isinstance(value := symbolic.as_expression(data), ConstantValue):
                return value
            memories = [c for c in extract_coefficients(value) if isinstance(c, Remembered)]
            if memories and not may_use & MEMORY:
                raise ProblemError("a memory can only stand in `reaction`, `flux` or `Flux`.")
            whole = ufl.replace(value, {m: m.operand for m in memories}) if memories else value
            check_derivatives(label, whole)
            refuse_rates(value, self._t, self._algebra)
            for number, memory in enumerate(memories):
                self._adopt(f"{label}'s memory {number}", memory)
            return symbolic.simplify(value)
        except ProblemError as error:
            raise ProblemError(f"{label}: {error}") from None

    def _adopt(self, label: str, memory: Remembered) -> None:
        if self._algebra.depends(memory.operand) & MEMORY:
            raise ProblemError("one memory cannot stand inside another. Multiply their symbols.")
        refuse_rates(memory.operand, self._t, self._algebra)
        if memory.order not in self._kernels:
            self._kernels[memory.order] = kernel_of(memory.order, self.t_end)
        memory.kernel = self._kernels[memory.order]
        self.stated[label] = memory.operand = symbolic.simplify(memory.operand)

    def _checked(
        self, label: str, value: Expr, may_use: int, shapes: tuple[tuple[int, ...], ...]
    ) -> Expr:
        if value.ufl_shape == () and shapes == ((1,),):
            value = ufl.as_vector([value])
        if value.ufl_shape not in shapes:
            hint = " x is a vector: its first coordinate is x[0]." if shapes == ((),) else ""
            if hint and not self._algebra.depends(value):
                hint = " For values at points, give a Field that interpolates them."
            wanted = " or ".join(map(_shape_name, shapes))
            raise ProblemError(
                f"{label} must be {wanted}, not {_shape_name(value.ufl_shape)}.{hint}"
            )
        if set(ufl.domain.extract_domains(value)) - {self.space.mesh.ufl_domain()}:
            raise ProblemError(f"{label} uses another mesh. Write it as a callable, or a Field.")
        forbidden = self._algebra.depends(value) & ~may_use
        if forbidden & (TIME | SPACE) and not self._algebra.depends(value) & STATE:
            raise ProblemError(f"{label} cannot depend on {'t' if forbidden & TIME else 'x'}.")
        return value

    def _follower(self, history: OfTime) -> Expr:
        symbol, values = self._algebra.new_symbol(history), self._algebra.values
        self._followers.append(lambda t: values.__setitem__(symbol, float(history(t))))
        self._now = None
        return symbol

    def _table(self, label: str, table: Table) -> Expr:
        try:
            table = table.in_unit(self.space.time_unit)
            table(0.0), table(self.t_end)
        except ProblemError as error:
            raise ProblemError(f"{label}: {error}") from None
        self.tables.append((label, table))
        # The second row of a jump takes effect one float later.
        is_second = np.diff(table.times, prepend=np.nan) == 0
        rows = np.where(is_second, np.nextafter(table.times, np.inf), table.times)

        def history(times: Any) -> Any:
            if table in self._stand_ins:
                return self._stand_ins[table](np.asarray(times, dtype=float))
            return np.interp(times, rows, table.values)

        return self._follower(history)

    def _field(
        self, label: str, function: Callable[..., Any], nodes: np.ndarray | None, extra_degree: int
    ) -> Expr:
        space = self.space
        # It may be singular at t = 0.
        field = NumpyField(label, function, space, 1e-6 * self.t_end)
        if field.asks == ["t"] and not field.shape:
            self._fields.append((field, space.nodes[:, :1]))
            value = np.vectorize(lambda t: field.values(np.zeros((1, 1)), t).item(), otypes=[float])

            def history(times: Any) -> np.ndarray:
                with together(space.comm):
                    return value(times)

            return self._follower(history)
        target = space.unjoined  # A Field may jump across a periodic side.
        if extra_degree or field.shape:
            element = ("Lagrange", space.degree + extra_degree, field.shape or None)
            target, nodes = fem.functionspace(space.mesh, element), None
        x = target.tabulate_dof_coordinates()[:, : space.domain.gdim].T
        where = slice(None) if nodes is None else np.flatnonzero(np.isin(space.node_of, nodes))
        result = fem.Function(target, name="field")
        values = result.x.array.reshape(-1, target.dofmap.bs)

        def update(t: float) -> None:
            values[where] = field.values(x[:, where], t)

        if "t" in field.asks:
            self._fields.append((field, x[:, where]))
            self._followers.append(update)
            self._now = None
            return self._algebra.declare(result, SPACE | TIME)
        with together(space.comm):
            update(0.0)
        return result

    def _by_region(
        self, label: str, parts: dict[Any, Expr], complete: bool, empty_shape: tuple[int, ...]
    ) -> Expr:
        space, domain = self.space, self.space.domain
        shape = max((part.ufl_shape for part in parts.values()), default=empty_shape)
        by_cell = fem.functionspace(space.mesh, ("DG", 0))
        owner = region_numbers(label, parts, domain)
        result = ufl.zero(*shape)
        for number, part in enumerate(parts.values()):
            indicator = fem.Function(by_cell, name=f"region {number}")
            indicator.x.array[by_cell.dofmap.list[owner == number, 0]] = 1
            if part.ufl_shape != shape:
                part = symbolic.simplify(part * ufl.Identity(shape[0]))
            depends = self._algebra.depends(part)
            if depends & ~TIME and not depends & MEMORY:  # It may be NaN elsewhere.
                result += ufl.conditional(indicator > 0.5, part, ufl.zero(*shape))
            else:
                result += indicator * part
        if complete and (left := space.comm.allreduce(int((owner[domain.own_cells] < 0).sum()))):
            raise ProblemError(
                f"{label} is given for {list(parts)} only, which leaves out {left} cells. Give it"
                f" for every region. {domain.region_names()}"
            )
        return symbolic.simplify(result) if shape else result


def region_numbers(label: str, regions: Iterable[str | int], domain: Domain) -> np.ndarray:
    """For each cell, the place of its region among `regions`, or -1. They must not overlap."""
    keys, owner = list(regions), np.full(len(domain.cells), -1)
    for number, key in enumerate(keys):
        inside = domain.region(key)
        if (earlier := domain.comm.allreduce(owner[inside].max(initial=-1), max)) >= 0:
            raise ProblemError(
                f"{label} is given twice where the regions {keys[earlier]!r} and {key!r}"
                " overlap. Use regions that do not; `regions=` can name new ones."
            )
        owner[inside] = number
    return owner


def _shape_name(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a vector of length {shape[0]}"
    return f"a {'×'.join(map(str, shape))} matrix" if shape else "a scalar"
