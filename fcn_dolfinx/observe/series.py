"""The series: a row of columns for each reported time, and what must be assembled for it."""

from array import array
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..errors import ProblemError
from ..forms.algebra import SPACE, STATE, TIME
from ..forms.coefficients import Coefficients
from ..forms.integrals import Integrals
from ..forms.points import AtNodes
from ..integrators.contract import Snapshots
from ..model.columns import Columns, recorded_columns, with_curves
from ..model.problem import Problem, equations_of
from ..parallel import largest, total
from ..stepping.tables import StatedFluxes
from ..system.system import MeshSystem

_BATCH = 50_000  # Nodal values. Rows are found together, which is quick while they fit the cache.


class Quantities:
    """What a row needs of the whole field: the user's integrals, discharges and exact values."""

    def __init__(self, problem: Problem, system: MeshSystem):
        self._space = space = system.space
        self._inputs, self._sides = system.inputs, system.constraints.columns
        self.functions = {
            name: space.algebra.declare(fem.Function(space.scalar, name=name), SPACE | STATE)
            for name in space.names
        }
        """The state that was last shown."""
        present = {name: space.or_zero(name, f) for name, f in self.functions.items()}
        self.data = Coefficients(space, problem.t_end, present)
        self._integrals = []
        for name, data in problem.integrals.items():
            density = self.data.convert(f"integrals[{name!r}]", data)
            self._integrals.append(Integrals.of(space, density * space.domain.weight * space.dx))
        self._discharges = {}
        for kind, row, place in recorded_columns(problem).values():
            if kind == "discharge" and (outflow := system.equations[row].boundaries[place].outflow):
                form = outflow.density * space.domain.weight * outflow.ds
                self._discharges[row, place] = Integrals.of(space, form)
        self._are_steady = not any(
            space.algebra.depends(system.equations[row].velocity) & (STATE | TIME)
            for row, _ in self._discharges
        )
        self._truth = Coefficients(space, problem.t_end)
        self.exact = {
            name: self._truth.convert("exact", species.exact, SPACE | TIME, extra_degree=2)
            for name, species in equations_of(problem).items()
            if species.exact is not None
        }

    def show(self, fields: np.ndarray) -> None:
        for function, field in zip(
            self.functions.values(), self._space.shown(fields), strict=False
        ):
            function.x.array[: len(field)] = field
            function.x.scatter_forward()

    def integrals(self, times: list[float], fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a stack of fields: the user's integrals, and the discharge by each side."""
        integrals = np.zeros((1, len(times), len(self._integrals)))
        discharges = np.zeros((len(fields), len(times), self._sides if self._discharges else 0))
        for k, t in enumerate(times if self._integrals else []):
            self.show(fields[:, k])
            self.data.set_time(t)
            integrals[0, k] = [form.local_value() for form in self._integrals]
        for k, t in enumerate(times[: 1 if self._are_steady else None] if self._discharges else []):
            self._inputs.set(t, fields[:, k])
            for (row, place), form in self._discharges.items():
                discharges[row, k:, place] = form.local_value()
        return total(self._space.comm, integrals), total(self._space.comm, discharges)

    def l2_error(self, t: float) -> float | None:
        """Of the state last shown, over the species whose exact solution is known."""
        if not self.exact:
            return None
        space = self._space
        self._truth.set_time(t)
        square = sum(space.or_zero(n, self.functions[n] - e) ** 2 for n, e in self.exact.items())
        dx = space.dx(degree=2 * space.degree + (8 if space.domain.dim == 1 else 4))
        local = Integrals.of(space, square * space.domain.weight * dx).local_value()
        return float(np.sqrt(abs(space.comm.allreduce(local))))

    def exact_fields(self, t: float) -> dict[str, np.ndarray]:
        """The known solutions at the own nodes, for pictures. A formula may fail at t = 0."""
        blank = np.zeros(self._space.size)
        try:
            self._truth.set_time(t)
            return {name: blank + exact.values() for name, exact in self._exact_at_nodes.items()}
        except ProblemError:
            return dict.fromkeys(self.exact, blank + np.nan)

    @cached_property
    def _exact_at_nodes(self) -> dict[str, AtNodes]:
        nodes = np.arange(self._space.size)
        return {name: AtNodes(self._space, exact, nodes) for name, exact in self.exact.items()}


class Series:
    def __init__(
        self, problem: Problem, system: MeshSystem, quantities: Quantities, stated: StatedFluxes
    ):
        self._problem, self._system = problem, system
        self._quantities, self._stated = quantities, stated
        self.columns = recorded_columns(problem)
        self.batch = max(_BATCH * system.space.comm.size // system.space.dofs, 1)
        """How many rows to find at once."""
        absent = total(system.comm, system.norms.at_probes(system.space.absent[:, None] * 1.0))
        self._if_absent = np.where(abs(absent) > 1e-9, np.nan, 0)  # Outside a species' region.
        self._rows = array("d")
        self._times: list[float] = []
        self._waiting: list[Snapshots] = []

    def replace_rows(self, rows: np.ndarray) -> None:
        self._rows, self._times, self._waiting = array("d", rows.tobytes()), [], []

    def add(self, times: list[float], snapshots: Snapshots) -> None:
        self._times += times
        self._waiting.append(snapshots)
        if len(self._times) >= self.batch:
            self._flush()

    def rows(self) -> np.ndarray:
        """The recorded columns, side by side. All ranks must call this."""
        self._flush()
        return np.array(self._rows).reshape(-1, len(self.columns))

    def by_column(self) -> Columns:
        """With the `curves`. All ranks must call this."""
        return with_curves(self._problem, dict(zip(self.columns, self.rows().T, strict=True)))

    def evaluate(self, times: list[float], at: Snapshots) -> Columns:
        """The recorded columns at these times."""
        system, comm, fields = self._system, self._system.space.comm, at.fields
        present = ~system.space.absent[:, None]
        least = -fields.min(axis=2, initial=np.inf, where=present)
        most = fields.max(axis=2, initial=-np.inf, where=present)
        if comm.size > 1:
            least, most = largest(comm, np.array([least, most]))
        _, amounts, curves = self._stated.correct(t := np.array(times), at)
        sides = system.constraints.columns
        tanks = np.zeros_like(curves[..., :sides])
        for (row, column), (tank, _) in system.constraints.tank_nodes.items():
            tanks[row, :, column] = np.where(most[tank] > 0, most[tank], 0.0 - least[tank])
        integrals, discharges = self._quantities.integrals(times, fields)
        blocks = {
            "t": t[None, :, None],
            "integral": total(comm, fields @ system.norms.integral_weights)[..., None],
            "min": 0.0 - least[..., None],
            "max": most[..., None],
            "probe": total(comm, system.norms.at_probes(fields)) + self._if_absent,
            "flux": curves,
            "amount": amounts,
            "entered": amounts[..., 1:],
            "rate": curves[..., sides:],
            "withdrawn": np.nan * t[None, :, None],
            "tank": tanks,
            "integrals": integrals,
            "discharge": discharges,
        }
        return {
            name: blocks[kind][species, :, place]
            for name, (kind, species, place) in self.columns.items()
        }

    def _flush(self) -> None:
        if not self._times:
            return
        times, waiting, self._times, self._waiting = self._times, self._waiting, [], []
        at = waiting[0]
        if len(waiting) > 1:  # A large stack is not worth copying.
            at = Snapshots(*(np.concatenate(part, axis=1) for part in zip(*waiting, strict=True)))
        with np.errstate(all="ignore"):
            columns = self.evaluate(times, at)
        self._rows.frombytes(np.column_stack(list(columns.values())).tobytes())
