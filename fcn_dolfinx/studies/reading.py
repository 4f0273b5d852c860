"""From the user's files and arrays to measurements."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, takewhile
from typing import Any

import numpy as np

from ..errors import ProblemError, warn
from ..model import checks
from ..model.columns import columns_of
from ..model.datafiles.names import TIME_LIKE, converted, is_place, size_of, stated_in, without_unit
from ..model.datafiles.records import Layout, Record
from ..model.datafiles.sheets import Column, Sheet, named, sheet_of
from ..model.problem import Problem, equations_of
from .measurements import Measurement, noise_floor

_UNCERTAINTIES = ("sigma", "std", "sd", "err", "error", "uncertainty")
_AS_PROFILES = (
    "To fit profiles, name the coordinates with `position=`, the species with `series=` and, if no"
    " column or header holds them, the times with `at=`."
)


@dataclass
class Reading:
    """What the user says about the data: keywords of `fit`."""

    layout: Layout
    columns: Any
    series: str | None
    position: Any
    at: Any
    window: Any
    sigma: float | None
    log: bool
    floor: float | None

    def __post_init__(self) -> None:
        if self.floor is not None and checks.positive("`floor=`", self.floor) and not self.log:
            raise ProblemError("`floor=` is for a fit of the logarithms. Add `log=True`.")
        try:
            first, last = (None, None) if self.window is None else self.window
            first = float(-math.inf if first is None else first)
            last = float(math.inf if last is None else last)
        except (TypeError, ValueError):
            first = last = math.nan
        if not first < last:
            raise ProblemError(f"`window=` needs two times, the earlier first: not {self.window}.")
        self.window = first, last
        self.at = checks.numbers("`at=`", () if self.at is None else self.at)
        self.columns, self.position = _as_list(self.columns), _as_list(self.position, ",")
        clock = self.layout.time, self.layout.time_unit, self.layout.start, self.layout.time_scale
        if self.at and any(option is not None for option in clock):
            raise ProblemError(
                "`at=` gives the model's own times, for data that has none. Leave out `time=`,"
                " `time_unit=`, `start=` and `time_scale=`."
            )

    def times_by_file(self, count: int) -> list[Sequence[float]]:
        """For each of so many files, what `at` says: one time, one for each column, or none."""
        if len(self.at) in (0, len(self.columns)) or (count == 1 and not self.columns):
            return [self.at] * count
        if len(self.at) != count:
            raise ProblemError(
                f"`at=` has {len(self.at)} time(s), but needs one for each `column=`"
                f" ({len(self.columns)}), or else for each file ({count})."
            )
        return [[t] for t in self.at]


def _as_list(names: Any, separator: str | None = None) -> list[Any]:
    if isinstance(names, str) and separator:
        return [name.strip() for name in names.split(separator)]
    return list(names) if isinstance(names, list | tuple) else [] if names is None else [names]


def read_experiment(
    sources: Sequence[tuple[str, Any, Sequence[float]]], problem: Problem, reading: Reading
) -> tuple[list[Measurement], list[str]]:
    """The measurements, and lines that say how they were read. Each source is a name, a path or
    arrays, and its times from `at`.
    """
    layout, sets = reading.layout, []
    axes = [] if layout.time else ["t", *(reading.position or "xyzr")]
    for label, source, at in sources:
        sets.append(_DataSet(sheet_of(source, label, layout.sheet, axes), at, problem, reading))
    if layout.start is None and sum(one.record.counts_from_first_row for one in sets) > 1:
        raise ProblemError(
            "Each file would count its time from its own first row, but they are parts of one"
            " experiment. Give the moment of t = 0 with `start=`."
        )
    by_name: dict[tuple[str, int], list[Measurement]] = {}
    for part in (part for one in sets for part in one.parts if len(part.times)):
        by_name.setdefault((part.name, part.points.shape[1]), []).append(part)
    if not (measurements := [_joined(same, reading) for same in by_name.values()]):
        raise ProblemError("No profile lies inside `window=`.")
    notes, how = [one.note for one in sets], "" if reading.floor else " (chosen from the data)"
    for one in (one for one in measurements if one.floor):
        noise = f"{one.is_noise.sum()} values count as noise"
        notes.append(f"The floor of {one.name} is {one.floor:g}{how}: {noise}.")
    return measurements, notes


def check_uncertainties(measurements: list[Measurement]) -> None:
    if len({one.sigma is None for one in measurements}) > 1:
        file, column = next(one for one in measurements if one.sigma is None).sources[0]
        raise ProblemError(
            f"There are uncertainties for only some columns, and none for {column} in {file}."
            " Give all or none."
        )


def _joined(parts: list[Measurement], reading: Reading) -> Measurement:
    check_uncertainties(parts)
    parts = [replace(part, source=part.source + k) for k, part in enumerate(parts)]
    order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])[order]
        for name, value in vars(parts[0]).items()
        if isinstance(value, np.ndarray)
    }
    shapes = {label: shape for part in parts for label, shape in part.shapes.items()}
    whole = replace(parts[0], sources=[part.sources[0] for part in parts], shapes=shapes, **arrays)
    if not reading.log:
        return whole
    if whole.values.max() <= (reading.floor or 0):
        raise ProblemError(
            f"No value of {whole.name} is above {reading.floor or 0:g}, so `log=True` has nothing"
            " to fit. Check the values' sign and `floor=`, or leave it out."
        )
    return replace(whole, log=True, floor=reading.floor or noise_floor(whole.values[whole.order]))


class _DataSet:
    """One file or set of arrays: its `parts`, one for each fitted column, and a `note` on them."""

    def __init__(self, sheet: Sheet, at: Sequence[float], problem: Problem, reading: Reading):
        self._sheet, self._reading, self._units = sheet, reading, problem.units or {}
        self._species = [] if problem.mesh is None else list(equations_of(problem))
        self._series, self._is_radial = columns_of(problem)[1:], problem.symmetry
        if reading.series is not None:
            checks.one_of("`series=`", reading.series, [*self._series, *self._species])
        is_timed = any(not stated_in(c.name, "t") for c in named(TIME_LIKE, sheet.columns))
        is_timed = is_timed or any(column.kind for column in sheet.columns)
        times = {} if at or reading.layout.time or is_timed else self._in_headers("t")
        unit = self._units.get("t")
        self.record = record = Record(sheet, reading.layout, unit, timed=not (at or times))
        self._check_time()
        places = {} if at or times or reading.position else self._in_headers("x")
        axes = [] if places else self._axes(is_profile=bool(at or times))
        rest = [c for c in record.columns if c not in (*axes, *map(record.find, _UNCERTAINTIES))]
        columns = [record.choose(name) for name in reading.columns] or [*times, *places]
        if len(at) > 1 and not columns and len(columns := rest) != len(at):
            raise ProblemError(f"`at=` has {len(at)} times, for {rest}. Name each with `column=`.")
        matched = self._matched(columns, rest, is_field=bool(axes or places))
        times = times or dict(zip(matched, cycle(at)))
        lengths = [self._length(record.values(axis), axis.unit, axis) for axis in axes]
        points = np.reshape(lengths, (len(axes), len(record.times))).T
        self.parts, used = [], {*axes, *matched}
        # Among a raw file's many columns, a bare "error" could belong to any.
        is_alone = len(matched) == 1 and (not columns or len(rest) < 2)
        for column, name in matched.items():
            stems = [f"{without_unit(column.name)}_", f"{name}_"] + [""] * is_alone
            found = (record.find(stem + word) for stem in stems for word in _UNCERTAINTIES)
            errors = next((c for c in found if c and c not in matched), None)
            used.add(errors or column)
            where = np.full((len(points), 1), places[column]) if places else points
            self.parts.append(self._part(name, column, errors, times.get(column, 0), where))
        if unused := [column for column in record.columns if column not in used]:
            self._check_pooling(points, unused)
            if not reading.columns:
                warn(f"The fit leaves out these columns of {sheet.label}: {unused}.")
        self.note = self._summary({"t": times, "x": places}, axes)

    def _summary(self, stated: dict[str, dict[Column, float]], axes: list[Column]) -> str:
        what = checks.listed([*dict.fromkeys(part.name for part in self.parts)], most=5)
        note = f"Fitting {sum(len(part.times) for part in self.parts)} values of {what}"
        note += f" from {self.record.label}"
        note += "" if stated["t"] else f", with the times in {self.record.time_name!r}"
        for axis in filter(stated.get, stated):
            note += f", at {axis} = {checks.listed([f'{v:g}' for v in stated[axis].values()], 5)}"
        return note + (f", and positions in {checks.listed([*map(repr, axes)])}." if axes else ".")

    def _length(self, values: Any, unit: str, column: Column) -> Any:
        return converted(values, unit, self._units.get("x"), "x", f"{self._sheet.label}: {column}")

    def _in_headers(self, axis: str) -> dict[Column, float]:
        """The times ("t") or places ("x") that head the columns of a wide table of a species."""
        sheet, reading, found = self._sheet, self._reading, {}
        if not self._species or reading.series not in (None, *self._species):
            return {}
        columns = [sheet.choose(name, sheet.columns) for name in reading.columns]
        stated = {c: said for c in columns or sheet.columns if (said := stated_in(c.name, axis))}
        are_replicates = all(c.name == str(k) for k, c in enumerate(stated, 1))  # 1, 2, 3.
        if are_replicates or len(stated) < (len(columns) or 2):
            return {}
        for column, (value, unit) in stated.items():
            if axis == "t":
                label = f"{sheet.label}: {column}"
                found[column] = reading.layout.model_times(value, unit, self._units.get("t"), label)
            else:
                found[column] = self._length(value, unit, column)
        is_converted = self._units.get(axis) or (axis == "t" and reading.layout.time_unit)
        if len({size_of(unit) for _, unit in stated.values()}) > 1 and not is_converted:
            raise ProblemError(f"{sheet.label}: {[*stated]} differ in unit. Set `units=`.")
        return found

    def _check_time(self) -> None:
        """Where nothing is named as the time, the reader takes the first column, even a depth."""
        record, reading, name = self.record, self._reading, self.record.time_name
        if reading.at and (found := record.find("t") or record.find("time")):
            raise ProblemError(f"{record.label} has times of its own, in {found}. Leave out `at=`.")
        is_asked = any(str(part).casefold() in name.casefold() for part in reading.position)
        if name and not reading.layout.time and (is_asked or is_place(name)):
            raise ProblemError(
                f"{record.label}: {name!r} looks like a position, and no column is the time."
                f" {_AS_PROFILES} If it is the time, name it with `time=`."
            )

    def _axes(self, is_profile: bool) -> list[Column]:
        """The columns of the coordinates, if the table holds values of a species."""
        record, reading = self.record, self._reading
        species, series = self._species, reading.series
        if reading.position or is_profile:
            if not species or series not in (None, *species):
                raise ProblemError(
                    "`position=` and `at=` are for profiles of a species on a mesh. Name one with"
                    f" `series=`. {checks.suggest(series, species)}"
                )
        elif series not in species and (series or not any(map(record.find, species))):
            return []
        if reading.position:
            return [record.choose(name) for name in reading.position]
        taken = {None, *map(record.choose, reading.columns), *map(record.find, species)}
        names = "rz" if self._is_radial and record.find("r") else "xyz"
        axes = [c for c in takewhile(lambda c: c not in taken, map(record.find, names)) if c]
        if not axes and is_profile and not reading.at:  # Beside columns that are headed by times.
            axes = [column for column in record.columns if is_place(column.name)][:1]
        has_series = not is_profile and any(map(record.find, self._series))
        if not (axes or has_series or series in self._series):
            raise ProblemError(
                f"{record.label} does not say where {series or species[0]} was measured. Name the"
                " coordinates' columns with `position=`, or say with `series=` which column of"
                f" series.csv it measures: {', '.join(self._series)}."
            )
        return axes

    def _matched(
        self, columns: list[Column], rest: list[Column], is_field: bool
    ) -> dict[Column, str]:
        """What each fitted column measures. If none is chosen, the `rest` may hold values."""
        record, known = self.record, self._species if is_field else self._series
        series = self._reading.series or (known[0] if is_field and len(known) == 1 else None)
        found = {c: name for name in ([series] if series else known) if (c := record.find(name))}
        if len(set(columns)) < len(columns):
            raise ProblemError(f"`column=` names a column of {record.label} twice: {columns}.")
        for column in (column for column in columns if not series and column not in found):
            hint = checks.suggest(column.name, known)
            raise ProblemError(f"Say with `series=NAME` what {column} measures. {hint}")
        if columns:
            return {column: series or found[column] for column in columns}
        if series and not found and len(rest) < 2:
            return {rest[0] if rest else record.choose(None): series}
        if not found:
            raise ProblemError(
                f"No column of {record.label} {record.columns} is named as in the"
                f" model ({', '.join(known)}). Add `series=NAME`, and `column=` for several."
            )
        return found

    def _check_pooling(self, points: np.ndarray, unused: list[Column]) -> None:
        """Values of one time and place count as replicates, so nothing else may tell them apart."""
        record, cure = self.record, f"{_AS_PROFILES} If they are replicates, put 'rep' in the name."
        keys = np.column_stack([record.times, points])
        distinct = len(np.unique(keys, axis=0))
        for column in unused if distinct < len(keys) else []:
            if re.search("rep|vessel|run|batch|trial|sample", column.name, re.IGNORECASE):
                continue
            # A position parts most of the repeated rows, and its own values recur.
            labels = np.unique(column.text[record.order], return_inverse=True)[1]
            parted = len(np.unique(np.column_stack([keys, labels]), axis=0)) - distinct
            said = f"{record.label} has several rows for one time, which differ in {column}."
            if parted >= len(keys) / 4 and is_place(column.name):
                raise ProblemError(f"{said} {cure}")
            if parted >= len(keys) / 4 and labels.max() < len(keys) / 2:
                warn(f"{said} They count as replicates. {cure}")

    def _part(
        self, name: str, column: Column, errors: Column | None, at: float, points: np.ndarray
    ) -> Measurement:
        record, (first, last), sigma = self.record, self._reading.window, self._reading.sigma
        (values, below), times = record.readings(column), record.times + at
        if np.isnan(values).all():
            raise ProblemError(f"{record.label} has no values of {column.name}. Leave it out.")
        kept = ~np.isnan(values) & (first <= times) & (times <= last)
        if not kept.any() and record.time_name:  # Of several profiles, the window may drop some.
            raise ProblemError(
                f"{record.label} has no values of {column.name} inside `window=`. Its times go from"
                f" {times.min():g} to {times.max():g}."
            )
        times, points, lines, spread = times[kept], points[kept], record.lines[kept], None
        faults = {
            "the time is negative, but the model starts at 0. Limit it with `window=`": times < 0,
            "the position is missing. Fill it in": np.isnan(points).any(axis=1),
        }
        if errors and sigma is not None:
            raise ProblemError(f"Give `sigma=` or the column {errors}, not both.")
        if errors:
            spread = record.values(errors)[kept]
            # A limit seldom has one.
            spread[below[kept] & np.isnan(spread)] = np.fmin.reduce(spread, initial=np.nan)
            faults[f"{errors.name} must be positive. Correct or remove the row"] = ~(spread > 0)
        elif sigma is not None:
            spread = np.full(len(times), checks.positive("`sigma=`", sigma))
        for fault in (fault for fault, rows in faults.items() if rows.any()):
            raise ProblemError(f"{column.place(lines[faults[fault]].min())}: {fault}.")
        rows = times, points, values[kept], below[kept], lines, 0 * lines
        shapes = {record.label: self._sheet.shape}
        return Measurement(name, *rows, [(record.label, column.name)], spread, shapes=shapes)
