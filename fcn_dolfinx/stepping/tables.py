"""Tables with many rows in one Radau step. Sampling them would alias their noise, so a step sees
the polynomial that has the same moments. What that leaves out is an error of the step: it is split
into scales of time by Haar's wavelets, and each is weighed by the system's response at that scale.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Legendre, legendre

from ..integrators.contract import Snapshots
from ..memory.kernels import Kernel
from ..model.conditions import Flux
from ..model.table import Table
from ..parallel import largest, total
from ..step import Step
from ..system.system import MeshSystem

_DEGREE = 4
_POINTS, _WEIGHTS = legendre.leggauss(3)  # Exact for that degree times a line.


class _Segment(NamedTuple):
    """A table over one step."""

    times: np.ndarray
    values: np.ndarray
    smooth: Legendre


class Tables:
    def __init__(self, system: MeshSystem):
        self._system, self._tables = system, system.tables
        self._segments: dict[Table, _Segment] = {}
        self._effects: dict[Table, np.ndarray] = {}
        self._responses: dict[tuple[Table, int], np.ndarray] = {}
        self._step: Step

    @contextmanager
    def smoothed(self, step: Step) -> Iterator[None]:
        self._step, self._effects = step, {}
        self._segments = {t: found for t in self._tables if (found := _segment(t, step))}
        if not self._segments:
            yield
            return
        with self._reading({table: one.smooth for table, one in self._segments.items()}):
            yield

    def corner(self, state: np.ndarray, limits: np.ndarray) -> float | None:
        """A row at which that step must end, if what is left out would pass the `limits` of the
        norms, the probes, the fluxes and the rates.
        """
        for table, (times, values, smooth) in self._segments.items():
            if table not in self._effects:
                self._effects[table] = self._effect(table, state, times, values - smooth(times))
            if not np.all(self._effects[table] <= limits):
                off_line = abs(values - np.interp(times, times[[0, -1]], values[[0, -1]]))
                return float(times[1 + off_line[1:-1].argmax()])
        return None

    def _reading(self, stand_ins: dict[Table, Any]) -> ExitStack:
        with ExitStack() as stack:
            for data in self._system.coefficients:
                stack.enter_context(data.reading(stand_ins))
            return stack.pop_all()

    def _effect(
        self, table: Table, state: np.ndarray, times: np.ndarray, left_out: np.ndarray
    ) -> np.ndarray:
        system, most = self._system, abs(left_out).max()
        state, effect = self._lifted(state), np.zeros(())
        # Tables may multiply each other, so the others are taken where they are largest.
        ends = self._step.data_times(np.linspace(0, 1, 5))
        levels = {t: max(map(t, ends), key=abs) for t in self._tables}
        raised, usual = (
            self._forcing(state, levels | {table: levels[table] + k}) for k in (most, 0)
        )
        loads, values = raised[0] - usual[0], raised[1] - usual[1]
        push = largest(system.comm, [max(abs(loads).max(initial=0), abs(values).max(initial=0))])[0]
        for scale, amplitude in (
            _scales(times, left_out, system.terms.t_end).items() if push else []
        ):
            for octave in (scale, scale + 1):
                if (table, octave) not in self._responses:
                    found = self._response(4.0**octave / system.terms.t_end, loads, values)
                    self._responses[table, octave] = found / push
            gain = np.maximum(self._responses[table, scale], self._responses[table, scale + 1])
            effect = np.hypot(effect, gain * (push * amplitude / most))
        if system.terms.orders or system.terms.factors:  # A table may act through these too.
            effect = effect + most / (abs(levels[table]) + most or 1) * system.norms(state)[..., :1]
        return effect

    def _lifted(self, state: np.ndarray) -> np.ndarray:
        """A linear model's forcing does not depend on its state, which may be on a basis."""
        return self._system.initial if self._system.operands.is_linear else state

    def _forcing(self, state: np.ndarray, levels: dict[Table, float]) -> tuple[np.ndarray, ...]:
        """The parts of the operands through which time acts, and the Dirichlet values."""
        operands, at, nodes = self._system.operands, [self._step.data_time(0.4)], state.shape[2]
        with self._reading({t: partial(np.full_like, fill_value=v) for t, v in levels.items()}):
            loads = operands.loads(at).copy()
            loads[..., :nodes] += operands.nonlinear(at, state)
            loads[..., nodes:] += operands.nonlinear_on_sides(at, state)
            return loads, self._system.constrain(np.zeros_like(state), 0 * state, at)

    def _response(self, s: float, loads: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """To these changes of the loads and the Dirichlet values, at the frequency s."""
        system, nodes = self._system, changes.shape[2]
        terms, sides, operands = system.terms, system.sides, system.operands
        weights = terms.symbols(s)[..., None, None]

        def residual(changes: np.ndarray) -> np.ndarray:
            nodal = operands.linear(changes) + operands.slope(changes, terms.is_store | True)
            parts = np.concatenate([nodal, operands.linear_on_sides(changes)], axis=3)
            return (weights * (parts + loads)).sum(axis=0)

        system.newton.forget()
        system.newton.jacobian.renew(weights[..., 0])
        changes = changes - system.newton.jacobian.solve(residual(changes)[..., :nodes])
        nodal, stated = np.split(residual(changes), [nodes], axis=2)
        norms, flux = (
            system.norms(changes),
            abs(total(system.comm, nodal @ sides.tests[..., :-1]) + stated),
        )
        if any(e.drift is not None or e.has_inertia or e.remembers for e in system.equations):
            # A real frequency takes a delay for a damping, but flow and waves carry a signal far.
            norms[..., 1:] = largest(system.comm, abs(changes).max(2, initial=0, keepdims=True))
            flux[:] = flux.max(axis=2, initial=0, keepdims=True)
        to_rate = np.where(sides.is_per_time, 1, s / (sides.stores * weights).sum(axis=0))
        return np.dstack([norms, flux, flux * to_rate])


class StatedFluxes:
    """Where a side's flux is a table, its curves and its amount follow from the rows alone. They
    are taken from there, so that no step need follow the noise.
    """

    def __init__(self, system: MeshSystem, is_used: bool):
        self.others = np.zeros(system.sides.stores.shape[1:], dtype=bool)
        """The user's other sides, whose curves the steps must follow."""
        self._rows: dict[tuple[int, int], tuple[Any, ...]] = {}
        for row, equation in enumerate(system.equations):
            for column, boundary in enumerate(equation.boundaries):
                is_table = is_used and isinstance(boundary.condition, Flux) and not boundary.outflow
                self.others[row, 0, column] = not (is_table and self._add(system, row, column))

    def correct(self, times: np.ndarray, at: Snapshots) -> Snapshots:
        if not self._rows:
            return at
        amounts, curves = at.amounts.copy(), at.curves.copy()
        for (row, column), (rows, flux, jumps, order, factor) in self._rows.items():
            slopes = (np.diff(flux) - jumps[:-1]) / np.diff(rows)
            for k, t in enumerate(times.tolist()):
                # Each line between two rows is a jump, and the difference of two ramps.
                if not (count := rows.searchsorted(t)):
                    continue
                ago = np.maximum(t - rows[: count + 1], 0)
                amounts[row, k, 1 + column], rate = (
                    (p * jumps[:count] @ ago[:-1] ** (p - 1) - slopes[:count] @ np.diff(ago**p))
                    * (factor / math.gamma(p + 1))
                    for p in (order + 1, order)
                )
                now = flux[count] - slopes[count - 1] * (rows[count] - t)
                curves[row, k, column :: self.others.shape[2]] = now, rate
        return Snapshots(at.fields, amounts, curves)

    def _add(self, system: MeshSystem, row: int, column: int) -> bool:
        """If the side's flux is linear between the rows of its tables, and its memory a power."""
        terms, sides, place = system.terms, system.sides, (row, column)
        label = system.equations[row].boundaries[column].label
        tables = [table for name, table in system.inputs.data.tables if name == label]
        plain = system.operands.each[int(terms.is_plain.argmax())]
        kernel = terms.kernels[sides.stores[:, row, 0, column].argmax()][row]
        is_power = len(kernel.powers) == 1 and kernel == Kernel(kernel.powers) and kernel.order < 1
        if not (tables and (is_power or sides.is_per_time[row]) and plain.is_data(place)):
            return False
        if system.equations[row].remembers:
            return False
        rows = np.concatenate([[0, terms.t_end], *(table.times for table in tables)])
        rows = np.unique(rows[(rows >= 0) & (rows <= terms.t_end)])
        loads = plain.vectors[row, :, system.space.size + column]
        places = (
            rows,
            np.maximum(np.nextafter(rows, np.inf), 1e-300),
            rows[:-1] + 0.38 * np.diff(rows),
        )
        flux, after, inside = (plain.amplitudes(at) @ loads for at in places)
        flux[0] = 0
        if (
            not abs(after[:-1] + 0.38 * (flux[1:] - after[:-1]) - inside).max()
            <= 1e-9 * abs(after).max()
        ):
            return False
        jumps = (after - flux) * np.isin(rows, [0, *(t for one in tables for t in one._jumps())])
        order, coefficient = (1.0, 1.0) if sides.is_per_time[row] else kernel.powers[0]
        self._rows[place] = rows, flux, jumps, order, 1 / coefficient
        return True


def _scales(times: np.ndarray, values: np.ndarray, t_end: float) -> dict[int, float]:
    """The largest of Haar's coefficients whose time is about t_end/4ᵏ, for each k."""
    widths, means = np.diff(times), (values[1:] + values[:-1]) / 2
    durations, amplitudes = [widths], [abs(np.diff(values)) / 2]
    while len(widths) > 1:
        pairs = np.arange(0, len(widths), 2)
        durations.append(np.minimum(widths[:-1:2], widths[1::2]))
        amplitudes.append(abs(means[:-1:2] - means[1::2]) / 2)
        areas, widths = np.add.reduceat(means * widths, pairs), np.add.reduceat(widths, pairs)
        means = areas / widths
    scales = (np.log2(t_end / np.concatenate(durations)) / 2).astype(int)
    found = np.zeros(scales.max() + 1)
    np.maximum.at(found, scales, np.concatenate(amplitudes))
    return {scale: amplitude for scale, amplitude in enumerate(found.tolist()) if amplitude}


def _segment(table: Table, step: Step) -> _Segment | None:
    a, b = step.data_time(1), step.data_time(0)
    margin = 1e-9 * step.size + 4 * np.spacing(b)  # The step may start or end on a row.
    inside = slice(*table.times.searchsorted([a + margin, b - margin]))
    if inside.start >= inside.stop:
        return None
    times = np.concatenate([[a], table.times[inside], [b]])
    values = np.concatenate([[table(a)], table.values[inside], [table(b)]])
    x = 2 * (times - a) / (b - a) - 1
    points = (x[1:] + x[:-1])[:, None] / 2 + np.diff(x)[:, None] / 2 * _POINTS
    weighted = np.interp(points, x, values) * np.diff(x)[:, None] / 2 * _WEIGHTS
    moments = weighted.ravel() @ legendre.legvander(points.ravel(), _DEGREE)
    return _Segment(times, values, Legendre(moments * (np.arange(_DEGREE + 1) + 0.5), [a, b]))
