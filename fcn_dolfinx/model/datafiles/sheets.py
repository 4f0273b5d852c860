"""The table in a file or in arrays: where it starts, and what its columns are called."""

import math
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ProblemError
from ..checks import suggest
from .cells import SAMPLE, Text, filled, is_data, is_value, opened, written
from .dates import each, kind_of
from .names import DATE, LABEL, PLACE, TIME, TIME_LIKE, named, plain, size_of, unit_in, without_unit
from .numerals import MISSING, marks_of, read_numbers, value_of

_UNIT_LIKE = re.compile(r"[(\[].*|\S{0,4}[/%°]\S*|1|pp[mbt]")


def place_of(label: str, line: int, shape: tuple[int, ...] | None) -> str:
    """A file's line, or else the index in arrays of this shape."""
    if shape is None:
        return f"{label}, line {line}"
    return f"{label}, index {[*map(int, np.unravel_index(line, shape))]}"


@dataclass(frozen=True)
class Sheet:
    """Named columns of cells, which are read as numbers only when somebody asks for them."""

    label: str
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    units: dict[str, str]
    """Those that are not in the names."""
    shape: tuple[int, ...] | None = None
    """Of the arrays, if it is no file."""
    first_may_be_time: bool = True
    mark: tuple[str, bool] = (".", False)
    """The decimal mark, and whether some column shows it beyond doubt."""

    @cached_property
    def samples(self) -> dict[str, list[str]]:
        """Some filled cells of each column, from all along it."""
        columns = {name: cells[~_is_empty(cells)] for name, cells in self.columns.items()}
        return {n: filled(map(written, c[:: len(c) // SAMPLE + 1])) for n, c in columns.items()}

    @cached_property
    def kinds(self) -> dict[str, str]:
        """What most cells of each column are: "date", "clock", "date clock", or else ""."""
        kinds = {}
        for name, cells in self.samples.items():
            kind, count = Counter(map(kind_of, cells or [""])).most_common(1)[0]
            # 20240131 is a date only if all its neighbours are.
            kinds[name] = kind if count == len(cells) or not all(map(marks_of, cells)) else ""
        return kinds

    def unit(self, name: str) -> str:
        own = unit_in(re.sub(r" \(column \d+\)$", "", name))
        return own if size_of(own) else self.units.get(name) or own

    def has_numbers(self, name: str) -> bool:
        return any(map(marks_of, self.samples[name]))

    def is_label(self, name: str) -> bool:
        """Whether the column only numbers or annotates the rows."""
        if name == "column 1" and len(self.columns) > 2 and "column 2" not in self.columns:
            return True  # The row numbers of pandas and R have no name.
        if name != "column 1" and not LABEL.fullmatch(name.casefold()):
            return bool(re.fullmatch("(note|comment|remark)s?", plain(name)))
        # A column "NO" or "sample" may hold readings, too; but those do not count up.
        numbers = np.array([value_of(written(cell)) for cell in self.columns[name][:SAMPLE]])
        return set(np.diff(numbers[~np.isnan(numbers)])) <= {-1, 0, 1}

    def text(self, name: str) -> np.ndarray:
        """The cells, with "" for those that are missing."""
        cells = self.columns[name]
        text = each(written, cells) if self.has_numbers(name) else cells
        text = np.strings.strip(text.astype("T"))
        short = np.strings.str_len(text) < 5
        text[short] = ["".join(filled([cell])) for cell in text[short]]
        return text

    def readings(self, name: str, missing: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """The numbers or NaN, and which of them are only upper limits, as "<0.01" is."""
        cells = self.columns[name]
        rows = np.flatnonzero([type(c) is not float for c in cells] if cells.dtype == object else 0)
        values, below = cells.copy(), np.zeros(len(cells), dtype=bool)
        values[rows], texts = np.nan, np.strings.strip(cells[rows].astype("T"))
        values, kept = values.astype(float), ~np.isin(np.strings.lower(texts), [*MISSING, *missing])
        rows, texts = rows[kept], texts[kept]

        def check(wrong: np.ndarray, fault: str) -> None:
            self.check(name, wrong, fault, rows)

        values[rows] = read_numbers(texts, np.nanmax(abs(values), initial=0), *self.mark, check)
        below[rows] = np.strings.startswith(texts, "<")
        values[np.isin(values, [value_of(word) for word in missing if word[:1] != "<"])] = np.nan
        self.check(name, np.isinf(values), "is too large. Correct it, or name it with `missing=`.")
        return values, below

    def numbers(self, name: str, missing: Collection[str] = ()) -> np.ndarray:
        values, below = self.readings(name, missing)
        self.check(name, below, "is not a plain number. Correct it, or name it with `missing=`.")
        return values

    def place(self, line: int) -> str:
        return place_of(self.label, line, self.shape)

    def check(self, name: str, wrong: Any, fault: str, rows: Any = slice(None)) -> None:
        """Refuse the first of these rows' cells that is `wrong`."""
        for k in np.flatnonzero(wrong):
            cell = written(self.columns[name][rows][k])[:40]
            raise ProblemError(f"{self.place(self.lines[rows][k])}: {cell!r} {fault}")

    @cached_property
    def _spellings(self) -> dict[str, tuple[str, ...]]:
        """Ever looser ones."""
        return {c: (c, without_unit(c), plain(c), plain(c).replace(" ", "_")) for c in self.columns}

    def find(self, name: str, among: Collection[str]) -> str | None:
        """The column of this name, whatever its unit and letter case."""
        for k, key in enumerate((name, name, name.casefold(), name.casefold())):
            if matches := [column for column in among if self._spellings[column][k] == key]:
                return self._only(name, matches)
        return None

    def choose(self, name: object, among: Collection[str], likely: Iterable[str] = ()) -> str:
        """The column of this name, or with it as a part. The `likely` ones go first."""
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A column is chosen by name, not by {name!r}. {suggest('', among)}")
        if found := self.find(name, among):
            return found
        if not (matches := [c for c in among if name.casefold() in c.casefold()]):
            raise ProblemError(f"{self.label} has no {name!r}. {suggest(name, among)}")
        return self._only(name, [c for c in likely if c in matches] or matches)

    def _only(self, name: str, matches: list[str]) -> str:
        if len(matches) > 1:
            raise ProblemError(f"{self.label}: {matches} could all be {name!r}. Name one in full.")
        return matches[0]


def _is_empty(cells: np.ndarray) -> np.ndarray:
    return (cells != cells) | (cells == "")


def sheet_of(source: Any, label: str, sheet: str | None = None, axes: Iterable[str] = ()) -> Sheet:
    """From a file's path, a dict of arrays, or an object of pandas or xarray."""
    if isinstance(source, str | os.PathLike):
        return _from_text(opened(Path(source), sheet))
    try:
        arrays, units, is_indexed = _arrays(source)
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        # With as many places as times, t and x might both run along one axis by mistake.
        spans = [array.shape for name, array in arrays.items() if name in axes]
        is_spanned = is_indexed or len(spans) < 2 or np.broadcast_shapes(*spans) == shape
        is_filled = any(array.shape == shape for name, array in arrays.items() if name != "t")
        if not (is_spanned and is_filled and shape and math.prod(shape)):
            raise ValueError
    except (LookupError, TypeError, ValueError):
        raise ProblemError(
            "The data must be the path of a file, a Series, a DataFrame, a DataArray, or {'t':"
            " times, name: values} with arrays of one length. For a field, each axis of the values"
            " needs a coordinate that runs along it, as in {'t': t[:, None], 'x': x, 'u': values}."
        ) from None
    columns = {name: np.broadcast_to(_as_cells(a), shape).ravel() for name, a in arrays.items()}
    return Sheet(label, columns, np.arange(math.prod(shape)), units, shape, is_indexed)


def _arrays(source: Any) -> tuple[dict[str, np.ndarray], dict[str, str], bool]:
    """By name; their units; and whether the first is an index."""
    index, units = {}, {}
    if hasattr(source, "coords"):  # Of xarray.
        values = getattr(source, "data_vars", None) or {source.name or "values": source}
        dims = [*source.dims]
        index = {d: source[d] for d in dims[:1] if d in source.coords}
        parts = {**index, **source.coords, **values}
        units = {str(name): str(part.attrs.get("units", "")) for name, part in parts.items()}
        source = {name: part.variable.set_dims(dims).values for name, part in parts.items()}
    elif hasattr(source, "iloc"):  # Of pandas.
        source = source.to_frame(source.name or "values") if source.ndim == 1 else source
        rows, names = source.index, [*map(str, source)]
        if any(rows.names):
            index = {name or "index": rows.get_level_values(k) for k, name in enumerate(rows.names)}
        elif not (named(TIME_LIKE, names) or _only_counts(rows.to_numpy(), len(names))):
            index = {"t": rows}
    arrays = index | {name: source[name] for name in source}
    return {str(name): np.asanyarray(array) for name, array in arrays.items()}, units, bool(index)


def _only_counts(index: np.ndarray, columns: int) -> bool:
    """Whether an index without a name numbers the rows. Of a wider table, some may be gone."""
    if index.dtype.kind not in "iu" or len(index) < 2:
        return False
    is_thinned = columns > 1 and np.median(np.diff(np.sort(index))) <= 1
    return bool(is_thinned or np.array_equal(index, np.arange(len(index))))


def _as_cells(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    if array.dtype.kind in "mM":  # NumPy would hand over nanoseconds as bare numbers.
        array = array.astype(f"{array.dtype.kind}8[us]")
    return np.frompyfunc(written, 1, 1)(np.atleast_1d(array).astype(object))


def _from_text(text: Text) -> Sheet:
    path, rows, has_commas = text.path, list(text.rows.values()), text.delimiter == ","
    start, typical = _first_row(text)
    line, top = list(text.rows)[start], rows[start:]
    comments = [cells for number, cells in text.comments.items() if number < line]
    header, *under = _header(rows[:start], comments, typical)
    if any(is_data(cells) and not _is_words(cells, typical) for cells in under):
        raise ProblemError(f"{path}: words interrupt the table above line {line}. Put # first.")
    is_whole = all(re.fullmatch(r"[+-]?\d+,\d+", ",".join(cells)) for cells in top)
    if start and not header and has_commas and is_whole:
        raise ProblemError(
            f"{path}, line {line}: this could be two columns, or one with decimal commas. Put a"
            " header such as t,value above the data."
        )
    # A header that ends in delimiters may have numbers under them. With commas they could also be
    # the second halves of decimals, unless the first row has them too.
    fitting = [cells for cells in (top[:1] if has_commas else top) if len(cells) <= len(header)]
    width = max(map(_width, [header, *fitting] if header else [top[0], typical]))
    names = header[:width] or [""] * width

    marks = [{marks_of(c) for r in top[:SAMPLE] for c in filled(r[k:][:1])} for k in range(width)]
    evident = {mark for shown in marks if "" not in shown for mark in shown} - {".,"}
    mark = min(evident) if len(evident) == 1 else "," if text.delimiter == ";" else "."
    lines, columns = text.columns(line, max(width, *map(len, top)) + 2, mark)
    kept = _is_kept(columns, [names, *under])
    lines, columns = lines[kept], [column[kept] for column in columns]
    _check_widths(text, lines, columns, width, has_notes=width > 2 and marks[-1] <= {""})

    by_name, units = {}, {}
    for k, name in enumerate(names):
        name = f"{name} (column {k + 1})" if name and names.count(name) > 1 else name
        by_name[name := name or f"column {k + 1}"] = columns[k]
        stated = filled(cell.strip("()[] ") for cells in under for cell in cells[k : k + 1])
        units[name] = next(filter(size_of, stated), " ".join(stated))
    return Sheet(str(path), by_name, lines, units, mark=(mark, len(evident) == 1))


def _first_row(text: Text) -> tuple[int, list[str]]:
    """Its number among the rows, and a typical row. A title may look like data, as "Range,0,100"
    does, and the first rows may be damaged. So go up from a typical row to the nearest of words.
    """
    top = list(text.rows.values())[: 2 * SAMPLE]
    if not (data := [k for k, cells in enumerate(top) if is_data(cells)]):
        example = "".join(f": line {n} has {cells[:4]}" for n, cells in [*text.rows.items()][-1:])
        raise ProblemError(
            f"{text.path} has no row with a time and a value{example}. It needs plain numbers, with"
            " units only in the header, separated by commas, semicolons or tabs."
        )
    typical = top[data[len(data) * 3 // 4]]
    like = (k for k in data if _form(top[k]) == _form(typical) or all(map(marks_of, top[k])))
    return max((k + 1 for k in range(next(like)) if _is_words(top[k], typical)), default=0), typical


def _form(cells: list[str]) -> list[str | bool]:
    return [kind_of(cell) or bool(marks_of(cell)) or (cell[:1] and "text") for cell in cells[:2]]


def _is_words(cells: list[str], typical: list[str]) -> bool:
    """Whether the row is a title, names or units. Beside a time's name, others may be numbers."""
    over_values = list(compress(cells, map(is_value, typical))) if not is_value(cells[0]) else []
    is_axis = _names_an_axis(over_values) or any(map(size_of, over_values))
    return is_axis or not any(map(is_value, cells))


def _header(above: list[list[str]], notes: list[list[str]], typical: list[str]) -> list[list[str]]:
    """The names over the table, which may be none, and the rows under them, such as its units."""

    def rank(cells: list[str]) -> tuple[bool, ...]:
        is_wide, dates = _width(cells) >= _width(typical), compress(cells, map(kind_of, typical))
        are_words = not any(map(is_value, cells))
        is_timed = are_words and bool(named(TIME, cells) or named(DATE, dates))
        are_units = all(size_of(cell) or _UNIT_LIKE.fullmatch(cell) for cell in filled(cells))
        return is_timed, not are_units, is_wide, _names_an_axis(cells), are_words

    wide = (cells for cells in above[::-1] if _width(cells) > 1)
    header = max(takewhile(lambda cells: _is_words(cells, typical), wide), key=rank, default=[])
    # NumPy writes its header as a comment, and some loggers call their first column #.
    for cells in notes[::-1] if _width(header) < _width(typical) else []:
        if _width(cells) == _width(typical) and _names_an_axis(cells):
            return [cells]
    return [header, *(above[above.index(header) + 1 :] if header else [])]


def _is_kept(columns: list[np.ndarray], headers: list[list[str]]) -> np.ndarray:
    """Files that were joined repeat their header, and loggers sign off with a line of words."""
    empty = np.array([_is_empty(column) for column in columns])
    kept = ~empty.all(axis=0)
    for header in headers:
        pairs = zip(columns, header, strict=False)
        if same := [column == name for column, name in pairs if name and not marks_of(name)]:
            kept &= ~np.all(same, axis=0)
    for row in np.flatnonzero(kept)[::-1]:
        if not (empty[1:, row].all() and re.match(r"[^\W\d]{2}|```", written(columns[0][row]))):
            break
        kept[row] = False
    return kept


def _check_widths(
    text: Text, lines: np.ndarray, columns: list[np.ndarray], width: int, has_notes: bool
) -> None:
    """Refuse rows whose cells may have slipped into other columns. Notes at the end are fine."""
    # A number where a note belongs may be the second half of one with a comma in it.
    surplus = columns[width - (text.delimiter == "," and has_notes) :]
    for row in np.flatnonzero(~np.all([*map(_is_empty, columns[width:])], axis=0)):
        if any(marks_of(written(column[row])) for column in surplus):
            raise ProblemError(
                f"{text.path}, line {lines[row]}: there are more than {width} cells. Name every"
                " column in a header; with decimal commas, separate the columns by semicolons."
            )
    if text.delimiter == " " and not has_notes:
        for line in lines[(columns[width - 1] == "") & ~_is_empty(columns[1])]:
            fault = "a cell is missing, and spaces do not tell which. Write NaN in its place."
            raise ProblemError(f"{text.path}, line {line}: {fault}")


def _names_an_axis(cells: list[str]) -> bool:
    return any(named(pattern, cells) for pattern in (TIME_LIKE, DATE, PLACE))


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)
